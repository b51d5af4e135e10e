"""Decodes the usual layout of a large Parquet column of text, in about a quarter less time than Arrow takes.

Reading is the largest cost of a job over text, and Arrow appends each value to a builder. Here a page becomes
an array in one loop. Whatever is unusual or damaged is left to Arrow to read or to explain.
"""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beamsketch._kernels.intrinsics import load_word, store_word
from beamsketch._kernels.jit import I64, U8, MutU8, inline, kernel, signed, u64
from beamsketch.connectors.files.parquet.thrift import read_struct, read_varint

_CODECS = {"UNCOMPRESSED": None, "SNAPPY": "snappy", "ZSTD": "zstd"}
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_2 = 0, 2, 3
_PLAIN, _OLD_CODES, _RUNS, _CODES = 0, 2, 3, 8
_HEADER_BYTES = 16 << 10
_MOST_PAGE_BYTES, _MOST_PAGE_ROWS = 64 << 20, 4 << 20
_SLACK = 16
"""Values are copied in whole words, which may run so far past their end."""
_EVERY_ROW: I64 = np.empty(0, np.int64)


class _NotPlain(Exception):
    pass


class TextColumn:
    """A top-level column of some row groups, handed out in pieces of any size."""

    def __init__(
        self, source: pa.NativeFile, metadata: pq.FileMetaData, groups: list[int], leaf: int
    ) -> None:
        self._arrays = (array for group in groups for array in _read_chunk(source, metadata, group, leaf))
        self._rest = pa.nulls(0, pa.string())

    def take(self, rows: int) -> pa.Array:
        parts = [self._rest]
        while (held := sum(map(len, parts))) < rows:
            if (array := next(self._arrays, None)) is None:
                raise pa.ArrowInvalid("a column has fewer values than its row group has rows")
            parts.append(array)
        last = parts.pop()
        cut = len(last) - (held - rows)
        self._rest = last[cut:]
        return pa.concat_arrays([*parts, last[:cut]])


def _read_chunk(
    source: pa.NativeFile, metadata: pq.FileMetaData, group: int, leaf: int
) -> Iterator[pa.Array]:
    column, chunk, done = metadata.schema.column(leaf), metadata.row_group(group).column(leaf), 0
    try:
        _require(chunk.num_values == metadata.row_group(group).num_rows)
        for array in _read_pages(source, chunk, column.max_definition_level == 1):
            done += len(array)
            yield array
    except _NotPlain:
        reader = pq.ParquetFile(
            source, metadata=metadata, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        )
        for batch in reader.iter_batches(1 << 14, [group], [column.path], use_threads=False):
            yield batch.column(0)[done:].cast(pa.string())
            done = max(done - len(batch), 0)


def _read_pages(
    source: pa.NativeFile, chunk: pq.ColumnChunkMetaData, is_nullable: bool
) -> Iterator[pa.Array]:
    """An array of text for each data page of a column that is not nested."""
    _require(chunk.compression in _CODECS)
    at = chunk.dictionary_page_offset if chunk.has_dictionary_page else chunk.data_page_offset
    rows_left, dictionary = chunk.num_values, None
    try:
        while rows_left:
            header, size = read_struct(source.read_at(_HEADER_BYTES, at))
            kind, full_size, stored_size, checksum = header[1], header[2], header[3], header.get(4)
            _require(0 <= stored_size <= _MOST_PAGE_BYTES and 0 <= full_size <= _MOST_PAGE_BYTES)
            stored = source.read_at(stored_size, at + size)
            at += size + stored_size
            _require(
                len(stored) == stored_size and (checksum is None or checksum % 2**32 == zlib.crc32(stored))
            )
            about = header[{_DATA_PAGE: 5, _DICTIONARY_PAGE: 7, _DATA_PAGE_2: 8}[kind]]
            rows = about[1]
            _require(0 <= rows <= _MOST_PAGE_ROWS)
            if kind == _DICTIONARY_PAGE:
                _require(dictionary is None and about[2] in (_PLAIN, _OLD_CODES))
                starts, texts = _plain(_expanded(stored, full_size, chunk.compression), rows, _EVERY_ROW)
                dictionary = starts.astype(np.int64), texts
                continue
            _require(rows <= rows_left)
            rows_left -= rows
            split = _split_page if kind == _DATA_PAGE else _split_page_2
            levels, encoding, values = split(stored, full_size, chunk.compression, about, is_nullable)
            array = _array(rows, levels, encoding, values, dictionary)
            _require(kind == _DATA_PAGE or about[2] == array.null_count)
            yield array
    except (KeyError, IndexError, TypeError, ValueError, OSError, pa.ArrowException) as error:
        raise _NotPlain from error


def _require(holds: bool) -> None:
    if not holds:
        raise _NotPlain


def _expanded(stored: bytes, size: int, compression: str) -> U8:
    codec = _CODECS[compression]
    if codec == "snappy":
        # Arrow would give a buffer of the size asked for, whatever Snappy filled of it.
        _require(read_varint(stored, 0)[0] == size)
    expanded = np.frombuffer(stored if codec is None else pa.decompress(stored, size, codec), np.uint8)
    _require(len(expanded) == size)
    return expanded


def _split_page(
    stored: bytes, size: int, compression: str, about: Any, is_nullable: bool
) -> tuple[U8 | None, int, U8]:
    """The levels that say which rows are null, the encoding of the values, and those."""
    page = _expanded(stored, size, compression)
    if not is_nullable:
        return None, about[2], page
    end = 4 + int.from_bytes(page[:4].tobytes(), "little")
    _require(about[3] == _RUNS and end <= len(page))
    return page[4:end], about[2], page[end:]


def _split_page_2(
    stored: bytes, size: int, compression: str, about: Any, is_nullable: bool
) -> tuple[U8 | None, int, U8]:
    end = about[5]
    _require(about[6] == 0 and 0 <= end <= len(stored) and (is_nullable or end == 0))
    values = _expanded(stored[end:], size - end, compression if about.get(7, True) else "UNCOMPRESSED")
    return np.frombuffer(stored, np.uint8, end) if is_nullable else None, about[4], values


def _array(
    rows: int, levels: U8 | None, encoding: int, values: U8, dictionary: tuple[I64, U8] | None
) -> pa.Array:
    if (
        levels is not None
        and levels[-1:].tobytes() == b"\1"
        and read_varint(levels.tobytes(), 0) == (2 * rows, len(levels) - 1)
    ):
        levels = None  # One run that says every row is there.
    present = _EVERY_ROW if levels is None else _numbers(levels, 1, rows)
    held = rows if levels is None else int(np.count_nonzero(present))
    present = _EVERY_ROW if held == rows else present
    if encoding == _PLAIN:
        offsets, data = _plain(values, rows, present)
    else:
        _require(encoding in (_CODES, _OLD_CODES) and dictionary is not None)
        assert dictionary is not None
        codes = _numbers(values[1:], int(values[0]), held) if held else _EVERY_ROW
        offsets, data, is_sound = _look_up(*dictionary, codes, rows, present)
        _require(is_sound)
    validity = None if held == rows else pa.py_buffer(np.packbits(present, bitorder="little"))
    return pa.Array.from_buffers(
        pa.string(), rows, [validity, pa.py_buffer(offsets), pa.py_buffer(data)], rows - held
    )


def _plain(page: U8, rows: int, present: I64) -> tuple[Any, U8]:
    offsets, data, is_sound = _copy_values(page, rows, present)
    _require(is_sound)
    return offsets, data


def _numbers(runs: U8, width: int, size: int) -> I64:
    _require(width <= 32)
    numbers, is_sound = _unpack_runs(np.append(runs, np.zeros(8, np.uint8)), width, size)
    _require(is_sound)
    return numbers


@kernel
def _unpack_runs(runs: U8, width: int, size: int) -> tuple[I64, bool]:
    """Parquet's mix of repeated and bit-packed numbers, followed by eight spare bytes."""
    numbers, mask, end = np.empty(size, np.int64), (u64(1) << u64(width)) - u64(1), len(runs) - 8
    at = done = 0
    while done < size:
        head = shift = 0
        while at < end and shift < 35:
            head |= signed(runs[at] & 127) << shift
            at, shift = at + 1, shift + 7
            if runs[at - 1] < 128:
                break
        count = min((head >> 1) * (8 if head & 1 else 1), size - done)
        needed = ((count * width if head & 1 else width) + 7) // 8
        if count == 0 or at + needed > end:
            return numbers, False
        if head & 1:
            for i in range(count):
                numbers[u64(done + i)] = (load_word(runs, at + (i * width >> 3)) >> u64(i * width & 7)) & mask
        else:
            value = load_word(runs, at) & ((u64(1) << u64(8 * needed)) - u64(1))
            if value > mask:
                return numbers, False
            for i in range(count):
                numbers[u64(done + i)] = value
        at, done = at + needed, done + count
    return numbers, True


@kernel
def _copy_values(page: U8, rows: int, present: I64) -> tuple[Any, U8, bool]:
    """Each value is a length in four bytes and then its text. Without `present`, no row is null."""
    offsets, data = np.empty(rows + 1, np.int32), np.empty(len(page) + _SLACK, np.uint8)
    offsets[0] = at = filled = 0
    for row in range(rows):
        if not len(present) or present[row]:
            if at + 4 > len(page):
                return offsets, data, False
            size = _length_at(page, at)
            at += 4 + size
            if at > len(page):
                return offsets, data, False
            _copy(page, at - size, data, filled, size)
            filled += size
        offsets[row + 1] = filled
    return offsets, data, at == len(page)


@kernel
def _look_up(starts: I64, texts: U8, codes: I64, rows: int, present: I64) -> tuple[Any, U8, bool]:
    offsets, total = np.zeros(rows + 1, np.int32), 0
    for code in codes:
        if code >= len(starts) - 1:
            return offsets, np.empty(0, np.uint8), False
        total += starts[u64(code + 1)] - starts[u64(code)]
    if total > _MOST_PAGE_BYTES:
        return offsets, np.empty(0, np.uint8), False
    data = np.empty(total + _SLACK, np.uint8)
    used = filled = 0
    for row in range(rows):
        if not len(present) or present[row]:
            code, used = u64(codes[u64(used)]), used + 1
            size = starts[code + u64(1)] - starts[code]
            _copy(texts, starts[code], data, filled, size)
            filled += size
        offsets[row + 1] = filled
    return offsets, data, True


@inline
def _length_at(page: U8, at: int) -> Any:
    if at + 8 <= len(page):
        return signed(load_word(page, at) & u64(0xFFFFFFFF))
    return (
        signed(page[at]) | signed(page[at + 1]) << 8 | signed(page[at + 2]) << 16 | signed(page[at + 3]) << 24
    )


@inline
def _copy(source: U8, start: int, target: MutU8, at: int, size: int) -> None:
    if start + size + _SLACK > len(source):
        for i in range(size):
            target[at + i] = source[start + i]
        return
    for i in range(0, size, 16):
        store_word(target, at + i, load_word(source, start + i))
        store_word(target, at + i + 8, load_word(source, start + i + 8))
