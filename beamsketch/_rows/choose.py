"""Applies a job's selection to a batch: explodes lists, derives columns and filters rows.

The filter comes as early as it can. Whatever is wrong with the other cells of a row that it drops, that row
is filtered and not bad.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._errors import DataError, UsageError, suggest
from beamsketch._kernels.jit import I64
from beamsketch._rows.cells import Faults, as_column, python_cells, take
from beamsketch._rows.evaluation import evaluate, is_true
from beamsketch._rows.expressions import Expression
from beamsketch._rows.lists import explode, field_of, fields_in
from beamsketch._rows.mixed import Mixed, Part
from beamsketch._rows.nulls import markers_to_null
from beamsketch._rows.prepare import cast_column, event_times
from beamsketch._rows.readings import Conventions, as_mixed, as_numbers, as_ordered, cell_by_cell
from beamsketch._rows.rows import Column
from beamsketch._rows.selection import MetricInput, is_within
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.zones import FIRST, LAST


@dataclass
class ChosenRows:
    size: int
    columns: dict[str, Column] = field(default_factory=dict)
    """Those in `RowSpec.prepared`."""
    origins: I64 | None = None
    """For each row, the index in the batch of the row that it came from. None if the two are the same."""
    faults: list[tuple[int, str]] = field(default_factory=list)
    """The index in the batch and the reason, for each bad row."""
    filtered: int = 0
    times: I64 | None = None
    """The event times, if they have been read already."""
    newest: int | None = None
    """The latest of those, counting the rows that were filtered."""
    masks: dict[Expression, NDArray[np.bool_]] = field(default_factory=dict)
    """For the `where` of each metric, which rows meet it."""
    measures: dict[MetricInput, Mixed] = field(default_factory=dict)
    """For each metric that reads numbers or an order, its column so read."""
    fields: set[str] = field(default_factory=set)
    """The dotted names of fields that the items of lists were seen to have."""


def choose(
    columns: dict[str, Column],
    size: int,
    spec: RowSpec,
    conventions: Conventions,
    *,
    is_inferred: bool,
    wants_newest: bool = False,
) -> ChosenRows:
    """`columns` holds `size` cells for each name in `spec.needed`.

    `is_inferred` says that their types follow from the cells of this batch, as in JSON.
    """
    batch = _Batch(columns, size, spec, conventions, is_inferred)
    selection = spec.selection
    reads_times = spec.time is not None and (wants_newest or selection.has_range)
    times = spec.time_names if reads_times else ()
    where = selection.where
    first = selection.derivations_for([*selection.explode, *times, *(where.columns if where else ())])
    batch.explode_source()
    batch.derive(sorted(first))
    batch.filter(reads_times)
    batch.derive([at for at in range(len(selection.derive)) if at not in first])
    return batch.finish()


def derived_times(columns: Mapping[str, Column], size: int, spec: RowSpec, *, is_inferred: bool) -> I64:
    """For a live source's watermark: each row's event time, or the latest among the items of its list.

    A row with none is left for the job to filter or reject. It gets the year 9999, which a watermark ignores.
    """
    given = {name: columns.get(name, pa.nulls(size)) for name in spec.needed}
    chosen = choose(given, size, spec, Conventions.of(spec), is_inferred=is_inferred, wants_newest=True)
    assert chosen.times is not None
    if chosen.origins is None:
        return chosen.times
    times = np.full(size, LAST)
    times[chosen.origins] = FIRST
    np.maximum.at(times, chosen.origins, chosen.times)
    return times


def check_expressions(types: Mapping[str, pa.DataType], spec: RowSpec) -> None:
    """Raises UsageError if the job does not fit a source whose columns have these types. Reads no row."""
    if all(name in types for name in spec.needed):
        columns = {name: pa.nulls(0, types[name]) for name in spec.needed}
        try:
            choose(columns, 0, spec, Conventions.of(spec), is_inferred=False)
        except DataError as error:
            raise UsageError(str(error)) from None


class _Batch:
    def __init__(
        self,
        columns: dict[str, Column],
        size: int,
        spec: RowSpec,
        conventions: Conventions,
        is_inferred: bool,
    ) -> None:
        self._spec = spec
        self._selection = spec.selection
        self._conventions = conventions
        self._is_inferred = is_inferred
        self._chosen = ChosenRows(size)
        self._source = {name: as_column(column) for name, column in columns.items()}
        self._rows_to_take: dict[str, I64] = {}
        """The rows of a source's column are taken when it is next read. One that is not read again, such as
        the text that a list was cut from, is then never copied for each item."""
        self._derived: dict[int, dict[str, Mixed]] = {}
        """By the number of the derivation: its column, and any lists within it that have been exploded."""
        self._read: dict[str, Mixed] = {}
        """The source's columns as expressions take them, so that several share the work."""
        self._is_item: NDArray[np.bool_] | None = None
        """False for the rows that only stand for an empty list."""
        self._faults: Faults = {}

    def explode_source(self) -> None:
        """Of the items, only the fields that the job names are kept."""
        if self._selection.explode:
            self._explode_within(None)
            self._source = {name: self._from_source(name) for name in self._spec.named}
            self._rows_to_take = {}

    def _explode_within(self, derivation: int | None) -> None:
        """Explodes the lists of the source, or those of one derived column."""
        for name in self._selection.explode:
            if self._selection.derivation_of(name) == derivation:
                if derivation is not None:
                    self._note(self._derived[derivation][self._selection.derive[derivation].name].faults())
                    column = self._column(name)  # A cast is for the items, and so comes later.
                    self._derived[derivation].pop(name, None)
                else:
                    column = markers_to_null(self._from_source(name), self._spec.null_values)
                items, parents, is_item, faults = explode(column, name)
                self._note(faults)
                earlier = self._faults
                self._take(parents)
                self._is_item = is_item if self._is_item is None else self._is_item & is_item
                bad = np.flatnonzero(np.isin(parents, list(earlier))).tolist() if earlier else []
                self._faults = {row: earlier[int(parents[row])] for row in bad}
                if derivation is None:
                    self._source[name] = items
                    self._rows_to_take.pop(name, None)
                else:
                    self._derived[derivation][name] = as_mixed(items, f"column {name!r}", is_inferred=False)

    def derive(self, numbers: list[int]) -> None:
        for at in numbers:
            name, expression = self._selection.derive[at].name, self._selection.derive[at].expression
            self._derived[at] = {name: self._evaluate(expression, before=at)}
            self._explode_within(at)

    def filter(self, reads_times: bool) -> None:
        """A row is filtered if anything rules it out. Otherwise it is bad if its time or the filter fails."""
        chosen, spec, where = self._chosen, self._spec, self._selection.where
        if where is None and self._is_item is None and not reads_times:
            return
        keep = np.ones(chosen.size, np.bool_) if self._is_item is None else self._is_item
        truths = None
        time_faults: Faults = {}
        if where is not None:
            truths = self._evaluate(where, is_condition=True)
            keep = keep & (is_true(truths) | truths.has_failed())
        if reads_times:
            chosen.times, time_faults = self._times()
            is_read = np.ones(chosen.size, np.bool_)
            is_read[list(time_faults)] = False
            chosen.newest = int(chosen.times[is_read].max()) if is_read.any() else None
            if spec.since is not None:
                keep = keep & ((chosen.times >= spec.since) | ~is_read)
            if spec.until is not None:
                keep = keep & ((chosen.times < spec.until) | ~is_read)
        if truths is not None:
            self._note(truths.faults(among=keep))
        self._note({row: reason for row, reason in time_faults.items() if keep[row]})
        keep[list(self._faults)] = True
        chosen.filtered = chosen.size - int(np.count_nonzero(keep))
        self._keep(keep)

    def finish(self) -> ChosenRows:
        chosen, spec = self._chosen, self._spec
        for columns in self._derived.values():
            for column in columns.values():
                self._note(column.faults())
        for metric in spec.inputs:
            if metric.where is not None and metric.where not in chosen.masks:
                truths = self._evaluate(metric.where, is_condition=True)
                chosen.masks[metric.where] = is_true(truths)
                self._note(truths.faults())
            if metric.reads in ("numbers", "ordered"):
                chosen.measures[metric] = column = self._measure(metric)
                self._note(column.faults(among=None if metric.where is None else chosen.masks[metric.where]))
        if self._faults:
            self._keep(np.ones(chosen.size, np.bool_))
        chosen.columns = {name: self._column(name) for name in spec.prepared}
        return chosen

    def _measure(self, metric: MetricInput) -> Mixed:
        name, conventions = metric.columns[0], self._conventions
        column = self._mixed(name)
        if metric.reads == "ordered":
            return column.map(lambda part: as_ordered(part, name, conventions))
        return column.map(lambda part: as_numbers(part, f"column {name!r}", conventions))

    def _times(self) -> tuple[I64, Faults]:
        names = self._spec.time_names
        times, faults = event_times({name: self._column(name) for name in names}, self._spec)
        for name in names:
            if self._selection.derivation_of(name) is not None:
                faults |= self._from_derived(name, None).faults()
        return times, faults

    def _evaluate(
        self, expression: Expression, before: int | None = None, is_condition: bool = False
    ) -> Mixed:
        columns = {name: self._mixed(name, before, for_sql=True) for name in expression.columns}
        return evaluate(expression, columns, self._chosen.size, self._conventions, is_condition=is_condition)

    def _column(self, name: str) -> Column:
        """A column of the source or a derived one, before the job's missing values and casts apply."""
        if self._selection.derivation_of(name) is None:
            return self._from_source(name)
        return self._from_derived(name, None).to_column()

    def _mixed(self, name: str, before: int | None = None, *, for_sql: bool = False) -> Mixed:
        """A column with the job's missing values and its cast applied.

        Where a derived column hides one of the source, the cast is for the derived one.
        """
        subject, spec = f"column {name!r}", self._spec
        derivation = self._selection.derivation_of(name, before)
        is_cast = name in spec.types and derivation == self._selection.derivation_of(name)
        if derivation is not None:
            found = self._from_derived(name, before)
            if not is_cast:
                return found
            column, faults = self._cast(found.to_column(), name)
            return as_mixed(column, subject, is_inferred=False).failing(faults | found.faults())
        if for_sql and name in self._read:
            return self._read[name]
        column, faults = markers_to_null(self._from_source(name), spec.null_values), {}
        if is_cast:
            column, faults = self._cast(column, name)
        found = as_mixed(column, subject, is_inferred=self._is_inferred and not is_cast).failing(faults)
        if for_sql:
            found = self._read[name] = found.map(cell_by_cell)
        return found

    def _cast(self, column: Column, name: str) -> tuple[Column, Faults]:
        column, faults = cast_column(column, name, self._spec)
        return column, {row: f"column {name!r}: {reason}" for row, reason in faults.items()}

    def _from_derived(self, name: str, before: int | None) -> Mixed:
        """A derived column, or a field of one."""
        derivation = self._selection.derivation_of(name, before)
        assert derivation is not None
        columns = self._derived[derivation]
        holder = max((each for each in columns if is_within(name, each)), key=len)

        def inner(part: Part) -> Mixed:
            cells = self._field(part.cells, holder, name, may_lack=part.is_inferred)
            return as_mixed(cells, f"column {name!r}", is_inferred=part.is_inferred)

        return columns[holder] if holder == name else columns[holder].map(inner)

    def _from_source(self, name: str) -> Column:
        holder = max((each for each in self._source if is_within(name, each)), key=len)
        if holder in self._rows_to_take:
            self._source[holder] = take(self._source[holder], self._rows_to_take.pop(holder))
        column = self._source[holder]
        if holder == name:
            return column
        return self._field(column, holder, name, may_lack=self._is_inferred or isinstance(column, list))

    def _field(self, records: Column, holder: str, name: str, *, may_lack: bool) -> Column:
        try:
            cells = field_of(records, holder, name)
        except DataError:
            if not may_lack:
                raise
            cells = field_of(python_cells(records), holder, name)  # Only the rows with the list are bad.
        if cells is not None:
            self._chosen.fields.add(name)
            return cells
        known = [f"{holder}.{each}" for each in fields_in(records)]
        if not may_lack and not (isinstance(records, pa.Array) and pa.types.is_null(records.type)):
            raise DataError(f"{holder!r} has no field {name!r}. {suggest(name, known)}")
        self._chosen.fields.update(known)
        return pa.nulls(len(records))

    def _note(self, faults: Faults) -> None:
        self._faults = faults | self._faults

    def _keep(self, keep: NDArray[np.bool_]) -> None:
        """Goes on with those rows, less the bad ones."""
        chosen = self._chosen
        for row, reason in sorted(self._faults.items()):
            chosen.faults.append((row if chosen.origins is None else int(chosen.origins[row]), reason))
        keep[list(self._faults)] = False
        self._faults = {}
        if not keep.all():
            self._take(np.flatnonzero(keep))

    def _take(self, rows: I64) -> None:
        """Goes on with those rows, which may repeat."""
        chosen, earlier = self._chosen, self._rows_to_take
        self._rows_to_take = {name: earlier[name][rows] if name in earlier else rows for name in self._source}
        self._derived = {
            at: {name: column.take(rows) for name, column in columns.items()}
            for at, columns in self._derived.items()
        }
        self._read = {}
        self._is_item = None if self._is_item is None else self._is_item[rows]
        chosen.size = len(rows)
        chosen.origins = rows if chosen.origins is None else chosen.origins[rows]
        chosen.times = None if chosen.times is None else chosen.times[rows]
        chosen.masks = {where: mask[rows] for where, mask in chosen.masks.items()}
        chosen.measures = {metric: column.take(rows) for metric, column in chosen.measures.items()}
