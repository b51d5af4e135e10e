"""Finds the records and cells of CSV text.

Quoting follows RFC 4180. Blanks round a cell are dropped, and an empty cell is null. A record whose quotes
do not close properly is one bad line, and reading goes on at the next line.

Inside a quoted cell, Spark puts a backslash before each quote and backslash. A record that is bad by the
file's own way of escaping is read again the other way, and is good if it then fits.

Arrow's CSV reader is about as fast, but it cannot do either of these: a stray quote makes it take the rows
below for part of one cell. `python -m benchmarks readers` compares the two.
"""

from dataclasses import dataclass

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel
from beamsketch._rows.cells import Faults
from beamsketch.connectors.files.batch import BATCH_ROWS
from beamsketch.connectors.files.lines import Block, Scanned
from beamsketch.connectors.files.options import WHITESPACE
from beamsketch.connectors.files.spans import (
    BACKSLASH,
    DOUBLED_QUOTES,
    ESCAPED_QUOTES,
    FEED,
    NULL,
    QUOTE,
    RETURN,
    SPACE,
    TAB,
    TEXT,
    Spans,
    byte,
    find,
    is_csv_escape,
    is_line_end,
    next_line,
    past_byte_order_mark,
    same_bytes,
)

MAX_QUOTED_BYTES = 2 << 20
"""The longest cell with a line break in it. Past this, its opening quote is taken for a stray one."""

_GOOD, _EMPTY, _HEADER, _WRONG_WIDTH, _UNCLOSED, _AFTER_QUOTE, _SEVERAL, _UNFINISHED, _STRAY = range(9)
_HASH, _END_OF_FILE = b"#\x1a"
_NO_MESSAGES = np.empty(0, np.int64)
_BATCH_CELLS = 1 << 22
"""Room for a cell takes 17 bytes, so a batch with many columns has fewer rows."""
_REASONS = {
    _UNCLOSED: f"a quote opens a cell and does not close within {MAX_QUOTED_BYTES >> 20} MiB; "
    'close it, or write it as "" inside a quoted cell',
    _AFTER_QUOTE: "a quoted cell does not end at its next quote; close the cell, "
    'or write a quote inside it as ""',
    _STRAY: "a cell starts with a quote that does not enclose it",
    _SEVERAL: "the message holds more than one record",
}


@dataclass(frozen=True)
class CsvScanner:
    """Scans records with one delimiter and one set of columns: those of a file, or of a topic's messages."""

    delimiter: str
    positions: dict[str, int]
    """The index of each wanted column."""
    width: int
    """How many cells a record has, not counting empty ones at its end."""
    padded_width: int
    """The most cells that a record may have, counting empty ones at its end."""
    header: bytes = b""
    """A line to skip wherever it appears, as in files joined by `cat`."""
    has_backslashes: bool = False
    """Whether a backslash escapes a quote or a backslash inside a quoted cell."""
    tries_both: bool = True
    """Whether a bad record is read again with the opposite of `has_backslashes`."""

    def scan(self, block: Block, at: int, message_bounds: I64 = _NO_MESSAGES) -> Scanned:
        """Reads the records from the offset `at` on.

        For messages, `message_bounds` gives the offset at which each starts, and the end of the last.
        Each message then gives exactly one record, and cannot affect the next.
        """
        slots = np.full(self.padded_width, -1, np.int64)
        cells = sorted(set(self.positions.values()))
        slots[cells] = range(len(cells))
        most_rows = min(BATCH_ROWS, _BATCH_CELLS // max(len(cells), 1) + 1)
        spans = Spans(block.data, len(cells), len(message_bounds) - 1 if len(message_bounds) else most_rows)
        lines, widths = np.empty_like(spans.starts), np.empty_like(spans.starts)
        spans.size = _scan(
            spans.data, at, block.end, block.is_last, message_bounds,
            ord(self.delimiter), slots, self.width, np.frombuffer(self.header, np.uint8),
            self.has_backslashes, self.tries_both,
            spans.starts, lines, widths, spans.statuses, spans.kinds, spans.bounds,
        )  # fmt: skip
        unread = spans.unread()
        is_skipped = spans.statuses[unread] <= _HEADER
        faults: Faults = {
            row: _REASONS.get(int(spans.statuses[row])) or self._wrong_width(int(widths[row]))
            for row in unread[~is_skipped].tolist()
        }
        columns = {name: spans.texts(int(slots[cell]), name, faults) for name, cell in self.positions.items()}
        starts = spans.starts[: spans.size + 1]
        return Scanned(starts, lines[: len(starts)], columns, faults, unread[is_skipped].tolist())

    def _wrong_width(self, cells: int) -> str:
        found = f"the row has {cells} cell{'s' * (cells != 1)}, not {self.width}"
        if self.delimiter == WHITESPACE:
            return f"{found}; if tabs divide the cells and blanks do not, add --delimiter tab"
        if cells < self.width:
            return f"{found}; it may be cut off, or hold a line break without quotes"
        return f"{found}; a cell that holds {self.delimiter!r} needs quotes round it"


@inline
def _is_blank(character: int, delimiter: int) -> bool:
    return character == SPACE or (character == TAB and delimiter != TAB)


@inline
def _past_blanks(data: U8, at: int, delimiter: int) -> int:
    while _is_blank(byte(data, at), delimiter):
        at += 1
    return at


@inline
def _ends_cell(character: int, delimiter: int) -> bool:
    return character == delimiter or is_line_end(character) or (character == TAB and delimiter == SPACE)


@inline
def _quoted(
    data: U8, start: int, end: int, is_last: bool, delimiter: int, escape: int
) -> tuple[int, int, int, int]:
    """Reads a quoted cell. Returns a status, its closing quote's offset, its kind and its line breaks.

    `escape` is a backslash if that escapes a quote, and else a quote. A doubled quote is read either way.
    """
    at, kind, breaks = start, TEXT, 0
    while True:
        at = find(data, at, QUOTE, escape)
        character = byte(data, at)
        if (breaks or is_line_end(character)) and at - start > MAX_QUOTED_BYTES:
            return _UNCLOSED, at, kind, breaks
        if character == QUOTE:
            if byte(data, at + 1) != QUOTE:
                break
            at, kind = at + 1, max(kind, DOUBLED_QUOTES)
        elif is_csv_escape(data, at):
            at, kind = at + 1, ESCAPED_QUOTES
        elif at + 1 >= end:
            return _UNCLOSED if is_last else _UNFINISHED, at, kind, breaks
        elif character == FEED or (character == RETURN and byte(data, at + 1) != FEED):
            breaks += 1
        at += 1
    after = at + 1 if delimiter == SPACE else _past_blanks(data, at + 1, delimiter)
    return _GOOD if _ends_cell(byte(data, after), delimiter) else _AFTER_QUOTE, at, kind, breaks


@inline
def _cell(
    data: U8, at: int, end: int, is_last: bool, delimiter: int, escape: int
) -> tuple[int, int, int, int, int, int]:
    """Returns a status, the cell's kind, start, stop and number of line breaks, and the offset after it."""
    status = _GOOD
    if byte(data, at) == QUOTE:
        status, stop, kind, breaks = _quoted(data, at + 1, end, is_last, delimiter, escape)
        if status == _GOOD:
            return status, kind, at + 1, stop, breaks, _past_blanks(data, stop + 1, delimiter)
        # Most writers of TSV do not quote, so there a stray quote is just a character.
        if status == _UNFINISHED or delimiter != TAB:
            return status, kind, at, at, 0, at
        status = _STRAY
    after = find(data, at, delimiter, delimiter)
    while not _ends_cell(byte(data, after), delimiter):
        after = find(data, after + 1, delimiter, delimiter)
    stop = after
    while stop > at and _is_blank(byte(data, stop - 1), delimiter):
        stop -= 1
    return status, TEXT, at, stop, 0, _past_blanks(data, after, delimiter) if delimiter == SPACE else after


@inline
def _is_empty(data: U8, start: int, stop: int, filled: int, width: int) -> bool:
    if filled:
        return stop == start + 1 and byte(data, start) == _END_OF_FILE
    # In a file of one column, a pair of quotes is how writers tell a null from an empty line.
    return width > 1 or byte(data, start) != QUOTE


@kernel
def _scan(
    data: U8,
    at: int,
    end: int,
    is_last: bool,
    message_bounds: I64,
    delimiter: int,
    slots: I64,
    width: int,
    header: U8,
    has_backslashes: bool,
    tries_both: bool,
    starts: MutI64,
    lines: MutI64,
    widths: MutI64,
    statuses: MutU8,
    kinds: MutU8,
    bounds: MutI64,
) -> int:
    """Fills in the arrays from `starts` on, which `Spans` describes, and returns the number of records.

    `slots` gives each column's place among the wanted ones, or -1. `data[end - 1]` must be a line end, and so
    must the last byte of each message: that is what stops every loop here from leaving the data.
    """
    capacity, row, line = len(statuses), 0, 0
    attempt = 0  # A bad record is read the other way next, and if that fails too, the first way once more.
    while row < capacity and (len(message_bounds) or at < end):
        if len(message_bounds):
            at, end = message_bounds[row], message_bounds[row + 1]
        starts[row], lines[row] = at, line
        first = cursor = past_byte_order_mark(data, at)
        cells = filled = breaks = 0
        escape, has_stray = BACKSLASH if has_backslashes != (attempt == 1) else QUOTE, False
        while True:
            cursor = _past_blanks(data, cursor, delimiter)
            status, kind, start, stop, inside, cursor = _cell(data, cursor, end, is_last, delimiter, escape)
            if status == _STRAY:
                status, has_stray = _GOOD, True
            if cells < len(slots) and slots[cells] >= 0:
                index = slots[cells] * capacity + row
                kinds[index] = kind if stop > start else NULL
                bounds[2 * index], bounds[2 * index + 1] = start, stop
            cells, breaks = cells + 1, breaks + inside
            filled = cells if stop > start else filled
            if status != _GOOD or is_line_end(byte(data, cursor)):
                break
            cursor += delimiter != SPACE
        if delimiter == SPACE and byte(data, first) == _HASH and byte(data, first + 1) <= SPACE:
            # Where blanks divide cells, the words of a comment could pass for a row.
            status = _EMPTY
        if status == _UNFINISHED:  # The record goes on in the next block.
            break
        if status != _GOOD:  # Only its first line is rejected.
            cursor, breaks = first, 0
        elif _is_empty(data, first, cursor, filled, width):
            status = _EMPTY
        elif cursor - first == len(header) and same_bytes(data, first, header, 0, len(header)):
            status = _HEADER
        elif not filled <= width <= cells <= len(slots):
            status = _WRONG_WIDTH
        if status > _HEADER or has_stray:
            if tries_both and attempt < 2:
                attempt += 1
                continue
            status = _STRAY if status == _GOOD and not tries_both else status
        attempt = 0
        at, line = next_line(data, cursor), line + breaks + 1
        if len(message_bounds) and at < end and status < _UNCLOSED:
            status = _SEVERAL
        statuses[row], widths[row] = status, cells
        row += 1
    starts[row], lines[row] = at, line
    return row
