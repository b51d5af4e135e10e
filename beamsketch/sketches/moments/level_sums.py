"""Estimates the sum of g(frequency) over all values from sampled levels, for any rising g with g(0) = 0.

The recursion of Braverman and Ostrovsky: start from what the top level knows, and let each deeper level add
what it knows better, scaled up by its sampling rate. The last level is exact, so the sum is unbiased however
poor the counters above it are. Good counters only lower its variance.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from beamsketch._kernels.jit import F64, I64
from beamsketch.sketches.moments import heavy_values
from beamsketch.sketches.moments.levels import Level
from beamsketch.sketches.parameter_checks import z_score
from beamsketch.sketches.sets.hash_sample import Sample

Term: TypeAlias = Callable[[F64], F64]
ROUNDING = 1e-9
"""Where all values are alike the sample has no variance, and a bound would miss by the last digits."""


class LevelSums:
    def __init__(self, levels: Sequence[Level], sample: Sample, buckets: I64, total: int) -> None:
        held = [level.keys.byteswap() for level in levels]
        keys = np.unique(np.concatenate([*held, sample.keys]))
        known = np.zeros((len(levels) + 1, len(keys)), np.int64)
        at_most = np.full(len(keys), levels[0].floor, np.float64)
        for depth, level in enumerate(levels):
            at = keys.searchsorted(held[depth])
            known[depth, at] = level.seen
            upper = level.counters + level.floor
            at_most[at] = np.minimum(at_most[at], upper) if depth else upper
        at = keys.searchsorted(sample.keys)
        known[-1, at] = at_most[at] = sample.counts
        known = np.maximum.accumulate(known)
        residue = heavy_values.examine(buckets, keys, known[-1], np.maximum(at_most - known[-1], 0), known[0])

        self._total = total
        self._certain = known[-1].astype(np.float64)
        self._spikes = np.minimum(residue.spikes, levels[0].floor)
        self._noise = residue.noise
        self._scales = np.array([*(4.0**depth for depth in range(len(levels))), 1 / sample.rate])
        # A value that the buckets would show stands for itself alone, at whichever level it was found.
        alone = residue.counts >= residue.visible
        self._known: F64 = np.where(alone, residue.counts, known)
        """For each level and value, the most that this level or one above has seen of it."""
        self._at_most = np.maximum(np.minimum(at_most, residue.counts + residue.hidden), self._known[-1])
        self._hidden = [max(min(level.floor, residue.hidden), 1) for level in levels]
        """For each level, the largest count of a value that it may know nothing of."""

    @property
    def largest(self) -> float:
        """No count that `estimate` tries is much above this."""
        return float(max(self._at_most.max(), self._spikes.max(initial=0), *self._hidden))

    @property
    def largest_certain(self) -> float:
        """Some value occurred at least this often."""
        return float(self._certain.max())

    def estimate(self, g: Term, confidence: float) -> tuple[float, float, float]:
        """The sum, and its lower and upper bounds."""
        # The sum of the frequencies themselves is known, so only what is not in proportion to them has to
        # be estimated.
        counts, terms = self._shares(self._known), self._shares(g(self._known))
        spread = _covariance(counts, counts)
        slope = max(_covariance(terms, counts) / spread, 0) if spread > 0 else 0

        def rest(frequencies: F64) -> F64:
            return g(frequencies) - slope * frequencies

        shares = terms - slope * counts
        value = slope * self._total + float(shares[0].sum() + rest(self._spikes).sum())
        z = z_score(confidence)
        deviation = z * math.sqrt(max(_covariance(shares, shares), 0))
        # A vast count is in the total and is taken out again, which leaves the rounding of both.
        deviation += 16 * math.ulp(slope * self._total)
        misses = math.log(2 / (1 - confidence))
        lower = value - deviation - self._unsampled(lambda counts: -rest(counts), misses)
        upper = value + deviation + self._unsampled(rest, misses)

        # Counts that were read from the buckets carry their noise.
        read = np.concatenate([self._known[-1][self._known[-1] > self._certain], self._spikes])
        lower -= float((g(read) - g(np.maximum(read - z * self._noise, 0))).sum())
        upper += float((g(self._spikes + z * self._noise) - g(self._spikes)).sum())
        least = float(g(self._certain).sum())
        return max(value, least), max(lower, least) * (1 - ROUNDING), max(upper, least) * (1 + ROUNDING)

    def _shares(self, terms: F64) -> F64:
        """For each value: its part in the estimate, and its term as the top and the last level know it."""
        gains = np.diff(terms, axis=0, prepend=0)
        return np.stack([(gains * self._scales[:, None]).sum(axis=0), terms[0], terms[-1]])

    def _unsampled(self, g: Term, misses: float) -> float:
        """How much can lie in values that a level undercounts and the next happened not to sample.

        The sample's variance knows nothing of them. At a sampling rate r there are at most `misses` / r.
        """
        unknown = max(
            float(g(np.geomspace(1, hidden, 32)).max()) * scale
            for hidden, scale in zip(self._hidden, self._scales[1:], strict=True)
        )
        undercounts = np.maximum(g(self._at_most) - g(self._known[-1]), 0)
        # Each value stands for as many as the first level that holds it was sampled from.
        first = (self._known > 0).argmax(axis=0)
        worst = float((undercounts * self._scales[np.minimum(first + 1, len(self._hidden))]).max())
        in_all = float((undercounts * self._scales[first]).sum())
        return float(max(misses * unknown, min(misses * worst, in_all), 0))


def _covariance(a: F64, b: F64) -> float:
    """Of two estimates, from their `_shares`. It is Horvitz and Thompson's where a value is found at once."""
    return float(((a[0] - a[1]) * (b[0] - b[2]) + (b[0] - b[1]) * (a[0] - a[2])).sum()) / 2
