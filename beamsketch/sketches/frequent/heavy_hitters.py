"""Which values were most frequent?

Mergeable Misra-Gries counters, with weights.

Guarantee: each count comes with certain bounds, at most count / (capacity + 1) apart, and every value more
frequent than that is held. Exact while the distinct values fit the capacity.
Size: 33 bytes and the value itself for each counter in use.
Merge grade: bounded.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, register
from beamsketch.sketches.estimate import ItemEstimate, exact_items
from beamsketch.sketches.frequent.counter_sketch import MAX_CAPACITY, CounterSketch


@register
class HeavyHitters(CounterSketch[list[ItemEstimate]]):
    """The `k` most frequent values (default 10), or every value with at least `share` of the total weight.

    With `share`, none is missed; one whose bounds straddle the share is listed too. The default `capacity`
    is ten times `k`, or 10 / `share`, and at least 1,024. An estimate's `value` is its lower bound: the
    weight that was seen for certain.
    """

    kind = "top"
    _question = "Which values are most frequent?"
    _alternatives = ("share", "k")

    def __init__(
        self,
        k: int | None = None,
        *,
        share: float | None = None,
        capacity: int | None = None,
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
        super().__init__(min(max(10 * needed, 1024), MAX_CAPACITY) if capacity is None else capacity, seed)
        if self._capacity < needed:
            raise ValueError(f"{purpose} needs a capacity of at least {needed:,}, not {self._capacity:,}")

    def _settings(self) -> dict[str, Any]:
        return {"k": self._k, "share": self._share, "capacity": self._capacity}

    def _threshold(self) -> int:
        """The count that a value needs, as far as is known, to be in the answer."""
        if self._share is not None:
            return _least_count(self._share, self._added)
        return int(np.sort(self._seen)[-self._k]) if self._k and len(self._seen) > self._k else 0

    def _contenders(self) -> NDArray[np.bool_]:
        return self._uppers() >= self._threshold()

    def _promise(self) -> CostAndAccuracy:
        slack = 100 / (self._capacity + 1)
        answer = f"exact up to {self._capacity:,} values, then certain to {slack:.2g}% of the total"
        return CostAndAccuracy(33 * self._capacity, answer, f"up to {self._capacity:,} items")

    def _estimate(self) -> list[ItemEstimate]:
        chosen = self._contenders() if self._k is None else self._seen >= self._threshold()
        return self._ranked(chosen, self._k)

    def _estimate_from_counts(self, counts: dict[Any, int]) -> list[ItemEstimate]:
        items = self._most_frequent_first(counts)[: self._k]
        if self._share is not None:
            least = _least_count(self._share, sum(counts.values()))
            items = [item for item in items if counts[item] >= least]
        return exact_items(items, counts)


def _least_count(share: float, total: int) -> int:
    """The ceiling of share * total, without rounding."""
    fraction = _as_written(share)
    return -(-fraction.numerator * total // fraction.denominator)


@functools.lru_cache(maxsize=256)
def _as_written(share: float) -> Fraction:
    """The share as the decimal that was typed. The float 0.1 exceeds 1/10, so 3 of 30 would miss it."""
    return Fraction(repr(share))
