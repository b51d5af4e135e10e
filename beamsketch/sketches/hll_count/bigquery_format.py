"""The bytes of BigQuery's sketches: a protocol buffer, which google/zetasketch defines.

Its fields are 1, the sort of sketch; 2, the number of values added; 3, the version; 4, the type of the
values; and 112, the state. The fields of the state are 2, the number of sparse entries; 3, the precision;
4, the sparse precision; 5, the registers; and 6, the gaps between the sparse entries. No bytes at all are an
empty sketch.
"""

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, MutU64, inline, kernel, signed, u64
from beamsketch.sketches.bodies import Bodies, Progress
from beamsketch.sketches.body_steps import (
    REFUSED,
    SLACK,
    copy_bytes,
    read_number,
    read_totals,
    write_number,
    write_totals,
)
from beamsketch.sketches.hll_count.hyperloglog import (
    DENSE,
    MAX_PRECISION,
    MIN_PRECISION,
    are_sound_registers,
    count_sound_gaps,
    insert_gaps,
    mark_gaps,
    merge_registers,
    most_entries,
    new_bitmap,
    sparse_precision,
)
from beamsketch.sketches.hll_count.states import (
    MAX_TYPE,
    NO_TYPE,
    most_body_bytes,
    read_state,
    write_empty_dense,
    write_sparse,
)

_DAMAGED = "the BigQuery sketch is damaged: "
FAULTS = (
    "",
    _DAMAGED + "it is cut off, or is not a protocol buffer",
    "these bytes are not a sketch of BigQuery's HLL_COUNT functions",
    "the BigQuery sketch has another encoding version than 2, the only one that can be read",
    _DAMAGED + "its number of values or their type is impossible",
    f"the BigQuery sketch has a precision outside {MIN_PRECISION} to {MAX_PRECISION}, or a sparse precision "
    "that does not fit it",
    _DAMAGED + "its registers do not fit its precision",
    _DAMAGED + "its sparse entries are impossible, or are not as many as it says",
)
_SOUND, _UNREADABLE, _OTHER_SORT, _OTHER_VERSION, _BAD_TOTAL, _BAD_PRECISION, _BAD_DENSE, _BAD_SPARSE = range(
    8
)

_SORT, _COUNT, _VERSION, _TYPE, _STATE = 1, 2, 3, 4, 112
_SIZE, _PRECISION, _SPARSE_PRECISION, _REGISTERS, _GAPS = 2, 3, 4, 5, 6
_VARINT, _EIGHT_BYTES, _WITH_LENGTH, _FOUR_BYTES = 0, 1, 2, 5  # The wire types of protocol buffers.
_HYPERLOGLOG_PLUS, _ENCODING_VERSION = 112, 2
_MOST_SPARSE_PRECISION = 30  # An entry and its flag must fit 31 bits.
_Span = tuple[int, int]


def inspect(cells: Bodies) -> tuple[U8, I64]:
    """For each sketch, its position in `FAULTS` and its precision, which is 0 for one of no bytes."""
    faults, precisions = np.empty(cells.size, np.uint8), np.empty(cells.size, np.int64)
    _inspect(*cells, faults, precisions)
    return faults, precisions


def to_bodies(cells: Bodies, rows: I64, precision: int) -> Bodies:
    """The states of the sketches at `rows`, which must be sound and have this precision or no bytes."""
    most = most_body_bytes(precision)
    arguments = *cells, rows, precision, most, *new_bitmap(precision)
    return Bodies.written_by(_import, len(rows), cells.bytes_of(len(rows)) + most, *arguments)


def from_bodies(bodies: Bodies, precision: int) -> Bodies:
    most = most_body_bytes(precision)
    return Bodies.written_by(
        _export, bodies.size, bodies.nbytes + 24 * bodies.size + most, *bodies, precision, most
    )


@inline
def _varint(data: U8, at: int, end: int) -> tuple[int, int]:
    """The number and the next position, or 0 and `REFUSED`. Unlike ours, it need not be the shortest."""
    for last in range(at, min(at + 10, end)):
        if data[u64(last)] < 128:
            return read_number(data, at)
    return 0, REFUSED


@inline
def _field(data: U8, at: int, end: int) -> tuple[int, int, int]:
    """Its key; its value, or where its bytes begin; and the next position, past `end` for a fault."""
    key, at = _varint(data, at, end)
    if key & 7 in (_EIGHT_BYTES, _FOUR_BYTES):
        return key, at, at + (8 if key & 7 == _EIGHT_BYTES else 4)
    number, at = _varint(data, at, end)
    if key & 7 == _VARINT:
        return key, number, at
    return key, at, at + number if key & 7 == _WITH_LENGTH and 0 <= number <= end - at else REFUSED


@inline
def _read_outer(data: U8, at: int, end: int) -> tuple[int, int, int, int, int]:
    """The fault, the number of values, their type, and where the state begins and ends."""
    sort = count = version = value_type = state = state_end = 0
    while at < end:
        key, value, at = _field(data, at, end)
        if key == _SORT << 3:
            sort = value
        elif key == _COUNT << 3:
            count = value
        elif key == _VERSION << 3:
            version = value
        elif key == _TYPE << 3:
            value_type = value
        elif key == _STATE << 3 | _WITH_LENGTH:
            state, state_end = value, at
    fault = _SOUND
    if at > end:
        fault = _UNREADABLE
    elif sort != _HYPERLOGLOG_PLUS:
        fault = _OTHER_SORT
    elif state == 0:
        fault = _UNREADABLE
    elif version != _ENCODING_VERSION:
        fault = _OTHER_VERSION
    elif count < 0 or not 0 <= value_type <= MAX_TYPE:
        fault = _BAD_TOTAL
    return fault, count, value_type, state, state_end


@inline
def _read_inner(data: U8, at: int, end: int) -> tuple[bool, int, int, int, _Span, _Span]:
    """Whether it is whole; the number of entries and the two precisions; the registers and the gaps."""
    size = precision = sparse_bits = registers = registers_end = gaps = gaps_end = 0
    while at < end:
        key, value, at = _field(data, at, end)
        if key == _SIZE << 3:
            size = value
        elif key == _PRECISION << 3:
            precision = value
        elif key == _SPARSE_PRECISION << 3:
            sparse_bits = value
        elif key == _REGISTERS << 3 | _WITH_LENGTH:
            registers, registers_end = value, at
        elif key == _GAPS << 3 | _WITH_LENGTH:
            gaps, gaps_end = value, at
    return at == end, size, precision, sparse_bits, (registers, registers_end), (gaps, gaps_end)


@inline
def _check_inner(data: U8, at: int, end: int) -> tuple[int, int]:
    """The fault, and the precision."""
    is_whole, size, precision, sparse_bits, dense, sparse = _read_inner(data, at, end)
    if not is_whole:
        return _UNREADABLE, 0
    registers, gaps = data[dense[0] : dense[1]], data[sparse[0] : sparse[1]]
    # A sparse precision of 0 turns the sparse form off.
    fits = precision <= sparse_bits <= _MOST_SPARSE_PRECISION or (sparse_bits == 0 and not len(gaps))
    if not (fits and MIN_PRECISION <= precision <= MAX_PRECISION):
        return _BAD_PRECISION, 0
    if len(registers) not in (0, 1 << precision) or not are_sound_registers(registers, precision):
        return _BAD_DENSE, 0
    if size < 0 or count_sound_gaps(precision, sparse_bits, gaps, 0, len(gaps)) != size:
        return _BAD_SPARSE, 0
    return _SOUND, precision


@kernel
def _inspect(data: U8, offsets: I64, faults: MutU8, precisions: MutI64) -> None:
    for row in range(len(faults)):
        fault, precision = _SOUND, 0
        if offsets[row] < offsets[row + 1]:
            fault, _, _, state, state_end = _read_outer(data, offsets[row], offsets[row + 1])
            if fault == _SOUND:
                fault, precision = _check_inner(data, state, state_end)
        faults[row], precisions[row] = fault, precision


@kernel
def _import(
    data: U8,
    offsets: I64,
    rows: I64,
    precision: int,
    most: int,
    bitmap: MutU64,
    ranks: MutU8,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    for i in range(first, len(rows)):
        if ends[i] + most + SLACK > len(out):
            return i, most
        _, count, value_type, state, state_end = _read_outer(data, offsets[rows[i]], offsets[rows[i] + 1])
        _, size, _, sparse_bits, dense, sparse = _read_inner(data, state, state_end)
        registers, gaps = data[dense[0] : dense[1]], data[sparse[0] : sparse[1]]
        at = write_totals(out, ends[i], count, 0, 0, 0)
        # Entries of a lower sparse precision than BigQuery's lack bits, so only registers can hold them.
        is_coarse = size > 0 and sparse_bits < sparse_precision(precision)
        if len(registers) or is_coarse or size > most_entries(precision):
            at, ends[i + 1] = write_empty_dense(out, at, value_type, precision)
            merge_registers(out[at : at + len(registers)], registers)
            insert_gaps(out[at : ends[i + 1]], precision, sparse_bits, gaps, 0, len(gaps))
        else:
            size = mark_gaps(bitmap, ranks, precision, sparse_bits, gaps, 0, len(gaps))
            ends[i + 1] = write_sparse(out, at, value_type, size, bitmap, ranks, precision)
    return len(rows), 0


@kernel
def _export(
    data: U8, offsets: I64, precision: int, most: int, first: int, out: MutU8, ends: MutI64
) -> Progress:
    for state in range(first, len(offsets) - 1):
        at = ends[state]
        if at + most + SLACK > len(out):
            return state, most
        value_type, form, size, start = read_state(data, offsets[state])
        end = offsets[state + 1]
        if end > start:
            is_dense = form == DENSE or end - start > most_entries(precision)
            length = 1 << precision if is_dense else end - start
            at = _write_field(out, at, _SORT, _VARINT, _HYPERLOGLOG_PLUS)
            at = _write_field(out, at, _COUNT, _VARINT, read_totals(data, offsets[state])[0])
            at = _write_field(out, at, _VERSION, _VARINT, _ENCODING_VERSION)
            if value_type != NO_TYPE:
                at = _write_field(out, at, _TYPE, _VARINT, value_type)
            # The state's head is written once to measure it, and again after its length.
            head = _write_inner_head(out, at, precision, is_dense, size, length) - at
            at = _write_field(out, at, _STATE, _WITH_LENGTH, head + length)
            at = _write_inner_head(out, at, precision, is_dense, size, length)
            if is_dense and form != DENSE:
                registers = out[at : at + length]
                registers[:] = 0
                insert_gaps(registers, precision, sparse_precision(precision), data, start, end)
            else:
                copy_bytes(data, start, length, out, at)
            at += length
        ends[state + 1] = at
    return len(offsets) - 1, 0


@inline
def _write_inner_head(out: MutU8, at: int, precision: int, is_dense: bool, size: int, length: int) -> int:
    """All of the state that goes before the `length` bytes of its registers or gaps."""
    if not is_dense:
        at = _write_field(out, at, _SIZE, _VARINT, size)
    at = _write_field(out, at, _PRECISION, _VARINT, precision)
    at = _write_field(out, at, _SPARSE_PRECISION, _VARINT, sparse_precision(precision))
    return _write_field(out, at, _REGISTERS if is_dense else _GAPS, _WITH_LENGTH, length)


@inline
def _write_field(out: MutU8, at: int, field: int, wire_type: int, number: int) -> int:
    return write_number(out, write_number(out, at, signed(field << 3 | wire_type)), number)
