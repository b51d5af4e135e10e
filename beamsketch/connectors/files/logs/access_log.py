"""Web-server logs in the common and combined formats. Cells are text as logged, and `-` is null.

host ident user [time] "method path protocol" status bytes "referer" "user_agent"
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from beamsketch._kernels.jit import U8, MutI64, MutU8, inline, kernel
from beamsketch._rows.cells import Faults
from beamsketch._rows.rows import Column
from beamsketch.connectors.files.batch import BATCH_ROWS, RawBatch
from beamsketch.connectors.files.lines import Block, Scanned, line_starts, text_batches
from beamsketch.connectors.files.names import positions
from beamsketch.connectors.files.spans import (
    BACKSLASH,
    NULL,
    QUOTE,
    SPACE,
    TEXT,
    Spans,
    byte,
    find,
    is_line_end,
    next_line,
    past_blanks,
    past_byte_order_mark,
)
from beamsketch.connectors.files.split import InputFile, Progress, Split

COLUMNS = (
    *("host", "ident", "user", "time", "request", "status", "bytes", "referer", "user_agent"),
    *("method", "path", "protocol"),
)

_TIME, _REQUEST, _STATUS, _BYTES, _REFERER, _USER_AGENT, _METHOD, _PATH, _PROTOCOL = range(3, 12)
_GOOD, _EMPTY, _MALFORMED = range(3)
_OPEN, _CLOSE, _DASH, _HASH, _ZERO, _NINE, _A, _Z = b"[]-#09AZ"
_LOOKS_LIKE_A_LINE = re.compile(rb'\s*(\S+ +){3}\[[^\]]+\] +".*" +(\d{3}|-) ')


def is_access_log(head: list[bytes]) -> bool:
    return any(_LOOKS_LIKE_A_LINE.match(line[:4096]) for line in head[:10])


@dataclass(frozen=True)
class AccessLog:
    fields: dict[str, int]
    """For each name in the job, its index in `COLUMNS`."""

    @classmethod
    def inspect(cls, file: InputFile, needed: Sequence[str]) -> "AccessLog":
        return cls(positions(needed, COLUMNS, file))

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return line_starts(file, wanted)

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        return text_batches(split, progress, self._scan)

    def _scan(self, block: Block, at: int) -> Scanned:
        spans = Spans(block.data, len(COLUMNS), BATCH_ROWS // 2)
        spans.size = _scan(spans.data, at, block.end, spans.starts, spans.statuses, spans.kinds, spans.bounds)
        unread = spans.unread()
        is_empty = spans.statuses[unread] == _EMPTY
        reason = "the line is not in the common or the combined log format"
        faults: Faults = dict.fromkeys(unread[~is_empty].tolist(), reason)
        columns: dict[str, Column] = {}
        for name, field in self.fields.items():
            texts = spans.texts(field, name, faults)
            # A response without a body is logged as `-` bytes, and must not be a missing weight.
            columns[name] = texts.fill_null("0") if field == _BYTES else texts
        starts = spans.starts[: spans.size + 1]
        return Scanned(starts, np.arange(len(starts)), columns, faults, unread[is_empty].tolist())


@inline
def _field(data: U8, at: int, field: int) -> tuple[int, int, int]:
    """Where a field's text starts and stops, and the offset after it. It stops at -1 if it is malformed."""
    if field == _TIME or field == _REQUEST or field >= _REFERER:  # noqa: SIM109
        opening, closing = (_OPEN, _CLOSE) if field == _TIME else (QUOTE, QUOTE)
        if byte(data, at) != opening:
            return at, -1, at
        stop = find(data, at + 1, closing, BACKSLASH)
        while byte(data, stop) != closing:
            if is_line_end(byte(data, stop)):
                return at, -1, at
            is_escape = byte(data, stop) == BACKSLASH and byte(data, stop + 1) >= SPACE
            stop = find(data, stop + 1 + is_escape, closing, BACKSLASH)
        return at + 1, stop, stop + 1
    stop, is_number = find(data, at, SPACE, SPACE), field >= _STATUS
    for digit in range(at, stop if is_number and not _is_dash(data, at, stop) else at):
        if not _ZERO <= byte(data, digit) <= _NINE:
            return at, -1, at
    return at, stop if stop > at else -1, stop


@inline
def _is_dash(data: U8, start: int, stop: int) -> bool:
    return stop == start + 1 and byte(data, start) == _DASH


@inline
def _note(data: U8, start: int, stop: int, index: int, kinds: MutU8, bounds: MutI64) -> None:
    kinds[index] = NULL if stop <= start or _is_dash(data, start, stop) else TEXT
    bounds[2 * index], bounds[2 * index + 1] = start, stop


@inline
def _request_parts(data: U8, start: int, stop: int) -> tuple[int, int]:
    """Where the method and the path stop. A request that is not HTTP has neither, and gives -1."""
    method = start
    while _A <= byte(data, method) <= _Z or (method > start and byte(data, method) == _DASH):
        method += 1
    if method == start or byte(data, method) != SPACE:
        return -1, -1
    last = stop - 1
    while byte(data, last) != SPACE:
        last -= 1
    return method, last if last > method else stop


@kernel
def _scan(data: U8, at: int, end: int, starts: MutI64, statuses: MutU8, kinds: MutU8, bounds: MutI64) -> int:
    """Returns the number of lines read. `data[end - 1]` ends a line."""
    capacity, row = len(statuses), 0
    while row < capacity and at < end:
        starts[row] = at
        at = past_blanks(data, past_byte_order_mark(data, at))
        status = _EMPTY if is_line_end(byte(data, at)) or byte(data, at) == _HASH else _GOOD
        for field in range(_USER_AGENT + 1 if status == _GOOD else 0):
            # The common format ends here. Servers are often set to log more after either format.
            if field == _REFERER and byte(data, at) != QUOTE:
                break
            start, stop, at = _field(data, at, field)
            if stop < 0 or byte(data, at) > SPACE:
                status = _MALFORMED
                break
            _note(data, start, stop, field * capacity + row, kinds, bounds)
            method, path = _request_parts(data, start, stop) if field == _REQUEST else (-1, -1)
            if method >= 0:
                _note(data, start, method, _METHOD * capacity + row, kinds, bounds)
                _note(data, method + 1, path, _PATH * capacity + row, kinds, bounds)
                _note(data, path + 1, stop, _PROTOCOL * capacity + row, kinds, bounds)
            at = past_blanks(data, at)
        statuses[row], at, row = status, next_line(data, at), row + 1
    starts[row] = at
    return row
