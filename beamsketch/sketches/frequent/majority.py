"""Did one value have more than half?

Mergeable Misra-Gries counters. With `capacity=1` that is the single counter of Boyer and Moore, "MJRTY: A
Fast Majority Vote Algorithm" (1991).

Guarantee: if a value has the majority, it is the item. A verdict of yes or no is never wrong. The verdict
can be unknown only when the item's share is within 1 / (capacity + 1) of a half. Exactly half is no majority.
Size: 33 bytes and the value itself for each counter in use.
Merge grade: bounded.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches.base import CostAndAccuracy, register
from beamsketch.sketches.estimate import MajorityEstimate
from beamsketch.sketches.frequent.counter_sketch import CounterSketch

_NO_VALUES = MajorityEstimate(0, 0, 0, True, None, "no")


@register
class Majority(CounterSketch[MajorityEstimate]):
    """The best candidate for the majority, its count, and a verdict of "yes", "no" or "unknown"."""

    kind = "majority"
    _question = "Does one value have more than half?"

    def __init__(self, capacity: int = 256, *, seed: int = DEFAULT_SEED) -> None:
        super().__init__(capacity, seed)

    def _settings(self) -> dict[str, Any]:
        return {"capacity": self._capacity}

    def _contenders(self) -> NDArray[np.bool_]:
        return self._uppers() >= int(self._seen.max(initial=0))

    def _promise(self) -> CostAndAccuracy:
        answer = f"never wrong; unknown only within {100 / (self._capacity + 1):.2g}% of a half"
        return CostAndAccuracy(33 * self._capacity, answer, f"up to {self._capacity:,} items")

    def _estimate(self) -> MajorityEstimate:
        if not len(self._seen):
            return _NO_VALUES
        possible = self._uppers() > self._added // 2  # True for at most one value.
        (best,) = self._ranked(possible if possible.any() else self._seen == self._seen.max(), 1)
        return _with_verdict(best.item, best.lower, best.upper, self._added)

    def _estimate_from_counts(self, counts: dict[Any, int]) -> MajorityEstimate:
        if not counts:
            return _NO_VALUES
        item = self._most_frequent_first(counts)[0]
        return _with_verdict(item, counts[item], counts[item], sum(counts.values()))


def _with_verdict(item: Any, lower: float, upper: float, total: int) -> MajorityEstimate:
    verdict: Literal["yes", "no", "unknown"]
    verdict = "yes" if 2 * lower > total else "unknown" if 2 * upper > total else "no"
    return MajorityEstimate(lower, lower, upper, lower == upper, item, verdict)
