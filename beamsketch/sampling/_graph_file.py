"""The stored form of a graph, laid out in docs/sampling.md. It can gain versions, but never change."""

import mmap
import struct
import zlib
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64, U8

MAGIC = b"\x89BSGRAPH"
_VERSION = 1
_HEADER = struct.Struct("<8sIIQQQI")
"""Magic, version, whether names are text, vertices, edges, bytes of text, and the CRC-32 of the body."""
_BODY = _HEADER.size + 4  # After the header's own CRC-32.
_CHECKED_WHOLE = 4 << 20
"""Files up to this size are checksummed when opened. A larger one would cost more than the probes."""


class Arrays(NamedTuple):
    starts: I64
    """Vertex v has the neighbours from `starts[v]` up to `starts[v + 1]`."""
    neighbours: NDArray[np.int32]
    names: I64
    """The sorted integer names. If the names are text, their offsets in `text` instead."""
    text: U8 | None


def map_file(path: str) -> mmap.mmap:
    with open(path, "rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    expect_probes(mapped)
    return mapped


def expect_probes(mapped: mmap.mmap) -> None:
    """Turns off read-ahead, with which a few thousand probes would fetch the whole file."""
    if hasattr(mmap, "MADV_RANDOM"):
        mapped.madvise(mmap.MADV_RANDOM)


def write(arrays: Arrays, file: BinaryIO) -> None:
    parts = [
        np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data
        for array in arrays
        if array is not None
    ]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    is_text, text_size = (False, 0) if arrays.text is None else (True, len(arrays.text))
    sizes = len(arrays.starts) - 1, len(arrays.neighbours) // 2, text_size
    header = _HEADER.pack(MAGIC, _VERSION, is_text, *sizes, checksum)
    file.write(header + zlib.crc32(header).to_bytes(4, "little"))
    file.writelines(parts)


def read(path: str) -> Arrays:
    with open(path, "rb") as file:
        header = file.read(_BODY)
    if not header.startswith(MAGIC):
        raise DataError(f"{path} is not a graph file. Make one with `beamsketch check convert`.")
    if len(header) < _BODY:
        raise damaged(path, "it is cut short")
    _, version, is_text, vertices, edges, text_size, checksum = _HEADER.unpack_from(header)
    if version > _VERSION:
        raise DataError(f"{path} is a graph file of version {version}. Upgrade beamsketch to read it.")
    if zlib.crc32(header[:-4]) != int.from_bytes(header[-4:], "little") or is_text > 1 or not version:
        raise damaged(path, "its header fails its checksum")
    layout = [("<i8", vertices + 1), ("<i4", 2 * edges), ("<i8", vertices + is_text), ("u1", text_size)]
    mapped = map_file(path)
    size = _BODY + sum(np.dtype(kind).itemsize * count for kind, count in layout)
    if len(mapped) != size:
        raise damaged(path, f"it has {len(mapped):,} bytes, not {size:,}")
    if size <= _CHECKED_WHOLE and zlib.crc32(mapped[_BODY:]) != checksum:
        raise damaged(path, "its lists fail their checksum")
    parts: list[Any] = []
    for kind, count in layout:
        parts.append(np.frombuffer(mapped, kind, count, _BODY + sum(part.nbytes for part in parts)))
    starts, neighbours, names, text = parts
    if (starts[0], starts[-1]) != (0, len(neighbours)):
        raise damaged(path, "its lists of neighbours do not add up to its edges")
    return Arrays(starts, neighbours, names, text if is_text else None)


def damaged(path: str, how: str) -> DataError:
    return DataError(f"{path} is damaged: {how}. Convert the edges again.")
