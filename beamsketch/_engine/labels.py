"""Numbers the rows of a batch so that equal keys get equal numbers, and sorts rows by those numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beamsketch._kernels.intrinsics import load_word, prefetch
from beamsketch._kernels.jit import I64, U8, U64, MutI64, MutU64, Word, inline, kernel, signed, u64
from beamsketch._values.arrow import numbers
from beamsketch._values.column import Entries, Values
from beamsketch._values.encoding import INT, NULL
from beamsketch._values.murmur import DEFAULT_SEED

GOLDEN_RATIO = u64(0x9E3779B97F4A7C15)
"""2^64 divided by the golden ratio. Multiplying by it spreads a word into the high bits (Knuth, 6.4)."""
_FIRST_SLOTS = 1 << 12
_GROWTH = 8
_GROUPS_IN_CACHE = 4096
_ROWS_AHEAD = 24
"""A table of many keys is larger than the processor's cache, so slots are fetched this many rows early."""


class Labels(NamedTuple):
    """A number for each row, from 0 up to `span`. Two rows have the same number if their keys are equal."""

    numbers: I64
    span: int


def label_values(values: Values) -> Labels:
    """A dictionary-coded column costs one look-up for each entry of its dictionary."""
    labels = label_entries(values.entries)
    return labels if values.picks is None else Labels(labels.numbers.take(values.picks), labels.span)


def label_entries(entries: Entries) -> Labels:
    """Labels are found by hash and then checked against the values, so a collision cannot join two keys."""
    tags = entries.tags
    if entries.is_words and tags.min() == tags.max() != NULL:
        return label_integers(entries.data.view(np.int64))
    hashes = entries.hashes(DEFAULT_SEED)[0]
    found, first_rows = _label_words(hashes if tags.all() else hashes * (tags != NULL))
    if _equal_their_first_rows(tags, entries.offsets, entries.data, found, first_rows):
        return Labels(found, len(first_rows))
    tagged = Values.zip([Values(entries, 0)], keep_missing=True).entries
    buffers = [None, pa.py_buffer(tagged.offsets), pa.py_buffer(tagged.data)]
    coded = pa.Array.from_buffers(pa.large_binary(), len(tagged), buffers).dictionary_encode()
    return Labels(numbers(coded.indices).astype(np.int64), len(coded.dictionary))


def label_integers(integers: I64) -> Labels:
    """Integers that lie close together are their own labels, less the least of them, and keep their order."""
    least, most = int(integers.min()), int(integers.max())
    if most - least < 2 * len(integers):
        return Labels(integers - least if least else integers, most - least + 1)
    found, first_rows = _label_words(np.ascontiguousarray(integers).view(np.uint64))
    return Labels(found, len(first_rows))


def label_together(columns: Sequence[Labels], size: int) -> Labels:
    """One label for each of `size` rows, equal where the labels of all the columns are."""
    varying = [column for column in columns if column.span > 1]
    together = varying[0] if varying else Labels(np.zeros(size, np.int64), 1)
    for column in varying[1:]:
        pairs = together.numbers * column.span
        pairs += column.numbers
        span = together.span * column.span
        together = Labels(pairs, span) if span <= 2 * size else label_integers(pairs)
    return together


def sort_by_label(labels: Labels) -> tuple[I64 | None, I64]:
    """The stable order that sorts the rows (None if they are sorted), and the bounds of each label."""
    size = len(labels.numbers)
    bounds = np.empty(min(labels.span, size) + 1, np.int64)
    order = np.empty(0 if is_ascending(labels.numbers) else size, np.int64)
    groups = _counting_sort(labels.numbers, np.zeros(labels.span, np.int64), order, bounds)
    return order if len(order) else None, bounds[: groups + 1]


def _label_words(words: U64) -> tuple[I64, I64]:
    """Labels in the order of first appearance, and the first row of each."""
    labels, first_rows = np.empty(len(words), np.int64), np.empty(len(words), np.int64)
    row = found = 0
    slots = _FIRST_SLOTS
    while row < len(words):
        row, found = _fill_table(words, row, found, np.zeros(2 * slots, np.uint64), labels, first_rows)
        # The next table is no larger than the remaining rows could fill.
        slots = min(_GROWTH * slots, 2 << (found + len(words) - row).bit_length())
    return labels, first_rows[:found]


@kernel
def _fill_table(
    words: U64, row: int, found: int, table: MutU64, labels: MutI64, first_rows: MutI64
) -> tuple[int, int]:
    """Labels the words from `row` on, until the table is half full. Gives the next row and label.

    The table starts empty and probes linearly. A slot is a word and 1 + its label.
    """
    mask = u64(len(table) - 2)
    for label in range(found):
        word = words[u64(first_rows[label])]
        slot = _find(table, word, mask)
        table[slot], table[slot + u64(1)] = word, label + 1
    while row < len(words) and 4 * found < len(table):
        prefetch(table, _home(words[u64(min(row + _ROWS_AHEAD, len(words) - 1))], mask))
        word = words[u64(row)]
        slot = _find(table, word, mask)
        if table[slot + u64(1)] == 0:
            first_rows[found] = row
            found += 1
            table[slot], table[slot + u64(1)] = word, found
        labels[u64(row)] = signed(table[slot + u64(1)]) - 1
        row += 1
    return row, found


@inline
def _home(word: Word, mask: Word) -> Word:
    mixed = (word ^ (word >> u64(32))) * GOLDEN_RATIO
    return ((mixed ^ (mixed >> u64(29))) * GOLDEN_RATIO >> u64(31)) & mask


@inline
def _find(table: U64, word: Word, mask: Word) -> Word:
    slot = _home(word, mask)
    while table[slot + u64(1)] != 0 and table[slot] != word:
        slot = (slot + u64(2)) & mask
    return slot


@kernel
def _equal_their_first_rows(tags: U8, offsets: I64, data: U8, labels: I64, first_rows: I64) -> bool:
    for row in range(len(labels)):
        # The first row of a label, its offset and its bytes are three reads that each wait for the last.
        if row + 3 * _ROWS_AHEAD < len(labels):
            prefetch(first_rows, labels[row + 3 * _ROWS_AHEAD])
            ahead = first_rows[u64(labels[row + 2 * _ROWS_AHEAD])]
            prefetch(offsets, ahead)
            prefetch(tags, ahead)
            prefetch(data, offsets[u64(first_rows[u64(labels[row + _ROWS_AHEAD])])])
        first = u64(first_rows[u64(labels[row])])
        if tags[row] == NULL or tags[first] == NULL:
            if tags[row] != tags[first]:
                return False
            continue
        ours, theirs = offsets[row], offsets[first]
        size = offsets[row + 1] - ours
        # True and False equal 1 and 0.
        if max(tags[row], INT) != max(tags[first], INT) or size != offsets[first + u64(1)] - theirs:
            return False
        differing = u64(0)
        if size >= 8:
            for at in range(0, size - 8, 8):
                differing |= load_word(data, ours + at) ^ load_word(data, theirs + at)
            differing |= load_word(data, ours + size - 8) ^ load_word(data, theirs + size - 8)
        else:
            for at in range(size):
                differing |= u64(data[u64(ours + at)] ^ data[u64(theirs + at)])
        if differing:
            return False
    return True


@kernel
def is_ascending(numbers: I64) -> bool:
    """Whether no number is less than the one before it."""
    for first in range(0, len(numbers), 1024):
        block, falls = numbers[first : first + 1025], 0
        for i in range(len(block) - 1):  # It has no branch, so that the compiler does several at once.
            falls += block[i + 1] < block[i]
        if falls:
            return False
    return True


@kernel
def _counting_sort(labels: I64, cursors: MutI64, order: MutI64, bounds: MutI64) -> int:
    """Gives the number of labels that occur. With an empty `order`, it finds only the bounds."""
    for label in labels:
        cursors[u64(label)] += 1
    groups = bounds[0] = 0
    for label in range(len(cursors)):
        if cursors[label]:
            bounds[groups + 1] = bounds[groups] + cursors[label]
            cursors[label] = bounds[groups]
            groups += 1
    last_fetched = len(order) - 2 * _ROWS_AHEAD if groups > _GROUPS_IN_CACHE else 0
    for row in range(len(order)):
        if row < last_fetched:
            prefetch(cursors, labels[row + 2 * _ROWS_AHEAD])
            prefetch(order, cursors[u64(labels[row + _ROWS_AHEAD])])
        label = u64(labels[row])
        order[u64(cursors[label])] = row
        cursors[label] += 1
    return groups
