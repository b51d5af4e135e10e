"""How unpredictable were the values? Their Shannon entropy, in bits.

With n the total weight, it is log2(n) - sum(f log2 f) / n over the frequencies f. That sum is estimated from
the same sampled levels as a frequency moment.

Guarantee: exact up to `capacity` distinct values. Beyond that the bounds hold at `confidence`, on any data.
docs/bounds.md says how wide they are.
Size: as for `FrequencyMoment`: 492 KB for a million distinct values by default.
Merge grade: bounded.
"""

import math

import numpy as np

from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches.base import register
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.moments.level_counts import LevelCounts
from beamsketch.sketches.moments.level_sums import estimate_sum
from beamsketch.sketches.moments.levels import DEFAULT_CAPACITY, LevelSketch

_ROUNDING = 1e-13


@register
class Entropy(LevelSketch):
    """0 for a single value, and log2(m) for m values that are equally frequent."""

    kind = "entropy"
    _title = "Entropy of {column} in bits{weighted}"
    _question = "How unpredictable? The Shannon entropy in bits."
    _weight_power = 0

    def __init__(
        self, capacity: int = DEFAULT_CAPACITY, *, confidence: float = 0.95, seed: int = DEFAULT_SEED
    ) -> None:
        super().__init__(capacity, confidence, seed)

    def _estimate(self) -> Estimate:
        total = self._added
        if self._buckets is None:
            counts = self._sample.counts.tolist()
            return exactly(math.fsum(count / total * math.log2(total / count) for count in counts))
        known = LevelCounts(self._levels, self._sample, self._buckets, total, self._confidence)
        estimates = estimate_sum(known, lambda f: f * np.log2(np.maximum(f, 1)), self._confidence)
        value, upper, lower = (max(math.log2(total) - number / total, 0.0) for number in estimates)
        return Estimate(value, lower * (1 - _ROUNDING), upper * (1 + _ROUNDING), False)
