"""The kernels of `Min` and `Max`, which compare values as `_values/encoding.py` encodes them."""

import math

import numpy as np

from beamsketch._kernels.intrinsics import load_word, prefetch
from beamsketch._kernels.jit import F64, I64, U8, MutI64, MutU8, inline, kernel, signed, u64
from beamsketch._values import encoding
from beamsketch._values.encoding import BIG_INT, DECIMAL, FLOAT, NANOS, NULL, UINT
from beamsketch.sketches.bodies import Progress
from beamsketch.sketches.body_steps import SLACK, check_totals, copy_bytes, copy_state

NO_WINNER, UNDECIDED = -1, -2
"""In place of a position: the group has no value; or two of different types are too close for floats to
tell apart, as 0.1 and Decimal("0.1") are."""

NUMBER, _MOMENT, _TIME_OF_DAY, _DURATION, _UUID, _TEXT, _BYTES = range(1, 8)
SORTS, PAYLOAD_BYTES, NANOS_IN_UNIT = np.zeros((3, 256), np.int64)
"""For each tag: the place of its sort of value in the order of all sorts, or zero if it has no order; the
size of its payload, where that is fixed; and for a time, its unit."""
SORTS[list(encoding.NUMBER_TAGS)] = NUMBER
SORTS[[encoding.DATE, encoding.UUID, encoding.TEXT, encoding.BYTES]] = _MOMENT, _UUID, _TEXT, _BYTES
NANOS_IN_UNIT[encoding.DATE] = 86_400 * 10**9
for _tag, _sort in enumerate((_MOMENT, _MOMENT, _TIME_OF_DAY, _DURATION), encoding.DATETIME):
    SORTS[[_tag, _tag + NANOS]], NANOS_IN_UNIT[[_tag, _tag + NANOS]] = _sort, (1000, 1)
PAYLOAD_BYTES[NANOS_IN_UNIT > 0] = PAYLOAD_BYTES[[encoding.BOOL, encoding.INT, FLOAT, UINT]] = 8
PAYLOAD_BYTES[encoding.UUID] = 16

_MOST_CHARACTERS = 80
_TOLERANCE = 4 * _MOST_CHARACTERS * 2.0**-53  # Each digit of either number is rounded at most twice.
_MINUS, _POINT, _ZERO = b"-.0"
_AHEAD = 32


@kernel
def pick_winners(
    tags: U8, offsets: I64, data: U8, order: I64, bounds: I64, direction: int, winners: MutI64
) -> None:
    """`offsets` is empty if every payload is a word, and `order` if the entries are in order."""
    word = np.empty(1, np.int64)
    same_word = word.view(np.float64)
    for group in range(len(winners)):
        winner, best_tag, best_start, best_end = NO_WINNER, NULL, 0, 0
        for i in range(bounds[group], bounds[group + 1]):
            row = order[u64(i)] if len(order) else i
            if i + _AHEAD < len(order):
                prefetch(tags, order[u64(i + _AHEAD)])
                prefetch(offsets, order[u64(i + _AHEAD)] * (len(offsets) > 0))
                prefetch(data, 8 * order[u64(i + _AHEAD)] * (len(offsets) == 0))
            tag = signed(tags[u64(row)])
            start, end = (
                (offsets[u64(row)], offsets[u64(row + 1)]) if len(offsets) else (8 * row, 8 * row + 8)
            )
            if tag == NULL:
                continue
            if best_tag == NULL:
                verdict = direction
            elif tag == best_tag and PAYLOAD_BYTES[u64(tag)] == 8:
                verdict = _sign(_ordered_word(tag, data, start), _ordered_word(tag, data, best_start))
            elif SORTS[u64(tag)] != SORTS[u64(best_tag)]:
                verdict = _sign(SORTS[u64(tag)], SORTS[u64(best_tag)])
            elif SORTS[u64(tag)] >= _UUID:
                verdict = _compare_bytes(data, start, end, best_start, best_end)
            elif BIG_INT <= tag <= DECIMAL and BIG_INT <= best_tag <= DECIMAL:
                verdict = _compare_digits(data, start, end, best_start, best_end)
            else:
                own = _approximate(tag, data, start, end, word, same_word)
                best = _approximate(best_tag, data, best_start, best_end, word, same_word)
                if not abs(own - best) > _TOLERANCE * min(abs(own), abs(best)):
                    winner = UNDECIDED
                    break
                verdict = 1 if own > best else -1
            if verdict == direction:
                winner, best_tag, best_start, best_end = row, tag, start, end
        winners[group] = winner


@inline
def _sign(a: int, b: int) -> int:
    sign: int = signed(a > b) - signed(a < b)
    return sign


@inline
def _ordered_word(tag: int, data: U8, at: int) -> int:
    """A signed integer that ascends as the values of one tag do. `UINT` values all have their top bit set."""
    word: int = signed(load_word(data, at))
    return word ^ (word >> 63 & 2**63 - 1) * (tag == FLOAT)


@inline
def _compare_bytes(data: U8, a: int, a_end: int, b: int, b_end: int) -> int:
    while a < a_end and b < b_end:
        if data[u64(a)] != data[u64(b)]:
            return _sign(data[u64(a)], data[u64(b)])
        a, b = a + 1, b + 1
    return _sign(a_end - a, b_end - b)


@inline
def _compare_digits(data: U8, a: int, a_end: int, b: int, b_end: int) -> int:
    sign = -1 if data[u64(a)] == _MINUS else 1
    if (data[u64(b)] == _MINUS) != (sign < 0):
        return sign
    by_length = _sign(_whole_length(data, a, a_end), _whole_length(data, b, b_end))
    return sign * (by_length or _compare_bytes(data, a, a_end, b, b_end))


@inline
def _whole_length(data: U8, start: int, end: int) -> int:
    at = start
    while at < end and data[u64(at)] != _POINT:
        at += 1
    return at - start


@inline
def _approximate(tag: int, data: U8, start: int, end: int, word: MutI64, same_word: F64) -> float:
    """A number or a time as a float, within half the tolerance, or NaN."""
    if PAYLOAD_BYTES[u64(tag)]:
        word[0] = signed(load_word(data, start))
        whole = float(u64(word[0])) if tag == UINT else float(word[0])
        return float(same_word[0] if tag == FLOAT else whole * max(NANOS_IN_UNIT[u64(tag)], 1))
    digits, divisor, factor = 0.0, 1.0, 1.0
    for at in range(start, end):
        if data[u64(at)] >= _ZERO:
            digits, divisor = 10 * digits + (signed(data[u64(at)]) - _ZERO), divisor * factor
        elif data[u64(at)] == _POINT:
            factor = 10.0
        else:
            divisor = -1.0
    return digits / divisor if end - start <= _MOST_CHARACTERS else math.nan


@kernel
def locate_values(data: U8, offsets: I64, tags: MutU8, edges: MutI64) -> int:
    """Describes the bodies as `Entries`: the value of state s is entry 2 s + 1, and the rest is missing.

    Returns how many bodies in a row have sound totals, and a value of a fitting size just if they count one.
    """
    edges[0] = offsets[0]
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        weight, at = check_totals(data, offsets[state], end, False)
        tag = signed(data[at]) if at < end else NULL
        is_fitting = SORTS[tag] != 0 and PAYLOAD_BYTES[tag] in (0, end - at - 1)
        if not (is_fitting if weight else at == end):
            return state
        tags[2 * state], tags[2 * state + 1] = NULL, tag
        edges[2 * state + 1], edges[2 * state + 2] = min(at + 1, end), end
    return len(offsets) - 1


@kernel
def write_winners(
    totals: U8,
    total_offsets: I64,
    tags: U8,
    offsets: I64,
    data: U8,
    winners: I64,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    at = ends[first]
    for group in range(first, len(winners)):
        row, start, size = winners[group], 0, 0
        if row != NO_WINNER:
            start, size = (offsets[row], offsets[row + 1] - offsets[row]) if len(offsets) else (8 * row, 8)
        if at + size + SLACK > len(out):
            return group, size
        at = copy_state(totals, total_offsets, group, out, at)
        if row != NO_WINNER:
            out[at] = tags[row]
            at = copy_bytes(data, start, size, out, at + 1)
        ends[group + 1] = at
    return len(winners), 0
