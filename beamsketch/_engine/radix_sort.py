"""A stable sort by several Arrow columns, faster on many rows than Arrow's own sort by comparisons.

It is a most-significant-digit radix sort (Knuth, The Art of Computer Programming, volume 3, section 5.2.5).
Each column in turn orders only the rows that the columns before it left tied.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._kernels.intrinsics import leading_zeros
from beamsketch._kernels.jit import I64, U8, U64, MutI64, MutU8, MutU64, Word, inline, kernel, signed, u64
from beamsketch._values.arrow import numbers

FEW_ROWS = 20_000
"""Arrow sorts this many in less time than the kernel takes to load."""
_DIGIT_BITS = 11
_INSERTION_ROWS = 24
_TEXT_BYTES = 7
"""A word of text has seven bytes, and below them their number, or 8 if more follow.

So a prefix sorts first.
"""
_SIGN = u64(1 << 63)
_NO_WORDS, _NO_OFFSETS, _NO_DATA = np.zeros(0, np.uint64), np.zeros(0, np.int64), np.zeros(0, np.uint8)


def sort_order(columns: Sequence[pa.Array], rows: int) -> I64:
    """The positions of the rows in ascending order, with nulls first."""
    keys = []
    for column in columns:
        if column.null_count:
            keys.append(column.is_valid())
        keys.append(column.storage.cast(pa.binary()) if isinstance(column, pa.ExtensionArray) else column)
    if not keys or rows < 2:
        return np.arange(rows)
    if rows <= FEW_ROWS or not all(_is_text(key.type) or _is_integral(key.type) for key in keys):
        names = list(map(str, range(len(keys))))
        positions = pc.sort_indices(pa.record_batch(keys, names), [(name, "ascending") for name in names])
        return numbers(positions).view(np.int64)
    order, starts_group = np.arange(rows), np.zeros(rows + 1, np.uint8)
    starts_group[[0, rows]] = 1
    words, spare_words, spare_order = (
        np.empty(rows, np.uint64),
        np.empty(rows, np.uint64),
        np.empty_like(order),
    )
    # Groups on the stack are disjoint and have two rows or more, and each takes three places.
    stack = np.empty(3 * (rows // 2), np.int64)
    for key in keys:
        _refine(*_as_arrays(key), order, starts_group, words, spare_words, spare_order, stack)
        if starts_group.all():
            break
    return order


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_binary(kind))


def _is_integral(kind: pa.DataType) -> bool:
    types = pa.types
    is_time = types.is_temporal(kind) and not types.is_interval(kind)
    return bool(types.is_integer(kind) or types.is_boolean(kind) or is_time)


def _as_arrays(column: pa.Array) -> tuple[U64, I64, U8]:
    """Words that sort as the values do; or for text, its offsets and bytes. Nulls all get the same value."""
    if _is_text(column.type):
        filled = column.fill_null(pa.scalar("", column.type)) if column.null_count else column
        return (
            _NO_WORDS,
            np.frombuffer(filled.buffers()[1], np.int32, len(filled) + 1, filled.offset * 4).astype(np.int64),
            np.frombuffer(filled.buffers()[2] or b"", np.uint8),
        )
    values = numbers(column.cast(pa.uint8()) if pa.types.is_boolean(column.type) else column)
    if column.null_count:
        values = values * numbers(column.is_valid().cast(pa.int8())).astype(values.dtype)
    if values.dtype.kind == "u":
        return values.astype(np.uint64), _NO_OFFSETS, _NO_DATA
    return values.astype(np.int64, copy=False).view(np.uint64) ^ _SIGN, _NO_OFFSETS, _NO_DATA


@kernel
def _refine(
    values: U64,
    offsets: I64,
    data: U8,
    order: MutI64,
    starts_group: MutU8,
    words: MutU64,
    spare_words: MutU64,
    spare_order: MutI64,
    stack: MutI64,
) -> None:
    """Sorts each group of tied rows in `order` by one more column, and marks the new groups.

    A group on the stack has a start, a stop and a depth: the bytes of text that are known to be equal. The
    depth is stored as its complement once the group's words are loaded.
    """
    is_text = len(offsets) > 0
    cursors = np.empty(1 << _DIGIT_BITS, np.int64)
    top = _push_groups(starts_group, 0, len(order), 0, stack, 0)
    while top:
        top -= 3
        start, stop, depth = stack[top], stack[top + 1], stack[top + 2]
        if depth < 0:
            depth = ~depth
        else:
            for at in range(start, stop):
                row = order[at]
                words[at] = (
                    _text_word(data, offsets[row] + depth, offsets[row + 1]) if is_text else values[row]
                )
        low = high = words[start]
        for at in range(start + 1, stop):
            low, high = min(low, words[at]), max(high, words[at])
        if low == high:
            if is_text and low & u64(255) > u64(_TEXT_BYTES):
                top = _push_groups(starts_group, start, stop, depth + _TEXT_BYTES, stack, top)
            continue
        if stop - start <= _INSERTION_ROWS:
            _insertion_sort(words, order, starts_group, start, stop)
        else:
            # The digit is the top bits in which the words differ, with about as many buckets as rows.
            bits = min(_DIGIT_BITS, 64 - signed(leading_zeros(stop - start)))
            shift = u64(max(64 - signed(leading_zeros(high - low)) - bits, 0))
            buckets = signed((high - low) >> shift) + 1
            cursors[:buckets] = 0
            for at in range(start, stop):
                cursors[(words[at] - low) >> shift] += 1
            place = start
            for bucket in range(buckets):
                starts_group[place] = 1
                cursors[bucket], place = place, place + cursors[bucket]
            for at in range(start, stop):
                digit = (words[at] - low) >> shift
                spare_words[cursors[digit]], spare_order[cursors[digit]] = words[at], order[at]
                cursors[digit] += 1
            for at in range(start, stop):
                words[at], order[at] = spare_words[at], spare_order[at]
        top = _push_groups(starts_group, start, stop, ~depth, stack, top)


@inline
def _push_groups(starts_group: U8, start: int, stop: int, depth: int, stack: MutI64, top: int) -> int:
    """Those between `start` and `stop` that have two rows or more. Returns the new top."""
    for at in range(start + 1, stop + 1):
        if starts_group[at]:
            if at - start > 1:
                stack[top], stack[top + 1], stack[top + 2] = start, at, depth
                top += 3
            start = at
    return top


@inline
def _text_word(data: U8, start: int, stop: int) -> Word:
    word = u64(min(stop - start, _TEXT_BYTES + 1))
    for place in range(min(stop - start, _TEXT_BYTES)):
        word |= u64(data[start + place]) << u64(56 - 8 * place)
    return word


@inline
def _insertion_sort(words: MutU64, order: MutI64, starts_group: MutU8, start: int, stop: int) -> None:
    for at in range(start + 1, stop):
        word, row, place = words[at], order[at], at
        while place > start and words[place - 1] > word:
            words[place], order[place] = words[place - 1], order[place - 1]
            place -= 1
        words[place], order[place] = word, row
    for at in range(start + 1, stop):
        starts_group[at] = words[at] != words[at - 1]
