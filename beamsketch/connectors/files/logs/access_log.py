"""Web-server logs in the common and combined formats. Cells are text as logged, and `-` is null.

host ident user [time] "method path protocol" status bytes "referer" "user_agent"

A virtual host, as `name:port`, may come first. Behind a proxy, `host` may be a list, `client, proxy, proxy`.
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
from beamsketch.connectors.files.logs.cells import is_dash, note_cell, port_colon, request_parts
from beamsketch.connectors.files.names import positions, with_all
from beamsketch.connectors.files.spans import (
    BACKSLASH,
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

_COLUMNS = (
    *("host", "ident", "user", "time", "request", "status", "bytes", "referer", "user_agent"),
    *("method", "path", "protocol", "proxies", "vhost", "port"),
)

_TIME, _REQUEST, _STATUS, _BYTES, _REFERER, _USER_AGENT, _METHOD, _PATH, _PROTOCOL = range(3, 12)
_HOST, _PROXIES, _VHOST, _PORT = 0, 12, 13, 14
_GOOD, _EMPTY, _MALFORMED = range(3)
_OPEN, _CLOSE, _HASH, _ZERO, _NINE, _COMMA = b"[]#09,"
_LINE = re.compile(rb'\s*(?P<vhost>\S*[^\s,] +)??(?P<proxied>\S+, )*(\S+ +){3}\[[^\]]+\] +".*" +(\d{3}|-) ')


def is_access_log(first_lines: list[bytes]) -> bool:
    return any(map(_LINE.match, first_lines))


@dataclass(frozen=True)
class AccessLog:
    fields: dict[str, int]
    """For each name in the job, its index in `_COLUMNS`."""
    has_vhost: bool = False

    @classmethod
    def inspect(
        cls, file: InputFile, head: list[bytes], needed: Sequence[str], reads_all: bool = False
    ) -> "AccessLog":
        lines = [found for line in head[:100] if (found := _LINE.match(line[:4096]))]
        # In a log without virtual hosts, a line with one word too many is damaged.
        has_vhost = 2 * sum(bool(line["vhost"]) for line in lines) >= max(len(lines), 1)
        offered = _COLUMNS if has_vhost else _COLUMNS[:_VHOST]
        if reads_all:
            is_proxied = any(line["proxied"] for line in lines)
            needed = with_all(needed, [name for name in offered if is_proxied or name != "proxies"])
        return cls(positions(needed, offered, file), has_vhost)

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return line_starts(file, wanted)

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        return text_batches(split, progress, self._scan)

    def _scan(self, block: Block, at: int) -> Scanned:
        spans = Spans(block.data, len(_COLUMNS), BATCH_ROWS // 2)
        spans.size = _scan(
            spans.data, at, block.end, self.has_vhost, spans.starts, spans.statuses, spans.kinds, spans.bounds
        )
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
    for digit in range(at, stop if is_number and not is_dash(data, at, stop) else at):
        if not _ZERO <= byte(data, digit) <= _NINE:
            return at, -1, at
    return at, stop if stop > at else -1, stop


@inline
def _past_word(data: U8, at: int) -> int:
    return past_blanks(data, find(data, at, SPACE, SPACE))


@inline
def _virtual_host_stop(data: U8, at: int) -> int:
    """Where a line's first word stops if it is a virtual host, and else `at`."""
    stop = find(data, at, SPACE, SPACE)
    fourth = _past_word(data, _past_word(data, past_blanks(data, stop)))
    return at if stop == at or byte(data, stop - 1) == _COMMA or byte(data, fourth) == _OPEN else stop


@inline
def _addresses(data: U8, start: int, stop: int) -> tuple[int, int]:
    """Where the first address and the whole list stop, given the first word of `client, proxy, proxy`."""
    first, word_stop = start, stop
    while byte(data, stop - 1) == _COMMA and byte(data, stop) == SPACE and byte(data, stop + 1) > SPACE:
        stop = find(data, stop + 1, SPACE, SPACE)
    if stop == word_stop:
        return stop, stop
    while byte(data, first) != _COMMA:
        first += 1
    return first, stop


@kernel
def _scan(
    data: U8,
    at: int,
    end: int,
    has_vhost: bool,
    starts: MutI64,
    statuses: MutU8,
    kinds: MutU8,
    bounds: MutI64,
) -> int:
    """Returns the number of lines read. `data[end - 1]` ends a line."""
    capacity, row = len(statuses), 0
    while row < capacity and at < end:
        starts[row] = at
        at = past_blanks(data, past_byte_order_mark(data, at))
        status = _EMPTY if is_line_end(byte(data, at)) or byte(data, at) == _HASH else _GOOD
        if has_vhost:
            stop = _virtual_host_stop(data, at)
            colon = port_colon(data, at, stop)
            note_cell(data, at, colon, TEXT, _VHOST * capacity + row, kinds, bounds)
            note_cell(data, colon + 1, stop, TEXT, _PORT * capacity + row, kinds, bounds)
            at = past_blanks(data, stop)
        for field in range(_USER_AGENT + 1 if status == _GOOD else 0):
            # The common format ends here. Servers are often set to log more after either format.
            if field == _REFERER and byte(data, at) != QUOTE:
                break
            start, stop, at = _field(data, at, field)
            if stop < 0 or byte(data, at) > SPACE:
                status = _MALFORMED
                break
            if field == _HOST and byte(data, stop - 1) == _COMMA:
                stop, at = _addresses(data, start, stop)
                after = past_blanks(data, stop + 1)
                note_cell(data, after, at, TEXT, _PROXIES * capacity + row, kinds, bounds)
            note_cell(data, start, stop, TEXT, field * capacity + row, kinds, bounds)
            method, path = request_parts(data, start, stop) if field == _REQUEST else (-1, -1)
            if method >= 0:
                note_cell(data, start, method, TEXT, _METHOD * capacity + row, kinds, bounds)
                note_cell(data, method + 1, path, TEXT, _PATH * capacity + row, kinds, bounds)
                note_cell(data, path + 1, stop, TEXT, _PROTOCOL * capacity + row, kinds, bounds)
            at = past_blanks(data, at)
        statuses[row], at, row = status, next_line(data, at), row + 1
    starts[row] = at
    return row
