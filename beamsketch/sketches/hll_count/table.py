"""The table of states of `HllCount`."""

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64, U8, U64, MutI64, MutU8, MutU64, inline, kernel, u64
from beamsketch._values.column import Values
from beamsketch._values.encoding import BINARIES, NUMBERS, TEXTS
from beamsketch.sketches.bodies import Bodies, Progress
from beamsketch.sketches.body_steps import OVERFLOW, SLACK, copy_state, merge_totals, row_at
from beamsketch.sketches.hll_count import bigquery_format, states
from beamsketch.sketches.hll_count.fingerprint2011 import hash_entries
from beamsketch.sketches.hll_count.hll_count import HllCount
from beamsketch.sketches.hll_count.hyperloglog import (
    DENSE,
    clear_bitmap,
    insert_gaps,
    insert_hash,
    mark_gaps,
    mark_hash,
    merge_registers,
    most_entries,
    new_bitmap,
    sparse_precision,
)
from beamsketch.sketches.hll_count.states import (
    INT64,
    NO_TYPE,
    STRING,
    read_state,
    write_empty_dense,
    write_sparse,
)
from beamsketch.sketches.packed_table import GroupedRows, PackedTable, table_for
from beamsketch.sketches.table_interface import Answers, binary_array


@table_for(HllCount)
class HllCountTable(PackedTable):
    empty: HllCount

    @classmethod
    def fill_keys(cls, empty: HllCount, values: Values, keys: MutU64) -> None:
        hashes = hash_entries(values.entries, empty._seed)
        if values.picks is None:
            keys[:] = hashes
        else:
            hashes.take(values.picks, out=keys, mode="clip")

    @classmethod
    def count_rows(cls, empty: HllCount, rows: GroupedRows) -> Bodies:
        families = rows.totals.families()
        if families & NUMBERS and families & (TEXTS | BINARIES):
            raise states.clash(INT64, STRING)
        precision, groups = empty.precision, rows.totals.size
        most = states.most_body_bytes(precision)
        guess = rows.totals.nbytes + 4 * groups + min(3 * int(rows.bounds[-1]), groups << precision) + most
        arguments = *rows.totals, rows.keys, rows.order, rows.bounds, INT64 if families & NUMBERS else STRING
        return Bodies.written_by(
            _count_rows, groups, guess, *arguments, precision, most, *new_bitmap(precision)
        )

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        one, other = _first_clash(*self.bodies, sources, bounds)
        if one != other:
            raise states.clash(one, other)
        precision = self.empty.precision
        most = states.most_body_bytes(precision)
        guess = min(self.bodies.bytes_of(len(sources)), len(bounds) * (most // 2 + SLACK)) + most
        arguments = *self.bodies, sources, bounds, precision, most, *new_bitmap(precision)
        return Bodies.written_by(_combine, len(bounds) - 1, guess, *arguments)

    def count_sound(self) -> int:
        return states.count_sound(*self.bodies, self.empty.precision)

    def answers(self) -> Answers:
        value, lower, upper = states.estimates(self.bodies, self.empty.precision, self.empty._confidence)
        return self._one_row_each(value, lower, upper, upper == 0)

    def to_bigquery(self) -> pa.LargeBinaryArray:
        """What `HllCount.to_bigquery` gives, for each state."""
        self.empty.to_bigquery()  # Raises for a seed that BigQuery cannot read.
        return binary_array(*bigquery_format.from_bodies(self.bodies, self.empty.precision))


@kernel
def _count_rows(
    totals: U8,
    totals_offsets: I64,
    hashes: U64,
    order: I64,
    bounds: I64,
    value_type: int,
    precision: int,
    most_bytes: int,
    bitmap: MutU64,
    ranks: MutU8,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    most, at = most_entries(precision), ends[first]
    for group in range(first, len(bounds) - 1):
        if at + most_bytes + SLACK > len(out):
            return group, most_bytes
        at = copy_state(totals, totals_offsets, group, out, at)
        start, stop, size = bounds[u64(group)], bounds[u64(group + 1)], 0
        for i in range(start, stop):
            size += mark_hash(bitmap, ranks, precision, hashes[u64(row_at(order, i, hashes))])
            if size > most:
                break
        if size <= most:
            at = write_sparse(out, at, value_type, size, bitmap, ranks, precision)
        else:
            clear_bitmap(bitmap, ranks)
            registers_at, at = write_empty_dense(out, at, value_type, precision)
            registers = out[registers_at:at]
            for i in range(start, stop):
                insert_hash(registers, precision, hashes[u64(row_at(order, i, hashes))])
        ends[u64(group + 1)] = at
    return len(bounds) - 1, 0


@kernel
def _first_clash(data: U8, offsets: I64, sources: I64, bounds: I64) -> tuple[int, int]:
    """Two types that would meet in one state, or else two equal numbers."""
    types = np.empty(len(offsets) - 1, np.int32)
    for state in range(len(types)):
        types[state] = read_state(data, offsets[state])[0]
    for state in range(len(bounds) - 1):
        joint = NO_TYPE
        for i in range(bounds[state], bounds[state + 1]):
            other = types[sources[i]]
            if other != NO_TYPE and joint not in (NO_TYPE, np.int64(other)):
                return joint, other
            joint = max(joint, other)
    return NO_TYPE, NO_TYPE


@kernel
def _combine(
    data: U8,
    offsets: I64,
    sources: I64,
    bounds: I64,
    precision: int,
    most_bytes: int,
    bitmap: MutU64,
    ranks: MutU8,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    at = ends[first]
    for state in range(first, len(bounds) - 1):
        if at + most_bytes + SLACK > len(out):
            return state, most_bytes
        start, stop = bounds[u64(state)], bounds[u64(state + 1)]
        if stop - start == 1:
            at = copy_state(data, offsets, sources[u64(start)], out, at)
        else:
            at = merge_totals(data, offsets, sources, start, stop, out, at)
            if at == OVERFLOW:
                return state, OVERFLOW
            at = _unite(data, offsets, sources[start:stop], precision, bitmap, ranks, out, at)
        ends[u64(state + 1)] = at
    return len(bounds) - 1, 0


@inline
def _unite(
    data: U8, offsets: I64, sources: I64, precision: int, bitmap: MutU64, ranks: MutU8, out: MutU8, at: int
) -> int:
    """Writes what follows the totals in the merged state, and leaves the bitmap empty."""
    value_type, is_dense = NO_TYPE, False
    for source in sources:
        own_type, form, _, _ = read_state(data, offsets[source])
        value_type, is_dense = max(value_type, own_type), is_dense or form == DENSE
    sparse_bits, size = sparse_precision(precision), 0
    if not is_dense:
        for source in sources:
            start = read_state(data, offsets[source])[3]
            size += mark_gaps(bitmap, ranks, precision, sparse_bits, data, start, offsets[source + 1])
            if size > most_entries(precision):
                break
        else:
            return write_sparse(out, at, value_type, size, bitmap, ranks, precision)
        clear_bitmap(bitmap, ranks)
    registers_at, at = write_empty_dense(out, at, value_type, precision)
    registers = out[registers_at:at]
    for source in sources:
        _, form, _, start = read_state(data, offsets[source])
        if form == DENSE:
            merge_registers(registers, data[start:])
        else:
            insert_gaps(registers, precision, sparse_bits, data, start, offsets[source + 1])
    return at
