"""Sends stored sketches towards coarser windows and fewer keys."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._engine import groups as columns
from beamsketch._engine.clock import format_time
from beamsketch._engine.description import Description
from beamsketch._engine.groups import group_rows
from beamsketch._engine.partials import HeldStates
from beamsketch._engine.result_batches import take_rows
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.states import GroupStates, MetricName
from beamsketch._engine.windows import Periodic, Whole, Windows
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.value_types import times_in
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values
from beamsketch.sketches import Sketch
from beamsketch.sketches.table import StateTable, table_from_stored


@dataclass(frozen=True)
class SketchRows:
    """One or more rows of stored sketches, as columns."""

    starts: I64 | None
    ends: I64 | None
    """Both are None if a row has no window."""
    keys: Sequence[Values]
    """Only the keys that stay."""
    metrics: pa.Array
    columns: pa.Array
    sketches: pa.Array
    file: str = ""
    """Where they are from, if that is known."""


class Regrouper:
    """`add` and `finish` yield the states that are ready for the shuffle. Each has one metric."""

    def __init__(
        self, by: Sequence[str], windows: Windows, *, is_shuffle_free: bool, needs_windows: bool = True
    ) -> None:
        self.seen = SeenTypes()
        self.types: dict[str, set[str]] = {}
        """Of the keys and of the columns that were counted, as far as they are known."""
        self.empties: dict[MetricName, Sketch[Any]] = {}
        """An empty sketch of each metric that has come."""
        self.asked: Mapping[MetricName, Sketch[Any]] = {}
        """For a metric that is listed, a sketch that says what is to be answered, such as which quantiles."""
        self._by = by
        self._windows = windows
        self._is_shuffle_free = is_shuffle_free
        self._needs_windows = needs_windows
        self._held: dict[MetricName, HeldStates] = {}

    def add(self, stored: SketchRows) -> Iterator[GroupStates]:
        self._check_windows(stored)
        self.seen.note_keys(self._by, stored.keys)
        for name, key in zip(self._by, stored.keys, strict=True):
            self.types.setdefault(name, set()).update(times_in(key))
        for metric, rows, table in tables_by_metric(stored):
            if metric in self.asked:
                table = table.asking(self.asked[metric])
            if metric not in self._held:
                self._held[metric] = HeldStates(self._windows, is_shuffle_free=self._is_shuffle_free)
                self.empties[metric] = table.empty
            if table.empty._reads == "values":  # A sum holds numbers where a distinct count holds their text.
                self.seen.note(metric[1], table.families())
            self.seen.refuse_mixed(self.types, are_stored=True)
            starts, ends = (None if times is None else times[rows] for times in (stored.starts, stored.ends))
            grouping = group_rows(
                [key.take(rows) for key in stored.keys], starts, ends, len(rows), self._windows
            )
            # Merging by the grouping needs only the tables, so the old groups are left out.
            unmerged = GroupStates(grouping.groups, {metric: table}, columns.zeros(len(rows)))
            yield from self._held[metric].add(unmerged.combine(grouping))

    def note_types(self, stored: Description) -> None:
        """Takes from the description of some sketches the types of their values and remaining keys."""
        counted = {
            name
            for (_, column), empty in stored.metrics.items()
            if empty._compares_values
            for name in (column, *column.split(","))
        }
        for name in stored.types.keys() & {*self._by, *counted}:
            self.types.setdefault(name, set()).update(stored.types[name])

    def finish(self) -> Iterator[GroupStates]:
        for held in self._held.values():
            yield from held.finish()

    def _check_windows(self, stored: SketchRows) -> None:
        windows, starts, ends = self._windows, stored.starts, stored.ends
        if isinstance(windows, Whole) or not self._needs_windows:
            return
        if starts is None or ends is None:
            raise DataError("these sketches were stored without windows, so they cannot be put into any")
        if isinstance(windows, Periodic):
            edges = windows.piece_starts(windows.pieces_at(starts) + 1)
            for row in np.flatnonzero(ends > edges)[:1].tolist():
                start, end, edge = (format_time(int(times[row])) for times in (starts, ends, edges))
                raise DataError(
                    f"the windows do not nest: the stored one from {start} to {end} lies across {edge}, "
                    "where a new one starts or ends. Choose a window and --timezone whose edges are edges of "
                    "the stored ones"
                )


def rows_by_metric(metrics: pa.Array, read_columns: pa.Array) -> Iterator[tuple[MetricName, I64]]:
    """Each metric among one or more rows of stored sketches, with its rows."""
    grouping = group_rows([to_values(metrics), to_values(read_columns)], None, None, len(metrics), Whole())
    names = zip(*(key.decode() for key in grouping.groups.keys), strict=True)
    return zip(names, np.split(grouping.members, grouping.bounds[1:-1]), strict=True)


def tables_by_metric(stored: SketchRows) -> Iterator[tuple[MetricName, I64, StateTable]]:
    for metric, rows in rows_by_metric(stored.metrics, stored.columns):
        try:
            table = table_from_stored(take_rows(stored.sketches, rows))
        except (ValueError, TypeError) as error:
            raise DataError(str(error)) from error
        yield metric, rows, table
