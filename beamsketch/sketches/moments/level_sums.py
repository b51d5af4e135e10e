"""Estimates the sum of g(frequency) over all values, for a rising g with g(0) = 0, convex or concave.

It follows Braverman and Ostrovsky, "Recursive Sketching for Frequency Moments" (2010). The sum starts from
the counts in the first level. Each deeper level adds the amounts by which its counts are higher, divided by
its sampling rate. The last level is exact, so the sum is unbiased however poor the counters above it are.

Two sums are known without sampling: the weight that the first level missed, and from the buckets the sum of
its squares. They serve as control variates: with slopes a and b, only g(f) - a f - b f^2 is left to the
sample. Any slopes give valid bounds, so each bound takes those that make its margin least.

The sample's variance says nothing of values that the sample missed. If those add m to the sum, in lumps that
would each add at most x to the estimate, they add at most m x to its variance. So the margin solves
m^2 = z^2 (variance + m x), as in Wilson's interval for a proportion. docs/bounds.md has the whole argument.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from beamsketch._kernels.jit import F64
from beamsketch.sketches.moments.level_counts import LevelCounts
from beamsketch.sketches.parameter_checks import z_score

Term: TypeAlias = Callable[[F64], F64]
_ROUNDING = 1e-13
"""The share by which bounds are widened. If all counts are equal the sample has no variance, and rounding
alone would put the truth outside the bounds."""
_SAMPLING_RISK = 0.6
"""The share of 1 - confidence that the sampling error may use. The rest is for the limits that are read from
the buckets, and for the choice of the slopes."""
_ROOM_SHARES = np.array([1, 0.6, 0.35, 0.2, 0.1, 0.03, 0])
"""At which shares of its room an undercount is tried, besides the floors of the levels."""
_UNDERFLOW = 1e-280
"""A variance that covers terms so small that their squares are zero as floats."""
_PLAUSIBLE_MISFIT = 16
"""A chi-squared with two degrees of freedom exceeds this once in 3,000 times."""
_STEPS = np.array([0, *(sign * 3.0**-n for n in range(4) for sign in (1, -1))])
_GRID = np.stack([axis.ravel() for axis in np.meshgrid(_STEPS, _STEPS)], axis=1)
_SEARCH_ROUNDS = 4


def estimate_sum(counts: LevelCounts, g: Term, confidence: float) -> tuple[float, float, float]:
    """The sum, and its lower and upper bounds."""
    fit = _fit(counts, g)
    value = fit.value()
    lower = -_UpperBound(counts, lambda f: -g(f), fit.negated(), confidence).least()
    upper = _UpperBound(counts, g, fit, confidence).least()
    if not fit.excess_misfit():
        # A bound with steep slopes takes on much of the buckets' noise, and can fall short of the value.
        deviation = z_score(confidence) * math.sqrt(fit.variance)
        lower, upper = min(lower, value - deviation), max(upper, value + deviation)
    least, most = _certain_limits(counts, g)
    lower, upper = sorted(min(max(bound, least), most) for bound in (lower, upper))
    return min(max(value, lower), upper), lower * (1 - _ROUNDING), upper * (1 + _ROUNDING)


class _Fit(NamedTuple):
    """The estimate from the sample alone, and its regression on the two control variates."""

    plain: float
    misfit: F64
    """By how much the two known sums exceed the sample's estimates of them."""
    whitening: F64
    """Slopes of `best + step @ whitening` give the estimate a variance of `variance + step @ step`."""
    best: F64
    variance: float

    def negated(self) -> "_Fit":
        return self._replace(plain=-self.plain, best=-self.best)

    def excess_misfit(self) -> float:
        """A misfit beyond chance comes from values unlike any in the sample, which its slopes do not fit."""
        return max(float(np.square(self.whitening @ self.misfit).sum()) - _PLAUSIBLE_MISFIT, 0)

    def value(self) -> float:
        return self.plain + float(self.best @ self.misfit) / (1 + self.excess_misfit())


def _fit(counts: LevelCounts, g: Term) -> _Fit:
    seen = counts.seen[:, counts.seen[-1] > counts.seen[0]]
    missed = (seen - seen[0]).astype(np.float64)
    # Scaling each level's gain by its own scale is the same as weighting the levels' terms by these.
    weights = -np.diff(counts.scales, append=0)[1:]
    terms = g(seen.astype(np.float64))
    shares = np.stack([weights @ part[1:] for part in (terms - terms[0], missed, missed**2)])
    plain = float(g(counts.seen[0].astype(np.float64)).sum() + g(counts.spikes[1]).sum() + shares[0].sum())
    misfit = np.array([counts.missed_weight, counts.missed_squares]) - shares[1:].sum(axis=1)

    # The Horvitz-Thompson variance is the sum of the squares of these. Least squares by Gram and Schmidt.
    own, weight, squares = shares * np.sqrt(1 - 1 / counts.scales[(seen < seen[-1]).sum(axis=0)])
    weight_variance = max(float(weight @ weight), 1e-12)
    a, overlap = float(own @ weight) / weight_variance, float(squares @ weight) / weight_variance
    own, squares = own - a * weight, squares - overlap * weight
    squares_variance = max(float(squares @ squares) + counts.squares_variance, 1e-12)
    b = float(own @ squares) / squares_variance
    own = own - b * squares
    whitening = np.array([[1, 0], [-overlap, 1]]) / np.sqrt([[weight_variance], [squares_variance]])
    variance = float(own @ own) + b * b * counts.squares_variance + _UNDERFLOW
    return _Fit(plain, misfit, whitening, np.array([a - b * overlap, b]), variance)


def _certain_limits(counts: LevelCounts, g: Term) -> tuple[float, float]:
    """The sum if all the unassigned weight lay where it adds least, and where it adds most."""
    is_open = counts.certain_room > 0
    starts = np.r_[counts.certain[is_open], 0]
    rooms = np.r_[counts.certain_room[is_open], max(min(counts.floors[0], counts.unassigned), 1)]
    # Since g is convex or concave, its slope is greatest and least over the shortest and the longest step.
    slopes, known = _slopes(g, starts, np.stack([np.ones_like(rooms), rooms])), float(g(counts.certain).sum())
    return known + counts.unassigned * float(slopes.min()), known + counts.unassigned * float(slopes.max())


def _slopes(g: Term, starts: F64, steps: F64) -> F64:
    """The mean slope of g over each step. One too short for floats to show the difference is lengthened."""
    steps = np.maximum(steps, starts * 2.0**-36)
    return (g(starts + steps) - g(starts)) / steps


def _lump_scales(scales: F64) -> F64:
    """At a sampling rate r, n values are all missed with probability exp(-n / this): -1 / log(1 - r).

    Near a rate of 1, the few values that are missed are far from normal in sum. The least scale of 0.4 keeps
    the margin beyond the tail of their Poisson distribution.
    """
    return -1 / np.log1p(-np.minimum(1 / scales, 1 - math.exp(-1 / 0.4)))


class _UpperBound:
    """The upper bound of the sum as a function of the slopes. The lower bound is that of -g."""

    def __init__(self, counts: LevelCounts, g: Term, fit: _Fit, confidence: float) -> None:
        failure = _SAMPLING_RISK * (1 - confidence)
        self._fit, self._z = fit, z_score(1 - failure)
        # This stands for the z^2 of m x. With nothing sampled, log(2 / failure) lumps can be missing.
        self._lumps = max(z_score(confidence) ** 2, math.log(2 / failure))
        scales, hidden, spikes = _lump_scales(counts.scales), counts.hidden, counts.spikes
        self._hidden = np.stack([g(hidden), hidden, hidden**2]) * scales[counts.hidden_levels]
        self._spike_terms, self._spike_counts = g(spikes) - g(spikes[1]), spikes - spikes[1]
        self._undercounts = _undercounts(counts, g)

    def least(self) -> float:
        """The slopes are chosen by the margin alone. To choose by the bound would favour a low estimate."""
        fit, step = self._fit, np.zeros(2)
        margin = float(self._margins(step[None])[0])
        for number in range(_SEARCH_ROUNDS):
            # A step longer than margin / z would add more variance than it could save.
            steps = step + _GRID * (margin / self._z / 2**number)
            margins = self._margins(steps)
            step, margin = steps[margins.argmin()], float(margins.min())
        return fit.plain + float((fit.best + step @ fit.whitening) @ fit.misfit) + margin

    def _margins(self, steps: F64) -> F64:
        a, b = (self._fit.best + steps @ self._fit.whitening).T[:, :, None]
        variance = self._fit.variance + np.square(steps).sum(axis=1, keepdims=True)
        hidden = (self._hidden[0] - a * self._hidden[1] - b * self._hidden[2]).max(axis=1, keepdims=True)
        spikes = (self._spike_terms - a[:, :, None] * self._spike_counts).max(axis=1).sum(axis=1)

        # The undercounts with the largest lumps are added in full, and the others are left to the sample.
        # Every place at which to divide them is tried.
        terms, scales, values, values_variance = self._undercounts
        factors = np.hstack([np.ones_like(a), -a, -b, -np.minimum(b, 0)])
        tried = np.tensordot(factors, terms, 1)
        gains, lumps = tried.max(axis=1, initial=0), (tried * scales).max(axis=1, initial=0)
        order, zeros = np.argsort(-lumps, axis=1), np.zeros_like(a)
        gains, lumps = (np.take_along_axis(each, order, axis=1) for each in (gains, lumps))
        in_full = np.hstack([zeros, np.cumsum(gains * values[order], axis=1)])
        variance = variance + np.hstack([zeros, np.cumsum(gains**2 * values_variance[order], axis=1)])
        half = self._lumps / 2 * np.maximum(np.hstack([lumps, zeros]), hidden)
        margins: F64 = spikes + (in_full + half + np.sqrt(half**2 + self._z**2 * variance)).min(axis=1)
        return margins


class _Undercounts(NamedTuple):
    """The tracked values that may be undercounted, in classes. Each class is tried at several undercounts."""

    terms: F64
    """What an undercount u adds to g, then u and u^2, then 2 u times what deeper levels have found."""
    scales: F64
    """The lump scale of the first level that cannot miss such an undercount."""
    values: F64
    """For how many values each class stands, once scaled up."""
    values_variance: F64


def _undercounts(counts: LevelCounts, g: Term) -> _Undercounts:
    classes = counts.undercounted
    floors = counts.floors[:, None]
    tried = np.clip(
        np.vstack([_ROOM_SHARES[:, None] * classes.room, floors + 0 * classes.room]), 1, classes.room
    )
    slopes = np.maximum(_slopes(g, classes.least_count, tried), _slopes(g, classes.greatest_count, tried))
    can_miss = (tried[:, None] <= floors) | (np.arange(len(floors))[:, None] <= classes.depth)
    scales = _lump_scales(counts.scales)[np.logical_and.accumulate(can_miss, axis=1).sum(axis=1)]
    terms = np.stack([slopes * tried, tried, tried**2, 2 * classes.found_deeper * tried])
    return _Undercounts(terms, scales, classes.values, classes.values_variance)
