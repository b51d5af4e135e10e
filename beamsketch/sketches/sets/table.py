"""The table of states of `ThetaSketch`: for each group, theta and the keys below it in ascending order."""

from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._kernels.intrinsics import load_word
from beamsketch._kernels.jit import I64, U8, U64, MutI64, MutU8, MutU64, Word, inline, kernel, signed, u64
from beamsketch.sketches.bodies import Bodies, Progress
from beamsketch.sketches.body_steps import (
    OVERFLOW,
    SLACK,
    check_ascending_words,
    check_number,
    check_totals,
    copy_bytes,
    copy_state,
    merge_totals,
    read_number,
    row_at,
    skip_totals,
    write_number,
    write_words,
)
from beamsketch.sketches.exact_counts import clear_table, place, table_size
from beamsketch.sketches.packed_table import GroupedRows, PackedTable, table_for
from beamsketch.sketches.sets.datasketches_theta import write_header
from beamsketch.sketches.sets.hash_sample import EVERYTHING, order_of_hashes
from beamsketch.sketches.sets.theta import ThetaSketch
from beamsketch.sketches.table_interface import Answers, binary_array


@table_for(ThetaSketch)
class ThetaTable(PackedTable):
    """A stored intersection or difference may know more than its sample. That needs an `ObjectTable`."""

    empty: ThetaSketch

    @staticmethod
    def write_keys(h1: U64, h2: U64, picks: I64, keys: MutU64) -> None:
        np.right_shift(h1.take(picks) if len(picks) else h1, u64(1), out=keys)

    @classmethod
    def count_rows(cls, empty: ThetaSketch, rows: GroupedRows) -> Bodies:
        groups, capacity = rows.totals.size, empty._capacity
        guess = rows.totals.nbytes + 3 * groups + 8 * min(int(rows.bounds[-1]), groups * capacity)
        arguments = *rows.totals, rows.keys, rows.order, rows.bounds, capacity
        return Bodies.written_by(_count_rows, groups, guess, *arguments)

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        capacity = self.empty._capacity
        guess = min(self.bodies.bytes_of(len(sources)), len(bounds) * (8 * capacity + SLACK))
        return Bodies.written_by(_combine, len(bounds) - 1, guess, *self.bodies, sources, bounds, capacity)

    def count_sound(self) -> int:
        return _count_sound(*self.bodies, self.empty._capacity)

    def answers(self) -> Answers:
        thetas, sizes = np.empty((2, len(self)), np.int64)
        _measure(*self.bodies, thetas, sizes)
        value, lower, upper = (sizes.astype(np.float64) for _ in range(3))
        answers = self._one_row_each(value, lower, upper, thetas == EVERYTHING)
        # A state that has left keys out holds thousands of them, so it can afford an object.
        for state in np.flatnonzero(thetas < EVERYTHING).tolist():
            answers.set_numbers(state, self.slice(state, state + 1).sketches()[0].estimate())
        return answers

    def to_datasketches(self) -> pa.LargeBinaryArray:
        self.empty.to_datasketches()  # Raises for a seed that they cannot read.
        guess = self.bodies.nbytes + 16 * len(self)
        return binary_array(*Bodies.written_by(_export, len(self), guess, *self.bodies))


@inline
def write_sample(out: MutU8, at: int, keys: U64, theta: int, capacity: int) -> int:
    """Writes what follows the totals, for ascending keys. Those beyond the capacity lower theta."""
    size = min(len(keys), capacity)
    theta = signed(keys[size]) if size < len(keys) else theta
    return write_words(out, write_number(out, write_number(out, at, EVERYTHING - theta), size), keys, size)


@inline
def _read_sample(data: U8, at: int) -> tuple[int, int, int]:
    """Theta, the number of keys and their position."""
    lost, at = read_number(data, skip_totals(data, at))
    size, at = read_number(data, at)
    return EVERYTHING - lost, size, at


# The different keys of a group gather in `held`, which a hash table indexes. When it has twice the capacity,
# the larger half is dropped and theta falls. The table goes by a key's high bits, and those are zero below a
# low theta, so `held` has the keys with their halves swapped.


@inline
def _swapped(key: Word) -> Word:
    return key << u64(32) | key >> u64(32)


@kernel
def _ascending(held: U64) -> MutU64:
    keys = np.empty(len(held), np.uint64)
    for i in range(len(held)):
        keys[i] = _swapped(held[i])
    if len(keys) > 1:
        for i, position in enumerate(order_of_hashes(keys)):
            keys[i] = _swapped(held[position])
    return keys


@inline
def _keep_least(keys: U64, capacity: int, table: Any, mask: Word, held: MutU64) -> int:
    """Starts again from the first `capacity` of these ascending keys, and gives the new theta."""
    for slot in range(signed(mask) + 1):
        table[slot] = 0
    for i in range(capacity):
        place(table, mask, held, i, _swapped(keys[i]))
    theta: int = signed(keys[capacity])
    return theta


@kernel
def _count_rows(
    totals: U8,
    totals_offsets: I64,
    keys: U64,
    order: I64,
    bounds: I64,
    capacity: int,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    table, held = np.empty(table_size(2 * capacity), np.int32), np.empty(2 * capacity + 1, np.uint64)
    for group in range(first, len(bounds) - 1):
        start, stop = bounds[u64(group)], bounds[u64(group + 1)]
        if ends[group] + 8 * min(stop - start, capacity) + SLACK > len(out):
            return group, 8 * min(stop - start, capacity)
        mask, size, theta = clear_table(table, min(stop - start, 2 * capacity)), 0, EVERYTHING
        for i in range(start, stop):
            key = keys[u64(row_at(order, i, keys))]
            if key < u64(theta):
                size += place(table, mask, held, size, _swapped(key)) == size
                if size == 2 * capacity:
                    theta, size = _keep_least(_ascending(held[:size]), capacity, table, mask, held), capacity
        at = copy_state(totals, totals_offsets, group, out, ends[group])
        ends[group + 1] = write_sample(out, at, _ascending(held[:size]), theta, capacity)
    return len(bounds) - 1, 0


@kernel
def _combine(
    data: U8, offsets: I64, sources: I64, bounds: I64, capacity: int, first: int, out: MutU8, ends: MutI64
) -> Progress:
    table, held = np.empty(table_size(2 * capacity), np.int32), np.empty(2 * capacity + 1, np.uint64)
    for state in range(first, len(bounds) - 1):
        start, stop = bounds[u64(state)], bounds[u64(state + 1)]
        theta, most = EVERYTHING, 0
        for source in sources[start:stop]:
            own_theta, count, _ = _read_sample(data, offsets[source])
            theta, most = min(theta, own_theta), most + count
        if ends[state] + 8 * min(most, capacity) + SLACK > len(out):
            return state, 8 * min(most, capacity)
        if stop - start == 1:
            ends[state + 1] = copy_state(data, offsets, sources[start], out, ends[state])
            continue
        mask, size = clear_table(table, min(most, 2 * capacity)), 0
        for source in sources[start:stop]:
            _, count, at = _read_sample(data, offsets[source])
            for i in range(count):
                key = load_word(data, at + 8 * i)
                if key >= u64(theta):
                    break
                size += place(table, mask, held, size, _swapped(key)) == size
                if size == 2 * capacity:
                    theta, size = _keep_least(_ascending(held[:size]), capacity, table, mask, held), capacity
        at = merge_totals(data, offsets, sources, start, stop, out, ends[state])
        if at == OVERFLOW:
            return state, OVERFLOW
        ends[state + 1] = write_sample(out, at, _ascending(held[:size]), theta, capacity)
    return len(bounds) - 1, 0


@kernel
def _measure(data: U8, offsets: I64, thetas: MutI64, sizes: MutI64) -> None:
    for state in range(len(thetas)):
        thetas[state], sizes[state], _ = _read_sample(data, offsets[state])


@kernel
def _export(data: U8, offsets: I64, first: int, out: MutU8, ends: MutI64) -> Progress:
    for state in range(first, len(offsets) - 1):
        theta, size, at = _read_sample(data, offsets[state])
        if ends[state] + 8 * size + SLACK > len(out):
            return state, 8 * size
        ends[state + 1] = copy_bytes(data, at, 8 * size, out, write_header(out, ends[state], size, theta))
    return len(offsets) - 1, 0


@kernel
def _count_sound(data: U8, offsets: I64, capacity: int) -> int:
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        _, at = check_totals(data, offsets[state], end, False)
        lost, at = check_number(data, at, end, EVERYTHING - 1)
        size, at = check_number(data, at, end, capacity)
        if check_ascending_words(data, at, end, size) != end:
            return state
        if size and load_word(data, end - 8) >= u64(EVERYTHING - lost):
            return state
    return len(offsets) - 1
