"""What is the sum of the frequencies, each raised to the power p? F_p, for any p above 0.

It samples values at several rates: levels.py keeps the state, and level_sums.py estimates from it.

Guarantee: exact up to `capacity` distinct values. Beyond that the bounds hold at `confidence`, on any data.
Above p = 2 no small sketch can rule out a few values that are too light to see and heavy enough to matter, so
on flat data the upper bound is far above the value. docs/bounds.md says how far.
Size: 16 bytes a value while exact. Then 24 x `capacity` bytes, and 4 x `capacity` more for each factor of 4
in the distinct values: 492 KB for a million by default, and less than half of that when stored.
Merge grade: bounded.
"""

import math
import sys
from typing import Any, ClassVar

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import parameter_checks
from beamsketch.sketches.base import register
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.moments.level_counts import LevelCounts
from beamsketch.sketches.moments.level_sums import estimate_sum
from beamsketch.sketches.moments.levels import DEFAULT_CAPACITY, LevelSketch

_ROUNDING = 1e-12
"""The share by which bounds are widened. A power that is taken through its logarithm, of up to 710, is off by
that many times the 2^-52 of a float."""
_LOG_OF_LARGEST = math.log(sys.float_info.max)
_BEYOND_FLOATS = Estimate(math.inf, sys.float_info.max, math.inf, False)


@register
class FrequencyMoment(LevelSketch):
    """F_p. Below 1 it leans towards the number of distinct values, and far above 1 towards the top count.

    A number too large for a float is given as infinity.
    """

    kind = "moment"
    _title = "Frequency moment of {column}{weighted}"
    _question = "The sum of the frequencies to the power --p."
    _required: ClassVar[dict[str, Any]] = {"p": 3}

    def __init__(
        self,
        p: float,
        *,
        capacity: int = DEFAULT_CAPACITY,
        confidence: float = 0.95,
        seed: int = DEFAULT_SEED,
    ) -> None:
        try:
            self._p = parameter_checks.real("p", p, math.ulp(0), sys.float_info.max)
        except ValueError:
            raise ValueError(f"p must be a number above 0, not {p!r}") from None
        self._weight_power = self._p
        self._title = f"Sum of the frequencies of {{column}}, each to the power {self._p:g}{{weighted}}"
        super().__init__(capacity, confidence, seed)

    def _settings(self) -> dict[str, Any]:
        return {"p": self._p, **super()._settings()}

    def _estimate(self) -> Estimate:
        p = self._p
        if p == 1:
            return exactly(self._added)
        if self._buckets is None:
            return _exact_moment(self._sample.counts, p)
        known = LevelCounts(self._levels, self._sample, self._buckets, self._added, self._confidence)
        # In units of the largest count, so that a large p does not overflow on the way.
        unit = known.largest
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = estimate_sum(known, lambda counts: (counts / unit) ** p, self._confidence)
        value, lower, upper = (_times_power(number, unit, p) for number in scaled)
        # Values that all occur once, and one value that takes all the weight, are the extremes.
        least, most = sorted([float(self._added), _times_power(1, self._added, p)])
        # At a large p the certain counts can underflow, if the unit is a much larger count that is only
        # an upper bound. So the largest certain count sets a lower limit of its own.
        least = max(least, _times_power(1, float(known.certain.max()), p))
        value = min(max(value, least), most)
        lower, upper = (min(max(bound, least), most) for bound in (lower, upper or most))
        return Estimate(
            value, min(lower * (1 - _ROUNDING), sys.float_info.max), upper * (1 + _ROUNDING), False
        )


def _times_power(factor: float, base: float, p: float) -> float:
    if not factor > 0:
        return 0.0
    logarithm = math.log(factor) + p * math.log(base)
    return math.exp(logarithm) if logarithm < _LOG_OF_LARGEST else math.inf


def _exact_moment(counts: I64, p: float) -> Estimate:
    """An exact integer for a whole p. Otherwise a float, exact but for rounding."""
    frequencies, repeats = (part.tolist() for part in np.unique(counts, return_counts=True))
    pairs = list(zip(frequencies, repeats, strict=True))
    try:
        rounded = math.fsum(times * float(frequency) ** p for frequency, times in pairs)
    except OverflowError:
        return _BEYOND_FLOATS
    if rounded == math.inf:
        return _BEYOND_FLOATS
    if p.is_integer():
        return exactly(sum(times * frequency ** int(p) for frequency, times in pairs))
    return exactly(rounded)
