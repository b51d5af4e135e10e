"""The bytes of an Apache DataSketches HLL sketch, serial version 1.

A small sketch is a list or a set of coupons, each a rank in 6 bits above 26 bits of slot. A large one holds
the highest rank of each slot, in 4, 6 or 8 bits.
"""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

SEED = 9001
MIN_PRECISION, MAX_PRECISION = 4, 21

_VERSION, _FAMILY = 1, 7
_LIST, _SET, _HLL = range(3)
_HEADER_WORDS = {_LIST: 2, _SET: 3, _HLL: 10}  # Of 4 bytes each.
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
    coupons = np.unique(coupons).astype("<u4")
    count = len(coupons)
    if count <= _MOST_LISTED:
        return _header(_LIST, precision, 3, 0 if count else _EMPTY, count) + coupons.tobytes()
    # A set's table has at least 32 places and at most an eighth of the slots, and is at most 3/4 full.
    table_bits = max(((4 * count - 1) // 3).bit_length(), 5)
    if table_bits <= precision - 3:
        return _header(_SET, precision, table_bits, 0, 0) + struct.pack("<I", count) + coupons.tobytes()
    ranks = np.zeros(1 << precision, np.uint8)
    np.maximum.at(ranks, coupons & (len(ranks) - 1), (coupons >> _SLOT_BITS).astype(np.uint8))
    return rank_bytes(ranks, count)


def rank_bytes(ranks: NDArray[np.uint8], estimate: float) -> bytes:
    """An HLL_8 sketch. The out-of-order flag makes readers estimate from the ranks."""
    histogram = np.bincount(ranks, minlength=_MAX_RANK + 1)
    weights = histogram * 0.5 ** np.arange(_MAX_RANK + 1)
    totals = struct.pack("<dddII", estimate, weights[:32].sum(), weights[32:].sum(), histogram[0], 0)
    return _header(_HLL, len(ranks).bit_length() - 1, 0, _OUT_OF_ORDER, 0) + totals + ranks.tobytes()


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
    if words != _HEADER_WORDS.get(mode) or width > _HLL_8 or not MIN_PRECISION <= precision <= MAX_PRECISION:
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


def _header(mode: int, precision: int, table_bits: int, flags: int, count: int) -> bytes:
    form = mode | _HLL_8 << 2
    return bytes(
        (_HEADER_WORDS[mode], _VERSION, _FAMILY, precision, table_bits, flags | _COMPACT, count, form)
    )


def _read_table(data: bytes, at: int, count: int, table_size: int | None) -> NDArray[np.uint32]:
    """Reads a table of coupons or of exceptions. Unless it is compact, its empty slots hold zeros."""
    table = _array(data, at, "<u4", table_size if table_size and count else count)
    entries: NDArray[np.uint32] = table[table != 0].astype(np.uint32)
    if len(entries) != count or not (entries >> _SLOT_BITS).all():
        raise _damaged("its table does not hold what its header says")
    return entries


def _read_ranks(data: bytes, precision: int, width: int, table_size: int | None) -> NDArray[np.uint8]:
    size, start = 1 << precision, 4 * _HEADER_WORDS[_HLL]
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
