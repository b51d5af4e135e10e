"""The order of the rows in a file, and the compact form in which rows are sorted.

Results and sketches are sorted by window, keys (nulls first) and the metric's place in the job, and rejects
by their place in the input. The sort is stable, so the items of one answer keep their order. Ranked results
are sorted by window, and keep the order that they have within it.
"""

import bisect
import dataclasses
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from beamsketch._engine.batch_marks import (
    RANKED_KEY,
    REPLACEMENT_KEYS,
    Replacement,
    distinct_windows,
    no_windows,
)
from beamsketch._engine.description import DIGITS_KEY, Content, Description, encoded_description
from beamsketch._engine.radix_sort import sort_order
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.rejects import POSITION
from beamsketch._values.arrow import numbers
from beamsketch.connectors.files.output.cells import bytes_of, value_offsets
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, content_in, key_names, no_rows
from beamsketch.connectors.files.output.digits import digits_column, digits_metadata
from beamsketch.connectors.files.output.wide import value_types, value_types_in, with_value_types

LABEL_NAMES = ("metric", "column")
LABEL_TYPE = pa.dictionary(pa.int32(), pa.string())
"""The type of those two columns in the batches that writers get."""
PIECE_ROWS, PIECE_BYTES = 1 << 16, 16 << 20
"""About the most rows, and bytes of text and sketches, that a writer gets at once.

It is a Parquet row group.
"""

Pieces: TypeAlias = Generator[pa.RecordBatch, None, None]

_LABEL, _DIGITS, _RANK = "beamsketch.label", "beamsketch.digits", "beamsketch.rank"

_Label: TypeAlias = tuple[int, str, str]
"""A metric's place in its job, its name and its column."""


@dataclass(frozen=True)
class CompactForm:
    """How to sort compact tables, and to turn them back into batches.

    A compact table has one number in place of `metric` and `column`. It lacks the columns that are all null,
    and those that `implied` lists. That saves about half of the memory and of the copying.
    """

    schema: pa.Schema
    """Of the rows as they are written, with the metadata that describes them."""
    labels: tuple[_Label, ...]
    """What the numbers stand for, in order."""
    implied: dict[str, int | bool | str]
    """For a column, the value that it has in every row, or the name of another column that it equals."""
    whole_windows: I64 = dataclasses.field(default_factory=no_windows)
    """As in `Replacement.windows`."""

    @classmethod
    def union(cls, forms: Sequence["CompactForm"]) -> "CompactForm":
        schemas = [form.schema for form in forms]
        for schema in schemas:
            if schema.names != schemas[0].names:
                raise DataError(
                    f"one output cannot hold batches with the columns {', '.join(schemas[0].names)} and "
                    f"batches with {', '.join(schema.names)}"
                )
        try:
            schema = pa.unify_schemas(schemas, promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise DataError(f"one output cannot hold batches whose types differ: {error}") from error
        if len({encoded_description(each) for each in schemas} - {None}) > 1:
            schema = schema.remove_metadata()  # No one job describes them all.
        elif described := list(filter(encoded_description, schemas)):
            spelt = set[tuple[int, str]]().union(*map(value_types_in, described))
            schema = with_value_types(schema.with_metadata(described[0].metadata), spelt)
        labels = tuple(sorted({label for form in forms for label in form.labels}))
        filled = [form for form in forms if form.labels] or forms  # A batch with no rows has no labels.
        implied = set.intersection(*(set(form.implied.items()) for form in filled))
        windows = distinct_windows(np.concatenate([form.whole_windows for form in forms]))
        return cls(schema, labels, dict(implied), windows)

    @property
    def content(self) -> Content:
        return content_in(self.schema)

    @property
    def sort_names(self) -> list[str]:
        if self.content == "rejects":
            return [POSITION]
        if RANKED_KEY in (self.schema.metadata or {}):
            return [*WINDOW_NAMES, _RANK]
        return [*WINDOW_NAMES, *key_names(self.schema), _LABEL]

    def adopt(self, table: pa.Table, form: "CompactForm") -> pa.Table:
        """A compact table of another form, as one of this form."""
        for name in form.implied.keys() - self.implied.keys():
            table = table.append_column(name, form._implied_column(table, name))
        return self.renumber(table, form)

    def renumber(self, table: pa.Table, form: "CompactForm") -> pa.Table:
        """With its metrics numbered as in this form. That is all that sort columns need."""
        if form.labels == self.labels or _LABEL not in table.schema.names:
            return table
        renumbered = pa.array(map(self.labels.index, form.labels), pa.int32()).take(table[_LABEL])
        return table.set_column(table.schema.get_field_index(_LABEL), _LABEL, renumbered)

    def sort_order(self, table: pa.Table) -> I64:
        """The positions of the rows in sorted order."""
        names = [name for name in self.sort_names if name != _LABEL or len(self.labels) > 1]
        columns = [_one_array(table[name]) for name in names if name in table.schema.names]
        return sort_order(columns, table.num_rows)

    def sort_columns(self, table: pa.Table, rows: I64) -> pa.Table:
        """Of those rows, just enough to sort them by."""
        columns = {name: table[name].take(rows) for name in self.sort_names if name in table.schema.names}
        # Rejects that have lost their positions stay in the order they came.
        return pa.table(columns or {POSITION: pa.nulls(len(rows), pa.int64())})

    def _implied_column(self, table: pa.Table, name: str) -> pa.Array:
        value = self.implied[name]
        if isinstance(value, str):
            return _one_array(table[value])
        return pa.repeat(pa.scalar(value, self.schema.field(name).type), table.num_rows)

    def expand(self, table: pa.Table) -> pa.RecordBatch:
        held = {name: _one_array(table[name]) for name in table.schema.names}
        held |= {name: self._implied_column(table, name) for name in self.implied}
        columns = []
        for field in self.schema:
            if field.name in LABEL_NAMES and _LABEL in held:
                texts = [label[1 + LABEL_NAMES.index(field.name)] for label in self.labels]
                columns.append(pa.array(texts, pa.string()).dictionary_encode().take(held[_LABEL]))
            elif field.name in held:
                columns.append(held[field.name].cast(field.type))
            else:
                columns.append(pa.nulls(table.num_rows, field.type))
        digits = digits_metadata(held[_DIGITS]) if _DIGITS in held else {}
        return pa.record_batch(
            columns, self.schema.names, metadata={**(self.schema.metadata or {}), **digits}
        )

    def pieces(self, tables: Iterable[pa.Table]) -> Pieces:
        """Sorted rows as batches for writers, none of which parts the results of one window and key.

        Where they are cut depends on the rows alone, so the same rows always give the same file.
        """
        rest: list[pa.Table] = []
        for table in tables:
            joined, start = concatenate([*rest, table]), 0
            ends = np.cumsum(text_bytes(joined))
            while (stop := self._end_of_key(joined, reach(ends, start, PIECE_ROWS, PIECE_BYTES))) < len(ends):
                yield self.expand(joined[start:stop])
                start = stop
            rest = [joined[start:]]
        yield from (self.expand(table) for table in rest if table.num_rows)

    def for_services(self, pieces: Iterable[pa.RecordBatch]) -> Pieces:
        """The pieces, each marked to replace the `whole_windows` that begin in it or have no row before it.

        There is at least one, so that a table is made even for no rows.
        """
        windows, count = self.whole_windows, 0
        for piece in pieces:
            start, end = (piece[name][-1].value or 0 for name in WINDOW_NAMES)
            is_reached = (windows[:, 0] < start) | ((windows[:, 0] == start) & (windows[:, 1] <= end))
            yield Replacement(windows[is_reached]).marking(piece)
            windows, count = windows[~is_reached], count + 1
        if len(windows) or not count:
            yield Replacement(windows).marking(no_rows(self.schema))

    def _end_of_key(self, table: pa.Table, stop: int) -> int:
        """The first row from `stop` on that has another window or key than the row before."""
        if self.content != "results":
            return stop
        columns = [
            table[name] for name in (*WINDOW_NAMES, *key_names(self.schema)) if name in table.schema.names
        ]
        # The rows are sorted, so those that equal the one before `stop` come first.
        return stop + bisect.bisect_left(
            range(stop, table.num_rows),
            True,
            key=lambda row: not all(column[row].equals(column[stop - 1]) for column in columns),
        )


def compact(batch: pa.RecordBatch) -> tuple[CompactForm, pa.Table]:
    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    metadata = {
        key: value
        for key, value in (batch.schema.metadata or {}).items()
        if key not in (DIGITS_KEY, *REPLACEMENT_KEYS)
    }
    schema = batch.schema.with_metadata(metadata)
    labels: tuple[_Label, ...] = ()
    if content_in(schema) == "rejects":
        schema = pa.schema(field for field in schema if field.name != POSITION)
    else:
        metrics, inputs = map(columns.pop, LABEL_NAMES)
        labels, columns[_LABEL] = _number_labels(metrics, inputs, Description.of(schema))
        if (digits := digits_column(batch)) is not None:
            columns[_DIGITS] = digits
        if RANKED_KEY in metadata:
            columns[_RANK] = pa.array(np.arange(batch.num_rows))
        schema = with_value_types(schema, value_types(batch))
    kept = {name: column for name, column in columns.items() if column.null_count < len(column)}
    implied = _implied_columns(kept) if batch.num_rows else {}
    return CompactForm(schema, labels, implied, Replacement.of(batch.schema).windows), pa.table(
        {name: kept[name] for name in kept if name not in implied} or columns
    )


def _implied_columns(columns: dict[str, pa.Array]) -> dict[str, int | bool | str]:
    """Exact answers are common, and so are columns without missing values."""
    implied: dict[str, int | bool | str] = {}
    for name in ("lower", "upper"):
        if name in columns and "estimate" in columns and columns[name].equals(columns["estimate"]):
            implied[name] = "estimate"
    for name in ("exact", "nulls"):
        if name in columns and columns[name][1:].equals(columns[name][:-1]):
            implied[name] = columns[name][0].as_py()
    return implied


def unite(parts: Sequence[tuple[CompactForm, pa.Table]]) -> tuple[CompactForm, pa.Table]:
    """One form and table for the rows of all the parts, of which there is at least one."""
    form = CompactForm.union([form for form, _ in parts])
    return form, concatenate([form.adopt(table, own) for own, table in parts]).combine_chunks()


def in_order(batches: Iterable[pa.RecordBatch]) -> tuple[CompactForm, Pieces]:
    """Sorts batches that fit in memory."""
    form, table = unite(list(map(compact, batches)))
    return form, form.pieces([table.take(form.sort_order(table))])


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    """Compact tables, of which some may lack a column."""
    filled = [table for table in tables if table.num_rows] or tables[:1]
    return filled[0] if len(filled) == 1 else pa.concat_tables(filled, promote_options="permissive")


def text_bytes(table: pa.Table) -> I64:
    """The size of each row's strings and sketches."""
    sizes = np.zeros(table.num_rows, np.int64)
    for column in table.columns:
        if column.type in (pa.string(), pa.binary()) and len(column):
            sizes += np.concatenate([np.diff(value_offsets(chunk)) for chunk in column.chunks])
    return sizes


def reach(ends: I64, start: int, most_rows: int, most_bytes: int) -> int:
    """Where a range from `start` stops: after the row with which it reaches a limit.

    `ends` is the running total of the rows' sizes.
    """
    full = int(np.searchsorted(ends, (ends[start - 1] if start else 0) + most_bytes)) + 1
    return min(full, start + most_rows, len(ends))


def _one_array(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _number_labels(
    metrics: pa.Array, columns: pa.Array, description: Description | None
) -> tuple[tuple[_Label, ...], pa.Array]:
    """The labels in order, and each row's number among them. Metrics that no job lists go last, by name."""
    if metrics.null_count or columns.null_count:
        raise DataError("a row for WriteResults has a null `metric` or `column`")
    (names, name_codes), (inputs, input_codes) = _encode(metrics), _encode(columns)
    pairs = pa.array(name_codes * len(inputs) + input_codes).dictionary_encode()
    places = {label: place for place, label in enumerate(description.metrics if description else ())}
    found = [
        (names[pair // len(inputs)], inputs[pair % len(inputs)]) for pair in pairs.dictionary.to_pylist()
    ]
    labels = [(places.get(label, len(places)), *label) for label in found]
    ordered = sorted(labels)
    ranks = {label: rank for rank, label in enumerate(ordered)}
    return tuple(ordered), pa.array(map(ranks.get, labels), pa.int32()).take(pairs.indices)


def _encode(text: pa.Array) -> tuple[list[str], I64]:
    """The distinct strings, and each row's number among them. A constant column is found without hashing."""
    lengths, data = np.diff(value_offsets(text)), np.frombuffer(bytes_of(text), np.uint8)
    width = lengths.max(initial=0)
    if len(text) and width == lengths.min() and np.array_equal(data[width:], data[: len(data) - width]):
        return [text[0].as_py()], np.zeros(len(text), np.int64)
    encoded = text.dictionary_encode()
    return encoded.dictionary.to_pylist(), numbers(encoded.indices).astype(np.int64)
