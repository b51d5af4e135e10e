"""The table of states for HLL sketches of DataSketches, in which a small one stays small.

`DistinctCount` can hold their coupons only in registers, which take 2^precision bytes however few they are.
So until a state is estimated or stored, its coupons stand in the place of the tokens of the exact form, whose
low 32 bits are a coupon too. They merge as tokens do. They must never meet real tokens, and cannot:
`concat_tables` joins tables of different classes through their `sketches`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._kernels.intrinsics import load_word, store_word
from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel, u64
from beamsketch.sketches.base import Sketch
from beamsketch.sketches.bodies import Bodies, Progress
from beamsketch.sketches.body_steps import (
    SLACK,
    copy_bytes,
    copy_state,
    read_form,
    skip_totals,
    write_number,
    write_totals,
)
from beamsketch.sketches.distinct.datasketches_hll import HAS_RANKS, MAX_PRECISION, read_32_bits, read_sketch
from beamsketch.sketches.distinct.distinct_count import (
    _EXACT,
    _EXACT_LIMIT,
    _REGISTERS,
    _REGISTERS_WITHOUT_HISTORY,
)
from beamsketch.sketches.distinct.table import DistinctTable
from beamsketch.sketches.distinct.ultraloglog import after_rank, insert_token
from beamsketch.sketches.table_interface import Answers

_REGISTER_BYTES_AT_ONCE = 4 << 20
_GOLDEN_RATIO = u64(0x9E3779B9)  # 2^32 / phi. A product with it spreads coupons over a hash table.


class CouponTable(DistinctTable):
    def sizes(self) -> I64:
        """At least what each takes when stored, a bit for a register, so that batches of those stay small."""
        return np.maximum(super().sizes(), (1 << self.empty.precision) // 8)

    @property
    def nbytes(self) -> int:
        return int(self.sizes().sum())

    def answers(self) -> Answers:
        parts = [part.answers() for part in self._in_registers()]
        value, lower, upper, exact = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("value", "lower", "upper", "exact")
        )
        return self._one_row_each(value, lower, upper, exact)

    def to_stored(self, *, compress: bool = True) -> pa.LargeBinaryArray:
        return pa.concat_arrays([part.to_stored(compress=compress) for part in self._in_registers()])

    def sketches(self) -> list[Sketch[Any]]:
        return [sketch for part in self._in_registers() for sketch in part.sketches()]

    def _in_registers(self) -> Iterator[DistinctTable]:
        """The states that `DistinctCount.from_datasketches` and merging would give, in one or more parts."""
        slots = 1 << self.empty.precision
        step = max(_REGISTER_BYTES_AT_ONCE // slots, 1)
        for start in range(0, max(len(self), 1), step):
            part = self.slice(start, start + step).bodies
            guess = part.size * (slots + SLACK)
            yield DistinctTable(
                self.empty, Bodies.written_by(_expand, part.size, guess, *part, slots, after_rank())
            )


def inspect(cells: Bodies) -> tuple[U8, I64]:
    """For each sketch, its position in `datasketches_hll.FAULTS` and its precision."""
    faults, precisions = np.empty(cells.size, np.uint8), np.empty(cells.size, np.int64)
    _inspect(*cells, faults, precisions)
    return faults, precisions


def to_bodies(cells: Bodies, rows: I64, precision: int) -> Bodies:
    """The states of the sketches at `rows`, which must be sound and have this precision."""
    arguments = *cells, rows, 1 << precision, _EXACT_LIMIT[precision], after_rank()
    return Bodies.written_by(_import, len(rows), 2 * cells.bytes_of(len(rows)) + (1 << precision), *arguments)


@kernel
def _inspect(data: U8, offsets: I64, faults: MutU8, precisions: MutI64) -> None:
    ranks = np.empty(1 << MAX_PRECISION, np.uint8)
    for row in range(len(faults)):
        faults[row], precisions[row], _, _, _ = read_sketch(data[offsets[row] : offsets[row + 1]], ranks)


@kernel
def _import(
    data: U8, offsets: I64, rows: I64, slots: int, limit: int, after: U8, first: int, out: MutU8, ends: MutI64
) -> Progress:
    ranks, needed = np.empty(slots, np.uint8), max(slots, 8 * limit)
    for i in range(first, len(rows)):
        if ends[i] + needed + SLACK > len(out):
            return i, needed
        cell = data[offsets[rows[i]] : offsets[rows[i] + 1]]
        _, _, count, start, end = read_sketch(cell, ranks)
        at = write_totals(out, ends[i], 0, 0, 0, 0)
        if count == HAS_RANKS:
            at = write_number(out, at, _REGISTERS_WITHOUT_HISTORY) + slots
            registers = out[at - slots : at]
            for slot in range(slots):
                registers[slot] = ranks[slot] << 2
        elif count > limit:
            at = _write_empty_registers(out, at, slots)
            for place in range(start, end, 4):
                coupon = u64(read_32_bits(cell, place))
                if coupon:
                    insert_token(out[at - slots : at], coupon, after)
        else:
            at = write_number(out, write_number(out, at, _EXACT), count)
            for place in range(start, end, 4):
                coupon = u64(read_32_bits(cell, place))
                if coupon:
                    store_word(out, at, coupon * _GOLDEN_RATIO << u64(32) | coupon)
                    at += 8
        ends[i + 1] = at
    return len(rows), 0


@kernel
def _expand(data: U8, offsets: I64, slots: int, after: U8, first: int, out: MutU8, ends: MutI64) -> Progress:
    for state in range(first, len(offsets) - 1):
        if ends[state] + slots + SLACK > len(out):
            return state, slots
        start = offsets[state]
        _, coupons, coupons_at = read_form(data, start)
        if coupons:
            at = copy_bytes(data, start, skip_totals(data, start) - start, out, ends[state])
            ends[state + 1] = at = _write_empty_registers(out, at, slots)
            for i in range(coupons):
                insert_token(out[at - slots : at], load_word(data, coupons_at + 8 * i), after)
        else:
            ends[state + 1] = copy_state(data, offsets, state, out, ends[state])
    return len(offsets) - 1, 0


@inline
def _write_empty_registers(out: MutU8, at: int, slots: int) -> int:
    at = write_number(out, at, _REGISTERS)
    for slot in range(slots):
        out[u64(at + slot)] = 0
    return at + slots
