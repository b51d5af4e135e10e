"""Batches as a table with aligned columns, for people to read."""

import tempfile
from decimal import Decimal
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._values.arrow import numbers
from beamsketch.connectors.files.output.cells import bytes_of, format_distinct
from beamsketch.connectors.files.output.columns import BOUND_OF_KEY, content_in, key_names
from beamsketch.connectors.files.output.digits import with_digits
from beamsketch.connectors.files.output.text import WHITESPACE, column_cells, join_cells, printable_strings

_WIDEST_COLUMN = 60
"""A wider cell is shown whole, and pushes the rest of its own row to the right."""
_HELD_BYTES = 16 << 20


class AlignedWriter:
    """Leaves out the columns that are empty throughout, and the bounds of a wide metric that is always exact.

    Widths are known only after the last row, so the cells wait until then, in a temporary file if need be.
    """

    def __init__(self, out: BinaryIO, schema: pa.Schema) -> None:
        self._out = out
        self._names = schema.names
        self._keys = [] if content_in(schema) == "rejects" else key_names(schema)
        self._numeric = {
            field.name
            for field in schema
            if field.name not in self._keys
            and (pa.types.is_integer(field.type) or field.type == pa.float64())
        }
        self._needless = {
            field.name: field.metadata[BOUND_OF_KEY].decode()
            for field in schema
            if BOUND_OF_KEY in (field.metadata or {})
        }
        """The columns of bounds that have so far equalled their answers, each with the column of those."""
        self._widest: dict[str, int] = {}
        """For each column that has had a value."""
        self._waiting = tempfile.SpooledTemporaryFile(_HELD_BYTES)  # noqa: SIM115
        self._cells = pa.ipc.new_stream(self._waiting, pa.schema((name, pa.string()) for name in self._names))

    def write(self, batch: pa.RecordBatch) -> None:
        if not batch.num_rows:
            return
        shown = pa.record_batch({name: self._shown(batch, name) for name in self._names})
        inexact = {of for name, of in self._needless.items() if not shown[name].equals(shown[of])}
        self._needless = {name: of for name, of in self._needless.items() if of not in inexact}
        for name, cells in zip(self._names, shown.columns, strict=True):
            if cells.null_count < len(cells):
                self._widest[name] = max(self._widest.get(name, 0), int(_widths(cells.fill_null("")).max()))
        self._cells.write_batch(shown)

    def close(self) -> None:
        with self._waiting:
            self._cells.close()
            if not self._widest:
                self._out.write(b"(no rows)\n")
                return
            header = {
                name: printable_strings(pa.array([name]))
                for name in self._names
                if name in self._widest and name not in self._needless
            }
            widths = {
                name: min(max(self._widest[name], int(_widths(title)[0])), _WIDEST_COLUMN)
                for name, title in header.items()
            }
            self._write_lines(pa.record_batch(header), widths)
            self._waiting.seek(0)
            for batch in pa.ipc.open_stream(self._waiting):
                self._write_lines(batch, widths)

    def _shown(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        if name in self._numeric:
            return readable_numbers(batch, name)
        text = printable_strings(column_cells(batch, name).text)
        text = pc.if_else(pc.equal(text, ""), '""', text)
        return text.fill_null("(null)") if name in self._keys else text

    def _write_lines(self, batch: pa.RecordBatch, widths: dict[str, int]) -> None:
        parts: list[str | pa.Array] = []
        for name, width in widths.items():
            cells = batch[name].fill_null("")
            padding = pc.binary_repeat(" ", pa.array(np.maximum(width - _widths(cells), 0)))
            parts += [padding, cells, "  "] if name in self._numeric else [cells, padding, "  "]
        lines = pc.utf8_rtrim(join_cells(parts, batch.num_rows), WHITESPACE)
        self._out.write(bytes_of(join_cells([lines, "\n"], batch.num_rows)))


def readable_numbers(batch: pa.RecordBatch, name: str) -> pa.Array:
    return with_digits(batch, name, format_distinct(batch[name], _readable_cell), readable_number)


def _readable_cell(value: float) -> str:
    """A whole float is decoded as an integer. A huge one is still shown as the float that it is."""
    return readable_number(float(value) if abs(value) > 2**126 else value)


def readable_number(value: Any) -> str:
    """A short decimal, such as a sum of prices, keeps all its digits. Any other float is rounded."""
    if isinstance(value, Decimal):
        return f"{value:,f}"
    if isinstance(value, int):
        return f"{value:,}"
    # A float holds 15 digits for certain, and few floats that are not short decimals end in three zeros.
    text = f"{value:,.15g}"
    if "000e" in f"{value:.14e}" or (value == round(value, 2) and "e" not in text):
        return text
    return f"{value:,.0f}" if 1e5 <= abs(value) <= 2**126 else f"{value:,.6g}"


def _widths(cells: pa.Array) -> Any:
    """In a terminal's columns, of which a character may take none, one or two."""
    if np.frombuffer(bytes_of(cells), np.uint8).max(initial=0) < 128:
        return numbers(pc.binary_length(cells)).astype(np.int64)
    from rich.cells import cell_len

    encoded = cells.dictionary_encode()
    return np.array(list(map(cell_len, encoded.dictionary.to_pylist())), np.int64)[numbers(encoded.indices)]
