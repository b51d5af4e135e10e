"""Did one value have more than half?

Mergeable Misra-Gries counters. With `capacity=1` that is the single counter of Boyer and Moore, "MJRTY: A
Fast Majority Vote Algorithm" (1991).

Guarantee: if a value has the majority, it is the item. A verdict of yes or no is never wrong. The verdict
can be unknown only when the item's share is within 1 / (capacity + 1) of a half. Exactly half is no majority.
With deletions the verdict is still never wrong, but that margin is a share of the weight added plus the
weight removed, and under an unknown verdict the majority may be another value than the item.
Size: 33 bytes and the value itself for each counter in use. Deletions have `capacity` counters of their own.
Merge grade: bounded. Weights may be negative with `deletions`.
"""

from typing import Any, Literal

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches.base import CostAndAccuracy, register
from beamsketch.sketches.estimate import MajorityEstimate
from beamsketch.sketches.frequent.counter_sketch import OUT_OF_REACH, CounterSketch


@register
class Majority(CounterSketch[MajorityEstimate]):
    """The best candidate for the majority, its count, and a verdict of "yes", "no" or "unknown".

    With `deletions`, a count is the sum of a value's weights, and the majority is more than half of the sum
    of all weights. A sum that is zero or less has none. Where some counts are negative, several values can
    have more than half, and the item is the one with the most.
    """

    kind = "majority"
    _title = "Whether one value of {column} has the majority{weighted}"
    _question = "Does one value have more than half?"

    def __init__(self, capacity: int = 256, *, deletions: bool = False, seed: int = DEFAULT_SEED) -> None:
        super().__init__(capacity, deletions, seed)

    def _threshold(self, lowers: I64) -> int:
        return int(lowers.max(initial=1))

    def _promise(self) -> CostAndAccuracy:
        margin = f"{100 / (self._capacity + 1):.2g}%"
        if self._takes_deletions:
            margin = f"({margin} of all weight added and removed)"
        return self._cost(f"never wrong; unknown only within {margin} of a half")

    def _estimate(self) -> MajorityEstimate:
        (lowers, uppers), floor = self._bounds(), self._plus.floor
        needed = _more_than_half(self._added - self._removed)
        # Unless some counts are negative, at most one value can reach what is needed.
        positions = np.flatnonzero(uppers >= (needed if uppers.max(initial=0) >= needed else 1))
        if not len(positions):
            return _with_verdict(None, 0, floor, floor, needed)
        ((at, item),) = self._ranked(positions, lowers, 1)
        return _with_verdict(item, int(lowers[at]), int(uppers[at]), floor, needed)

    def _estimate_from_counts(self, counts: dict[Any, int]) -> MajorityEstimate:
        item = self._most_frequent_first(counts)[0] if counts else None
        count = counts.get(item, 0)
        return _with_verdict(item, count, count, 0, _more_than_half(sum(counts.values())))


def _more_than_half(total: int) -> int:
    return total // 2 + 1 if total > 0 else OUT_OF_REACH


def _with_verdict(item: Any, lower: int, upper: int, floor: int, needed: int) -> MajorityEstimate:
    """`floor` is the most that a value without a counter can have."""
    verdict: Literal["yes", "no", "unknown"]
    verdict = "yes" if lower >= needed else "unknown" if max(upper, floor) >= needed else "no"
    return MajorityEstimate(lower, lower, upper, lower == upper, item, verdict)
