"""Reads the columns of stored sketches from dicts, Beam Rows and Arrow batches."""

import datetime as dt
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from apache_beam.utils.timestamp import Timestamp

from beamsketch._engine.description import TIME_TYPE
from beamsketch._engine.regroup import SketchRows
from beamsketch._engine.results import WINDOW_COLUMNS, key_columns
from beamsketch._errors import DataError, suggest
from beamsketch._values.arrow import numbers
from beamsketch._values.convert import to_values
from beamsketch.transforms.schemas import key_fields

FILE_NAME_KEY = b"beamsketch.file"
"""In a batch's schema metadata, the sketch file that it is from, for messages."""
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_REQUIRED = ("metric", "column", "sketch")
_LATER_PANES = (
    "these sketches are panes of a stream, and a later pane repeats an earlier one: keep only each window's "
    "last, with `pane` null"
)


def sketches_in_batch(batch: pa.RecordBatch, by: Sequence[str], *, refuses_panes: bool = True) -> SketchRows:
    names = batch.schema.names
    if refuses_panes and "pane" in names and any(batch.column("pane").unique().to_pylist()):
        raise DataError(_LATER_PANES)
    starts = ends = None
    if all(name in names and not batch.column(name).null_count for name in WINDOW_COLUMNS):
        starts, ends = (numbers(batch.column(name).cast(TIME_TYPE)) for name in WINDOW_COLUMNS)
    keys = [to_values(batch.column(name)) for name in _key_names(by, names)] if batch.num_rows else []
    metrics, columns, sketches = (batch.column(_required(name, names)) for name in _REQUIRED)
    file = os.fsdecode((batch.schema.metadata or {}).get(FILE_NAME_KEY, b""))
    return SketchRows(starts, ends, keys, metrics, columns, sketches, file)


def sketches_in_records(records: Sequence[Mapping[str, Any]], by: Sequence[str]) -> SketchRows:
    if any(record.get("pane") for record in records):
        raise DataError(_LATER_PANES)
    edges = list(map(window_of, records))
    starts, ends = (None, None) if any(None in pair for pair in edges) else np.array(edges, np.int64).T.copy()
    keys = [[record[_required(name, record)] for record in records] for name in _key_names(by, records[0])]
    try:
        sketches = pa.array([record["sketch"] for record in records], pa.large_binary())
    except (pa.ArrowException, TypeError) as error:
        raise DataError(f"a stored sketch is bytes: {error}") from error
    metrics, columns = (pa.array([record[name] for record in records]) for name in ("metric", "column"))
    return SketchRows(starts, ends, list(map(to_values, keys)), metrics, columns, sketches)


def as_mapping(element: Any) -> Mapping[str, Any]:
    row = element._asdict() if hasattr(element, "_asdict") else element
    if not isinstance(row, Mapping):
        raise DataError(
            f"a stored sketch is a dict, a Beam Row or an Arrow batch, not {type(element).__name__}"
        )
    for name in _REQUIRED:
        _required(name, row)
    return row


def window_of(row: Mapping[str, Any]) -> tuple[int | None, ...]:
    return tuple(_micros(row.get(name)) for name in WINDOW_COLUMNS)


def _key_names(by: Sequence[str], names: Collection[str]) -> list[str]:
    """A key has the name that a Beam Row or a sketch file gives it, or else its own."""
    spellings = zip(key_fields(by), key_columns(by), by, strict=True)
    return [
        next((name for name in each if name in names), None) or _required(each[-1], names)
        for each in spellings
    ]


def _required(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise DataError(f"the stored sketches have no column {name!r}. {suggest(name, names)}")
    return name


def _micros(time: Any) -> int | None:
    if time is None:
        return None
    if isinstance(time, Timestamp):
        return int(time.micros)
    if isinstance(time, dt.datetime):
        return (time.replace(tzinfo=time.tzinfo or dt.UTC) - _EPOCH) // dt.timedelta(microseconds=1)
    raise DataError(f"the window of a stored sketch must be a Beam Timestamp or a datetime, not {time!r}")
