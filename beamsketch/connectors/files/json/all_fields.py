"""Reads every field of JSON lines, for a source that is not told which ones to select.

The scanner has to know the names beforehand, so each line is first parsed in Python to find them. That is
many times slower than reading selected fields.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from beamsketch._rows.prepare import NESTED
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
    nested: dict[str, dict[int, Any]] = {}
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
            if type(value) in (dict, list):
                nested.setdefault(name, {})[row] = value
    wanted = [name for name in names | dict.fromkeys(needed) if name in valued or name not in objects]
    # The scanner keeps a row's first fault, so the columns whose faults are dropped below come last.
    found = JsonScanner(sorted(wanted, key=nested.__contains__), takes_joined).scan(block, at, most_lines)
    faults |= {row: reason for row, reason in found.faults.items() if not reason.endswith(NESTED)}
    columns = {name: found.columns[name] for name in wanted}
    for name in nested.keys() & columns.keys():
        column = columns[name]
        cells = column if isinstance(column, list) else column.to_pylist()
        columns[name] = [nested[name].get(row, cell) for row, cell in enumerate(cells)]
    return replace(found, columns=columns, faults=faults)


def _fields(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        yield prefix + key, value
        if type(value) is dict:
            yield from _fields(value, f"{prefix}{key}.")
