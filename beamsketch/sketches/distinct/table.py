"""The table of states of `DistinctCount`: tokens while a state is exact, and UltraLogLog registers after."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._kernels.intrinsics import load_word, store_word
from beamsketch._kernels.jit import F64, I64, U8, U64, MutF64, MutI64, MutU8, MutU64, inline, kernel, u64
from beamsketch.sketches.bodies import Bodies, Progress
from beamsketch.sketches.body_steps import (
    OVERFLOW,
    SLACK,
    check_ascending_words,
    check_number,
    check_totals,
    copy_state,
    merge_totals,
    order_words,
    read_form,
    row_at,
    write_number,
    write_words,
)
from beamsketch.sketches.distinct import datasketches_hll, ultraloglog
from beamsketch.sketches.distinct.datasketches_hll import RANKS_AT, finish_ranks, write_coupons
from beamsketch.sketches.distinct.distinct_count import (
    _BIAS,
    _ERROR,
    _EXACT,
    _EXACT_LIMIT,
    _REGISTERS,
    _REGISTERS_WITHOUT_HISTORY,
    DistinctCount,
)
from beamsketch.sketches.distinct.ultraloglog import fold_block, insert_token, most_likely_load
from beamsketch.sketches.exact_counts import clear_table, place, table_size
from beamsketch.sketches.packed_table import GroupedRows, PackedTable, table_for
from beamsketch.sketches.parameter_checks import z_score
from beamsketch.sketches.table_interface import Answers, binary_array

_HISTORY_BITS = 3


@table_for(DistinctCount)
class DistinctTable(PackedTable):
    empty: DistinctCount

    @staticmethod
    def write_keys(h1: U64, h2: U64, picks: I64, keys: MutU64) -> None:
        ultraloglog.write_tokens(h1, h2, picks, keys)

    @classmethod
    def count_rows(cls, empty: DistinctCount, rows: GroupedRows) -> Bodies:
        slots, limit = _shape(empty)
        groups = rows.totals.size
        guess = rows.totals.nbytes + 3 * groups + min(8 * int(rows.bounds[-1]), groups * slots) + 2 * slots
        arguments = *rows.totals, rows.keys, rows.order, rows.bounds, slots, limit, ultraloglog.after_rank()
        return Bodies.written_by(_count_rows, groups, guess, *arguments)

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        slots, limit = _shape(self.empty)
        guess = min(self.bodies.bytes_of(len(sources)), len(bounds) * (slots + SLACK)) + 4 * slots
        arguments = *self.bodies, sources, bounds, slots, limit, ultraloglog.after_rank()
        return Bodies.written_by(_combine, len(bounds) - 1, guess, *arguments)

    def count_sound(self) -> int:
        return _count_sound(*self.bodies, *_shape(self.empty))

    def _sorted(self) -> Bodies:
        data, offsets = self.bodies.trimmed()
        out = data.copy()
        _sort_tokens(data, offsets, _shape(self.empty)[1], out)
        return Bodies(out, offsets)

    def answers(self) -> Answers:
        slots = _shape(self.empty)[0]
        forms, loads, lower = np.empty(len(self), np.uint8), np.empty(len(self)), np.empty(len(self))
        _measure(*self.bodies, slots, forms, loads, lower)
        value, upper = lower.copy(), lower.copy()
        for form in (_REGISTERS, _REGISTERS_WITHOUT_HISTORY):
            rows, has_history = np.flatnonzero(forms == form), form == _REGISTERS
            # As in `DistinctCount._estimate`.
            likeliest = np.maximum(slots * loads[rows] / (1 + _BIAS[has_history] / slots), lower[rows])
            spread = math.exp(z_score(self.empty._confidence) * _ERROR[has_history] / math.sqrt(slots))
            value[rows], upper[rows] = np.rint(likeliest), np.ceil(likeliest * spread)
            lower[rows] = np.maximum(np.floor(likeliest / spread), lower[rows])
        return self._one_row_each(value, lower, upper, forms == _EXACT)

    def to_datasketches(self) -> pa.LargeBinaryArray | None:
        self.empty.to_datasketches()  # Raises for a seed that they cannot read.
        precision = min(self.empty.precision, datasketches_hll.MAX_PRECISION)
        most = datasketches_hll.most_bytes(precision)
        arguments = *self.bodies, self.answers().value, _shape(self.empty)[0], precision, most
        return binary_array(*Bodies.written_by(_export, len(self), self.nbytes + most, *arguments))


def _shape(empty: DistinctCount) -> tuple[int, int]:
    """The number of registers, and the most tokens that a state holds before it changes to them."""
    return 1 << empty.precision, _EXACT_LIMIT[empty.precision]


@kernel
def _count_rows(
    totals: U8,
    totals_offsets: I64,
    tokens: U64,
    order: I64,
    bounds: I64,
    slots: int,
    limit: int,
    after: U8,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    table, held = np.empty(table_size(limit + 1), np.int32), np.empty(limit + 1, np.uint64)
    needed = max(slots, 8 * limit)
    at = ends[first]
    for group in range(first, len(bounds) - 1):
        if at + needed + SLACK > len(out):
            return group, needed
        at = copy_state(totals, totals_offsets, group, out, at)
        start, stop = bounds[u64(group)], bounds[u64(group + 1)]
        mask, size = clear_table(table, min(stop - start, limit + 1)), 0
        for i in range(start, stop):
            size += place(table, mask, held, size, tokens[u64(row_at(order, i, tokens))]) == size
            if size > limit:
                break
        if size <= limit:
            at = _write_tokens(out, at, held, size)
        else:
            at = write_number(out, at, _REGISTERS)
            _fill_registers(tokens, order, start, stop, after, out[at : at + slots])
            at += slots
        ends[u64(group + 1)] = at
    return len(bounds) - 1, 0


@inline
def _write_tokens(out: MutU8, at: int, tokens: U64, size: int) -> int:
    return write_words(out, write_number(out, write_number(out, at, _EXACT), size), tokens, size)


@inline
def _fill_registers(tokens: U64, order: I64, start: int, stop: int, after: U8, registers: MutU8) -> None:
    registers[:] = 0
    if len(order):
        for i in range(start, stop):
            insert_token(registers, tokens[u64(row_at(order, i, tokens))], after)
    else:
        for i in range(start, stop):
            insert_token(registers, tokens[u64(i)], after)


@kernel
def _combine(
    data: U8,
    offsets: I64,
    sources: I64,
    bounds: I64,
    slots: int,
    limit: int,
    after: U8,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    table, held = np.empty(table_size(2 * limit), np.int32), np.empty(2 * limit + 1, np.uint64)
    needed = max(slots, 8 * limit) + SLACK
    at = ends[first]
    for state in range(first, len(bounds) - 1):
        if at + needed + SLACK > len(out):
            return state, needed
        start, stop = bounds[u64(state)], bounds[u64(state + 1)]
        if stop - start == 1:
            at = copy_state(data, offsets, sources[u64(start)], out, at)
        else:
            at = merge_totals(data, offsets, sources, start, stop, out, at)
            if at == OVERFLOW:
                return state, OVERFLOW
            size = _unite_tokens(data, offsets, sources, start, stop, limit, table, held)
            if size <= limit:
                at = _write_tokens(out, at, held, size)
            else:
                registers = out[at + 1 : at + 1 + slots]
                out[at] = _unite_registers(data, offsets, sources[start:stop], after, registers)
                at += 1 + slots
        ends[u64(state + 1)] = at
    return len(bounds) - 1, 0


@inline
def _unite_tokens(
    data: U8, offsets: I64, sources: I64, start: int, stop: int, limit: int, table: Any, held: MutU64
) -> int:
    """How many different tokens the sources have, which go into `held`; or some number above the limit."""
    nbytes = 0
    for i in range(start, stop):
        nbytes += offsets[u64(sources[u64(i)] + 1)] - offsets[u64(sources[u64(i)])]
    mask, size = clear_table(table, min(nbytes // 8, 2 * limit)), 0
    for i in range(start, stop):
        form, tokens, at = read_form(data, offsets[u64(sources[u64(i)])])
        if form != _EXACT:
            return limit + 1
        for token in range(tokens):
            size += place(table, mask, held, size, load_word(data, at + 8 * token)) == size
        if size > limit:
            break
    return size


@inline
def _unite_registers(data: U8, offsets: I64, sources: I64, after: U8, registers: MutU8) -> int:
    """Fills the registers, and returns their form."""
    registers[:] = 0
    united = _REGISTERS
    for source in sources:
        form, tokens, at = read_form(data, offsets[source])
        united = max(united, form)
        if form != _EXACT:
            fold_block(registers, data[at:])
        for token in range(tokens):
            insert_token(registers, load_word(data, at + 8 * token), after)
    if united == _REGISTERS_WITHOUT_HISTORY:
        for slot in range(len(registers)):
            registers[slot] &= 255 - _HISTORY_BITS
    return united


@kernel
def _measure(data: U8, offsets: I64, slots: int, forms: MutU8, loads: MutF64, least: MutF64) -> None:
    """For each state: its form, the fewest values that it can have seen, and its registers' load."""
    for state in range(len(forms)):
        form, size, at = read_form(data, offsets[state])
        if form != _EXACT:
            loads[state], size = most_likely_load(data[at : at + slots], form == _REGISTERS)
        forms[state], least[state] = form, size


@kernel
def _export(
    data: U8,
    offsets: I64,
    estimates: F64,
    slots: int,
    precision: int,
    most: int,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    """Writes each state as `DistinctCount.to_datasketches` does, in at most `most` bytes."""
    for state in range(first, len(estimates)):
        if ends[state] + most > len(out):
            return state, most
        form, size, at = read_form(data, offsets[state])
        if form == _EXACT:
            coupons = np.empty(size, np.int64)
            for i in range(size):
                coupons[i] = load_word(data, at + 8 * i) & u64(2**32 - 1)
            ends[state + 1] = write_coupons(precision, coupons, out, ends[state])
        else:
            ranks = out[ends[state] + RANKS_AT : ends[state] + most]
            ranks[:] = 0
            for block in range(at, at + slots, len(ranks)):
                for slot in range(len(ranks)):
                    ranks[slot] = max(ranks[slot], data[u64(block + slot)] >> 2)
            ends[state + 1] = finish_ranks(precision, estimates[state], out, ends[state])
    return len(estimates), 0


@kernel
def _sort_tokens(data: U8, offsets: I64, limit: int, out: MutU8) -> None:
    order, cursors = np.empty(limit, np.int64), np.empty(limit + 1, np.int64)
    for state in range(len(offsets) - 1):
        _, size, at = read_form(data, offsets[state])
        if size > 1:
            order_words(data, at, size, order, cursors)
            for i in range(size):
                store_word(out, at + 8 * i, load_word(data, at + 8 * order[i]))


@kernel
def _count_sound(data: U8, offsets: I64, slots: int, limit: int) -> int:
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        _, at = check_totals(data, offsets[state], end, False)
        form, at = check_number(data, at, end, _REGISTERS_WITHOUT_HISTORY)
        if form == _EXACT:
            size, at = check_number(data, at, end, limit)
            at = check_ascending_words(data, at, end, size)
        else:
            at += slots
        if at != end:
            return state
        for slot in range(slots if form == _REGISTERS_WITHOUT_HISTORY else 0):
            if data[end - slots + slot] & _HISTORY_BITS:
                return state
    return len(offsets) - 1
