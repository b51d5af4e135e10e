"""Feeds a text format with blocks of whole lines, and keeps track of line numbers."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from beamsketch._errors import DataError
from beamsketch._rows.cells import Faults
from beamsketch._rows.rows import Column
from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.split import InputFile, Progress, Split, search_cuts
from beamsketch.connectors.files.streams import stored_range, text_chunks

MAX_LINE_BYTES = 32 << 20
BLOCK_BYTES = 6 << 20
PADDING = bytes(16)
"""Follows every block, so that a scanner can load whole words up to its last byte."""

_SHOWN_BYTES = 1 << 16
_LINE_END = re.compile(rb"\r\n?|\n")


@dataclass(frozen=True)
class Block:
    data: bytes
    """Ends with `PADDING`."""
    end: int
    """Just past a line end."""
    is_last: bool


@dataclass(frozen=True)
class Scanned:
    """The records that a format found in a block, from some offset on."""

    starts: NDArray[np.int64]
    """The offset of each record, and of what follows the last."""
    lines: NDArray[np.int64]
    """For each of `starts`, the number of lines since the first."""
    columns: dict[str, Column]
    faults: Faults
    skipped: list[int]


Scanner: TypeAlias = Callable[[Block, int], Scanned]


def text_batches(
    split: Split, progress: Progress, scan: Scanner, header_bytes: int = 0
) -> Iterator[RawBatch]:
    """The records of a split, past the first `header_bytes` of the file's text."""
    file = split.file
    chunks = text_chunks(file, split.start, split.stop, progress)
    # Counted only if some row is bad: it means reading the file from its start.
    lines_before = functools.cache(lambda: _count_lines(file, split.start))
    line, pending, is_last = 1, b"", False
    if split.start == 0:
        while len(pending) < header_bytes and (chunk := next(chunks, None)):
            pending += chunk
        line, pending = 1 + _line_ends(pending[:header_bytes]), pending[header_bytes:]
    while not is_last:
        block = _next_block(pending, chunks)
        at, is_last = 0, block.is_last
        while at < block.end and (size := len((found := scan(block, at)).starts) - 1):
            lengths = np.diff(found.starts)
            if lengths.max() > MAX_LINE_BYTES:
                raise _too_long(file, lines_before() + line + int(found.lines[lengths.argmax()]))
            locate = functools.partial(_locate, block.data, found, line, lines_before)
            yield RawBatch(size, found.columns, locate, found.faults, found.skipped)
            at, line = int(found.starts[-1]), line + int(found.lines[-1])
        pending = block.data[at : -len(PADDING)]
        if len(pending) > MAX_LINE_BYTES:
            raise _too_long(file, lines_before() + line)


def whole_lines(data: bytes, is_last: bool) -> Block:
    return _block([data], is_last)


def head_lines(file: InputFile) -> list[bytes]:
    """The first whole lines with their ends: a few dozen beyond any comments, if the file has them."""
    head, wanted = bytearray(), 1 << 15
    for chunk in text_chunks(file, 0, file.size, lambda _: None, wanted):
        head += chunk
        if len(head) >= wanted:
            lines = bytes(head).splitlines(keepends=True)[:-1]
            rows = sum(1 for line in lines if line.strip() and not line.startswith((b"#", b"%")))
            if rows >= 60 or (rows >= 2 and wanted >= 1 << 20) or (lines and wanted >= MAX_LINE_BYTES):
                return lines
            if len(head) > MAX_LINE_BYTES and not lines:
                raise _too_long(file, 1)
            wanted = min(wanted * 4, MAX_LINE_BYTES + 2)
    return bytes(head).splitlines(keepends=True)


def line_starts(file: InputFile, wanted: Sequence[int]) -> list[int]:
    """The start of the next line after each offset, where the file can be read from the middle."""

    def find(offset: int, size: int) -> int | None:
        window = stored_range(file, offset, size)
        end = _LINE_END.search(window)
        return offset + end.end() if end and end.end() < len(window) else None

    return search_cuts(file, wanted, find, (1 << 12, 1 << 16, 1 << 20)) if file.is_plain else []


def _next_block(pending: bytes, chunks: Iterator[bytes]) -> Block:
    parts, size = [pending], 0
    for chunk in chunks:
        parts.append(chunk)
        size += len(chunk)
        if size >= BLOCK_BYTES:
            return _block(parts, is_last=False)
    return _block(parts, is_last=True)


def _block(parts: list[bytes], is_last: bool) -> Block:
    last_byte = next((part[-1:] for part in reversed(parts) if part), b"\n")
    closing = b"\n" if is_last and last_byte != b"\n" else b""
    data = b"".join([*parts, closing, PADDING])
    # A carriage return at the very end may be the first half of a line end.
    size = len(data) - len(PADDING) - data.endswith(b"\r" + PADDING)
    end = data.rfind(b"\n", 0, size) + 1
    return Block(data, max(end, data.rfind(b"\r", end, size) + 1), is_last)


def _locate(
    data: bytes, found: Scanned, first_line: int, lines_before: Callable[[], int], index: int
) -> tuple[str, str]:
    start, stop = found.starts[index : index + 2].tolist()
    text = data[start : min(stop, start + _SHOWN_BYTES)].rstrip(b"\r\n").decode(errors="backslashreplace")
    return f"line {lines_before() + first_line + found.lines[index]}", text


def _count_lines(file: InputFile, stop: int) -> int:
    return _count_in(text_chunks(file, 0, stop, lambda _: None)) if stop else 0


def _count_in(chunks: Iterable[bytes]) -> int:
    count, after_return = 0, False
    for chunk in chunks:
        count += _line_ends(chunk) - (after_return and chunk.startswith(b"\n"))
        after_return = chunk.endswith(b"\r")
    return count


def _line_ends(text: bytes) -> int:
    feeds = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
    return feeds + text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else feeds


def _too_long(file: InputFile, line: int) -> DataError:
    return DataError(
        f"{file.name}, line {line}: the row is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. "
        "Check that the file is text with one row on each line."
    )
