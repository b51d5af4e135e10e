"""Reads a column of text as numbers: exactly where 38 digits hold the number, and otherwise as a float.

A whole number becomes a 64-bit integer. Any other becomes a decimal with the first of a few fixed numbers of
places that is enough for it, so that its type follows from the cell alone. A kernel reads the plain
spellings, and `numbers.read_number` the others, such as 1 200,50.
"""

import math
from dataclasses import replace
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._kernels.jit import I64, U8, MutU8, MutU64, kernel, u64
from beamsketch._rows.cells import BadCell, as_argument, bits, python_cells, shown
from beamsketch._rows.mixed import SQL_DECIMAL_DIGITS, Mixed, Part
from beamsketch._rows.numbers import NotANumber, read_number
from beamsketch._values.arrow import offsets_and_data

_PLACES = (0, 4, 9, 18, 28)
"""The scales that a decimal can get. A cell's class is an index into these, or one of the four below."""
_INTEGER, _FLOAT, _UNUSUAL, _NO_NUMBER = range(len(_PLACES), len(_PLACES) + 4)
_ZERO, _NINE, _PLUS, _MINUS, _LOWER_A, _LOWER_E, _LOWER_Z = b"09+-aez"
_LOWER_CASE = 0x20
_LETTERS_OF_NUMBERS = sum(1 << (letter - _LOWER_A) for letter in set(b"e" + b"nan" + b"infinity"))
_LONGEST_PLAIN = 100


def read_text_numbers(texts: pa.Array, mark: str | None, subject: str) -> Mixed:
    """`mark` is `RowSpec.decimal_mark`. The reason for a cell that is no number begins with `subject`."""
    parts, unusual = _read_plain(texts, mark or ".", mark, subject)
    if len(unusual):
        distinct = texts.take(unusual).dictionary_encode()
        respelt = pa.array([_plain(cell, mark) for cell in python_cells(distinct.dictionary)], pa.string())
        for part in _read_plain(respelt.take(distinct.indices), ".", mark, subject, is_respelt=True)[0]:
            part = part.within(unusual)
            parts.append(replace(part, cells=texts.take(part.rows)) if part.explain else part)
    return Mixed.of(parts)


def _read_plain(
    texts: pa.Array, point: str, mark: str | None, subject: str, *, is_respelt: bool = False
) -> tuple[list[Part], I64]:
    """The parts, and the rows that are in none of them because their spelling is unusual."""
    size = len(texts)
    offsets, characters = offsets_and_data(texts)
    classes, words = np.empty(size, np.uint8), np.zeros(2 * size, np.uint64)
    _parse(characters, offsets.astype(np.int64, copy=False), ord(point), classes, words)
    if is_respelt:  # Infinity, or a very long number.
        classes[classes == _UNUSUAL] = _FLOAT
    validity = None
    if texts.null_count:
        present = texts.is_valid()
        validity = present.buffers()[1] if not present.offset else pa.concat_arrays([present]).buffers()[1]
        classes[~bits(present)] = _INTEGER
    parts, unusual = [], np.empty(0, np.int64)
    least, most = int(classes.min(initial=_INTEGER)), int(classes.max(initial=_INTEGER))
    for each in range(least, most + 1):
        rows = None if least == most else np.flatnonzero(classes == each)
        if each == _INTEGER:
            low = pa.py_buffer(np.ascontiguousarray(words[::2]))
            part = Part(pa.Array.from_buffers(pa.int64(), size, [validity, low]), is_inferred=True)
        elif each < len(_PLACES):
            kind = pa.decimal128(SQL_DECIMAL_DIGITS, _PLACES[each])
            part = Part(pa.Array.from_buffers(kind, size, [None, pa.py_buffer(words)]), is_inferred=True)
        else:
            part = Part(texts, explain=partial(_reasons, mark=mark, subject=subject))
        if rows is not None and each == _UNUSUAL:
            unusual = rows
        elif rows is not None and each == _FLOAT:
            parts += _floats(part.take(rows), point, is_respelt)
        else:
            parts.append(part if rows is None else part.take(rows))
    return parts, unusual


def _floats(unread: Part, point: str, may_be_infinite: bool) -> list[Part]:
    """A number beyond the range of floats stays unread."""
    texts = unread.cells if point == "." else pc.replace_substring(unread.cells, point, ".")
    floats = Part(texts.cast(pa.float64()), unread.rows, is_inferred=True)
    is_read = np.isfinite(floats.cells.to_numpy()) | may_be_infinite
    return [floats.take(np.flatnonzero(is_read)), unread.take(np.flatnonzero(~is_read))]


def _plain(cell: object, mark: str | None) -> str | None:
    """The cell, respelt in the plain form that the kernel reads. NaN is a missing value."""
    try:
        number = _exact(cell, mark)
    except BadCell:
        return "no number"
    return None if number.is_nan() else f"{number:f}"


def _exact(cell: object, mark: str | None) -> Decimal:
    if not isinstance(cell, str):
        raise BadCell(f"{shown(cell)} is not a number")
    number = read_number(cell, mark, point_is_decimal=True)
    if number.is_finite() and math.isinf(number):
        raise BadCell(f"{shown(cell)} is too large a number")
    return number


def _reasons(texts: pa.Array, mark: str | None, subject: str) -> list[str]:
    def reason(cell: object) -> str:
        try:
            _exact(cell, mark)
        except NotANumber as fault:
            return f"{subject}: {fault}; if it means a missing value, add --null {as_argument(cell)}"
        except BadCell as fault:
            return f"{subject}: {fault}"
        return f"{subject}: {shown(cell)} is not a number"

    distinct = texts.dictionary_encode()
    reasons = list(map(reason, python_cells(distinct.dictionary)))
    return [reasons[at] for at in distinct.indices.to_pylist()]


@kernel
def _parse(data: U8, offsets: I64, point: int, classes: MutU8, words: MutU64) -> None:
    """Gives each cell's class and, for an integer or a decimal, its 128 bits in two's complement."""
    for row in range(len(classes)):
        start, stop = offsets[row], offsets[row + 1]
        is_negative = start < stop and data[start] == _MINUS
        at = start + 1 if is_negative or (start < stop and data[start] == _PLUS) else start
        # The number is its digits from `first` to `last`, which are not zero, times ten to the `exponent`.
        first = last = -1
        digits = before_point = before_first = through_last = 0
        has_point = False
        while at < stop:
            if _ZERO <= data[at] <= _NINE:
                digits += 1
                if data[at] != _ZERO:
                    last, through_last = at, digits
                    if first < 0:
                        first, before_first = at, digits - 1
            elif data[at] == point and not has_point:
                has_point, before_point = True, digits
            else:
                break
            at += 1
        exponent = (before_point if has_point else digits) - through_last
        if digits and at + 1 < stop and data[at] | _LOWER_CASE == _LOWER_E:
            sign = -1 if data[at + 1] == _MINUS else 1
            begin = at + 2 if sign < 0 or data[at + 1] == _PLUS else at + 1
            end, power = begin, 0
            while end < min(stop, begin + 3) and _ZERO <= data[end] <= _NINE:
                power = 10 * power + data[end] - _ZERO
                end += 1
            if end > begin:
                at, exponent = end, exponent + sign * power
        if at < stop or not digits or stop - start > _LONGEST_PLAIN:
            classes[row] = _UNUSUAL
            for rest in range(at, stop):
                letter = (data[rest] | _LOWER_CASE) - _LOWER_A
                if 0 <= letter <= _LOWER_Z - _LOWER_A and not (_LETTERS_OF_NUMBERS >> letter) & 1:
                    classes[row] = _NO_NUMBER
                    break
            continue
        if first < 0:
            classes[row] = _INTEGER
            continue
        chosen = 0
        while chosen < len(_PLACES) - 1 and _PLACES[chosen] < -exponent:
            chosen += 1
        zeros = _PLACES[chosen] + exponent
        if zeros < 0 or through_last - before_first + zeros > SQL_DECIMAL_DIGITS:
            classes[row] = _FLOAT
            continue
        low = high = u64(0)
        for at in range(first, last + 1 + zeros):
            if at > last or data[at] != point:
                # Times ten plus the digit, in halves of the low word so that its carry shows.
                lower = (low & u64(0xFFFFFFFF)) * u64(10) + u64(0 if at > last else data[at] - _ZERO)
                upper = (low >> u64(32)) * u64(10) + (lower >> u64(32))
                low, high = (
                    (upper << u64(32)) | (lower & u64(0xFFFFFFFF)),
                    high * u64(10) + (upper >> u64(32)),
                )
        is_integer = chosen == 0 and high == u64(0) and low >> u64(63) == u64(0)
        classes[row] = _INTEGER if is_integer else chosen
        if is_negative:
            low, high = ~low + u64(1), ~high + u64(low == u64(0))
        words[2 * row], words[2 * row + 1] = low, high
