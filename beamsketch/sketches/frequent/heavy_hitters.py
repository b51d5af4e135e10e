"""Which values were most frequent?

Mergeable Misra-Gries counters, with weights.

Guarantee: each count comes with certain bounds, at most count / (capacity + 1) apart, and every value more
frequent than that is held. Exact while the distinct values fit the capacity.
With deletions, the weight added plus the weight removed takes the place of the count in that guarantee.
Size: 33 bytes and the value itself for each counter in use. Deletions have `capacity` counters of their own.
Merge grade: bounded. Weights may be negative with `deletions`.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, register
from beamsketch.sketches.estimate import ItemEstimate, exact_items, listed_item
from beamsketch.sketches.frequent.counter_sketch import MAX_CAPACITY, OUT_OF_REACH, CounterSketch


@register
class HeavyHitters(CounterSketch[list[ItemEstimate]]):
    """The `k` most frequent values (default 10), or every value with at least `share` of the total weight.

    With `share`, none is missed; one whose bounds straddle the share is listed too. The default `capacity`
    is ten times `k`, or 10 / `share`, and at least 1,024. An estimate's `value` is its lower bound: the
    weight that was seen for certain. Its `verdict` is "yes" if it certainly has the share, or if no value
    outside the list can have a higher count, and else "unknown".

    With `deletions`, a count is the sum of a value's weights, and only a value whose count may be positive is
    listed. The share is of the sum of all weights, and no value has a share of a sum that is zero or less. If
    the list has room for a value that the sketch no longer holds, it ends with an estimate whose `item` is
    None, whose verdict is "unknown", and whose `upper` is the most that such a value can have.
    """

    kind = "top"
    _title = "Most frequent values of {column}{weighted}"
    _question = "Which values are most frequent?"
    _alternatives = ("share", "k")

    def __init__(
        self,
        k: int | None = None,
        *,
        share: float | None = None,
        capacity: int | None = None,
        deletions: bool = False,
        seed: int = DEFAULT_SEED,
    ) -> None:
        if k is not None and share is not None:
            raise ValueError("give k or share, not both")
        self._share = None if share is None else parameter_checks.real("share", share, 1 / MAX_CAPACITY, 1)
        if self._share is None:
            self._k: int | None = parameter_checks.whole("k", 10 if k is None else k, 1, MAX_CAPACITY)
            needed, purpose = self._k or 1, f"k={self._k}"
        else:
            self._k = None
            needed, purpose = math.floor(1 / _as_written(self._share)), f"share={self._share}"
        default = min(max(10 * needed, 1024), MAX_CAPACITY)
        super().__init__(default if capacity is None else capacity, deletions, seed)
        if self._capacity < needed:
            raise ValueError(f"{purpose} needs a capacity of at least {needed:,}, not {self._capacity:,}")

    def _settings(self) -> dict[str, Any]:
        return {"k": self._k, "share": self._share, **super()._settings()}

    def _threshold(self, lowers: I64) -> int:
        if self._share is not None:
            return _least_count(self._share, self._added - self._removed)
        return max(int(np.sort(lowers)[-self._k]), 1) if self._k and len(lowers) >= self._k else 1

    def _promise(self) -> CostAndAccuracy:
        slack = 100 / (self._capacity + 1)
        whole = "all weight added and removed" if self._takes_deletions else "the total"
        return self._cost(f"exact up to {self._capacity:,} values, then certain to {slack:.2g}% of {whole}")

    def _estimate(self) -> list[ItemEstimate]:
        (lowers, uppers), floor = self._bounds(), self._plus.floor
        needed = 1 if self._share is None else self._threshold(lowers)
        listed = self._ranked(np.flatnonzero(uppers >= needed), lowers, self._k)
        enough = needed
        if self._share is None:
            enough = int(np.delete(uppers, [at for at, _ in listed]).max(initial=max(floor, 1)))
        answer = [
            listed_item(item, int(lowers[at]), int(uppers[at]), is_proven=int(lowers[at]) >= enough)
            for at, item in listed
        ]
        if floor >= needed and len(answer) != self._k:
            answer.append(listed_item(None, 0, floor, is_proven=False))
        return answer

    def _estimate_from_counts(self, counts: dict[Any, int]) -> list[ItemEstimate]:
        items = self._most_frequent_first(counts)[: self._k]
        if self._share is not None:
            least = _least_count(self._share, sum(counts.values()))
            items = [item for item in items if counts[item] >= least]
        return exact_items(items, counts)


def _least_count(share: float, total: int) -> int:
    """The ceiling of share * total, without rounding."""
    if total <= 0:
        return OUT_OF_REACH
    fraction = _as_written(share)
    return -(-fraction.numerator * total // fraction.denominator)


@functools.lru_cache(maxsize=256)
def _as_written(share: float) -> Fraction:
    """The share as the decimal that was typed. The float 0.1 exceeds 1/10, so 3 of 30 would miss it."""
    return Fraction(repr(share))
