"""The columns of the batches that sinks take, with or without the metadata that describes them."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beamsketch._engine.description import FIELDS_AFTER_KEYS, WINDOW_FIELDS, Content, Description
from beamsketch._engine.results import key_columns
from beamsketch._errors import DataError
from beamsketch._rows.rejects import POSITION, REJECT_SCHEMA
from beamsketch._rows.run_counters import NAMESPACE

WINDOW_NAMES = [field.name for field in WINDOW_FIELDS]

WIDE_KEY = b"beamsketch.wide"
"""In the schema metadata of wide results, how many keys they have."""
BOUND_OF_KEY = b"beamsketch.bound_of"
"""In the metadata of a wide column of bounds, the name of the column that it bounds."""
JSON_KEY = b"beamsketch.json"
"""In the metadata of a wide column, its presence says that each string is JSON already."""

_PLAIN_TYPES = {
    "large_string": pa.string(),
    "string_view": pa.string(),
    "large_binary": pa.binary(),
    "binary_view": pa.binary(),
}


def schema_of(content: Content, by: Sequence[str] = ()) -> pa.Schema:
    """The columns that are written. Keys have the null type, since only their values decide theirs."""
    if content == "rejects":
        return pa.schema(field for field in REJECT_SCHEMA if field.name != POSITION)
    keys = [pa.field(name, pa.null()) for name in key_columns(by)]
    return pa.schema([*WINDOW_FIELDS, *keys, *FIELDS_AFTER_KEYS[content]])


def empty_batch(content: Content, description: Description | None) -> pa.RecordBatch:
    schema = schema_of(content, description.by if description else ())
    if description is not None and content != "rejects":
        schema = schema.with_metadata(description.to_schema_metadata(content))
    return no_rows(schema)


def no_rows(schema: pa.Schema) -> pa.RecordBatch:
    return pa.record_batch([pa.nulls(0, field.type) for field in schema], schema=schema)


def content_in(schema: pa.Schema) -> Content:
    """What a batch holds, to judge by its columns."""
    names = schema.names
    if is_wide(schema):
        return "results"
    if names[:2] == WINDOW_NAMES and "metric" in names and "column" in names:
        after_keys = names[names.index("metric") :]
        return "sketches" if "sketch" in after_keys else "datasketches" if "hll" in after_keys else "results"
    if set(schema_of("rejects").names) <= set(names):
        return "rejects"
    raise DataError(
        f"WriteResults takes results, sketches or rejects, and a batch has the columns {', '.join(names)}. "
        "Results and sketches begin with window_start, window_end, their keys, metric and column"
    )


def is_wide(schema: pa.Schema) -> bool:
    return WIDE_KEY in (schema.metadata or {})


def holds_answers(schema: pa.Schema, name: str) -> bool:
    """Whether the column has estimates or bounds."""
    if schema.field(name).type != pa.float64():
        return False
    return name not in key_names(schema) if is_wide(schema) else name in ("estimate", "lower", "upper")


def holds_json(field: pa.Field) -> bool:
    return JSON_KEY in (field.metadata or {})


def key_names(schema: pa.Schema) -> list[str]:
    """Of results or sketches."""
    if is_wide(schema):
        return list(schema.names[len(WINDOW_NAMES) :][: int(schema.metadata[WIDE_KEY])])
    return list(schema.names[len(WINDOW_NAMES) : schema.names.index("metric")])


def checked_batch(element: Any) -> pa.RecordBatch:
    """An element of the input, with the types that Summarize gives, which a user's step may have changed."""
    if isinstance(element, pa.Table):
        columns = [column.combine_chunks() for column in element.columns]
        element = pa.record_batch(columns, schema=element.schema)
    if not isinstance(element, pa.RecordBatch):
        raise DataError(
            f"WriteResults takes Arrow batches, not {type(element).__name__}: "
            'give Summarize or BuildSketches output="arrow"'
        )
    known = {field.name: field.type for field in schema_of(content_in(element.schema))}
    fields = [pa.field(field.name, known.get(field.name, plain_type(field.type))) for field in element.schema]
    schema = pa.schema(fields, element.schema.metadata)
    try:
        return element if schema.equals(element.schema) else element.cast(schema)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise DataError(f"a column of a batch for WriteResults has the wrong type: {error}") from error


def count_results(batch: pa.RecordBatch) -> None:
    if content_in(batch.schema) == "results":
        beam.metrics.Metrics.counter(NAMESPACE, "result_rows").inc(batch.num_rows)


def plain_type(kind: pa.DataType) -> pa.DataType:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return _PLAIN_TYPES.get(str(kind), kind)
