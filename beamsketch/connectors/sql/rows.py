"""A batch of results as the columns of a SQL table."""

import binascii
import functools
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._kernels.jit import I64
from beamsketch._rows.zones import FIRST
from beamsketch._values.arrow import numbers
from beamsketch.connectors.files.output.cells import bytes_of, value_offsets, window_cells, with_rare_cells
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, holds_json, key_names
from beamsketch.connectors.files.output.text import column_cells, join_cells, special_characters
from beamsketch.connectors.files.output.wide import Widener
from beamsketch.connectors.sql.dialect import Database

_COPY_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"}
"""The backslash goes first, since the other escapes bring more of them."""


class TableRows:
    """Keys are stored as text. PostgreSQL cannot hold the character zero, so it is escaped."""

    def __init__(self, batch: pa.RecordBatch, database: Database, *, wide: bool) -> None:
        self._database = database
        self._value_types: dict[str, pa.DataType | None] = {}
        keys = key_names(batch.schema)
        self.series_names = keys if wide else [*keys, "metric", "column"]
        """The columns that, with the window, say which earlier rows a row replaces."""
        self.text_names = keys if wide else [*keys, "item"]
        """Those that hold users' values."""
        self.count_names = ["rows_seen"] if wide else ["count", "nulls"]
        """Together, how many rows a pane has seen."""
        if wide:
            at = batch.schema.get_field_index("item")
            batch = batch.set_column(at, "item", _without_zeros(batch["item"]))
            widener = Widener(batch.schema, "json", for_table=True)
            batch, self._value_types = widener.widen(batch), widener.value_types
        self._batch = batch
        self.schema = batch.schema

    def __len__(self) -> int:
        return int(self._batch.num_rows)

    @property
    def type_names(self) -> dict[str, str]:
        """For each column, its entry in `Database.types`."""
        names = {field.name: "json" if holds_json(field) else str(field.type) for field in self.schema}
        names |= dict.fromkeys(self.series_names, "string")
        return names | {name: str(kind or "unknown") for name, kind in self._value_types.items()}

    @functools.cached_property
    def edges(self) -> list[pa.Array]:
        """The windows' starts and ends in microseconds."""
        return [self._batch[name].cast(pa.int64()) for name in WINDOW_NAMES]

    @functools.cached_property
    def values(self) -> pa.RecordBatch:
        """As the parameters of a statement."""
        columns = {name: self._batch[name] for name in self.schema.names}
        for name in WINDOW_NAMES:
            columns[name] = time_texts(columns[name], self._database)
        for name in {*self.series_names, *self.text_names}:
            columns[name] = _without_zeros(column_cells(self._batch, name).text)
        return pa.record_batch(columns)

    @functools.cached_property
    def _copy_lines(self) -> pa.Array:
        parts: list[str | pa.Array] = []
        for name, column in zip(self.schema.names, self.values.columns, strict=True):
            if column.type != pa.string():  # With all its digits, which a column of decimals then keeps.
                column = column_cells(self._batch, name).text
            elif found := special_characters(column) & _COPY_ESCAPES.keys():
                for character in filter(found.__contains__, _COPY_ESCAPES):
                    column = pc.replace_substring(column, character, _COPY_ESCAPES[character])
            parts += ["\\N" if column.null_count == len(column) else column.fill_null("\\N"), "\t"]
        return join_cells([*parts[:-1], "\n"], len(self))

    def as_copy_text(self, positions: I64) -> Any:
        """The bytes of some rows, in the text format of PostgreSQL's COPY."""
        lines = self._copy_lines
        return bytes_of(lines if len(positions) == len(lines) else lines.take(positions))


def time_texts(times: pa.Array, database: Database) -> pa.Array:
    """The starts or ends of windows, as `Database.time` spells them."""
    if times.null_count == len(times):
        return pa.nulls(len(times), pa.string())
    is_ancient = numbers(times) < FIRST
    text = window_cells(times).text
    return with_rare_cells(
        text, is_ancient, times.cast(pa.int64()), lambda micros: str(database.time(micros))
    )


def as_hex_list(texts: pa.Array) -> str:
    """Each text's bytes as PostgreSQL reads a `bytea`, with commas between them."""
    offsets = value_offsets(texts).astype(np.int64)
    buffers = [
        None,
        pa.py_buffer(2 * (offsets - offsets[0])),
        pa.py_buffer(binascii.hexlify(bytes_of(texts))),
    ]
    digits = pa.Array.from_buffers(pa.large_string(), len(texts), buffers).cast(pa.string())
    return str(bytes_of(pc.binary_join_element_wise(",\\x", digits, "")), "ascii")[1:]


def _without_zeros(text: pa.Array) -> pa.Array:
    return pc.replace_substring(text, "\0", "\\x00") if b"\0" in bytes(bytes_of(text)) else text
