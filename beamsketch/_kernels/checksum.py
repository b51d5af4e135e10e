"""The CRC-32 of zlib, for many short byte ranges in one call.

It takes eight bytes in a step, by the "slicing-by-8" tables of Kounavis and Berry (2005).
"""

import functools

import numpy as np

from beamsketch._kernels.intrinsics import load_word
from beamsketch._kernels.jit import I64, U8, U64, MutI64, Word, inline, kernel, u64

_POLYNOMIAL = 0xEDB88320  # That of IEEE 802.3, with its bits reversed.
_ALL_ONES = u64(0xFFFFFFFF)


def crc32_of_each(data: U8, offsets: I64) -> I64:
    """`zlib.crc32(data[offsets[i]:offsets[i + 1]])` for each i. The offsets must lie within the data."""
    checksums = np.empty(len(offsets) - 1, np.int64)
    _fill_checksums(data, offsets, crc_tables(), checksums)
    return checksums


@functools.cache
def crc_tables() -> U64:
    """At 256 k + b, the remainder of the byte b followed by k zero bytes, for k from 0 to 7."""
    remainders = np.arange(256, dtype=np.uint64)
    tables = []
    for _ in range(8):
        for _ in range(8):
            remainders = (remainders >> u64(1)) ^ (remainders & u64(1)) * u64(_POLYNOMIAL)
        tables.append(remainders)
    return np.concatenate(tables)


@inline
def crc32(data: U8, start: int, stop: int, tables: U64) -> Word:
    """The checksum of one range, for use in a kernel. `tables` is `crc_tables()`."""
    crc = _ALL_ONES
    while start + 8 <= stop:
        word = load_word(data, start) ^ crc
        crc = u64(0)
        for byte in range(8):
            crc ^= tables[u64(256 * (7 - byte)) + (word >> u64(8 * byte) & u64(255))]
        start += 8
    for at in range(start, stop):
        crc = tables[(crc ^ u64(data[u64(at)])) & u64(255)] ^ crc >> u64(8)
    return crc ^ _ALL_ONES


@kernel
def _fill_checksums(data: U8, offsets: I64, tables: U64, checksums: MutI64) -> None:
    for i in range(len(checksums)):
        checksums[i] = crc32(data, offsets[i], offsets[i + 1], tables)
