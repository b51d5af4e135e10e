"""Reads every field of JSON lines, for a source that is not told which ones to select.

The scanner has to know the names beforehand, so a kernel first hashes the layout of each line's keys, and
Python parses one line of each layout to find them.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutU64, kernel, u64
from beamsketch.connectors.files.json.scanner import JsonScanner
from beamsketch.connectors.files.lines import Block, Scanned
from beamsketch.connectors.files.spans import BACKSLASH, QUOTE, byte, find, past_blanks

MAX_FIELDS = 1000
"""In one batch. Objects that are used as maps could otherwise make a column for each row."""

BATCH_LINES = 1 << 14
_TOO_MANY = f"the rows have more than {MAX_FIELDS:,} different fields; name the ones to read with select"
_DECODER = json.JSONDecoder(parse_int=len)
"""Only the names matter, and Python refuses very long integers."""
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY, _COLON, _N, _U = b"{}[]:nu"
_FNV_OFFSET, _FNV_PRIME = u64(0xCBF29CE484222325), u64(0x100000001B3)


def scan_all(
    needed: Sequence[str], block: Block, at: int, most_lines: int = BATCH_LINES, takes_joined: bool = False
) -> Scanned:
    """Objects are opened into dotted columns, and lists are kept. The `needed` columns are always there."""
    lines = JsonScanner((), takes_joined).scan(block, at, most_lines)
    faults, starts = dict(lines.faults), lines.starts
    good = np.delete(np.arange(len(starts) - 1), [*faults, *lines.skipped])
    layouts = np.empty(len(good), np.uint64)
    _hash_layouts(np.frombuffer(block.data, np.uint8), starts[good], starts[good + 1], layouts)
    _, firsts, layout_of = np.unique(layouts, return_index=True, return_inverse=True)
    refused: dict[int, str] = {}
    names: dict[str, None] = {}
    objects: set[str] = set()
    valued = set(needed)
    for layout in np.argsort(firsts).tolist():
        row = good[firsts[layout]]
        try:
            # A fault in a value is this line's alone, so it is left for the scanner to find.
            text = block.data[starts[row] : starts[row + 1]].decode(errors="surrogateescape")
            fields = list(_fields(_DECODER.decode(text.lstrip("\ufeff \t")), ""))
            new = [name for name, _ in fields if name not in names]
            "".join(new).encode()  # An escape may spell half a character, which no column can be named.
        except (ValueError, RecursionError) as error:
            refused[layout] = f"the line cannot be read: {error}"
            continue
        if len(names) + len(new) > MAX_FIELDS:
            refused[layout] = _TOO_MANY
            continue
        names.update(dict.fromkeys(new))
        for name, value in fields:
            if type(value) is dict:
                objects.add(name)
            elif value is not None:
                valued.add(name)
    for index in np.flatnonzero(np.isin(layout_of, list(refused))).tolist():
        faults[int(good[index])] = refused[layout_of[index]]
    wanted = [name for name in names | dict.fromkeys(needed) if name in valued or name not in objects]
    found = JsonScanner(wanted, takes_joined, refuses_lists=False).scan(block, at, most_lines)
    return replace(found, faults=faults | found.faults)


def _fields(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        yield prefix + key, value
        if type(value) is dict:
            yield from _fields(value, f"{prefix}{key}.")


@kernel
def _hash_layouts(data: U8, starts: I64, stops: I64, layouts: MutU64) -> None:
    """Hashes the keys and braces outside the lists of each valid record, and which of the values are null."""
    for row in range(len(layouts)):
        at, open_lists, layout = starts[row], 0, _FNV_OFFSET
        while at < stops[row]:
            first, character = at, byte(data, at)
            if character == QUOTE:
                at = find(data, at + 1, QUOTE, BACKSLASH)
                while byte(data, at) == BACKSLASH:
                    at = find(data, at + 2, QUOTE, BACKSLASH)
                counts = byte(data, past_blanks(data, at + 1)) == _COLON
            else:
                open_lists += int(character == _OPEN_ARRAY) - int(character == _CLOSE_ARRAY)
                is_null = character == _N and byte(data, at + 1) == _U  # Infinity has an n too.
                counts = is_null or character in (_OPEN_OBJECT, _CLOSE_OBJECT)
            at += 1
            if counts and not open_lists:
                for each in range(first, at):
                    layout = (layout ^ u64(byte(data, each))) * _FNV_PRIME
        layouts[row] = layout
