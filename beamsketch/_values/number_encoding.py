"""What `encoding.encode` makes of each of a column of floats or of decimals, with no Python for each."""

import numpy as np

from beamsketch._kernels.intrinsics import multiply_high, store_word, trailing_zeros
from beamsketch._kernels.jit import F64, I64, U8, MutI64, MutU8, Word, inline, kernel, signed, u64
from beamsketch._values.encoding import BIG_INT, DECIMAL, FLOAT, INT, NULL, UINT
from beamsketch._values.limbs import DECIMAL_BASE, DECIMAL_DIGITS, IS_EXACT, WORK_LIMBS, Run
from beamsketch._values.numbers import FLOATING, MISSING, WHOLE, WIDE, Numbers, decimal_limbs

_MINUS, _POINT, _ZERO = b"-.0"
_POWERS_OF_FIVE = 5 ** np.arange(28)  # All that fit a word.


def encode_numbers(numbers: Numbers) -> tuple[U8, I64 | None, U8]:
    """The tags, offsets and data of `Entries`."""
    forms, words, limbs = numbers
    if (greatest := int(forms.max(initial=MISSING))) <= FLOATING:
        return _encode_floats(words.view(np.float64), forms)
    floats, fits = numbers.rounded() if len(limbs) else (np.empty(0), np.empty(0, np.uint8))
    starts = words[forms == WIDE] if len(limbs) else words[:0]
    # A word has up to 19 digits. A sign, a point and a zero before it make 22 characters.
    room = len(forms) * (22 + max(greatest - WHOLE, 0))
    room += DECIMAL_DIGITS * int((limbs[starts] + np.abs(limbs[starts + 1])).sum())
    tags, offsets = np.empty(len(forms), np.uint8), np.empty(len(forms) + 1, np.int64)
    data = np.empty(room, np.uint8)
    if len(rows := np.flatnonzero(forms == FLOATING)):
        tags[rows], _, payloads = _encode_floats(words[rows].view(np.float64), forms[rows])
        words = words.copy()
        words[rows] = payloads.view(np.int64)
    _encode_decimals(forms, words, limbs, floats.view(np.int64), fits, tags, offsets, data)
    data.resize(offsets[-1], refcheck=False)
    return tags, offsets, data


def _encode_floats(floats: F64, is_present: U8) -> tuple[U8, None, U8]:
    with np.errstate(invalid="ignore"):
        whole = np.flatnonzero(floats == np.floor(floats))
    tags, words = is_present * np.uint8(FLOAT), floats.view(np.int64)
    if len(whole):
        numbers, words = floats[whole], words.copy()
        for tag, least, end, dtype in ((INT, -(2.0**63), 2.0**63, "i8"), (UINT, 2.0**63, 2.0**64, "u8")):
            is_within = (numbers >= least) & (numbers < end)
            rows = whole[is_within]
            tags[rows], words[rows] = tag, numbers[is_within].astype(dtype).view(np.int64)
        tags *= is_present
    return tags, None, words.view(np.uint8)


@kernel
def _encode_decimals(
    forms: U8, words: I64, limbs: I64, bits: I64, fits: U8, tags: MutU8, offsets: MutI64, out: MutU8
) -> None:
    """A float already has its tag, and its payload as its word.

    `bits` and `fits` are from `Numbers.rounded`, and are needed only if there are wide numbers.
    """
    own, quotient = np.empty(WORK_LIMBS, np.int64), np.empty(1, np.float64)
    at = offsets[0] = 0
    for i in range(len(forms)):
        form, word = signed(forms[i]), words[i]
        tag = NULL if form == MISSING else signed(tags[i]) if form == FLOATING else DECIMAL
        if form >= WHOLE:
            while form > WHOLE and word % 10 == 0:
                form, word = form - 1, word // 10
            if form == WHOLE:
                tag = INT
            elif word % 5 == 0 and _is_float(word, form - WHOLE):
                quotient[0] = word // _POWERS_OF_FIVE[form - WHOLE] / (1 << form - WHOLE)
                tag, word = FLOAT, quotient.view(np.int64)[0]
        if tag == DECIMAL:
            run = decimal_limbs(form, word, limbs, own)
            if run[2] >= 0:
                tag, word = _as_integer(own, run)
            if form == WIDE and tag >= BIG_INT and fits[i] & IS_EXACT:
                tag, word = FLOAT, bits[i]
            if tag >= BIG_INT:
                at = _write_digits(own, run, out, at)
        if NULL < tag < BIG_INT:
            store_word(out, at, word)
            at += 8
        tags[i], offsets[i + 1] = tag, at


@inline
def _is_float(digits: int, places: int) -> bool:
    """Whether a float equals digits / 10^places."""
    if places >= len(_POWERS_OF_FIVE) or digits % _POWERS_OF_FIVE[places]:
        return False
    numerator = abs(digits // _POWERS_OF_FIVE[places])
    return bool(numerator >> signed(trailing_zeros(numerator)) < 2**53)


@inline
def _as_integer(limbs: I64, run: Run) -> tuple[int, int]:
    """The tag of a whole number, and its word if it fits one."""
    start, size, position = run
    magnitude: Word = u64(0)
    for i in range(size - 1, -position - 1, -1):
        limb = u64(abs(limbs[start + i]) if i >= 0 else 0)
        is_beyond = multiply_high(magnitude, DECIMAL_BASE) != 0
        magnitude = magnitude * u64(DECIMAL_BASE) + limb
        if is_beyond or magnitude < limb:
            return BIG_INT, 0
    if size and limbs[start] < 0:
        return INT if magnitude <= u64(1) << u64(63) else BIG_INT, -signed(magnitude)
    return INT if signed(magnitude) >= 0 else UINT, signed(magnitude)


@inline
def _write_digits(limbs: I64, run: Run, out: MutU8, at: int) -> int:
    """With no zero at the end of a fraction, and at the start only where the point follows."""
    start, size, position = run
    if limbs[start] < 0:
        out[at] = _MINUS
        at += 1
    top = max(position + size - 1, 0)
    for place in range(top, min(position, 0) - 1, -1):
        limb = u64(abs(limbs[start + place - position]) if position <= place < position + size else 0)
        width = DECIMAL_DIGITS
        if place == top:
            width, power = 1, u64(10)
            while power <= limb:
                width, power = width + 1, power * u64(10)
        if place == -1:
            out[at] = _POINT
            at += 1
        while place == position and place < 0 and limb % u64(10) == 0:
            width, limb = width - 1, limb // u64(10)
        for i in range(width - 1, -1, -1):
            out[u64(at + i)], limb = u64(_ZERO) + limb % u64(10), limb // u64(10)
        at += width
    return at
