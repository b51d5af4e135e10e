"""The table of states of `SecondMoment`: exact counts while a state is small, and a CountSketch after."""

from typing import Any

import numpy as np

from beamsketch._kernels.intrinsics import load_word, multiply_high, store_word
from beamsketch._kernels.jit import I64, U8, U64, MutF64, MutI64, MutU8, MutU64, Word, inline, kernel, u64
from beamsketch.sketches.bodies import Bodies, Progress
from beamsketch.sketches.body_steps import (
    OVERFLOW,
    SLACK,
    check_ascending_words,
    check_integers,
    check_number,
    check_totals,
    copy_state,
    merge_totals,
    order_words,
    read_form,
    read_integers,
    row_at,
    write_integers,
    write_number,
    write_words,
)
from beamsketch.sketches.estimate import exactly
from beamsketch.sketches.exact_counts import clear_table, place, table_size
from beamsketch.sketches.moments.collision_noise import SCRATCH, square_slack
from beamsketch.sketches.moments.count_sketch import add_key, row_coefficients
from beamsketch.sketches.moments.second_moment import _COUNTERS, _EXACT, SecondMoment
from beamsketch.sketches.packed_table import GroupedRows, PackedTable, table_for
from beamsketch.sketches.table_interface import FLOATS_HOLD, Answers


@table_for(SecondMoment)
class SecondMomentTable(PackedTable):
    empty: SecondMoment

    @classmethod
    def count_rows(cls, empty: SecondMoment, rows: GroupedRows) -> Bodies:
        groups, full = rows.totals.size, 8 * empty._depth * empty._width
        guess = rows.totals.nbytes + 4 * groups + min(10 * int(rows.bounds[-1]), groups * full) + 2 * full
        arguments = *rows.totals, rows.keys, rows.weights, rows.order, rows.bounds, _coefficients(empty)
        return Bodies.written_by(_count_rows, groups, guess, *arguments, *_shape(empty))

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        full = 8 * self.empty._depth * self.empty._width
        guess = min(self.bodies.bytes_of(len(sources)), len(bounds) * full) + 2 * full
        arguments = *self.bodies, sources, bounds, _coefficients(self.empty), *_shape(self.empty)
        return Bodies.written_by(_combine, len(bounds) - 1, guess, *arguments)

    def count_sound(self) -> int:
        return _count_sound(*self.bodies, *_shape(self.empty))

    def _sorted(self) -> Bodies:
        data, offsets = self.bodies.trimmed()
        out = data.copy()
        _sort_keys(data, offsets, self.empty._exact_limit(), out)
        return Bodies(out, offsets)

    def answers(self) -> Answers:
        forms, (high, low) = np.empty(len(self), np.uint8), np.empty((2, len(self)), np.uint64)
        noise = np.empty((len(self), 3))  # Only the rows of states with counters are ever touched.
        depth, width, chance = self.empty._depth, self.empty._width, self.empty._row_chance()
        _sum_squares(*self.bodies, depth, width, chance, forms, high, low, noise.ravel())
        exact, value = forms == _EXACT, low.astype(np.float64)
        lower, upper = value.copy(), value.copy()
        if len(rows := np.flatnonzero(~exact)):
            # As in `SecondMoment._estimate`.
            added, removed, _ = (total[rows] for total in self.bodies.totals())
            least, most = np.abs(added - removed), added.astype(float) ** 2 + removed.astype(float) ** 2
            value[rows] = middle = np.clip(value[rows], least, most)
            (lowest, highest, slack), error = noise[rows].T, self.empty._error
            lowest = np.maximum(
                lowest - np.ceil(lowest * (slack / (1 + slack))), np.floor(middle / (1 + error))
            )
            highest = np.minimum(
                highest + np.ceil(highest * (slack / (1 - slack))), np.ceil(middle / (1 - error))
            )
            lower[rows], upper[rows] = np.clip(lowest, least, most), np.clip(highest, least, most)
        answers = self._one_row_each(value, lower, upper, exact.copy())
        # An upper bound is at most twice the value. Where a float may not hold it, Python's integers do.
        is_large = (high > 0) | (value > FLOATS_HOLD // 2) | (low > FLOATS_HOLD // 2)
        for row in np.flatnonzero(is_large & exact).tolist():
            answers.set_numbers(row, exactly(int(high[row]) << 64 | int(low[row])))
        if len(rows := np.flatnonzero(is_large & ~exact)):
            for row, sketch in zip(rows.tolist(), self.take(rows).sketches(), strict=True):
                answers.set_numbers(row, sketch._estimate())
        return answers


def _shape(empty: SecondMoment) -> tuple[int, int, int]:
    """The depth and width of the counters, and the most keys that a state holds before it changes to them."""
    return empty._depth, empty._width, empty._exact_limit()


def _coefficients(empty: SecondMoment) -> U64:
    return row_coefficients(empty._seed, empty._depth)


@inline
def _add_exactly(held: Any, mask: Word, size: int, key: Word, weight: int) -> int:
    """`held` is a hash table, the keys and their counts. Returns the new number of keys."""
    table, keys, counts = held
    counts[u64(size)] = 0
    at = place(table, mask, keys, size, key)
    counts[u64(at)] += weight
    return size + (at == size)


@inline
def _write(out: MutU8, at: int, held: Any, size: int, limit: int, counters: I64) -> int:
    """The exact counts if they are within the limit, and else the counters."""
    _, keys, counts = held
    if size > limit:
        return write_integers(out, write_number(out, at, _COUNTERS), counters, len(counters))
    at = write_words(out, write_number(out, write_number(out, at, _EXACT), size), keys, size)
    return write_integers(out, at, counts, size)


@kernel
def _count_rows(
    totals: U8,
    totals_offsets: I64,
    keys: U64,
    weights: I64,
    order: I64,
    bounds: I64,
    coefficients: U64,
    depth: int,
    width: int,
    limit: int,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    room, counters = limit + 1, np.empty(depth * width, np.int64)
    held = np.empty(table_size(room), np.int32), np.empty(room, np.uint64), np.empty(room, np.int64)
    for group in range(first, len(bounds) - 1):
        if ends[group] + 8 * len(counters) + SLACK > len(out):
            return group, 8 * len(counters)
        at = copy_state(totals, totals_offsets, group, out, ends[group])
        start, stop = bounds[group], bounds[group + 1]
        mask, size = clear_table(held[0], min(stop - start, room)), 0
        while start < stop and size <= limit:
            row = u64(row_at(order, start, keys))
            size = _add_exactly(held, mask, size, keys[row], weights[row] if len(weights) else 1)
            start += 1
        if size > limit:
            counters[:] = 0
            for i in range(size):
                add_key(counters, width, coefficients, held[1][i], held[2][i])
            for i in range(start, stop):
                row = u64(row_at(order, i, keys))
                add_key(counters, width, coefficients, keys[row], weights[row] if len(weights) else 1)
        ends[group + 1] = _write(out, at, held, size, limit, counters)
    return len(bounds) - 1, 0


@kernel
def _combine(
    data: U8,
    offsets: I64,
    sources: I64,
    bounds: I64,
    coefficients: U64,
    depth: int,
    width: int,
    limit: int,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    room = 2 * limit + 1
    counters, read = np.empty(depth * width, np.int64), np.empty(depth * width, np.int64)
    held = np.empty(table_size(room), np.int32), np.empty(room, np.uint64), np.empty(room, np.int64)
    for state in range(first, len(bounds) - 1):
        start, stop, at = bounds[state], bounds[state + 1], ends[state]
        if at + 8 * len(counters) + SLACK > len(out):
            return state, 8 * len(counters)
        if stop - start == 1:
            ends[state + 1] = copy_state(data, offsets, sources[start], out, at)
            continue
        at = merge_totals(data, offsets, sources, start, stop, out, at)
        if at == OVERFLOW:
            return state, OVERFLOW
        size = _unite_counts(data, offsets, sources[start:stop], limit, held, read)
        if size > limit:
            _unite_counters(data, offsets, sources[start:stop], width, coefficients, counters, read)
        ends[state + 1] = _write(out, at, held, size, limit, counters)
    return len(bounds) - 1, 0


@inline
def _unite_counts(data: U8, offsets: I64, sources: I64, limit: int, held: Any, read: MutI64) -> int:
    """How many different keys the sources have, which go into `held`; or some number above the limit."""
    total = 0
    for source in sources:
        form, keys, _ = read_form(data, offsets[source])
        if form != _EXACT:
            return limit + 1
        total += keys
    mask, size = clear_table(held[0], min(total, 2 * limit)), 0
    for source in sources:
        _, keys, at = read_form(data, offsets[source])
        read_integers(data, at + 8 * keys, keys, read)
        for i in range(keys):
            size = _add_exactly(held, mask, size, load_word(data, at + 8 * i), read[i])
        if size > limit:
            break
    return size


@inline
def _unite_counters(
    data: U8, offsets: I64, sources: I64, width: int, coefficients: U64, counters: MutI64, read: MutI64
) -> None:
    counters[:] = 0
    for source in sources:
        form, keys, at = read_form(data, offsets[source])
        read_integers(data, at + 8 * keys, keys if form == _EXACT else len(counters), read)
        for i in range(keys):
            add_key(counters, width, coefficients, load_word(data, at + 8 * i), read[i])
        for i in range(0 if form == _EXACT else len(counters)):
            counters[i] += read[i]


@kernel
def _sum_squares(
    data: U8,
    offsets: I64,
    depth: int,
    width: int,
    chance: float,
    forms: MutU8,
    high: MutU64,
    low: MutU64,
    noise: MutF64,
) -> None:
    """In 128 bits: the sum of the squared counts, or the median of that sum over the rows of counters.

    A state with counters also gets three numbers in `noise`: its lowest and highest rows, and `square_slack`.
    """
    read, scratch = np.empty(depth * width, np.int64), np.empty(SCRATCH)
    highs, lows = np.empty(depth, np.uint64), np.empty(depth, np.uint64)
    for state in range(len(forms)):
        forms[state], keys, at = read_form(data, offsets[state])
        rows, size = (1, keys) if forms[state] == _EXACT else (depth, width)
        read_integers(data, at + 8 * keys, rows * size, read)
        for row in range(rows):
            upper, lower = _squares(read, row * size, size)
            to = row  # One step of an insertion sort.
            while to and (highs[to - 1], lows[to - 1]) > (upper, lower):
                highs[to], lows[to] = highs[to - 1], lows[to - 1]
                to -= 1
            highs[to], lows[to] = upper, lower
        high[state], low[state] = highs[rows // 2], lows[rows // 2]
        if forms[state] != _EXACT:
            noise[3 * state] = highs[0] * 2.0**64 + lows[0]
            noise[3 * state + 1] = highs[rows - 1] * 2.0**64 + lows[rows - 1]
            noise[3 * state + 2] = square_slack(read, width, chance, scratch)


@inline
def _squares(integers: I64, start: int, size: int) -> tuple[Word, Word]:
    high = low = u64(0)
    for i in range(size):
        factor = u64(abs(integers[u64(start + i)]))
        low += factor * factor
        high += multiply_high(factor, factor) + u64(low < factor * factor)
    return high, low


@kernel
def _sort_keys(data: U8, offsets: I64, limit: int, out: MutU8) -> None:
    order, cursors = np.empty(limit, np.int64), np.empty(limit + 1, np.int64)
    for state in range(len(offsets) - 1):
        _, size, at = read_form(data, offsets[state])
        if size > 1:
            order_words(data, at, size, order, cursors)
            for i in range(size):
                store_word(out, at + 8 * i, load_word(data, at + 8 * order[i]))
            for plane in range(at + 8 * size + 1, offsets[state + 1], size):
                for i in range(size):
                    out[u64(plane + i)] = data[u64(plane + order[i])]


@kernel
def _count_sound(data: U8, offsets: I64, depth: int, width: int, limit: int) -> int:
    read = np.empty(depth * width, np.int64)
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        total, at = check_totals(data, offsets[state], end, True)
        form, at = check_number(data, at, end, _COUNTERS)
        rows, size = depth, width
        if form == _EXACT:
            size, at = check_number(data, at, end, limit)
            rows, at = 1, check_ascending_words(data, at, end, size)
        if check_integers(data, at, end, rows * size, read) != end:
            return state
        # No row holds more weight than was counted, so its squares fit in 128 bits.
        for row in range(rows):
            left = u64(total)
            for i in range(row * size, (row + 1) * size):
                if u64(abs(read[i])) > left:
                    return state
                left -= u64(abs(read[i]))
    return len(offsets) - 1
