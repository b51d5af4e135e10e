"""Finds the fields of log lines that are divided by blanks or tabs. Cells are text, and `-` is null.

Unlike a record of CSV, a line never goes on in the next, and a line that starts with `#` is not a row.
"""

from dataclasses import dataclass

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel
from beamsketch._rows.cells import Faults
from beamsketch._rows.rows import Column
from beamsketch.connectors.files.batch import BATCH_ROWS
from beamsketch.connectors.files.lines import Block, Scanned
from beamsketch.connectors.files.logs.cells import note_cell, port_colon, request_parts
from beamsketch.connectors.files.spans import (
    BACKSLASH,
    DOUBLED_QUOTES,
    QUOTE,
    SPACE,
    TAB,
    TEXT,
    Spans,
    byte,
    find,
    is_line_end,
    next_line,
    past_blanks,
    past_byte_order_mark,
    same_bytes,
)

# The parts of a field that a column can be: of `address:port`, and of `method url protocol`.
WHOLE, ADDRESS, PORT, METHOD, URL, PROTOCOL = range(6)

_GOOD, _EMPTY, _WRONG_WIDTH, _UNCLOSED = range(4)
_HASH, _OPEN, _CLOSE, _END_OF_FILE = b"#[]\x1a"
_LABEL = np.frombuffer(b"fields", np.uint8)


@dataclass(frozen=True)
class FieldScanner:
    columns: dict[str, tuple[int, int]]
    """For each name, the index of its field, or -1 if there is none, and the part of that field."""
    least_fields: int
    directive: bytes | None = None
    """In a W3C log, the `#Fields` line that is in force. Scanning stops after any other such line.

    There a line has exactly `least_fields`, and a quote inside quotes is doubled. In other logs a line may
    have more fields, a backslash escapes a quote, and square brackets hold a field together too.
    """
    has_tabs: bool = False
    """Whether only tabs divide the fields."""

    def scan(self, block: Block, at: int) -> Scanned:
        spans = Spans(block.data, len(self.columns), BATCH_ROWS // 2)
        spans.size = _scan(
            spans.data, at, block.end, np.array(list(self.columns.values()), np.int64).ravel(),
            self.least_fields, self.directive is not None, np.frombuffer(self.directive or b"", np.uint8),
            TAB if self.has_tabs else SPACE, spans.starts, spans.statuses, spans.kinds, spans.bounds,
        )  # fmt: skip
        unread = spans.unread()
        is_empty = spans.statuses[unread] == _EMPTY
        faults: Faults = {row: self._reason(spans.statuses[row]) for row in unread[~is_empty].tolist()}
        columns: dict[str, Column] = {
            name: spans.texts(slot, name, faults) for slot, name in enumerate(self.columns)
        }
        starts = spans.starts[: spans.size + 1]
        return Scanned(starts, np.arange(len(starts)), columns, faults, unread[is_empty].tolist())

    def _reason(self, status: int) -> str:
        if status == _UNCLOSED:
            return "a quote or a bracket does not close; the line may be cut off"
        if self.directive is None:
            return f"the line has fewer than the {self.least_fields} fields of this log; it may be cut off"
        return f"the line does not have the {self.least_fields} fields that the #Fields line above it names"


@inline
def _ends_field(character: int, delimiter: int) -> bool:
    return character in (delimiter, TAB) or is_line_end(character)


@inline
def _past_padding(data: U8, at: int, delimiter: int) -> int:
    """Where tabs divide the fields, spaces round a field are not part of it."""
    while delimiter == TAB and byte(data, at) == SPACE:
        at += 1
    return at


@inline
def _enclosed(data: U8, at: int, closing: int, is_w3c: bool, delimiter: int) -> tuple[int, int]:
    """The offset of the quote or bracket that ends a field, or -1, and the kind of the text before it."""
    kind = TEXT
    while True:
        at = find(data, at, closing, BACKSLASH)
        character = byte(data, at)
        if is_line_end(character) or (character == TAB and delimiter == TAB):
            return -1, kind
        if character == closing:
            if _ends_field(byte(data, _past_padding(data, at + 1, delimiter)), delimiter):
                return at, kind
            if is_w3c and byte(data, at + 1) != QUOTE:
                return -1, kind
            if is_w3c:
                at, kind = at + 1, DOUBLED_QUOTES
        elif character == BACKSLASH and not is_w3c and byte(data, at + 1) >= SPACE:
            at += 1
        at += 1


@inline
def _field(data: U8, at: int, is_w3c: bool, delimiter: int) -> tuple[int, int, int, int]:
    """A field's kind, start and stop, and the offset after it. It stops at -1 if it does not close."""
    at = _past_padding(data, at, delimiter)
    first = byte(data, at)
    if first == QUOTE or (first == _OPEN and not is_w3c):
        stop, kind = _enclosed(data, at + 1, QUOTE if first == QUOTE else _CLOSE, is_w3c, delimiter)
        # IIS and CloudFront do not quote, so in a W3C log a stray quote is just a character.
        if stop >= 0 or not is_w3c:
            return kind, at + 1, stop, _past_padding(data, max(stop + 1, at), delimiter)
    stop = find(data, at, delimiter, delimiter)
    while not _ends_field(byte(data, stop), delimiter):
        stop = find(data, stop + 1, delimiter, delimiter)
    after = stop
    while stop > at and byte(data, stop - 1) == SPACE:
        stop -= 1
    return TEXT, at, stop, after


@inline
def _part(data: U8, start: int, stop: int, part: int) -> tuple[int, int]:
    if part >= METHOD:
        method, url = request_parts(data, start, stop)
        if method < 0:
            return start, start
        return (start, method) if part == METHOD else (method + 1, url) if part == URL else (url + 1, stop)
    colon = port_colon(data, start, stop)
    if part == PORT:
        return colon + 1, stop
    return (start + 1, colon - 1) if byte(data, start) == _OPEN else (start, colon)


@inline
def _is_other_directive(data: U8, at: int, directive: U8) -> bool:
    """Whether the comment at `at` starts with `#Fields`, in any case, and differs from `directive`."""
    label = past_blanks(data, at + 1)
    for index in range(len(_LABEL)):
        if byte(data, label + index) | 0x20 != _LABEL[index]:
            return False
    size = len(directive)
    return not (same_bytes(data, at, directive, 0, size) and is_line_end(byte(data, at + size)))


@kernel
def _scan(
    data: U8,
    at: int,
    end: int,
    columns: I64,
    least_fields: int,
    is_w3c: bool,
    directive: U8,
    delimiter: int,
    starts: MutI64,
    statuses: MutU8,
    kinds: MutU8,
    bounds: MutI64,
) -> int:
    """Fills in the arrays from `starts` on, which `Spans` describes, and returns the number of lines.

    `columns` has two numbers for each wanted column: its field and its part. `data[end - 1]` ends a line.
    """
    room = least_fields
    for slot in range(0, len(columns), 2):
        room = max(room, columns[slot] + 1)
    found = np.empty(3 * room, np.int64)  # The kind, start and stop of each field of one line.
    capacity, row, must_stop = len(statuses), 0, False
    while row < capacity and at < end and not must_stop:
        starts[row] = at
        at = past_byte_order_mark(data, at)
        first = past_blanks(data, at)
        status, count = _GOOD, 0
        if byte(data, first) in (_HASH, _END_OF_FILE) or is_line_end(byte(data, first)):
            status = _EMPTY
            must_stop = is_w3c and byte(data, first) == _HASH and _is_other_directive(data, first, directive)
        elif delimiter == SPACE:
            at = first
        while status == _GOOD:
            kind, start, stop, at = _field(data, at, is_w3c, delimiter)
            if stop < 0:
                status = _UNCLOSED
            elif count < room:
                found[3 * count], found[3 * count + 1], found[3 * count + 2] = kind, start, stop
            elif stop == start:  # A tab at the end of the line.
                count -= 1
            count += 1
            at = past_blanks(data, at) if delimiter == SPACE else at
            if is_line_end(byte(data, at)):
                break
            at += delimiter == TAB
        if status == _GOOD and (count < least_fields or (is_w3c and count > least_fields)):
            status = _WRONG_WIDTH
        for slot in range(len(columns) // 2 if status == _GOOD else 0):
            field, part = columns[2 * slot], columns[2 * slot + 1]
            if 0 <= field < count:
                start, stop = found[3 * field + 1], found[3 * field + 2]
                if part != WHOLE:
                    start, stop = _part(data, start, stop, part)
                note_cell(data, start, stop, found[3 * field], slot * capacity + row, kinds, bounds)
        statuses[row], at, row = status, next_line(data, at), row + 1
    starts[row] = at
    return row
