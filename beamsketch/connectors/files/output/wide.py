"""Turns sorted results into one row for each window and key, with columns for each metric and its bounds."""

import contextlib
import json
from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.answer_names import (
    BOUNDS,
    NamedAnswer,
    has_total,
    is_one_of_the_values,
    lists_items,
    named_answers,
)
from beamsketch._engine.description import Description
from beamsketch._engine.key_types import to_arrow
from beamsketch._errors import DataError, UsageError
from beamsketch._kernels.jit import I64
from beamsketch._values.arrow import numbers
from beamsketch._values.column import offsets_of
from beamsketch.connectors.files.output.aligned import readable_numbers
from beamsketch.connectors.files.output.cells import differs_from_row_before, is_valid
from beamsketch.connectors.files.output.columns import (
    BOUND_OF_KEY,
    JSON_KEY,
    WIDE_KEY,
    WINDOW_NAMES,
    key_names,
    no_rows,
)
from beamsketch.connectors.files.output.digits import field_digits
from beamsketch.connectors.files.output.text import column_cells, join_cells, json_lines

Style: TypeAlias = Literal["arrow", "json", "readable"]
"""How lists and times are held: in Arrow's own types, as text for programs, or as text for people."""

VALUE_TYPES_KEY = b"beamsketch.value_types"
"""JSON pairs of a metric's place in the job and a name from `_VALUE_TYPES`, for each min and max."""
_VALUE_TYPES = {
    "number": pa.float64(),
    "date": pa.date32(),
    "local time": pa.timestamp("us"),
    "instant": pa.timestamp("us", "UTC"),
    "text": pa.string(),
}
_ENTRY_NAMES = ("item", "estimate", "lower", "upper", "verdict")


def value_types(batch: pa.RecordBatch) -> set[tuple[int, str]]:
    """What the least and greatest values in a batch of results are. All batches decide a column's type."""
    description = Description.of(batch.schema)
    found: set[tuple[int, str]] = set()
    for place, (metric, empty) in enumerate(description.metrics.items() if description else ()):
        if is_one_of_the_values(empty) and {"item", "estimate"} <= set(batch.schema.names):
            rows = batch.select(["item", "estimate"]).take(to_arrow(_rows_of(batch, metric), pa.int64()))
            if rows["estimate"].null_count < len(rows):
                found.add((place, "number"))
            if rows["item"].null_count < len(rows):
                found.add((place, _type_spelt_by(rows["item"])))
    return found


def value_types_in(schema: pa.Schema) -> set[tuple[int, str]]:
    return {(place, name) for place, name in json.loads((schema.metadata or {}).get(VALUE_TYPES_KEY, "[]"))}


def with_value_types(schema: pa.Schema, found: set[tuple[int, str]]) -> pa.Schema:
    if not found:
        return schema
    return schema.with_metadata({**(schema.metadata or {}), VALUE_TYPES_KEY: json.dumps(sorted(found))})


class Widener:
    """Takes sorted batches. All the rows of one window and key must be adjacent, and in the same batch."""

    def __init__(self, schema: pa.Schema, style: Style, *, for_table: bool = False) -> None:
        """`schema` is that of the rows as they come. A table keeps the pane columns even for bounded jobs."""
        description = Description.of(schema)
        if description is None:
            raise DataError(
                "wide results need the metadata of the batches, which says what the metrics are: "
                "write those of one Summarize, and keep their schema's metadata"
            )
        self._long = schema
        self._metrics = description.metrics
        self._keys = key_names(schema)
        if for_table and "rows_seen" in map(str.casefold, self._keys):
            raise UsageError("a wide SQL table has its own column rows_seen, so no key can have that name")
        self._answers = named_answers(description.metrics, self._keys)
        self._style = style
        self._has_panes = for_table or description.stream is not None
        self._for_table = for_table
        spelt = value_types_in(schema)
        self._types: dict[tuple[str, str], str | None] = {}
        for place, (metric, empty) in enumerate(description.metrics.items()):
            if is_one_of_the_values(empty):
                names = [name for at, name in spelt if at == place]
                self._types[metric] = "text" if len(names) > 1 else next(iter(names), None)

    @property
    def schema(self) -> pa.Schema:
        return self.widen(no_rows(self._long)).schema

    @property
    def value_types(self) -> dict[str, pa.DataType | None]:
        """For the column of each min and max, the type of its values, or None if there have been none."""
        return {
            answer.name: _VALUE_TYPES.get(self._types[answer.metric] or "")
            for answer in self._answers
            if answer.metric in self._types
        }

    def widen(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        head = [*WINDOW_NAMES, *self._keys]
        is_first = differs_from_row_before([batch[name] for name in head], batch.num_rows)
        firsts, owners = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        picks = to_arrow(firsts, pa.int64())
        columns = [(batch.schema.field(name), batch[name].take(picks)) for name in head]
        for metric in self._metrics:
            rows = _rows_of(batch, metric)
            bounds = offsets_of(np.bincount(owners[rows], minlength=len(firsts)))
            for answer in self._answers:
                if answer.metric == metric:
                    columns += self._columns(batch, answer, rows, bounds)
        if self._for_table:
            seen = sum(numbers(batch[name].fill_null(0)) for name in ("count", "nulls"))
            most = np.maximum.reduceat(seen, firsts) if len(firsts) else firsts
            columns.append((pa.field("rows_seen", pa.int64()), to_arrow(most, pa.int64())))
        if self._has_panes:
            columns += [(batch.schema.field(name), batch[name].take(picks)) for name in ("pane", "timing")]
        schema = pa.schema([field for field, _ in columns], {WIDE_KEY: str(len(self._keys))})
        return pa.record_batch([column for _, column in columns], schema=schema)

    def _columns(
        self, batch: pa.RecordBatch, answer: NamedAnswer, rows: I64, bounds: I64
    ) -> Iterator[tuple[pa.Field, pa.Array]]:
        """The rows of the metric for key k are `rows[bounds[k]:bounds[k + 1]]`."""
        empty, name = self._metrics[answer.metric], answer.name
        if lists_items(empty) and not has_total(empty):
            yield self._list(batch, name, rows, bounds)
            return
        places = bounds[:-1] + answer.row
        own = np.where(places < bounds[1:], np.append(rows, -1)[np.minimum(places, len(rows))], -1)
        if answer.metric in self._types:
            yield self._value(batch, name, own, self._types[answer.metric] or "number")
            return
        is_listed = np.zeros(len(own), np.bool_)
        if has_total(empty):
            is_listed = is_valid(_take(batch["item"], own))
            own = np.where(is_listed, -1, own)
        for source, suffix in (("estimate", ""), *((end, f"_{end}") for end in BOUNDS)):
            column = _take(batch[source], own)
            if is_listed.any():
                never = offsets_of(1 * (numbers(batch["estimate"].fill_null(1))[rows] == 0))[bounds]
                total = to_arrow(np.diff(never).astype(np.float64), pa.float64())
                column = pc.if_else(to_arrow(is_listed, pa.bool_()), total, column)
            marks = field_digits(batch, source, own) | ({BOUND_OF_KEY: name.encode()} if suffix else {})
            yield pa.field(name + suffix, pa.float64(), metadata=marks or None), column
        if has_total(empty):
            yield pa.field(f"{name}_verdict", pa.string()), _take(batch["verdict"], own)
            yield self._list(batch, f"{name}_items", rows, bounds)

    def _value(self, batch: pa.RecordBatch, name: str, own: I64, spelt: str) -> tuple[pa.Field, pa.Array]:
        if spelt == "number":
            marks = field_digits(batch, "estimate", own)
            return pa.field(name, pa.float64(), metadata=marks or None), _take(batch["estimate"], own)
        column = _take(batch["item"], own)
        if spelt == "text":  # Other keys may have numbers.
            column = pc.coalesce(column, _take(column_cells(batch, "estimate").text, own))
        if self._style == "arrow":
            column = column.cast(_VALUE_TYPES[spelt])
        return pa.field(name, column.type), column

    def _list(self, batch: pa.RecordBatch, name: str, rows: I64, bounds: I64) -> tuple[pa.Field, pa.Array]:
        has_item = is_valid(_take(batch["item"], rows))
        listed, offsets = (
            rows[has_item],
            to_arrow(offsets_of(has_item.astype(np.int64))[bounds].astype(np.int32), pa.int32()),
        )
        fields = [
            batch.schema.field(part).with_metadata(field_digits(batch, part, listed)) for part in _ENTRY_NAMES
        ]
        columns = [_take(batch[part], listed) for part in _ENTRY_NAMES]
        entries = pa.record_batch(columns, schema=pa.schema(fields, {WIDE_KEY: "0"}))
        if self._style == "arrow":
            column = pa.ListArray.from_arrays(offsets, pa.StructArray.from_arrays(columns, _ENTRY_NAMES))
            return pa.field(name, column.type), column
        if self._style == "json":
            joined = pc.binary_join(pa.ListArray.from_arrays(offsets, json_lines(entries)), ",")
            return pa.field(name, pa.string(), metadata={JSON_KEY: b"1"}), join_cells(["[", joined, "]"], 0)
        joined = pc.binary_join(pa.ListArray.from_arrays(offsets, _readable_entries(entries)), ", ")
        return pa.field(name, pa.string()), pc.if_else(pc.equal(joined, ""), None, joined)


def _readable_entries(entries: pa.RecordBatch) -> pa.Array:
    """Such as `/home (12)`, or `/home (10 to 14, unknown)`."""
    estimate, lower, upper = (readable_numbers(entries, name).fill_null("?") for name in _ENTRY_NAMES[1:4])
    counts = pc.if_else(pc.equal(lower, upper), estimate, join_cells([lower, " to ", upper], len(entries)))
    details = pc.binary_join_element_wise(counts, entries["verdict"], ", ", null_handling="skip")
    return join_cells([entries["item"], " (", details, ")"], len(entries))


def _rows_of(batch: pa.RecordBatch, metric: tuple[str, str]) -> I64:
    is_own = np.ones(batch.num_rows, np.bool_)
    for name, text in zip(("metric", "column"), metric, strict=True):
        labels = batch[name].dictionary_encode()
        wanted = text.encode("utf-8", "backslashreplace").decode()
        is_wanted = np.array([label == wanted for label in labels.dictionary.to_pylist()], np.bool_)
        is_own &= is_wanted[numbers(labels.indices)]
    return np.flatnonzero(is_own)


def _type_spelt_by(items: pa.Array) -> str:
    for name in ("date", "local time", "instant"):
        with contextlib.suppress(pa.ArrowInvalid):
            items.cast(_VALUE_TYPES[name])
            return name
    return "text"


def _take(column: pa.Array, rows: I64) -> pa.Array:
    """Null where the row is -1."""
    return column.take(to_arrow(rows, pa.int64(), rows >= 0))
