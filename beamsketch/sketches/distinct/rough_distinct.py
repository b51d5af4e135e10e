"""Roughly how many different values were there, from a single register?

Among n random hashes, the longest run of trailing zeros is about log2(n). The idea is Flajolet and Martin's
(1985), and the bound is from Alon, Matias and Szegedy, "The Space Complexity of Approximating the Frequency
Moments" (1996).

Guarantee: within a factor c with probability at least 1 - 2/c, for every c above 2. At 95% that is a factor
of 40, so it tells thousands from millions. `DistinctCount` does far better in a few hundred bytes.
Size: one byte.
Merge grade: identical.
"""

import math
from fractions import Fraction
from typing import Any, Self

from beamsketch._kernels.intrinsics import leading_zeros
from beamsketch._kernels.jit import I64, U64, kernel, u64
from beamsketch._values.column import Values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, Sketch, register
from beamsketch.sketches.estimate import Estimate, exactly


@register
class RoughDistinctCount(Sketch[Estimate]):
    """The number of different values, within a factor of 2 / (1 - `confidence`)."""

    kind = "rough_distinct"
    merge_grade = "identical"
    _title = "Different values of {column}, roughly"
    _question = "Roughly how many different values, from one byte?"
    _weight_power = 0

    def __init__(self, *, confidence: float = 0.95, seed: int = DEFAULT_SEED) -> None:
        self._confidence = parameter_checks.confidence(confidence)
        super().__init__(seed)

    def _settings(self) -> dict[str, Any]:
        return {"confidence": self._confidence}

    def _clear(self) -> None:
        self._zeros = 0

    def _absorb(self, values: Values, weights: I64) -> None:
        self._zeros = max(self._zeros, _most_trailing_zeros(values.hashes(self._seed)[1]))

    def _merge(self, other: Self) -> None:
        self._zeros = max(self._zeros, other._zeros)

    def _promise(self) -> CostAndAccuracy:
        return CostAndAccuracy(
            1,
            f"within a factor of {2 / (1 - self._confidence):,.0f}, {100 * self._confidence:g}% of the time",
        )

    def _estimate(self) -> Estimate:
        if self._added <= 1:
            return exactly(self._added)
        guess, factor = 1 << self._zeros, 2 / (1 - Fraction(repr(self._confidence)))
        value, lower, upper = (
            min(number, self._added) for number in (guess, math.ceil(guess / factor), int(guess * factor))
        )
        return Estimate(value, lower, upper, False)

    def _write(self) -> bytes:
        return byte_format.pack_numbers(self._zeros)

    def _read(self, reader: byte_format.Reader) -> None:
        self._zeros = reader.number(62)

    def _state_bytes(self) -> int:
        return 1


@kernel
def _most_trailing_zeros(h2: U64) -> int:
    """The longest run in the upper 62 bits of any hash. The lowest two bits encode the type of the value."""
    runs = u64(0)
    for i in range(len(h2)):
        word = h2[i] >> u64(2) | u64(1 << 62)
        runs |= ~word & (word - u64(1))
    return 64 - int(leading_zeros(runs))
