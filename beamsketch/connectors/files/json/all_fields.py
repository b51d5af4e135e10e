"""Reads every field of JSON lines, for a source that is not told which ones to select.

The scanner has to know the names beforehand, so each line is first parsed in Python to find them. That is
many times slower than reading selected fields.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from beamsketch.connectors.files.json.scanner import JsonScanner
from beamsketch.connectors.files.lines import Block, Scanned

MAX_FIELDS = 1000
"""In one batch. Objects that are used as maps could otherwise make a column for each row."""

BATCH_LINES = 1 << 14
_TOO_MANY = f"the rows have more than {MAX_FIELDS:,} different fields; name the ones to read with select"


def scan_all(
    needed: Sequence[str], block: Block, at: int, most_lines: int = BATCH_LINES, takes_joined: bool = False
) -> Scanned:
    """Objects are opened into dotted columns, and lists are kept. The `needed` columns are always there."""
    lines = JsonScanner((), takes_joined).scan(block, at, most_lines)
    faults, skipped, starts = dict(lines.faults), set(lines.skipped), lines.starts.tolist()
    names: dict[str, None] = {}
    objects: set[str] = set()
    valued = set(needed)
    for row in range(len(starts) - 1):
        if row in faults or row in skipped:
            continue
        try:
            text = block.data[starts[row] : starts[row + 1]].decode()
            fields = list(_fields(json.loads(text.lstrip("\ufeff \t")), ""))
            new = [name for name, _ in fields if name not in names]
            "".join(new).encode()  # An escape may spell half a character, which no column can be named.
        except (ValueError, RecursionError) as error:
            faults[row] = f"the line cannot be read: {error}"
            continue
        if len(names) + len(new) > MAX_FIELDS:
            faults[row] = _TOO_MANY
            continue
        names.update(dict.fromkeys(new))
        for name, value in fields:
            if type(value) is dict:
                objects.add(name)
            elif value is not None:
                valued.add(name)
    wanted = [name for name in names | dict.fromkeys(needed) if name in valued or name not in objects]
    found = JsonScanner(wanted, takes_joined, refuses_lists=False).scan(block, at, most_lines)
    return replace(found, faults=faults | found.faults)


def _fields(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        yield prefix + key, value
        if type(value) is dict:
            yield from _fields(value, f"{prefix}{key}.")
