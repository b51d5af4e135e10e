"""The order of `encoding.sort_key`, worked out on encoded values, and a check that they would decode."""

import numpy as np

from beamsketch._kernels.intrinsics import load_word
from beamsketch._kernels.jit import U8, MutI64, inline, kernel, signed, u64
from beamsketch._values import encoding
from beamsketch._values.encoding import (
    BIG_INT,
    BOOL,
    BYTES,
    DATE,
    DATETIME,
    DECIMAL,
    DURATION,
    FLOAT,
    INSTANT,
    INT,
    NANOS,
    TEXT,
    TIME,
    TUPLE,
    UINT,
    UUID,
)

BEFORE, AFTER, UNDECIDED = -1, 1, 0
_PART_HEAD = encoding.PART.size
_MINUS, _POINT, _ZERO = b"-.0"
_MOST_DIGITS = 4000
_DAY = 86_400_000_000
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896  # The years 1 to 9999 of Python's dates, in days since 1970.

# `sort_key` puts numbers before text before tuples. The rest go by the names of their Python types: UUID,
# bytes, date, datetime (first those with a zone), datetime64, time, timedelta, timedelta64.
_TAGS_IN_ORDER = (
    (BOOL, INT, UINT, FLOAT, BIG_INT, DECIMAL),
    *((tag,) for tag in (TEXT, TUPLE, UUID, BYTES, DATE, INSTANT, DATETIME)),
    (DATETIME + NANOS, INSTANT + NANOS),
    (TIME,),
    (DURATION,),
    (TIME + NANOS, DURATION + NANOS),
)
_RANKS = np.zeros(256, np.uint8)
"""For each tag, the place of its type in that order, from 1. It is 0 for a tag that no item has."""
for _rank, _tags in enumerate(_TAGS_IN_ORDER, 1):
    _RANKS[list(_tags)] = _rank


@inline
def is_decodable(data: U8, tag: int, at: int, end: int, tuple_ends: MutI64) -> bool:
    """Whether `encoding.decode` takes this item. Tuples may be nested as deep as `tuple_ends` is long."""
    depth = 0
    while True:
        if not _has_its_size(tag, end - at):
            return False
        if (tag == BIG_INT or tag == DECIMAL) and not _is_numeral(data, at, end, tag == DECIMAL):  # noqa: SIM109
            return False
        if tag != TUPLE:
            at = end
        elif depth < len(tuple_ends):
            tuple_ends[depth] = end
            depth += 1
        else:
            return False
        while depth and at == tuple_ends[depth - 1]:
            depth -= 1
        if not depth:
            return True
        end = _part_end(data, at, tuple_ends[depth - 1])
        if end > tuple_ends[depth - 1]:
            return False
        tag, at = signed(data[at]), at + _PART_HEAD


@inline
def _is_numeral(data: U8, at: int, end: int, may_have_point: bool) -> bool:
    at += at < end and data[at] == _MINUS
    digits = points = 0
    for i in range(at, end):
        digits += _ZERO <= data[i] <= _ZERO + 9
        points += data[i] == _POINT
    return 0 < digits <= _MOST_DIGITS and points <= may_have_point and digits + points == end - at


@inline
def _has_its_size(tag: int, size: int) -> bool:
    """Whether an item can have this tag, and a payload of this size."""
    if tag == TEXT or tag == BYTES or tag == TUPLE or tag == BIG_INT or tag == DECIMAL:  # noqa: SIM109
        return size >= 0
    return bool(_RANKS[tag] != 0 and size == (16 if tag == UUID else 8))


@kernel
def compare_items(data: U8, tag_a: int, a: int, end_a: int, tag_b: int, b: int, end_b: int) -> int:
    """Whether the item at `data[a:end_a]` goes `BEFORE` or `AFTER` another.

    It is `UNDECIDED` where only Python can tell: for decimals and integers beyond 64 bits, text that is not
    valid UTF-8, and dates beyond Python's years.
    """
    while tag_a == TUPLE and tag_b == TUPLE:
        # The first parts that differ decide.
        while True:
            if a == end_a or b == end_b:
                return _order(end_a - a, end_b - b)
            next_a, next_b = _part_end(data, a, end_a), _part_end(data, b, end_b)
            if next_a > end_a or next_b > end_b:
                return UNDECIDED
            if _compare_bytes(data, a, next_a, b, next_b) != UNDECIDED:
                break
            a, b = next_a, next_b
        tag_a, tag_b = signed(data[a]), signed(data[b])
        a, end_a, b, end_b = a + _PART_HEAD, next_a, b + _PART_HEAD, next_b
    if not (_is_ordinary(data, tag_a, a, end_a) and _is_ordinary(data, tag_b, b, end_b)):
        return UNDECIDED
    if _RANKS[tag_a] != _RANKS[tag_b]:
        return _order(_RANKS[tag_a], _RANKS[tag_b])
    if tag_a == TEXT or tag_a == BYTES or tag_a == UUID:  # noqa: SIM109
        return _compare_bytes(data, a, end_a, b, end_b)
    if tag_a == BIG_INT or tag_a == DECIMAL or tag_b == BIG_INT or tag_b == DECIMAL:  # noqa: SIM109
        return UNDECIDED
    word_a, word_b = load_word(data, a), load_word(data, b)
    if tag_a == FLOAT or tag_b == FLOAT:
        # Rounding an integer to a float keeps the order, or else makes the two equal and so undecided.
        return _order(_as_float(tag_a, word_a), _as_float(tag_b, word_b))
    if (tag_a == UINT) != (tag_b == UINT):
        return AFTER if tag_a == UINT else BEFORE
    return _order(signed(word_a), signed(word_b))


@inline
def _order(a: float, b: float) -> int:
    return BEFORE if a < b else AFTER if a > b else UNDECIDED


@inline
def _as_float(tag: int, word: int) -> float:
    if tag == FLOAT:
        return float(u64(word).view(np.float64))
    return float(u64(word)) if tag == UINT else float(signed(word))


@inline
def _compare_bytes(data: U8, a: int, end_a: int, b: int, end_b: int) -> int:
    for i in range(min(end_a - a, end_b - b)):
        if data[u64(a + i)] != data[u64(b + i)]:
            return _order(data[u64(a + i)], data[u64(b + i)])
    return _order(end_a - a, end_b - b)


@inline
def _part_end(data: U8, at: int, end: int) -> int:
    """Where the part of a tuple that begins at `at` ends. That is past `end` if it is cut short."""
    size = 0
    for byte in range(4 if at + _PART_HEAD <= end else 0):
        size |= signed(data[at + 1 + byte]) << 8 * byte
    return at + _PART_HEAD + size


@inline
def _is_ordinary(data: U8, tag: int, at: int, end: int) -> bool:
    """Whether the item decodes to the usual type for its tag, with nothing replaced."""
    if tag == TEXT:
        return _is_utf8(data, at, end)
    if not _has_its_size(tag, end - at):
        return False
    if tag == DATE:
        return bool(_FIRST_DAY <= signed(load_word(data, at)) <= _LAST_DAY)
    if tag == DATETIME or tag == INSTANT:  # noqa: SIM109
        return bool(_FIRST_DAY * _DAY <= signed(load_word(data, at)) < (_LAST_DAY + 1) * _DAY)
    return bool(tag != TIME or 0 <= signed(load_word(data, at)) < _DAY)


@inline
def _is_utf8(data: U8, at: int, end: int) -> bool:
    """Surrogates pass, as in `encoding.decode`. The order of such bytes is that of their code points."""
    while at < end:
        if at + 8 <= end and not load_word(data, at) & u64(0x8080808080808080):
            at += 8
            continue
        lead = data[u64(at)]
        at += 1
        if lead < 0x80:
            continue
        following = 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
        if not 0xC2 <= lead <= 0xF4 or at + following > end:
            return False
        least = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        if not least <= data[at] <= (0x8F if lead == 0xF4 else 0xBF):
            return False
        for i in range(1, following):
            if data[at + i] & 0xC0 != 0x80:
                return False
        at += following
    return True
