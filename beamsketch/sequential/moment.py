"""What is F_k, the sum of the k-th powers of the values' counts? By Alon, Matias and Szegedy's sampling.

Each sample is a random place among the m values so far, kept as in a reservoir, with the number r of times
that its value has come from there on. Then m(r^k - (r - 1)^k) has the mean F_k, and a variance of at most
k m F_k^(2 - 1/k). The estimate is the median of the means of some groups of samples, and its bounds are the
values of F_k that Chebyshev's inequality leaves possible. With n distinct values the relative error is
O(sqrt(k n^(1 - 1/k) / samples)). A sample takes 16 bytes.

See their "The Space Complexity of Approximating the Frequency Moments" (1996).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from beamsketch._values import encoding
from beamsketch._values.convert import to_values
from beamsketch.sketches import Estimate, parameter_checks
from beamsketch.sketches.estimate import exactly

_MOST_WAITING = 1024  # Single values are buffered, since an update costs time for every sample.


class SampledMoment:
    """Values are those of the sketches. `count` is how many there have been, other than missing ones."""

    def __init__(self, k: int, *, samples: int = 4096, confidence: float = 0.95, seed: int = 9001) -> None:
        self._k = parameter_checks.whole("k", k, 1, 12)
        self._samples = parameter_checks.whole("samples", samples, 32, 2**26)
        self._confidence = parameter_checks.confidence(confidence)
        self._seed = parameter_checks.seed(seed)
        self.count = 0
        self._random = np.random.default_rng(self._seed)
        self._held = np.zeros(self._samples, np.uint64)
        self._repeats = np.zeros(self._samples, np.int64)
        self._waiting: list[Any] = []

    def add(self, value: Any) -> None:
        if encoding.encode(value)[0] != encoding.NULL:
            self.count += 1
            self._waiting.append(value)
            if len(self._waiting) >= _MOST_WAITING:
                self.update([])

    def update(self, values: Any) -> None:
        """A list, NumPy array or Arrow array, which is far faster than `add`."""
        column = to_values(values)
        hashes = column.fingerprints(self._seed)
        if (present := column.present()) is not None:
            hashes = hashes[present]
        self.count += len(hashes)
        waiting, self._waiting = self._waiting, []
        hashes = np.sort(np.concatenate([to_values(waiting).fingerprints(self._seed), hashes]))
        if not len(hashes):
            return
        self._repeats += np.searchsorted(hashes, self._held, "right") - np.searchsorted(hashes, self._held)
        # A sample moves if a new draw among all the places falls in this batch. Sorting the batch changes
        # which place has which r, but not how many have it.
        places = self._random.integers(self.count, size=self._samples)
        moved = places < len(hashes)
        self._held[moved] = hashes[places[moved]]
        self._repeats[moved] = np.searchsorted(hashes, self._held[moved], "right") - places[moved]

    def estimate(self) -> Estimate:
        if self._waiting:
            self.update([])
        k, count = self._k, float(self.count)
        if k == 1 or count <= 1:
            return exactly(self.count)
        repeats = self._repeats.astype(np.float64)
        risk = 1 - self._confidence
        groups = 2 * math.floor(-math.log(risk) / 2) + 1
        parts = np.array_split(count * (repeats**k - (repeats - 1) ** k), groups)
        median = float(np.median([part.mean() for part in parts]))
        # The median is off only if most groups are, so each may be off with this chance.
        chance = _last(lambda chance: _most_fail(groups, chance) <= risk, 1e-9, 1)
        scale = math.sqrt(k * count / (chance * (self._samples // groups)))

        def reach(moment: float) -> float:
            return float(scale * moment ** (1 - 0.5 / k))

        # All values distinct, and all the same, are the extremes.
        lower = _last(lambda moment: moment + reach(moment) < median, count, count**k)
        upper = _last(lambda moment: moment - reach(moment) <= median, count, count**k)
        return Estimate(min(max(median, lower), upper), lower, upper, False)


def _most_fail(groups: int, chance: float) -> float:
    most = range(groups // 2 + 1, groups + 1)
    return sum(math.comb(groups, some) * chance**some * (1 - chance) ** (groups - some) for some in most)


def _last(holds: Callable[[float], bool], low: float, high: float) -> float:
    """By bisection, the greatest number from `low` to `high`, both positive, for which a condition holds."""
    if holds(high):
        return high
    for _ in range(64):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
