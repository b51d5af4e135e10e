"""Steps by which kernels compute with numbers of any size.

Such a number is a run of *limbs*, lowest first and all of one sign. Limb i of a run at position p counts
units of base^(p + i). The base is 10^9 for integers and decimals, and 2^30 for floats, so that the product
of two limbs fits a word. The arithmetic is that of Knuth's "Seminumerical Algorithms", section 4.3.1.
"""

import math

import numpy as np

from beamsketch._kernels.intrinsics import leading_zeros
from beamsketch._kernels.jit import I64, MutI64, inline, signed, u64

DECIMAL_DIGITS, DECIMAL_BASE = 9, 10**9
BINARY_DIGITS, BINARY_BASE = 30, 2**30
MOST_LIMBS = 460
"""On either side of the point: enough for 4,000 digits times the greatest total weight."""
WORK_LIMBS = 8 * MOST_LIMBS
"""The room that `nearest_float` needs."""
FLOAT_DIGITS = 15
"""A decimal of at most so many significant digits is the shortest spelling of its nearest float."""
IS_EXACT, IS_SHORT = 1, 2
"""How a float fits a number, as bits: it equals it, or it is a fraction of at most `FLOAT_DIGITS` digits."""

POWERS_OF_TEN = 10 ** np.arange(19)
_POWERS_OF_FIVE = 5 ** np.arange(19)
_MOST_SHORT_PLACES = 300  # Floats below 1e-308 have fewer digits.
_MASK = BINARY_BASE - 1

Run = tuple[int, int, int]
"""Where a run of limbs starts in its array, how many it has, and its position."""


@inline
def split_limb(number: int, is_decimal: bool) -> tuple[int, int]:
    """`divmod` by the base."""
    high = number // DECIMAL_BASE if is_decimal else number >> BINARY_DIGITS
    return high, number - high * (DECIMAL_BASE if is_decimal else BINARY_BASE)


@inline
def write_limbs(magnitude: int, factor: int, is_decimal: bool, limbs: MutI64) -> None:
    """Writes the four limbs of an unsigned word times a factor that is less than the base."""
    base = u64(DECIMAL_BASE if is_decimal else BINARY_BASE)
    rest, carry = u64(magnitude), 0
    for i in range(4):
        high = rest // u64(DECIMAL_BASE) if is_decimal else rest >> u64(BINARY_DIGITS)
        carry, limbs[i] = split_limb(signed(rest - high * base) * factor + carry, is_decimal)
        rest = high


@inline
def trimmed(limbs: I64, run: Run) -> Run:
    """The run without the zeros at either end."""
    start, size, position = run
    while size and not limbs[start + size - 1]:
        size -= 1
    while size and not limbs[start]:
        start, size, position = start + 1, size - 1, position + 1
    return start, size, position if size else 0


@inline
def nearest_float(limbs: I64, decimal: Run, binary: Run, divisor: int, work: MutI64) -> tuple[float, int]:
    """(decimal + binary) / divisor, correctly rounded, and how it fits. The decimal run is `trimmed`.

    `IS_SHORT` speaks of the decimal run alone.
    """
    start, size, position = decimal
    fit = 0
    if size <= 3:
        digits, places = _short_form(limbs, decimal)
        fit = IS_SHORT * (0 < places < _MOST_SHORT_PLACES)
        if not binary[1] and 0 <= places <= FLOAT_DIGITS and abs(divisor) <= 2**53 // POWERS_OF_TEN[places]:
            # Floats hold both operands, so the processor's division is the only rounding.
            is_exact = divisor == 1 and digits % _POWERS_OF_FIVE[places] == 0
            return digits / (POWERS_OF_TEN[places] * divisor) + 0.0, fit | IS_EXACT * is_exact
    # Horner's rule gives the sum times 10^(9 * fraction) in two's complement, with `point` limbs after the
    # binary point. Those leave at least 60 bits of the quotient, whatever the divisions take.
    fraction = max(-position, 0)
    point = max(-binary[2], 0) + fraction + 6
    end = point + max(position + size, binary[2] + binary[1], 0) + fraction + 1
    for i in range(end):
        work[i] = 0
    for place in range(max(position + size - 1, 0), -fraction - 1, -1):
        for i in range(end):
            work[i] *= DECIMAL_BASE
        if position <= place < position + size:
            work[point] += limbs[start + place - position]
        for i in range(0 if place else binary[1]):
            work[point + binary[2] + i] += limbs[binary[0] + i]
        _carry(work, end, 1)
    is_negative = work[end - 1] >= BINARY_BASE // 2
    if is_negative:
        _carry(work, end, -1)
    has_rest = False
    for step in range(fraction + (abs(divisor) > 1)):
        has_rest |= _divide(work, end, DECIMAL_BASE if step < fraction else abs(divisor))
    magnitude, is_exact = _round(work, end, point, has_rest)
    return (0.0 - magnitude if is_negative != (divisor < 0) else magnitude), fit | IS_EXACT * is_exact


@inline
def _short_form(limbs: I64, run: Run) -> tuple[int, int]:
    """The number as at most `FLOAT_DIGITS` digits and their decimal places, or -1 for the places."""
    start, size, position = run
    digits, zeros = limbs[start] if size else 0, 0
    while position < 0 and digits % 10 == 0:
        digits, zeros = digits // 10, zeros + 1
    for i in range(1, size):
        power = DECIMAL_DIGITS * i - zeros
        if power >= FLOAT_DIGITS or abs(limbs[start + i]) >= POWERS_OF_TEN[FLOAT_DIGITS - power]:
            return 0, -1
        digits += limbs[start + i] * POWERS_OF_TEN[power]
    return digits, -DECIMAL_DIGITS * position - zeros


@inline
def _carry(work: MutI64, end: int, sign: int) -> None:
    carry = 0
    for i in range(end):
        carry, work[i] = split_limb(sign * work[i] + carry, False)


@inline
def _divide(work: MutI64, end: int, divisor: int) -> bool:
    """Whether there is a remainder. A divisor too large to take a limb at a time takes a bit at a time."""
    step = BINARY_DIGITS if divisor < 2**33 else 1
    rest = u64(0)
    for i in range(end - 1, -1, -1):
        quotient, left = u64(0), BINARY_DIGITS
        while left:
            left -= step
            rest = rest << u64(step) | u64(work[i] >> left & (1 << step) - 1)
            quotient, rest = quotient << u64(step) | rest // u64(divisor), rest % u64(divisor)
        work[i] = quotient
    return bool(rest)


@inline
def _round(work: I64, end: int, point: int, has_rest: bool) -> tuple[float, bool]:
    """To the nearest float, and to the even one of two. Also whether nothing was lost."""
    while end > 1 and not work[end - 1]:
        end -= 1
    length = BINARY_DIGITS * (end - 1) + 64 - signed(leading_zeros(work[end - 1]))
    dropped = max(length - 53, BINARY_DIGITS * point - 1074)
    kept = 0  # The bits of the float, and the one after them.
    for i in range(end):
        shift = BINARY_DIGITS * i - dropped + 1
        lost = min(max(-shift, 0), BINARY_DIGITS)
        kept |= work[i] >> lost << min(max(shift, 0), 62)
        has_rest |= work[i] & _MASK >> BINARY_DIGITS - lost != 0
    is_exact = not has_rest and not kept & 1
    kept = (kept >> 1) + (kept & 1) * (has_rest or kept & 2 != 0)
    nearest = math.ldexp(float(kept), dropped - BINARY_DIGITS * point)
    return nearest, is_exact and nearest < math.inf
