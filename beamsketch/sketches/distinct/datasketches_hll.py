"""The bytes of an Apache DataSketches HLL sketch, serial version 1.

A small sketch is a list or a set of coupons, each a rank in 6 bits above 26 bits of slot. A large one holds
the highest rank of each slot, in 4, 6 or 8 bits.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.intrinsics import store_word
from beamsketch._kernels.jit import MutI64, MutU8, inline, kernel

SEED = 9001
MIN_PRECISION, MAX_PRECISION = 4, 21

_VERSION, _FAMILY = 1, 7
_LIST, _SET, _HLL = range(3)
_HEADER_WORDS = 2, 3, 10  # For each mode, in words of 32 bits.
RANKS_AT = 4 * _HEADER_WORDS[_HLL]  # Of 4 bytes each.
_HLL_4, _HLL_6, _HLL_8 = range(3)
_EMPTY, _COMPACT, _OUT_OF_ORDER = 4, 8, 16
_MOST_LISTED = 7  # DataSketches turns its list into a set at the eighth coupon.
_SLOT_BITS = 26
_EXCEPTION = 15  # In HLL_4, this value means that the slot's rank is in a separate table of exceptions.
_MAX_RANK = 63  # A rank has 6 bits.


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
    """Raises ValueError for anything but a whole sketch. Every size is checked against the data."""
    if len(data) < 8:
        raise _damaged("it is cut off")
    words, version, family, precision, table_bits, flags, count, form = data[:8]
    if family != _FAMILY:
        raise ValueError(
            "these bytes are not a DataSketches HLL sketch; Theta and CPC sketches cannot be read"
        )
    if version != _VERSION:
        raise ValueError(f"the DataSketches HLL sketch has serial version {version}, and only 1 can be read")
    mode, width = form & 3, form >> 2
    is_known = mode <= _HLL and words == _HEADER_WORDS[mode]
    if not is_known or width > _HLL_8 or not MIN_PRECISION <= precision <= MAX_PRECISION:
        raise _damaged("its header is impossible")
    table_size = None if flags & _COMPACT else 1 << table_bits
    if mode == _HLL:
        ranks = _read_ranks(data, precision, width, table_size)
        return Hll(precision, np.empty(0, np.uint32), ranks if ranks.any() else None)
    if mode == _SET:
        count = int(_array(data, 8, "<u4", 1)[0])
    if bool(flags & _EMPTY) != (count == 0):
        raise _damaged("its count and its flags disagree")
    return Hll(precision, _read_table(data, 4 * words, count, table_size))


@inline
def _write_header(
    out: MutU8, at: int, mode: int, precision: int, table_bits: int, flags: int, count: int
) -> int:
    fields = (
        _HEADER_WORDS[mode],
        _VERSION,
        _FAMILY,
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


def _read_table(data: bytes, at: int, count: int, table_size: int | None) -> NDArray[np.uint32]:
    """Reads a table of coupons or of exceptions. Unless it is compact, its empty slots hold zeros."""
    table = _array(data, at, "<u4", table_size if table_size and count else count)
    entries: NDArray[np.uint32] = table[table != 0].astype(np.uint32)
    if len(entries) != count or not (entries >> _SLOT_BITS).all():
        raise _damaged("its table does not hold what its header says")
    return entries


def _read_ranks(data: bytes, precision: int, width: int, table_size: int | None) -> NDArray[np.uint8]:
    size, start = 1 << precision, RANKS_AT
    if width == _HLL_8:
        ranks = _array(data, start, "u1", size)
    elif width == _HLL_6:
        bits = np.unpackbits(_array(data, start, "u1", size * 6 // 8), bitorder="little")
        ranks = np.packbits(bits.reshape(size, 6), axis=1, bitorder="little").ravel()
    else:
        pairs = _array(data, start, "u1", size // 2)
        nibbles = np.stack([pairs & 15, pairs >> 4], axis=1).ravel()
        exceptions = _read_table(data, start + size // 2, int(_array(data, 36, "<u4", 1)[0]), table_size)
        slots = exceptions & (size - 1)
        if not np.array_equal(np.sort(slots), np.flatnonzero(nibbles == _EXCEPTION)):
            raise _damaged("its exceptions do not match its registers")
        ranks = nibbles.astype(np.int64) + data[6]
        ranks[slots] = exceptions >> _SLOT_BITS
    if ranks.max() > _MAX_RANK:
        raise _damaged("a register is out of range")
    return ranks.astype(np.uint8)


def _array(data: bytes, at: int, dtype: str, size: int) -> NDArray[Any]:
    if at + size * np.dtype(dtype).itemsize > len(data):
        raise _damaged("it is cut off")
    return np.frombuffer(data, dtype, size, at)


def _damaged(reason: str) -> ValueError:
    return ValueError(f"the DataSketches HLL sketch is damaged: {reason}")
