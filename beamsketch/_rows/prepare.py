"""Turns the raw columns of a batch into the rows that a job counts."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64
from beamsketch._rows.casts import cast, cast_to_time
from beamsketch._rows.cells import Faults, as_column, bits, from_cells, select, value_type
from beamsketch._rows.date_and_time import join_date_and_time
from beamsketch._rows.dates import ORDERS
from beamsketch._rows.nulls import markers_to_null
from beamsketch._rows.records import InsideList
from beamsketch._rows.rows import Column, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.times import read_times
from beamsketch._rows.weights import read_weights

NESTED = "holds a list or an object, not a single value; name a field inside an object with a dotted path"

_CONTAINERS = (list, tuple, set, frozenset, Mapping, np.ndarray, InsideList)


def prepare(
    columns: Mapping[str, Column], size: int, spec: RowSpec, times: I64 | None = None
) -> tuple[Rows, list[tuple[int, str]]]:
    """The good rows of a batch, and the index and reason of each bad one, in order.

    `columns` holds `size` cells for each name in `spec.prepared`. What becomes of a row depends on that row
    alone, never on the batch that it came in. `times` are the event times, if they have been read already.
    """
    faults: Faults = {}

    def note(name: str, found: Faults) -> None:
        for index, reason in found.items():
            faults.setdefault(index, f"column {name!r}: {reason}")

    values: dict[str, Column] = {}
    weights = None
    for name in spec.prepared:
        column = as_column(columns[name])
        if not spec.keeps_nested or name in (spec.time, spec.time_of_day) or name in spec.types:
            column, found = _single_values(column)
            note(name, found)
        column = _without_markers(column, name, spec)
        if name == spec.time and times is None:
            times, found = read_times(
                _with_time_of_day(column, columns, spec), spec.time_format, spec.timezone
            )
            note(name, found)
        if name in spec.types and (name in spec.values or name == spec.weight):
            column, found = cast_column(column, name, spec)
            note(name, found)
        if name == spec.weight:
            weights, found = read_weights(column, spec)
            note(name, found)
        if name in spec.values:
            values[name] = _stored(column)
    rows = Rows(size, values, times, weights)
    return without_rows(rows, list(faults)), sorted(faults.items())


def event_times(columns: Mapping[str, Column], spec: RowSpec) -> tuple[I64, Faults]:
    """The times alone, as `prepare` reads them, with anything in the rows that have none."""
    name = spec.time
    assert name is not None
    column, nested = _single_values(as_column(columns[name]))
    column = _with_time_of_day(_without_markers(column, name, spec), columns, spec)
    times, faults = read_times(column, spec.time_format, spec.timezone)
    return times, {row: f"column {name!r}: {reason}" for row, reason in (faults | nested).items()}


def without_rows(rows: Rows, indices: list[int]) -> Rows:
    """`indices` names each row at most once."""
    if not indices:
        return rows
    keep = np.ones(rows.size, np.bool_)
    keep[indices] = False
    return Rows(
        rows.size - len(indices),
        {name: select(column, keep) for name, column in rows.columns.items()},
        None if rows.times is None else rows.times[keep],
        None if rows.weights is None else rows.weights[keep],
    )


def _with_time_of_day(dates: Column, columns: Mapping[str, Column], spec: RowSpec) -> Column:
    if spec.time_of_day is None:
        return dates
    times, _ = _single_values(as_column(columns[spec.time_of_day]))
    return join_date_and_time(dates, _without_markers(times, spec.time_of_day, spec))


def _without_markers(column: Column, name: str, spec: RowSpec) -> Column:
    """The markers of missing values are the source's. What an expression gives is taken as it is."""
    return markers_to_null(column, spec.null_values) if spec.selection.derivation_of(name) is None else column


def cast_column(column: Column, name: str, spec: RowSpec) -> tuple[Column, Faults]:
    if spec.types[name] != "time":
        return cast(column, spec.types[name], spec.decimal_mark, name)
    # A pattern or a unit describes the column of event times, if there is one.
    is_described = (spec.time in (None, name) and spec.time_of_day is None) or spec.time_format in ORDERS
    return cast_to_time(column, spec.time_format if is_described else None, spec.timezone)


def _stored(column: Column) -> Column:
    """Unwraps an extension type, unless it is a UUID, which differs from the bytes that store it."""
    is_wrapped = isinstance(column, pa.ExtensionArray) and column.type.extension_name != "arrow.uuid"
    return column.storage if is_wrapped else column  # type: ignore[union-attr]


def _single_values(column: Column) -> tuple[Column, Faults]:
    """The column with null in place of its lists and objects, which are bad rows."""
    if isinstance(column, list):
        if not any(issubclass(kind, _CONTAINERS) for kind in set(map(type, column))):
            return column, {}
        nested = ((index, cell) for index, cell in enumerate(column) if isinstance(cell, _CONTAINERS))
        faults = {index: cell.reason if isinstance(cell, InsideList) else NESTED for index, cell in nested}
        return from_cells([None if index in faults else cell for index, cell in enumerate(column)]), faults
    kind = value_type(column.type)
    if not pa.types.is_nested(getattr(kind, "storage_type", kind)):
        return column, {}
    present = np.flatnonzero(bits(column.is_valid()))
    return pa.nulls(len(column)), dict.fromkeys(present.tolist(), NESTED)
