"""Finds the numbers, the times and the markers of missing values in a column of text.

The readers are those of a job, so a profile calls a cell a number only if `--sum` would read it as one. They
are slow for a cell that they refuse, so a kernel and some patterns first choose the cells that may pass.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._kernels.jit import I64, U8, MutU8, inline, kernel
from beamsketch._rows.cells import bits
from beamsketch._rows.dates import ORDERS
from beamsketch._rows.text_numbers import read_text_numbers
from beamsketch._rows.times import read_times
from beamsketch._values.arrow import offsets_and_data
from beamsketch.pipelines.profile.kinds import (
    BY_DEFAULT,
    BY_FORMAT,
    NOT_ISO,
    Cells,
    Kind,
    number_trait,
    without_positions,
)

_WORDS_FOR_NULL = ("na", "n/a", "n.a.", "nan", "nat", "null", "(null)", "none", "nil")
_NULL_MARKERS = (
    *(spelling for word in _WORDS_FOR_NULL for spelling in (word, word.upper(), word.title())),
    *("", "-", "?", "NaN", "NaT", "<NA>", "#N/A", "\\N"),
)
_TRUTHS = ("true", "false", "True", "False", "TRUE", "FALSE")
_LONGEST_MARKER = max(map(len, _NULL_MARKERS))

_SEPARATOR = "[., '’\xa0\u202f\u2009]"
_NUMBER = (
    rf"^ *[-+−]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{{1,3}})?"
    rf"|[1-9]\d{{0,2}}({_SEPARATOR}\d{{2,3}})*{_SEPARATOR}\d{{3}}([.,]\d+)?|(?i:inf|infinity)) *$"
)
_ADDRESS = r"^((1?\d?\d|2[0-4]\d|25[0-5])\.){3}(1?\d?\d|2[0-4]\d|25[0-5])$"
"""192.168.100.200 could be a number with points between its thousands, but it seldom is."""
_AMBIGUOUS_NUMBER = r"^ *[-+−]?[1-9]\d{0,2},\d{3} *$"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_WEEKDAYS = "mon tue wed thu fri sat sun"
_MONTH = f"({_MONTHS.replace(' ', '|')})[a-z]*"
_YEAR_LAST = r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}"
_TIME = (
    rf"(?i)^ *(({_WEEKDAYS.replace(' ', '|')})[a-z]*\.?,? )?"
    rf"(\d{{4}}[-/.年] ?\d\d?[-/.月] ?\d\d?|\d{{8}}t\d\d+|{_YEAR_LAST}|\d{{4}}[-/. ]*{_MONTH}[-/. ]*\d\d?"
    rf"|\d\d?(st|nd|rd|th)?[-/., ]*{_MONTH}[-/., ]*\d{{4}}|{_MONTH}[-/., ]*\d.*\d{{4}})($|[t,.:_ 日z+-])"
)
_DATE_LIKE = rf"(?i)^\d{{1,4}}[-/. ](\d\d?|{_MONTH})[-/. ]\d|^({_MONTH}|{_WEEKDAYS.replace(' ', '|')}).*\d"
"""Text on which a pattern from `--time-format` is tried."""
_TIME_OF_DAY = r"^([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?$"

_OTHER, _SHORT, _PLAIN_NUMBER, _ISO_DATE, _MAYBE = range(5)
"""The shapes that the kernel tells apart."""
_NAMED = np.array([int.from_bytes(name.encode(), "big") for name in f"{_MONTHS} {_WEEKDAYS} inf".split()])
_ZERO, _NINE, _POINT, _PLUS, _MINUS, _SPACE, _LOWER_A, _LOWER_E, _LOWER_T, _LOWER_Z = b"09.+- aetz"
_LOWER_CASE = 0x20
_FIRST_BYTE_OF_MINUS_SIGN = "−".encode()[0]
_LONGEST = 100
"""No number or time that a job reads quickly is longer."""


@dataclass(frozen=True)
class Spelling:
    """What is known of how a column's numbers and times are written."""

    decimal_mark: str | None = None
    timezone: str = "UTC"
    time_format: str | None = None
    proven_order: Callable[[], str | None] = lambda: None
    """The order of day and month, if the file's own dates prove one."""


def split_texts(texts: Cells, spelling: Spelling) -> Iterator[Cells]:
    """Sorts cells of text, none of them null, by kind. Some of the results may be empty."""
    offsets, data = offsets_and_data(texts.values)
    shapes = np.empty(len(texts.values), np.uint8)
    _find_shapes(data, offsets.astype(np.int64, copy=False), _NAMED, shapes)
    if not shapes.any():
        yield texts
        return
    is_left = np.ones(len(shapes), np.bool_)

    def among(positions: I64) -> pa.Array:
        return texts.values if len(positions) == len(shapes) else texts.values.take(positions)

    def matching(pattern: str, *of_shapes: int) -> I64:
        positions = np.flatnonzero(np.isin(shapes, of_shapes) & is_left)
        return positions[bits(pc.match_substring_regex(among(positions), pattern))]

    def taken(positions: I64, kind: Kind, numbers: pa.Array | None = None, *traits: str) -> Cells:
        is_left[positions] = False
        return texts.take(positions, kind, numbers, *traits)

    def numbers_among(positions: I64) -> Iterator[Cells]:
        for part in read_text_numbers(among(positions), spelling.decimal_mark, "").parts:
            if part.explain is None:
                own = positions if part.rows is None else positions[part.rows]
                yield taken(own, Kind.NUMBER, part.cells, number_trait(part.cells.type))

    def times_among(positions: I64, time_format: str | None, *traits: str) -> Iterator[Cells]:
        times, faults = read_times(among(positions), time_format, spelling.timezone)
        read = without_positions(len(positions), list(faults))
        ambiguous = np.array([at for at in sorted(faults) if ORDERS[0] in faults[at]], np.int64)
        for own, kind, numbers in ((read, Kind.TIME, times[read]), (ambiguous, Kind.AMBIGUOUS_TIME, None)):
            if len(own):
                has_clock = pc.max(pc.binary_length(cells := among(positions[own]))).as_py() > 10 and (
                    pc.any(pc.match_substring_regex(cells[:1000], r"(?i):|\dt\d|[ap]m")).as_py()
                )
                micros = None if numbers is None else pa.array(numbers)
                yield taken(positions[own], kind, micros, "time" if has_clock else "date", *traits)

    if len(short := np.flatnonzero(shapes == _SHORT)):
        for kind, words in ((Kind.NULL_MARKER, _NULL_MARKERS), (Kind.BOOLEAN, _TRUTHS)):
            yield taken(short[bits(pc.is_in(among(short), pa.array(words, texts.values.type)))], kind)
    if len(plain := np.flatnonzero(shapes == _PLAIN_NUMBER)):
        yield from numbers_among(plain)
    if shapes.max() >= _ISO_DATE:
        if "%" in (spelling.time_format or ""):
            yield from times_among(matching(_DATE_LIKE, _ISO_DATE, _MAYBE), spelling.time_format, BY_FORMAT)
        if len(iso := np.flatnonzero((shapes == _ISO_DATE) & is_left)):
            yield from times_among(iso, None, BY_DEFAULT)
    if shapes.max() == _MAYBE:
        order = spelling.time_format if spelling.time_format in ORDERS else None
        if order is None and len(matching(f"^{_YEAR_LAST}", _MAYBE)):
            order = spelling.proven_order()
        yield from times_among(matching(_TIME, _MAYBE), order, BY_DEFAULT, NOT_ISO)
        if len(clocks := matching(_TIME_OF_DAY, _MAYBE)):
            on_first_day = pc.utf8_replace_slice(among(clocks), 0, 0, "1970-01-01 ")
            yield taken(clocks, Kind.TIME_OF_DAY, pa.array(read_times(on_first_day, None, "UTC")[0]))
        if spelling.decimal_mark is None:
            yield taken(matching(_AMBIGUOUS_NUMBER, _MAYBE), Kind.AMBIGUOUS_NUMBER)
        if len(unusual := matching(_NUMBER, _MAYBE)):
            yield from numbers_among(unusual[~bits(pc.match_substring_regex(among(unusual), _ADDRESS))])
    yield taken(np.flatnonzero(is_left), Kind.TEXT)


@inline
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _NINE


@inline
def _is_letter(byte: int) -> bool:
    return _LOWER_A <= byte | _LOWER_CASE <= _LOWER_Z


@inline
def _starts_with_name(data: U8, at: int, stop: int, names: I64) -> bool:
    """Whether the next three letters are among `names`, in any case."""
    if at + 3 > stop:
        return False
    letters = 0
    for byte in range(at, at + 3):
        letters = letters << 8 | int(data[byte]) | _LOWER_CASE
    found = False
    for name in range(len(names)):
        found |= names[name] == letters
    return found


@inline
def _shape(data: U8, start: int, stop: int, names: I64) -> int:
    at = start
    while at < stop and data[at] == _SPACE:
        at += 1
    at += at < stop and (data[at] == _PLUS or data[at] == _MINUS)
    first = at
    while at < stop and _is_digit(data[at]):
        at += 1
    digits = at - first
    if not digits:
        is_sign = at + 1 < stop and (data[at] == _POINT or data[at] == _FIRST_BYTE_OF_MINUS_SIGN)
        if is_sign or _starts_with_name(data, at, stop, names):
            return _MAYBE
        return _SHORT if stop - start <= _LONGEST_MARKER else _OTHER
    if digits == 4 and at + 6 <= stop and data[at] == _MINUS and data[at + 3] == _MINUS:
        is_date = _is_digit(data[at + 1]) and _is_digit(data[at + 2]) and _is_digit(data[at + 5])
        if is_date and (at + 6 == stop or data[at + 6] == _SPACE or data[at + 6] | _LOWER_CASE == _LOWER_T):
            return _ISO_DATE
    if at < stop and _is_letter(data[at]) and data[at] | _LOWER_CASE != _LOWER_E:
        is_time = digits <= 2 or (digits == 8 and data[at] | _LOWER_CASE == _LOWER_T)
        return _MAYBE if is_time or _starts_with_name(data, at, stop, names) else _OTHER
    at += at < stop and data[at] == _POINT
    while at < stop and _is_digit(data[at]):
        at += 1
    return _PLAIN_NUMBER if at == stop else _MAYBE


@kernel
def _find_shapes(data: U8, offsets: I64, names: I64, shapes: MutU8) -> None:
    for row in range(len(shapes)):
        start, stop = offsets[row], offsets[row + 1]
        shapes[row] = _shape(data, start, stop, names) if stop - start <= _LONGEST else _OTHER
