"""From a column of bytes or base64 to the bytes of its sketches, and what sort of sketch each is."""

import string

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel, signed, u64
from beamsketch._values import encoding
from beamsketch._values.column import Values
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.distinct.datasketches_hll import FAMILY as _HLL_FAMILY
from beamsketch.sketches.sets.datasketches_theta import FAMILY as _THETA_FAMILY

MISSING, HLL, THETA, BIGQUERY, OURS, UNKNOWN, NOT_BASE64, NOT_BYTES = range(8)
"""The sorts of cell. One with no bytes is missing, since an empty CSV cell or BigQuery sketch is that."""

_BIGQUERY_START = 0x08, 0x70  # Field 1 of a protocol buffer, with the value 112.
_OUR_START = tuple(b"BSK")
_IGNORED, _ILLEGAL = 64, 255


def _digit_values() -> U8:
    """Of both alphabets of RFC 4648. Spark and PostgreSQL break long base64 into lines."""
    values = np.full(256, _ILLEGAL, np.uint8)
    for last_two in ("+/", "-_"):
        values[
            list((string.ascii_uppercase + string.ascii_lowercase + string.digits + last_two).encode())
        ] = range(64)
    values[list(b"= \t\r\n")] = _IGNORED
    return values


_DIGIT_VALUES = _digit_values()


def read_cells(values: Values) -> tuple[Bodies, U8]:
    """The bytes of each row, and its sort."""
    entries = values.compact()
    offsets = entries.offsets
    out, ends = np.empty(offsets[-1] - offsets[0], np.uint8), np.zeros(len(offsets), np.int64)
    sorts = np.empty(len(entries), np.uint8)
    _read_cells(entries.tags, offsets, entries.data, _DIGIT_VALUES, out, ends, sorts)
    return Bodies(out[: ends[-1]], ends), sorts


@kernel
def _read_cells(
    tags: U8, offsets: I64, data: U8, digit_values: U8, out: MutU8, ends: MutI64, sorts: MutU8
) -> None:
    for row in range(len(tags)):
        cell, at = data[offsets[row] : offsets[row + 1]], ends[row]
        ends[row + 1] = at
        if tags[row] != encoding.TEXT and tags[row] != encoding.BYTES:
            sorts[row] = MISSING if tags[row] == encoding.NULL else NOT_BYTES
            continue
        # No sketch of theirs begins with a printable character, and their base64 does.
        if len(cell) and cell[0] >= ord(" ") and _sort_of(cell) != OURS:
            size = _decode_base64(cell, digit_values, out[at:])
        else:
            size, target = len(cell), out[at:]
            for i in range(size):
                target[i] = cell[i]
        if size < 0:
            sorts[row] = NOT_BASE64 if tags[row] == encoding.TEXT else UNKNOWN
        else:
            sorts[row], ends[row + 1] = _sort_of(out[at : at + size]), at + size


@inline
def _decode_base64(text: U8, digit_values: U8, out: MutU8) -> int:
    """The number of bytes, or -1."""
    bits = held = size = 0
    for character in text:
        digit = signed(digit_values[character])
        if digit < _IGNORED:
            bits, held = bits << 6 | digit, held + 6
            if held >= 8:
                held -= 8
                out[u64(size)] = bits >> held
                size += 1
        elif digit == _ILLEGAL:
            return -1
    return size if size and held < 6 else -1


@inline
def _sort_of(cell: U8) -> int:
    """The third byte of a DataSketches sketch is its family."""
    if len(cell) < 3:
        return UNKNOWN if len(cell) else MISSING
    if (cell[0], cell[1]) == _BIGQUERY_START:
        return BIGQUERY
    if (cell[0], cell[1], cell[2]) == _OUR_START:
        return OURS
    return HLL if cell[2] == _HLL_FAMILY else THETA if cell[2] == _THETA_FAMILY else UNKNOWN
