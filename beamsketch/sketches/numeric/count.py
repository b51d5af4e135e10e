"""How many values were there? F1, the sum of the weights.

Guarantee: exact.
Size: the totals that every sketch keeps, and nothing more.
Merge grade: identical. Weights may be negative.
"""

from typing import Any, Self

from beamsketch._kernels.jit import I64
from beamsketch._values.column import Values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format
from beamsketch.sketches.base import MAX_WEIGHT, CostAndAccuracy, Sketch, register
from beamsketch.sketches.estimate import Estimate, exactly


@register
class Count(Sketch[Estimate]):
    """The total weight of the values that are not missing."""

    kind = "count"
    merge_grade = "identical"
    _title = "Number of {values}{weighted}"
    _question = "How many values? With --weight, their total weight."
    _takes_deletions = True
    _compares_values = False
    _weight_power = 1

    def __init__(self, *, seed: int = DEFAULT_SEED) -> None:
        super().__init__(seed)

    def _settings(self) -> dict[str, Any]:
        return {}

    def _promise(self) -> CostAndAccuracy:
        return CostAndAccuracy(16, "exact")

    def _estimate(self) -> Estimate:
        return exactly(self._added - self._removed)

    def _exact_limit(self) -> int:
        return MAX_WEIGHT

    def _estimate_from_counts(self, counts: dict[Any, int]) -> Estimate:
        return exactly(sum(counts.values()))

    # `Sketch` adds up, merges and stores the totals, so there is no state to look after here.

    def _clear(self) -> None:
        pass

    def _absorb(self, values: Values, weights: I64) -> None:
        pass

    def _merge(self, other: Self) -> None:
        pass

    def _write(self) -> bytes:
        return b""

    def _read(self, reader: byte_format.Reader) -> None:
        pass

    def _state_bytes(self) -> int:
        return 0
