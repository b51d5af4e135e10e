"""Turns the groups of the engine that keeps a Python object for each into the batches that sinks take."""

import contextlib
import datetime as dt
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, TypeAlias
from uuid import UUID

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamsketch._engine.description import DIGITS_KEY, Content, Description
from beamsketch._engine.results import Group, Row, as_floats, as_text, result_rows
from beamsketch._engine.windows import Periodic, Windows, signature
from beamsketch._errors import DataError
from beamsketch.connectors.files.output.cells import python_values
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, schema_of
from beamsketch.connectors.files.output.single_files import gather
from beamsketch.pipelines.outputs import JobSinks
from beamsketch.sketches import DistinctCount, Sketch

Labeller: TypeAlias = Callable[[Group], Iterator[tuple[Row, Sketch[Any]]]]


def sliding_of(windows: Windows) -> tuple[Any, ...] | None:
    return signature(windows) if isinstance(windows, Periodic) and windows.slides else None


def write_groups(
    groups: Any,
    sinks: JobSinks,
    description: Description,
    labeller: Labeller,
    contents: Iterable[Content] = ("results", "sketches", "datasketches"),
) -> None:
    """On a stream, each element is a list of groups."""
    for content in contents:
        if content not in sinks.destinations:
            continue
        if sinks.is_stream:
            rows = groups | f"Rows of {content}" >> beam.Map(_rows, content, labeller).with_output_types(Any)
        else:
            each = beam.Map(lambda group, *given: (0, _rows([group], *given)), content, labeller)
            pairs = groups | f"Rows of {content}" >> each.with_output_types(tuple[int, Any])
            rows = pairs | f"Gather {content}" >> _Gather()
        batches = rows | f"Batch {content}" >> beam.Map(_batch, content, description).with_output_types(Any)
        batches.beamsketch_description = description
        sinks.write(content, batches)


class _Gather(beam.PTransform):
    def expand(self, pairs: Any) -> Any:
        join = beam.MapTuple(lambda _, lists: [row for rows in lists for row in rows or ()])
        return gather(pairs, even_if_empty=True) | join.with_output_types(Any)


def rows_of(batch: pa.RecordBatch) -> list[Row]:
    columns = [
        python_values(column.cast(pa.int64()) if name in WINDOW_NAMES else column)
        for name, column in zip(batch.schema.names, batch.columns, strict=True)
    ]
    return list(zip(*columns, strict=True))


def _rows(groups: Any, content: Any, labeller: Any) -> list[Row]:
    rows: list[Row] = []
    for group in groups:
        for head, sketch in labeller(group):
            try:
                if content == "results":
                    rows += result_rows(head, sketch, group.pane, group.timing)
                elif content == "sketches":
                    rows.append((*head, group.pane, sketch.to_bytes()))
                elif isinstance(sketch, DistinctCount):
                    rows.append((*head, group.pane, sketch.to_datasketches()))
            except ValueError as error:
                raise DataError(f"the {head[-2]} metric of {head[-1]!r}: {error}") from error
    return rows


def _batch(rows: Any, content: Any, description: Any) -> Any:
    schema, metadata = schema_of(content, description.by), description.to_schema_metadata(content)
    if content == "results":
        rounded = list(map(as_floats, rows))
        if digits := {at: row[-9:-5] for at, row in enumerate(rows) if row != rounded[at]}:
            metadata[DIGITS_KEY] = json.dumps(digits).encode()
        rows = rounded
    columns = list(zip(*rows, strict=True)) or [()] * len(schema)
    arrays = [
        _key_array(column) if field.type == pa.null() else pa.array(column, field.type)
        for field, column in zip(schema, columns, strict=True)
    ]
    return pa.record_batch(arrays, schema.names, metadata=metadata)


def _key_array(keys: Sequence[Any]) -> pa.Array:
    """The keys in their own type, or as text where no one Arrow type holds them all unchanged."""
    types = set(map(type, keys)) - {type(None)}
    attempts: list[tuple[Any, Any]] = []
    if types == {int}:
        attempts = [(keys, pa.int64()), (keys, pa.uint64())]
    elif types == {UUID}:
        attempts = [([key and key.bytes for key in keys], pa.uuid())]
    elif types == {int, float} or (len(types) == 1 and not types & {tuple, Decimal}):
        attempts = [(keys, None)]
    elif np.datetime64 in types and len(types) == 2:
        # NumPy finds the unit. Nanoseconds could not hold a far year.
        texts = [None if key is None else as_text(key).rstrip("Z") for key in keys]
        times = np.array(texts, np.array(list(filter(None, texts)), "datetime64").dtype)
        is_instant = any(getattr(key, "tzinfo", None) for key in keys)
        attempts = [(times, pa.timestamp(np.datetime_data(times.dtype)[0], "UTC") if is_instant else None)]
    elif types in ({np.timedelta64, dt.timedelta}, {np.timedelta64, dt.time}):
        kind = pa.time64("ns") if dt.time in types else pa.duration("ns")
        attempts = [([key.item() if isinstance(key, np.timedelta64) else key for key in keys], kind)]
    if types and types <= {int, float, Decimal}:
        attempts.append(([None if key is None else Decimal(key) for key in keys], None))
    for values, arrow_type in attempts:
        with contextlib.suppress(pa.ArrowException, OverflowError, ValueError, TypeError):
            return pa.array(values, arrow_type)
    return pa.array([None if key is None else as_text(key) for key in keys], pa.string())
