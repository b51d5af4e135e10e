"""JSON that is not one object on each line: arrays of objects, joined objects and indented objects.

A kernel finds where each record starts and stops by counting brackets, and copies it onto a line of its own.
The scanner of JSON Lines then checks and reads those lines. Only one block of the file is held at a time.
"""

import functools
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel, u64
from beamsketch.connectors.files import lines
from beamsketch.connectors.files.lines import PADDING, Block
from beamsketch.connectors.files.spans import (
    BACKSLASH,
    FEED,
    QUOTE,
    SPACE,
    TAB,
    byte,
    find,
    is_line_end,
    next_line,
    past_blanks,
    past_byte_order_mark,
)
from beamsketch.connectors.files.split import InputFile, Progress
from beamsketch.connectors.files.streams import text_chunks

_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY, _COMMA, _COLON = b"{}[],:"
_RECORD_SEPARATOR, _END_OF_FILE = b"\x1e\x1a"  # RFC 7464 puts the first before each record.
_AT, _LINE, _INDENT, _IN_ARRAY, _COPIED = range(5)  # The places in the kernel's state.
_LOOKAHEAD_BYTES = 4
"""Left unread at the end of a block, which may cut a byte-order mark or a CR LF in two."""
_SAMPLE_RECORDS = 50
_SHOWN_BYTES = 1 << 16
_NOT_A_LINE = re.compile(r'\[\s*[{\]]|\[[ \t]*[\r\n]|\[[^\r\n]*\s*\Z|\{[ \t]*[\r\n]\s*"|\x1e')
_BLANKS = re.compile(r"[ \t\r\n\ufeff]*")


def is_document(start: bytes, trusts_lines: bool) -> bool:
    """Whether JSON that starts so has anything but one object on each line.

    A damaged record is no sign of that. With `trusts_lines`, only the first record is looked at.
    """
    text = start.decode(errors="replace").lstrip(" \t\r\n\ufeff")
    if _NOT_A_LINE.match(text):
        return True
    at, decoder = 0, json.JSONDecoder()
    for _ in range(1 if trusts_lines else _SAMPLE_RECORDS):
        try:
            _, stop = decoder.raw_decode(text, at)
        except (ValueError, RecursionError):
            break
        following = _BLANKS.match(text, stop).end()  # type: ignore[union-attr]
        is_joined = text.startswith(("{", ","), following) and not _has_line_end(text[stop:following])
        if text[at] == "{" and (is_joined or _has_line_end(text[at:stop])):
            return True
        at = following
    return False


def _has_line_end(text: str) -> bool:
    return "\n" in text or "\r" in text


@dataclass(frozen=True)
class Records:
    size: int
    block: Block
    """One record on each line."""
    locate: Callable[[int], tuple[str, str]]
    """The line of the file on which a record starts, and its text as it is written there."""


def records(file: InputFile, progress: Progress, most: int, block_bytes: int = 0) -> Iterator[Records]:
    """The file's records, up to `most` at a time. The elements of a top-level array are records."""
    block_bytes = block_bytes or lines.BLOCK_BYTES
    chunks = text_chunks(file, 0, file.size, progress)
    state = np.zeros(_COPIED + 1, np.int64)
    state[_LINE], pending, is_last = 1, b"", False
    while not is_last:
        data, is_last = _next_block(pending, chunks, block_bytes)
        end = len(data) - len(PADDING) - (0 if is_last else _LOOKAHEAD_BYTES)
        state[_AT], size = 0, most
        while size == most:
            places, out = np.empty(3 * most, np.int64), np.empty(len(data) + most, np.uint8)
            size = _copy_records(np.frombuffer(data, np.uint8), end, is_last, state, places, out)
            starts, stops, first_lines = places[: 3 * size].reshape(-1, 3).T
            if size and (stops - starts).max() > lines.MAX_LINE_BYTES:
                raise _too_long(file, first_lines[(stops - starts).argmax()])
            if size:
                block = Block(b"".join([out[: state[_COPIED]].data, PADDING]), int(state[_COPIED]), True)
                yield Records(size, block, functools.partial(_locate, data, places))
        pending = data[state[_AT] : -len(PADDING)]
        if len(pending) > lines.MAX_LINE_BYTES + _LOOKAHEAD_BYTES:
            raise _too_long(file, state[_LINE])
    if state[_IN_ARRAY]:
        raise DataError(
            f"{file.name} ends inside its JSON array. "
            "It is cut off, still being written, or lacks a bracket or a quote: get a whole copy."
        )


def _next_block(pending: bytes, chunks: Iterator[bytes], least_bytes: int) -> tuple[bytes, bool]:
    """`pending`, more text and `PADDING`; and whether the file ends there."""
    parts, size = [pending], 0
    while size < least_bytes and (chunk := next(chunks, None)) is not None:
        parts.append(chunk)
        size += len(chunk)
    return b"".join([*parts, PADDING]), size < least_bytes


def _locate(data: bytes, places: I64, index: int) -> tuple[str, str]:
    start, stop, line = places[3 * index :][:3].tolist()
    text = data[start : min(stop, start + _SHOWN_BYTES)].rstrip(b"\r\n")
    return f"line {line}", text.decode(errors="backslashreplace")


def _too_long(file: InputFile, line: int) -> DataError:
    return DataError(
        f"{file.name}, line {line}: the JSON value that starts here is longer than the limit of "
        f"{lines.MAX_LINE_BYTES >> 20} MiB for a row. It may lack a bracket or a quote. If the rows are in a "
        "list inside it, take them out with jq -c '.KEY[]', where KEY is the list's key."
    )


@inline
def _string_stop(data: U8, at: int, end: int) -> int:
    """The offset of the quote that closes a string, or of the line end at which it is still open."""
    at = find(data, at, QUOTE, BACKSLASH)
    while at < end and byte(data, at) != QUOTE and not is_line_end(byte(data, at)):
        is_escape = byte(data, at) == BACKSLASH and byte(data, at + 1) >= SPACE
        at = find(data, at + 1 + is_escape, QUOTE, BACKSLASH)
    return at


@inline
def _record(data: U8, start: int, end: int, in_array: bool, indent: int) -> tuple[int, int]:
    """Where the record at `start` stops, or -1 if it goes on past `end`; and its number of line breaks.

    A damaged record may never close its brackets. It stops before a bracket that cannot be a valid part of
    it, if that stands where its own next key should, or starts a line that is indented no further than it.
    """
    at, depth, breaks, previous, is_damaged = start, 0, 0, 0, False
    objects = u64(0)  # A bit for each open bracket, the innermost lowest, which is set for an object.
    is_deep = False  # Past 64 levels, the bits of the outer ones are lost.
    while at < end:
        character = byte(data, at)
        if character == QUOTE:
            at, previous = _string_stop(data, at + 1, end), QUOTE
            if byte(data, at) == QUOTE:
                at += 1
            else:
                is_damaged = True
            continue
        in_object = objects & u64(1) != u64(0)
        if is_line_end(character):
            line = next_line(data, at)
            first = past_blanks(data, line)
            expects_value = previous == _COLON or (
                not in_object and (previous == _COMMA or previous == _OPEN_ARRAY)  # noqa: SIM109
            )
            is_next = byte(data, first) in (_OPEN_OBJECT, _OPEN_ARRAY) and first - line <= indent
            if depth == 0 or (is_next and (is_damaged or not expects_value)):
                return at, breaks
            at, breaks = first, breaks + 1
            continue
        if character | 0x20 == _OPEN_OBJECT:  # The two kinds of bracket differ in this bit alone.
            if depth == 0 and at > start and previous != _COLON:
                return at, breaks
            if in_object and previous != _COLON:
                if depth == 1 and previous == _COMMA and character == _OPEN_OBJECT:
                    return at, breaks
                # It may be swallowing other records, so it must not pass for the last of a whole array.
                in_array = False
            depth, objects = depth + 1, objects << u64(1) | u64(character == _OPEN_OBJECT)
        elif character | 0x20 == _CLOSE_OBJECT:
            if character == _CLOSE_ARRAY and in_array and (depth == 0 or (depth == 1 and in_object)):
                return at, breaks
            if depth == 1:
                return at + 1, breaks
            is_deep |= depth > 64
            is_damaged |= not is_deep and in_object != (character == _CLOSE_OBJECT)
            depth, objects = max(depth - 1, 0), objects >> u64(1)
        elif depth == 0 and character == _COMMA:
            return at, breaks
        at, previous = at + 1, character if character > SPACE else previous
    return -1, breaks


@kernel
def _copy_records(data: U8, end: int, is_last: bool, state: MutI64, places: MutI64, out: MutU8) -> int:
    """Copies whole records to `out`, each onto one line, and returns their number. Updates `state`.

    `places` gets three numbers for each: its start, its stop and its first line. `data` ends with `PADDING`.
    """
    at, line, indent, in_array = state[_AT], state[_LINE], state[_INDENT], state[_IN_ARRAY] != 0
    count = size = 0
    while at < end and 3 * count < len(places):
        character = byte(data, at)
        if is_line_end(character):
            following = next_line(data, at)
            first = past_blanks(data, following)
            if first >= end and not is_last:
                break  # The next line's indent is not known yet.
            at, line, indent = first, line + 1, first - following
        elif character in (SPACE, TAB, _COMMA, _RECORD_SEPARATOR, _END_OF_FILE):
            at += 1
        elif character == (_CLOSE_ARRAY if in_array else _OPEN_ARRAY):
            at, indent, in_array = at + 1, indent + 1, not in_array
        elif past_byte_order_mark(data, at) > at:
            at = past_byte_order_mark(data, at)
        else:
            stop, breaks = _record(data, at, end, in_array, indent)
            if stop < 0 and not is_last:
                break
            stop = end if stop < 0 else stop
            # Between JSON's tokens a tab is as good as a line break, and inside a string it is as wrong.
            for index in range(stop - at):
                copied = byte(data, at + index)
                out[u64(size + index)] = TAB if is_line_end(copied) else copied
            size += stop - at + 1
            out[size - 1] = FEED
            places[3 * count], places[3 * count + 1], places[3 * count + 2] = at, stop, line
            at, line, count = stop, line + breaks, count + 1
    state[_AT], state[_LINE], state[_INDENT], state[_IN_ARRAY], state[_COPIED] = (
        at,
        line,
        indent,
        in_array,
        size,
    )
    return count
