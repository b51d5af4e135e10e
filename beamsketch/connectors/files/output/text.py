"""Rows as JSON Lines, CSV or an aligned table. Users' text stays text in each."""

import base64
import functools
import json
import math
import re
from collections.abc import Callable, Iterator
from json.encoder import encode_basestring
from typing import Any, TextIO

from beamsketch._engine.clock import format_time
from beamsketch._engine.results import as_text
from beamsketch._errors import UNSAFE, printable
from beamsketch.connectors.files.output.formats import Table, Time

_FORMULA = re.compile(r"'*([\t\r\n]|\s*[-=+@＝＋－＠])")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?")
_WORDS = {None: "null", True: "true", False: "false"}
_JSON: dict[type, Callable[[Any], str]] = {
    str: encode_basestring,
    int: repr,
    bool: _WORDS.__getitem__,
    type(None): _WORDS.__getitem__,
}
_time_text = functools.lru_cache(maxsize=1024)(format_time)


def json_lines(table: Table) -> Iterator[str]:
    # Filling a pattern is faster than encoding a dict for each row.
    names = (encode_basestring(name).replace("%", "%%") for name in table.columns)
    pattern = "{" + ",".join(f"{name}:%s" for name in names) + "}"
    for row in _plain_rows(table):
        line = pattern % tuple([_JSON.get(type(value), json.dumps)(value) for value in row])
        yield line if line.isprintable() else UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", line)


def write_text(table: Table, out: TextIO, format: str, *, to_terminal: bool, header: bool = True) -> None:
    if format == "jsonl":
        out.writelines(f"{line}\n" for line in json_lines(table))
    elif format == "table":
        _write_aligned(table, out)
    else:
        _write_delimited(table, out, "\t" if format == "tsv" else ",", to_terminal, header)


def _write_delimited(table: Table, out: TextIO, delimiter: str, to_terminal: bool, header: bool) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            # A spreadsheet takes a leading apostrophe to mean text. One is added to text that only looks
            # guarded too, so that removing one always gives back the original.
            guarded = f"'{value}" if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
            return printable(guarded) if to_terminal else guarded
        return as_text(value) if isinstance(value, bool) else value

    def line(values: Any) -> str:
        return delimiter.join(["" if value is None else _quoted(str(cell(value))) for value in values]) + "\n"

    if header:
        out.write(line(table.columns))
    out.writelines(map(line, _plain_rows(table)))


_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^$|^ | $')


def unguarded(cell: str) -> str:
    """The text that was written as this cell of CSV."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def _quoted(text: str) -> str:
    """Beyond what `csv` would quote: the empty text, to tell it from null; and any delimiter that a
    spreadsheet in another locale would split at, leaving a formula at the start of a cell."""
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_aligned(table: Table, out: TextIO) -> None:
    """Leaves out the columns that are empty throughout."""
    from rich.cells import cell_len

    rows = list(_plain_rows(table))
    if not rows:
        out.write("(no rows)\n")
        return
    lines: list[list[str]] = [[] for _ in range(len(rows) + 1)]
    for (name, kind), values in zip(table.columns.items(), zip(*rows, strict=True), strict=True):
        if kind is not object and all(value is None for value in values):
            continue
        missing = "(null)" if kind is object else ""
        cells = [printable(name), *(missing if value is None else _shown(value, kind) for value in values)]
        widths = [len(cell) if cell.isascii() else cell_len(cell) for cell in cells]
        widest = min(max(widths), 60)
        for line, cell, width in zip(lines, cells, widths, strict=True):
            padding = " " * (widest - width)
            line.append(padding + cell if kind in (int, float) else cell + padding)
    out.writelines("  ".join(line).rstrip() + "\n" for line in lines)


def _shown(value: Any, kind: type) -> str:
    if kind in (int, float):
        return (
            f"{value:,}"
            if isinstance(value, int)
            else f"{value:,.6g}"
            if abs(value) < 1e5
            else f"{value:,.0f}"
        )
    return printable(as_text(value)) or '""'


def _plain_rows(table: Table) -> Iterator[list[Any]]:
    """With only the types that JSON has."""
    by_type: dict[type, Callable[[Any], Any]] = {Time: _time_text, object: _plain_key, bytes: _base64}
    converters = [(at, by_type[kind]) for at, kind in enumerate(table.columns.values()) if kind in by_type]
    for row in table.rows:
        plain = list(row)
        for at, convert in converters:
            if plain[at] is not None:
                plain[at] = convert(plain[at])
        yield plain


def _plain_key(key: Any) -> Any:
    return key if isinstance(key, int) or (isinstance(key, float) and math.isfinite(key)) else as_text(key)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
