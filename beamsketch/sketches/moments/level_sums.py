"""Estimates the sum of g(frequency) over all values from sampled levels, for any rising g with g(0) = 0.

It follows Braverman and Ostrovsky, "Recursive Sketching for Frequency Moments" (2010). The sum starts from
the counts in the first level. Each deeper level adds the amounts by which its counts are higher, divided by
its sampling rate. The last level is exact, so the sum is unbiased however poor the counters above it are.
Good counters only lower its variance.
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
"""The share by which bounds are widened. If all counts are equal the sample has no variance, and rounding
alone would put the truth outside the bounds."""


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
        evidence = heavy_values.examine(
            buckets, keys, known[-1], np.maximum(at_most - known[-1], 0), known[0]
        )

        self._total = total
        self._certain = known[-1].astype(np.float64)
        self._untracked = np.minimum(evidence.untracked, levels[0].floor)
        self._noise = evidence.noise
        self._scales = np.array([*(4.0**depth for depth in range(len(levels))), 1 / sample.rate])
        # A value heavy enough for the buckets to detect is found without sampling, so it is not scaled up.
        alone = evidence.counts >= evidence.detectable
        self._known: F64 = np.where(alone, evidence.counts, known)
        """For each level and value, the most that this level or one above has seen of it."""
        self._at_most = np.maximum(
            np.minimum(at_most, evidence.counts + evidence.max_undercount), self._known[-1]
        )
        self._max_unseen = [max(min(level.floor, evidence.max_undercount), 1) for level in levels]
        """For each level, the largest count that a value can have without the level holding it."""

    @property
    def largest(self) -> float:
        """No count that `estimate` tries is much above this."""
        return float(max(self._at_most.max(), self._untracked.max(initial=0), *self._max_unseen))

    @property
    def largest_certain(self) -> float:
        """Some value occurred at least this often."""
        return float(self._certain.max())

    def estimate(self, g: Term, confidence: float) -> tuple[float, float, float]:
        """The sum, and its lower and upper bounds."""
        # The total of the frequencies is known exactly, so it serves as a control variate: only the part of g
        # that is not proportional to the frequency is estimated from the sample.
        counts, terms = self._contributions(self._known), self._contributions(g(self._known))
        spread = _covariance(counts, counts)
        slope = max(_covariance(terms, counts) / spread, 0) if spread > 0 else 0

        def rest(frequencies: F64) -> F64:
            return g(frequencies) - slope * frequencies

        shares = terms - slope * counts
        value = slope * self._total + float(shares[0].sum() + rest(self._untracked).sum())
        z = z_score(confidence)
        deviation = z * math.sqrt(max(_covariance(shares, shares), 0))
        # A huge count is added through the total and subtracted again, so allow for the rounding of both.
        deviation += 16 * math.ulp(slope * self._total)
        misses = math.log(2 / (1 - confidence))
        lower = value - deviation - self._unsampled_bound(lambda counts: -rest(counts), misses)
        upper = value + deviation + self._unsampled_bound(rest, misses)

        # Counts that were read from the buckets carry their noise.
        read = np.concatenate([self._known[-1][self._known[-1] > self._certain], self._untracked])
        lower -= float((g(read) - g(np.maximum(read - z * self._noise, 0))).sum())
        upper += float((g(self._untracked + z * self._noise) - g(self._untracked)).sum())
        least = float(g(self._certain).sum())
        return max(value, least), max(lower, least) * (1 - ROUNDING), max(upper, least) * (1 + ROUNDING)

    def _contributions(self, terms: F64) -> F64:
        """Three rows: what each value adds to the estimate, and its term at the first and the last level."""
        gains = np.diff(terms, axis=0, prepend=0)
        return np.stack([(gains * self._scales[:, None]).sum(axis=0), terms[0], terms[-1]])

    def _unsampled_bound(self, g: Term, misses: float) -> float:
        """How much can lie in values that a level undercounts and the next happened not to sample.

        The sample's variance does not reflect them. At a sampling rate r there are at most `misses` / r.
        """
        unknown = max(
            float(g(np.geomspace(1, max_undercount, 32)).max()) * scale
            for max_undercount, scale in zip(self._max_unseen, self._scales[1:], strict=True)
        )
        undercounts = np.maximum(g(self._at_most) - g(self._known[-1]), 0)
        # Each value is scaled up by the sampling rate of the first level that holds it.
        first = (self._known > 0).argmax(axis=0)
        worst = float((undercounts * self._scales[np.minimum(first + 1, len(self._max_unseen))]).max())
        in_all = float((undercounts * self._scales[first]).sum())
        return float(max(misses * unknown, min(misses * worst, in_all), 0))


def _covariance(a: F64, b: F64) -> float:
    """The covariance of two estimates, from their `_contributions`.

    For a value whose whole count appears at one level, this is the Horvitz-Thompson estimator.
    """
    return float(((a[0] - a[1]) * (b[0] - b[2]) + (b[0] - b[1]) * (a[0] - a[2])).sum()) / 2
