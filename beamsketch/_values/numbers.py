"""A column of numbers in the form that arithmetic needs.

The encoding of `encoding.py` makes equal values alike, so it forgets whether 1e16 was a float, and it spells
decimals as text. This form keeps floats as floats and decimals as scaled integers.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import F64, I64, U8, MutF64, MutI64, MutU8, inline, kernel, signed, u64
from beamsketch._values import encoding
from beamsketch._values.limbs import (
    DECIMAL_BASE,
    DECIMAL_DIGITS,
    FLOAT_DIGITS,
    IS_EXACT,
    POWERS_OF_TEN,
    WORK_LIMBS,
    Run,
    nearest_float,
    trimmed,
    write_limbs,
)

MISSING, FLOATING, WIDE, WHOLE = range(4)
"""The forms of a number. `WHOLE + s` is the form of a decimal with s places."""
MOST_PLACES = 100
"""A decimal with more places is `WIDE`."""
NO_LIMBS: I64 = np.empty(0, np.int64)
_DIVISORS = np.array([1] * WHOLE + [10**places for places in range(23)], np.float64)
"""For each form. A float holds 10^22, and not 10^23."""


class Numbers(NamedTuple):
    forms: U8
    words: I64
    """The bits of a float, or the digits of an integer or a decimal. For a `WIDE` number, where it starts in
    `limbs`."""
    limbs: I64 = NO_LIMBS
    """For each `WIDE` number: its count of limbs, their position, and the limbs (see `limbs.py`)."""

    @classmethod
    def of_floats(cls, floats: F64) -> "Numbers":
        return cls((floats == floats).view(np.uint8), floats.view(np.int64))

    @classmethod
    def of_decimals(cls, words: NDArray[np.int64], places: int) -> "Numbers":
        """From Arrow's layout: row i of `words` is an integer in two's complement, lowest word first."""
        low = np.ascontiguousarray(words[:, 0])
        forms = np.full(len(low), WHOLE + min(max(places, 0), MOST_PLACES), np.uint8)
        is_wide = np.full(len(low), not 0 <= places <= MOST_PLACES)
        for column in words.T[1:]:
            is_wide |= column != low >> 63
        if not is_wide.any():
            return cls(forms, low)
        limbs, low = _to_limbs(words[is_wide], places), low.copy()
        forms[is_wide], low[is_wide] = WIDE, np.arange(0, limbs.size, limbs.shape[1])
        return cls(forms, low, limbs.ravel())

    @classmethod
    def of_objects(cls, objects: Sequence[Any]) -> "Numbers":
        """Whatever is not a number is missing."""
        limbs: list[int] = []
        pairs = [_form_and_word(value, limbs) for value in objects]
        forms, words = np.array(pairs, np.int64).reshape(-1, 2).T
        return cls(forms.astype(np.uint8), np.ascontiguousarray(words), np.array(limbs, np.int64))

    @classmethod
    def concat(cls, parts: Sequence["Numbers"]) -> "Numbers":
        forms, words, limbs = map(np.concatenate, zip(*parts, strict=True))
        if len(limbs):
            starts = np.cumsum([0, *(len(part.limbs) for part in parts[:-1])])
            words += np.repeat(starts, [len(part.words) for part in parts]) * (forms == WIDE)
        return cls(forms, words, limbs)

    def at(self, rows: Any) -> "Numbers":
        return Numbers(self.forms[rows], self.words[rows], self.limbs)

    def common_form(self) -> int | None:
        """The form of all that are not missing, if they have one."""
        least, greatest = self._range_of_forms()
        return greatest if least >= greatest else None

    def _range_of_forms(self) -> tuple[int, int]:
        least = int((self.forms - np.uint8(1)).min(initial=255)) + 1  # `MISSING` wraps round to 255.
        return least, int(self.forms.max(initial=MISSING))

    def as_floats(self) -> F64 | None:
        """If all are floats, or all have at most `FLOAT_DIGITS` digits. Their floats keep their order."""
        least, greatest = self._range_of_forms()
        if greatest <= FLOATING:
            return self.words.view(np.float64)
        if least < WHOLE or greatest >= len(_DIVISORS):
            return None
        if max(int(self.words.max()), -int(self.words.min())) >= 10**FLOAT_DIGITS:
            return None
        floats: F64 = self.words / _DIVISORS[greatest if least == greatest else self.forms]
        return floats

    def rounded(self) -> tuple[F64, U8]:
        """The nearest float of each, and how it fits."""
        floats, fits = np.empty(len(self.words)), np.empty(len(self.words), np.uint8)
        _round_each(*self, floats.view(np.int64), floats, fits)
        return floats, fits


def _to_limbs(words: NDArray[np.int64], places: int) -> NDArray[np.int64]:
    """A row of `Numbers.limbs` for each row of words, by short division of all rows at once."""
    signs = words[:, -1] >> 63
    halves = (words ^ signs[:, None]).view(np.uint32).T.astype(np.int64, order="C")
    halves[0] -= signs  # This completes the negation. The division takes the carry along.
    position, odd_places = -(places // DECIMAL_DIGITS) - 1, places % DECIMAL_DIGITS
    size = math.ceil(32 * len(halves) * math.log10(2) / DECIMAL_DIGITS) + 1
    limbs = np.empty((size + 2, len(words)), np.int64)
    limbs[0], limbs[1] = size, position
    for i in range(size):
        divisor, rest = DECIMAL_BASE if i else 10**odd_places, np.zeros(len(words), np.int64)
        for half in halves[::-1]:
            rest = (rest << 32) + half
            np.floor_divide(rest, divisor, out=half)
            rest -= half * divisor
        limbs[2 + i] = rest * (DECIMAL_BASE // divisor) * (signs | 1)
    return np.ascontiguousarray(limbs.T)


def _form_and_word(value: Any, limbs: list[int]) -> tuple[int, int]:
    """Appends to `limbs` those of a wide number."""
    places = 0
    if isinstance(value, Decimal) and value.is_finite():
        exponent: Any = value.as_tuple().exponent
        places = max(-exponent, 0) if value else 0
        if places > encoding.MAX_DIGITS:
            raise ValueError(f"a decimal of more than {encoding.MAX_DIGITS} places cannot be counted")
        numerator, denominator = value.as_integer_ratio()
        digits = numerator * 10**places // denominator
    elif (isinstance(value, Decimal) and value.is_nan()) or isinstance(value, np.timedelta64):
        return MISSING, 0
    elif isinstance(value, int | np.integer | np.bool_) or (isinstance(value, Fraction) and value % 1 == 0):
        digits = int(value)
    elif isinstance(value, float | np.floating | Decimal | Fraction) and value == value:
        return FLOATING, int(np.float64(float(value)).view(np.int64))
    else:
        return MISSING, 0
    if -(2**63) <= digits < 2**63 and places <= MOST_PLACES:
        return WHOLE + places, digits
    start, rest = len(limbs), abs(digits) * 10 ** (-places % DECIMAL_DIGITS)
    limbs += 0, -places // DECIMAL_DIGITS
    while rest:
        rest, limb = divmod(rest, DECIMAL_BASE)
        limbs.append(limb if digits > 0 else -limb)
    limbs[start] = len(limbs) - start - 2
    return WIDE, start


@inline
def decimal_limbs(form: int, word: int, limbs: I64, out: MutI64) -> Run:
    """Writes the limbs of a number that is not a float. `out` needs room for `WORK_LIMBS`."""
    if form == WIDE:
        for i in range(limbs[word]):
            out[i] = limbs[word + 2 + i]
        return trimmed(out, (0, limbs[word], limbs[word + 1]))
    write_limbs(abs(word), POWERS_OF_TEN[(WHOLE - form) % DECIMAL_DIGITS], True, out)
    for i in range(4 * (word < 0)):
        out[i] = -out[i]
    return trimmed(out, (0, 4, (WHOLE - form) // DECIMAL_DIGITS))


@kernel
def _round_each(forms: U8, words: I64, limbs: I64, bits: MutI64, floats: MutF64, fits: MutU8) -> None:
    """`bits` and `floats` are the same memory."""
    own, work = np.empty(WORK_LIMBS, np.int64), np.empty(WORK_LIMBS, np.int64)
    for i in range(len(forms)):
        form, word = signed(forms[i]), words[i]
        if form <= FLOATING:
            bits[i], fits[i] = word, IS_EXACT
        elif form == WHOLE:
            floats[i] = word
            fits[i] = IS_EXACT * (u64(abs(floats[i])) == u64(abs(word)))
        else:
            floats[i], fits[i] = nearest_float(own, decimal_limbs(form, word, limbs, own), (0, 0, 0), 1, work)
