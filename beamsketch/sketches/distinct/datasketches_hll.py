"""The bytes of an Apache DataSketches HLL sketch, serial version 1.

A small sketch is a list or a set of coupons, each a rank in 6 bits above 26 bits of slot. A large one holds
the highest rank of each slot, in 4, 6 or 8 bits.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.intrinsics import store_word
from beamsketch._kernels.jit import U8, MutI64, MutU8, inline, kernel, signed, u64

SEED = 9001
MIN_PRECISION, MAX_PRECISION = 4, 21

FAMILY, _VERSION = 7, 1
_LIST, _SET, _HLL = range(3)
_HEADER_WORDS = 2, 3, 10  # For each mode, in words of 32 bits.
RANKS_AT = 4 * _HEADER_WORDS[_HLL]  # Of 4 bytes each.
_HLL_4, _HLL_6, _HLL_8 = range(3)
_EMPTY, _COMPACT, _OUT_OF_ORDER = 4, 8, 16
_MOST_LISTED = 7  # DataSketches turns its list into a set at the eighth coupon.
_SLOT_BITS = 26
_EXCEPTION = 15  # In HLL_4, this value means that the slot's rank is in a separate table of exceptions.
_MAX_RANK = 63  # A rank has 6 bits.
_UNKNOWN_RANK = 255

_DAMAGED = "the DataSketches HLL sketch is damaged: "
FAULTS = (
    "",
    "these bytes are not a DataSketches HLL sketch",
    "the DataSketches HLL sketch has another serial version than 1, the only one that can be read",
    _DAMAGED + "it is cut off",
    _DAMAGED + "its header is impossible",
    _DAMAGED + "its count and its flags disagree",
    _DAMAGED + "its table does not hold what its header says",
    _DAMAGED + "its exceptions do not match its registers",
    _DAMAGED + "a register is out of range",
)
_SOUND, _OTHER_FAMILY, _OTHER_VERSION, _CUT_OFF, _BAD_HEADER, _BAD_FLAGS = range(6)
_BAD_TABLE, _BAD_EXCEPTIONS, _BAD_RANK = range(6, 9)
HAS_RANKS = -1
"""In place of a number of coupons."""


@dataclass(frozen=True)
class Hll:
    """What a sketch holds: its coupons while it is small, and then the rank of each slot."""

    precision: int
    coupons: NDArray[np.uint32]
    ranks: NDArray[np.uint8] | None = None


def coupon_bytes(precision: int, coupons: NDArray[np.uint32]) -> bytes:
    """A sketch of these coupons, in the mode that DataSketches itself would be in."""
    out = np.empty(most_bytes(precision), np.uint8)
    return out[: write_coupons(precision, coupons.astype(np.int64), out, 0)].tobytes()


def rank_bytes(ranks: NDArray[np.uint8], estimate: float) -> bytes:
    """An HLL_8 sketch of the highest rank in each slot."""
    precision = len(ranks).bit_length() - 1
    out = np.empty(most_bytes(precision), np.uint8)
    out[RANKS_AT:] = ranks
    return out[: finish_ranks(precision, estimate, out, 0)].tobytes()


def most_bytes(precision: int) -> int:
    return RANKS_AT + (1 << precision)


@kernel
def write_coupons(precision: int, coupons: MutI64, out: MutU8, at: int) -> int:
    """Writes `coupon_bytes` at `at`, and returns its end. The coupons are sorted in place."""
    coupons.sort()
    count = 0
    for coupon in coupons:
        if count == 0 or coupon != coupons[count - 1]:
            coupons[count] = coupon
            count += 1
    # A set's table has at least 32 places and at most an eighth of the slots, and is at most 3/4 full.
    table_bits = 5
    while 3 << table_bits < 4 * count:
        table_bits += 1
    if count <= _MOST_LISTED:
        at = _write_header(out, at, _LIST, precision, 3, 0 if count else _EMPTY, count)
    elif table_bits <= precision - 3:
        at = _write_32_bits(out, _write_header(out, at, _SET, precision, table_bits, 0, 0), count)
    else:
        ranks = out[at + RANKS_AT : at + RANKS_AT + (1 << precision)]
        ranks[:] = 0
        for coupon in coupons[:count]:
            ranks[coupon & (len(ranks) - 1)] = max(ranks[coupon & (len(ranks) - 1)], coupon >> _SLOT_BITS)
        return finish_ranks(precision, float(count), out, at)
    for coupon in coupons[:count]:
        at = _write_32_bits(out, at, coupon)
    return at


@kernel
def finish_ranks(precision: int, estimate: float, out: MutU8, at: int) -> int:
    """Writes the head of an HLL_8 sketch whose ranks are at `at + RANKS_AT`, and returns the sketch's end.

    The head has the estimate, the sums of 2^-rank below rank 32 and from it on, and the number of empty
    slots. Its out-of-order flag makes readers estimate from the ranks.
    """
    end = at + RANKS_AT + (1 << precision)
    histogram, totals = np.zeros(_MAX_RANK + 1, np.int64), np.zeros(3)
    for rank in out[at + RANKS_AT : end]:
        histogram[rank] += 1
    totals[0] = estimate
    for rank in range(_MAX_RANK + 1):
        totals[1 + rank // 32] += histogram[rank] * 0.5**rank
    at = _write_header(out, at, _HLL, precision, 0, _OUT_OF_ORDER, 0)
    for i, bits in enumerate(totals.view(np.uint64)):
        store_word(out, at + 8 * i, bits)
    _write_32_bits(out, _write_32_bits(out, at + 24, histogram[0]), 0)
    return end


def read(data: bytes) -> Hll:
    """Raises ValueError for anything but a whole sketch."""
    ranks = np.empty(1 << MAX_PRECISION, np.uint8)
    fault, precision, count, start, end = read_sketch(np.frombuffer(data, np.uint8), ranks)
    if fault:
        raise ValueError(FAULTS[fault])
    if count == HAS_RANKS:
        return Hll(precision, np.empty(0, np.uint32), ranks[: 1 << precision].copy())
    table = np.frombuffer(data[start:end], "<u4")
    return Hll(precision, table[table != 0].astype(np.uint32))


@kernel
def read_sketch(data: U8, ranks: MutU8) -> tuple[int, int, int, int, int]:
    """Its position in `FAULTS`, its precision, its number of coupons, and where their table begins and ends.

    The table has zeros in its free places. A sketch that `HAS_RANKS` leaves them in `ranks`, which must have
    room for its precision. Every size is checked against the data.
    """
    if len(data) < 8:
        return _CUT_OFF, 0, 0, 0, 0
    if data[2] != FAMILY or data[1] != _VERSION:
        return _OTHER_FAMILY if data[2] != FAMILY else _OTHER_VERSION, 0, 0, 0, 0
    precision, flags, mode, width = signed(data[3]), data[5], signed(data[7]) & 3, signed(data[7]) >> 2
    is_known = mode <= _HLL and data[0] == _HEADER_WORDS[mode]
    if not is_known or width > _HLL_8 or not MIN_PRECISION <= precision <= MAX_PRECISION:
        return _BAD_HEADER, 0, 0, 0, 0
    start = 4 * _HEADER_WORDS[mode]
    if len(data) < start:
        return _CUT_OFF, 0, 0, 0, 0
    if mode == _HLL:
        fault = _read_ranks(data, width, ranks[: 1 << precision])
        highest = np.uint8(0)
        for slot in range(0 if fault else 1 << precision):
            highest = max(highest, ranks[slot])
        return _BAD_RANK if highest > _MAX_RANK else fault, precision, HAS_RANKS if highest else 0, 0, 0
    count = signed(data[6]) if mode == _LIST else read_32_bits(data, 8)
    if (flags & _EMPTY != 0) != (count == 0):
        return _BAD_FLAGS, 0, 0, 0, 0
    fault, end = _check_table(data, start, count)
    return fault, precision, count, start, end


@inline
def _write_header(
    out: MutU8, at: int, mode: int, precision: int, table_bits: int, flags: int, count: int
) -> int:
    fields = (
        _HEADER_WORDS[mode],
        _VERSION,
        FAMILY,
        precision,
        table_bits,
        flags | _COMPACT,
        count,
        mode | _HLL_8 << 2,
    )
    for i in range(8):
        out[at + i] = fields[i]
    return at + 8


@inline
def _write_32_bits(out: MutU8, at: int, number: int) -> int:
    for byte in range(4):
        out[at + byte] = number >> 8 * byte
    return at + 4


@inline
def read_32_bits(data: U8, at: int) -> int:
    number = 0
    for byte in range(4):
        number |= signed(data[u64(at + byte)]) << 8 * byte
    return number


@inline
def _check_table(data: U8, start: int, count: int) -> tuple[int, int]:
    """The fault and the end of a table of coupons or exceptions. Only a compact one has no free places."""
    end = start + 4 * (count if data[5] & _COMPACT or count == 0 else 1 << min(signed(data[4]), 32))
    if end > len(data):
        return _CUT_OFF, start
    used = ranked = 0
    for at in range(start, end, 4):
        entry = read_32_bits(data, at)
        used, ranked = used + (entry != 0), ranked + (entry >> _SLOT_BITS != 0)
    return _SOUND if used == ranked == count else _BAD_TABLE, end


@inline
def _read_ranks(data: U8, width: int, ranks: MutU8) -> int:
    """Gives the fault. A rank that is out of range is left for the caller to find."""
    packed = data[RANKS_AT:]
    if len(packed) < len(ranks) * (4 + 2 * width) // 8:
        return _CUT_OFF
    if width == _HLL_4:
        return _read_nibbles(data, ranks)
    if width == _HLL_8:
        for slot in range(len(ranks)):
            ranks[slot] = packed[slot]
    else:
        for four in range(len(ranks) // 4):  # Four ranks take three bytes, low bits first.
            bits = (
                signed(packed[3 * four])
                | signed(packed[3 * four + 1]) << 8
                | signed(packed[3 * four + 2]) << 16
            )
            for i in range(4):
                ranks[4 * four + i] = bits >> 6 * i & _MAX_RANK
    return _SOUND


@inline
def _read_nibbles(data: U8, ranks: MutU8) -> int:
    """HLL_4 keeps what each rank has above the least, with the even slots in the low nibbles."""
    least, pairs, unknown = min(signed(data[6]), _MAX_RANK + 1), data[RANKS_AT:], 0
    for pair in range(len(ranks) // 2):
        for half in range(2):
            nibble = signed(pairs[pair]) >> 4 * half & 15
            ranks[2 * pair + half] = _UNKNOWN_RANK if nibble == _EXCEPTION else least + nibble
            unknown += nibble == _EXCEPTION
    start, count = RANKS_AT + len(ranks) // 2, read_32_bits(data, RANKS_AT - 4)
    fault, end = _check_table(data, start, count)
    if fault:
        return fault
    for at in range(start, end, 4):
        exception = read_32_bits(data, at)
        if exception:
            if ranks[exception & len(ranks) - 1] != _UNKNOWN_RANK:
                return _BAD_EXCEPTIONS
            ranks[exception & len(ranks) - 1] = exception >> _SLOT_BITS
    return _SOUND if unknown == count else _BAD_EXCEPTIONS
