"""What do the numbers add up to, and what is their mean?

Guarantee: integers and decimals add exactly, at any size. Floats are added exactly too, and rounded once at
the end, as `math.fsum` does.
Size: about half a byte for each digit of the sum. Floats of every magnitude at once take 400 bytes.
Merge grade: identical. Weights may be negative.
"""

import math
from decimal import Decimal
from fractions import Fraction
from typing import Any

from beamsketch._values.limbs import BINARY_BASE, DECIMAL_BASE, DECIMAL_DIGITS
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format
from beamsketch.sketches.base import CostAndAccuracy, register
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.estimate import Estimate, exactly, nearest_float
from beamsketch.sketches.numeric.number_sketch import NumberRows, NumberSketch, SourceStates
from beamsketch.sketches.numeric.sum_kernels import HAS_FLOATS, HAS_INFINITIES, add_up, count_sound_sums


class ExactTotal(NumberSketch[Estimate]):
    """The state of both `Sum` and `Mean`."""

    _takes_deletions = True

    def __init__(self, *, seed: int = DEFAULT_SEED) -> None:
        super().__init__(seed)

    def _settings(self) -> dict[str, Any]:
        return {}

    def _gather(self, totals: Bodies, rows: NumberRows, states: SourceStates) -> Bodies:
        numbers = rows.numbers
        if (form := numbers.common_form()) is not None:
            numbers = numbers._replace(forms=numbers.forms[:0])
        arguments = *totals, form or 0, *numbers, *rows[1:], *states.bodies, *states[1:]
        return Bodies.written_by(add_up, totals.size, totals.nbytes + 16 * totals.size + 64, *arguments)

    def _count_sound(self, bodies: Bodies) -> int:
        return count_sound_sums(*bodies)

    def _total(self) -> int | Decimal | Fraction | float:
        """A fraction if floats went into it, and a float only if it is infinite or undefined."""
        reader = byte_format.Reader(self._state)
        flags = reader.number()
        if flags & HAS_INFINITIES:
            above, below = (byte_format.from_zigzag(reader.number()) for _ in range(2))
            return (above and above * math.inf) - (below and below * math.inf)
        digits, position = _read_limbs(reader, DECIMAL_BASE)
        if flags & HAS_FLOATS:
            bits, binary_position = _read_limbs(reader, BINARY_BASE)
            return (
                digits * Fraction(DECIMAL_BASE) ** position + bits * Fraction(BINARY_BASE) ** binary_position
            )
        if position >= 0:
            return int(digits * DECIMAL_BASE**position)
        exponent = DECIMAL_DIGITS * position
        while digits % 10 == 0:
            digits, exponent = digits // 10, exponent + 1
        # Arithmetic on a `Decimal` would round it to the precision of the context.
        return Decimal((digits < 0, Decimal(digits).as_tuple().digits, exponent))


@register
class Sum(ExactTotal):
    """The sum of the numbers, each times its weight: an `int`, a `Decimal` or a `float`.

    It is None if there has been no value, infinite if a value is, and NaN if both infinities came.
    """

    kind = "sum"
    _title = "Sum of {column}{weighted}"
    _question = "What do the numbers add up to?"
    _weight_power = 1

    def _promise(self) -> CostAndAccuracy:
        return CostAndAccuracy(32, "exact; for floats, correctly rounded")

    def _estimate(self) -> Estimate:
        if not self._state:
            return exactly(None)
        total = self._total()
        return _rounded(total) if isinstance(total, Fraction | float) else exactly(total)


@register
class Mean(ExactTotal):
    """The float nearest to the exact sum divided by the total weight, or None if that weight is zero."""

    kind = "mean"
    _title = "Mean of {column}{weighted}"
    _question = "What is the mean of the numbers?"
    _weight_power = 0

    def _promise(self) -> CostAndAccuracy:
        return CostAndAccuracy(32, "correctly rounded")

    def _estimate(self) -> Estimate:
        if not (weight := self._added - self._removed):
            return exactly(None)
        total = self._total()
        return _rounded(total / weight if isinstance(total, float) else Fraction(total) / weight)


def _rounded(number: Fraction | float) -> Estimate:
    return exactly(math.nan if number != number else nearest_float(number) + 0.0)


def _read_limbs(reader: byte_format.Reader, base: int) -> tuple[int, int]:
    """An integer, and the power of the base that it is to be multiplied by."""
    size, is_negative = divmod(reader.number(), 2)
    position = byte_format.from_zigzag(reader.number()) if size else 0
    magnitude = sum(reader.number() * base**place for place in range(size))
    return -magnitude if is_negative else magnitude, position
