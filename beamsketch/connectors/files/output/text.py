"""Batches as JSON Lines, CSV and TSV. Users' text stays text in each: no formula, no terminal escape."""

import functools
import json
import re
import string
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.results import as_text
from beamsketch._errors import UNSAFE, printable
from beamsketch._values.arrow import numbers
from beamsketch.connectors.files.output.cells import (
    TextCells,
    base64_cells,
    bytes_of,
    to_cells,
    window_cells,
    with_rare_cells,
)
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, content_in, holds_answers, holds_json
from beamsketch.connectors.files.output.digits import has_digits, with_digits

WHITESPACE = (
    "\t\n\v\f\r\x1c\x1d\x1e\x1f \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009"
    "\u200a\u2028\u2029\u202f\u205f\u3000"
)
"""What `str.isspace` accepts. In Arrow's regular expressions, `\\s` means only the ASCII ones."""
_FORMULA_SIGNS = "-=+@＝＋－＠"
_FORMULA = f"^'*([\t\r\n]|[{WHITESPACE}]*[{_FORMULA_SIGNS}])"
_NEGATIVE_NUMBER = r"^-[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?$"
_SEPARATORS = '",;\t\r\n'
_ORDINARY_BYTES = (string.ascii_letters + string.digits + "_.:/").encode()
_BLOB_NAMES = {"sketches": "sketch", "datasketches": "hll"}


class JsonLinesWriter:
    def __init__(self, out: BinaryIO) -> None:
        self._out = out

    def write(self, batch: pa.RecordBatch) -> None:
        self._out.write(bytes_of(json_lines(batch, end="\n")))

    def close(self) -> None:
        pass


class DelimitedWriter:
    def __init__(
        self, out: BinaryIO, schema: pa.Schema, delimiter: str, *, to_terminal: bool, header: bool
    ) -> None:
        self._out = out
        self._delimiter = delimiter
        self._escape = functools.partial(_delimited_strings, to_terminal=to_terminal)
        if header:
            out.write(f"{delimiter.join(self._escape(pa.array(schema.names)).to_pylist())}\n".encode())

    def write(self, batch: pa.RecordBatch) -> None:
        # An infinite answer is a string in JSON, but needs no guard against being read as a formula.
        answers = [name for name in batch.schema.names if holds_answers(batch.schema, name)]
        columns = _escaped_columns(batch, self._escape, "", as_they_are=answers)
        parts = [part for cells in columns for part in (cells, self._delimiter)]
        self._out.write(bytes_of(join_cells([*parts[:-1], "\n"], batch.num_rows)))

    def close(self) -> None:
        pass


def json_lines(batch: pa.RecordBatch, end: str = "") -> pa.Array:
    """One JSON object for each row."""
    names = _json_strings(pa.array(batch.schema.names)).to_pylist()
    parts: list[str | pa.Array] = []
    lists = [field.name for field in batch.schema if holds_json(field)]
    for name, cells in zip(
        names, _escaped_columns(batch, _json_strings, "null", as_they_are=lists), strict=True
    ):
        parts += [f"{',' if parts else '{'}{name}:", cells]
    return join_cells([*parts, "}" + end], batch.num_rows)


def json_cells(column: pa.Array) -> pa.Array:
    """Each key as JSON. Equal values give equal text, whatever their Arrow types."""
    return to_cells(column).escaped(_json_strings).fill_null("null")


def column_cells(batch: pa.RecordBatch, name: str) -> TextCells:
    """A column as the text formats show it, before any quoting or escaping."""
    column = batch[name]
    if column.null_count < len(column):
        if name in WINDOW_NAMES:
            return window_cells(column)
        if name == _BLOB_NAMES.get(content_in(batch.schema)):
            return base64_cells(column)
    text, is_string = to_cells(column)
    if holds_answers(batch.schema, name):
        # No whole answer passes F2's limit of 2^126, so a larger one is a float and keeps its exponent.
        is_huge = np.abs(numbers(column)) > 2.0**126
        text = with_rare_cells(text, is_huge, column, lambda value: repr(float(value)))
    return TextCells(with_digits(batch, name, text, as_text), is_string)


def join_cells(parts: list[str | pa.Array], rows: int) -> pa.Array:
    """Each row's cells end to end. A `str` stands for a column that has it in every row."""
    merged: list[str | pa.Array] = []
    for part in parts:
        if isinstance(part, str) and merged and isinstance(merged[-1], str):
            merged[-1] += part
        else:
            merged.append(part)
    if all(isinstance(part, str) for part in merged):
        return pa.repeat("".join(merged), rows)
    return pc.binary_join_element_wise(*merged, "")


def special_characters(text: pa.Array) -> set[str]:
    """All in the column that any format may need to escape, and some others.

    Mostly there are next to none.
    """
    return set(bytes(bytes_of(text)).translate(None, _ORDINARY_BYTES).decode(errors="ignore"))


def printable_strings(text: pa.Array) -> pa.Array:
    """With whatever a terminal would obey written out as an escape."""
    for character in filter(UNSAFE.match, special_characters(text)):
        text = pc.replace_substring(text, character, printable(character))
    return text


def unguarded(cell: str) -> str:
    """The text that was written as this cell of CSV."""
    return cell[1:] if cell.startswith("'") and re.match(_FORMULA, cell[1:]) else cell


def _escaped_columns(
    batch: pa.RecordBatch, escape: Callable[[pa.Array], pa.Array], null: str, *, as_they_are: list[str]
) -> Iterator[str | pa.Array]:
    """A `str` stands for a column that has it in every row, as a pane's window and timing do."""

    def shown(rows: pa.RecordBatch, name: str) -> pa.Array:
        cells = column_cells(rows, name)
        text = cells.text if name in as_they_are else cells.escaped(escape)
        return text.fill_null(null) if text.null_count else text

    last_answers: tuple[pa.Array, pa.Array] | None = None
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if has_digits(batch, name):
            yield shown(batch, name)
        elif column.null_count == len(column):
            yield null
        elif pa.types.is_dictionary(column.type):
            labels = to_cells(column.dictionary).escaped(escape)
            yield labels[0].as_py() if len(labels) == 1 else labels.take(column.indices)
        elif column[1:].equals(column[:-1]):
            yield shown(batch[:1], name)[0].as_py()
        elif holds_answers(batch.schema, name):
            if last_answers is None or not column.equals(last_answers[0]):  # Bounds often equal the estimate.
                last_answers = column, shown(batch, name)
            yield last_answers[1]
        else:
            yield shown(batch, name)


def _json_strings(text: pa.Array) -> pa.Array:
    found = special_characters(text)
    # The backslash goes first, since the other escapes bring more of them.
    for character in [*({"\\"} & found), *({'"'} & found), *filter(UNSAFE.match, found)]:
        text = pc.replace_substring(text, character, json.dumps(character)[1:-1])
    return pc.binary_join_element_wise('"', text, '"', "")


def _delimited_strings(text: pa.Array, *, to_terminal: bool) -> pa.Array:
    found = special_characters(text)
    if found & set(_FORMULA_SIGNS + "\t\r\n"):
        # A spreadsheet takes a leading apostrophe to mean text. Text that only looks guarded gets one too, so
        # that removing one always gives back the original.
        is_formula = pc.match_substring_regex(text, _FORMULA)
        if is_formula.true_count:
            is_formula = pc.and_not(is_formula, pc.match_substring_regex(text, _NEGATIVE_NUMBER))
            text = pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)
    if to_terminal:
        text = printable_strings(text)
    # Empty text is quoted to tell it from null. So is text with any delimiter at which a spreadsheet in
    # another locale would split it, since that could leave a formula at the start of a cell.
    needs_quotes = pc.equal(text, "")
    if found & set(_SEPARATORS + " "):
        needs_quotes = pc.match_substring_regex(text, f"[{_SEPARATORS}]|^$|^ | $")
    if not needs_quotes.true_count:
        return text
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, text)
