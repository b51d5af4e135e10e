"""The rules for bad rows, which are the same for files, streams and a user's own elements.

A row is bad if its time, its weight or a cast cannot be read, if a column holds a list or an object, or if a
sketch refuses its value. Rows from our own readers are *strict*: a column of theirs may hold only one family
of values, such as numbers or text. A bounded job checks that at its end, when it has seen all the rows. A
stream has no end, so there the odd rows are bad rows, and so are weights that could overflow a counter.
"""

import json
import shlex
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from beamsketch._engine.metrics import Metric
from beamsketch._engine.summary import Summary, deletions_advice
from beamsketch._engine.windows import Given, Whole
from beamsketch._errors import DataError, suggest
from beamsketch._kernels.jit import I64
from beamsketch._rows.cells import Faults, as_column, python_cells
from beamsketch._rows.choose import ChosenRows, choose
from beamsketch._rows.encoded import EncodedRows
from beamsketch._rows.lists import holds_lists
from beamsketch._rows.origin import EVENT_TIME, Origin, SourceInfo, origin_of
from beamsketch._rows.prepare import prepare, without_rows
from beamsketch._rows.readings import Conventions
from beamsketch._rows.reasons import FAULTS_TO_JUDGE, with_advice
from beamsketch._rows.records import field_names, flattened_for, inside_list, record_column
from beamsketch._rows.rows import Column, Reject, Rows
from beamsketch._rows.selection import is_within
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.times import SMALL_ARE_SECONDS
from beamsketch._values import encoding
from beamsketch._values.column import Values
from beamsketch._values.encoding import BINARIES, FAMILY_NAMES, NUMBERS, OTHERS, TEXTS
from beamsketch.sketches import Sketch
from beamsketch.sketches.base import drop_uncounted

MAX_STREAM_WEIGHT = 2**40
"""An overflowed counter would fail every later merge. This way it takes 2^63 / 2^40 = 2^23 rows."""

_SEARCH_PARTS = 16
_MOST_FIELD_NAMES = 100

_FAMILY_OF_TAG = np.full(256, OTHERS, np.uint8)
_FAMILY_OF_TAG[[encoding.NULL, encoding.TEXT, encoding.BYTES]] = 0, TEXTS, BINARIES
_FAMILY_OF_TAG[
    [encoding.BOOL, encoding.INT, encoding.UINT, encoding.FLOAT, encoding.BIG_INT, encoding.DECIMAL]
] = NUMBERS


@dataclass(frozen=True)
class CheckedRows:
    rows: EncodedRows
    """The good rows, which may be none. They have no `times` unless a column gave them."""
    kept: I64 | None
    """For each good row, the index of its row in the element. None if the two are always the same."""
    rejects: list[Reject]
    is_strict: bool
    columns: dict[str, Column]
    """The good rows before they were encoded."""
    time_cells: Column | None
    """The element's own column of times, with the bad rows."""
    source: str
    origin: Origin | None
    filtered: int = 0
    """How many rows the job's selection has left out."""
    newest: int | None = None
    """On a stream that filters its rows, the latest event time that a column gave, filtered or not."""


class RowValidator:
    """With `bad_rows="fail"`, the first bad row raises `DataError`. With "keep", each becomes a reject."""

    def __init__(
        self, summary: Summary, spec: RowSpec, *, is_stream: bool, bad_rows: Literal["fail", "keep"]
    ) -> None:
        self._spec = spec
        self._is_stream = is_stream
        self._fails = bad_rows == "fail"
        self._needs_times = not isinstance(summary.windows, Whole | Given)
        self._checking_metrics = [
            m for m in summary.metrics if m.sketches is not None or type(m.empty)._check is not Sketch._check
        ]
        self._partial_refusers = [
            m for m in summary.metrics if m.where is not None and not m.empty._takes_deletions
        ]
        self._wants_newest = is_stream and self._needs_times and spec.selection.filters
        self._families = _UsualFamilies()
        self.fields: set[str] = set()
        """Column names seen so far, from which the caller can tell that no row at all had a column.

        The caller may empty it.
        """
        self._every_field: set[str] = set()

    def split(
        self, element: pa.RecordBatch | pa.Table | list[Any], timestamps: I64 | None = None
    ) -> CheckedRows:
        """Separates the good rows from the bad and the filtered. A list holds dicts or Beam Rows.

        `timestamps` are Beam's, one for each row, for a range of time to judge where no column has the times.
        """
        origin = origin_of(element)
        try:
            return self._split(element, origin, timestamps)
        except DataError as error:
            if origin is not None:
                origin.report_failure(error)
            raise

    def _split(self, element: Any, origin: Origin | None, timestamps: I64 | None) -> CheckedRows:
        if isinstance(element, list):
            info, spec, columns = None, self._spec, self._record_columns(element)
        else:
            info = SourceInfo.of(element.schema)
            spec = self._spec_for(element.schema, info, origin)
            columns = self._arrow_columns(element, spec, info)
        rules = [self._refused] if self._checking_metrics else []
        if self._partial_refusers and spec.weight is not None:
            rules.insert(0, self._refused_deletions)
        if self._is_stream and info is not None:
            rules.insert(0, self._unfit_for_stream)
        chosen = ChosenRows(len(element), columns)
        if spec.chooses_rows:
            given = columns
            if spec.time is None and timestamps is not None:
                spec, given = replace(spec, time=EVENT_TIME), columns | {EVENT_TIME: _instants(timestamps)}
            is_inferred = isinstance(element, list) or (info is not None and info.infers_types)
            chosen = choose(
                given,
                len(element),
                spec,
                Conventions.of(replace(spec, time=self._spec.time, time_of_day=self._spec.time_of_day)),
                is_inferred=is_inferred,
                wants_newest=self._wants_newest,
            )
            self._note_fields(sorted(chosen.fields))
        rows, encoded, kept, in_order = _apply(rules, chosen, spec)
        bad = in_order[:1] if self._fails else in_order
        source = "the input" if info is None else info.name
        if origin is not None:
            rejects = [origin.reject(index, reason) for index, reason in bad]
        else:
            rejects = _rejects_without_origin(columns, bad, source)
        if rejects and self._fails:
            where = "" if info is None else f"{info.name}: "
            problem = where + rejects[0].reason if origin is None else str(rejects[0])
            way_past = "--rejects PATH" if info is not None and info.is_command else "skip_bad_rows=True"
            raise DataError(with_advice(problem, in_order, max(len(element), len(in_order)), way_past))
        time_cells = columns.get(self._spec.time or "")
        if time_cells is None and origin is not None and self._spec.time in element.schema.names:
            time_cells = element.column(self._spec.time)
        return CheckedRows(
            encoded,
            kept,
            rejects,
            info is not None,
            rows.columns,
            time_cells,
            source,
            origin,
            chosen.filtered,
            chosen.newest,
        )

    def _spec_for(self, schema: pa.Schema, info: SourceInfo | None, origin: Origin | None) -> RowSpec:
        """The spec, with what the source knows about this batch."""
        spec = self._spec
        if info is not None and spec.decimal_mark is None:
            spec = replace(spec, decimal_mark=info.decimal_mark)
        if spec.time is None:
            uses_event_time = (
                self._needs_times or self._spec.selection.has_range
            ) and EVENT_TIME in schema.names
            return replace(spec, time=EVENT_TIME, time_format=None) if uses_event_time else spec
        if origin is None:
            return spec
        if _reads_times_alike(origin.spec, spec) and not spec.has_derived_time:
            return replace(spec, time=EVENT_TIME, time_of_day=None)
        if spec.time_format in (None, SMALL_ARE_SECONDS) and (order := origin.date_order(spec.time)):
            return replace(spec, time_format=order)
        return spec

    def _record_columns(self, records: list[Any]) -> dict[str, Column]:
        if not records:
            return {name: [] for name in self._spec.needed}
        found = {name: record_column(records, name) for name in self._spec.needed}
        self._note_fields(field_names(records[0])[:_MOST_FIELD_NAMES] or ["(none)"])
        self._note_fields([name for name, cells in found.items() if cells is not None])
        for name in (self._spec.time, self._spec.time_of_day, self._spec.weight):
            # Otherwise a mistyped name would only show as a bad time or weight in every row.
            if name in self._spec.needed and name not in self._every_field:
                raise DataError(f"no row has a field {name!r}. {suggest(name, sorted(self._every_field))}")
        return {name: [None] * len(records) if cells is None else cells for name, cells in found.items()}

    def _arrow_columns(self, table: Any, spec: RowSpec, info: SourceInfo | None) -> dict[str, Column]:
        columns = {}
        for name in spec.needed:
            flat = flattened_for(table, name)
            if name in flat.schema.names:
                columns[name] = flat.column(name)
            elif lists := [f.name for f in flat.schema if holds_lists(f.type) and is_within(name, f.name)]:
                if info is None or not info.infers_types:
                    raise DataError(inside_list(name, lists[0]))
                records = [{"list": cell} for cell in flat.column(lists[0]).to_pylist()]
                inner = f"list{name.removeprefix(lists[0])}"
                columns[name] = record_column(records, inner, name) or [None] * len(records)
            elif info is None or not info.may_lack_columns:
                where = "the Arrow batch" if info is None else f"the batch from {info.name}"
                problem = f"{where} has no column {name!r}. {suggest(name, flat.schema.names)}"
                raise DataError(spec.with_place(name, problem))
        if len(columns) == len(spec.needed):
            self._note_fields(self._spec.needed)
            return columns
        self._note_fields([*columns, *table.schema.names[:_MOST_FIELD_NAMES]])
        return {name: columns.get(name, pa.nulls(len(table))) for name in spec.needed}

    def _note_fields(self, names: Sequence[str]) -> None:
        self.fields.update(names)
        self._every_field.update(names)

    def _unfit_for_stream(self, rows: EncodedRows) -> Faults:
        faults: Faults = {}
        for name, values in rows.columns.items():
            faults |= self._families.outliers(name, values)
        heavy = np.flatnonzero(np.abs(rows.weights) > MAX_STREAM_WEIGHT).tolist()
        return faults | dict.fromkeys(heavy, "the weight is beyond 2^40, the most that a stream takes")

    def _refused_deletions(self, rows: EncodedRows) -> Faults:
        """Negative weights that a metric with a `where` cannot take. For others, `prepare` refuses them."""
        faults: Faults = {}
        for metric in self._partial_refusers:
            assert metric.where is not None
            for row in np.flatnonzero((rows.weights < 0) & rows.masks[metric.where]).tolist():
                problem = f"the metric {metric.name!r} cannot take a negative weight"
                faults.setdefault(row, f"column {self._spec.weight!r}: {problem}; {deletions_advice(metric)}")
        return faults

    def _refused(self, rows: EncodedRows) -> Faults:
        faults: Faults = {}
        for metric in self._checking_metrics:
            values = rows.values_of(metric.input)
            if metric.sketches is not None:
                for at, reason in metric.sketches.faults(values).items():
                    faults.setdefault(at, f"column {metric.columns[0]!r}: {reason}")
                continue
            values, weights, counted = drop_uncounted(values, rows.weights, values.present())
            most = FAULTS_TO_JUDGE if self._fails else None
            for at, reason in islice(_search_refused(metric, values, weights), most):
                faults.setdefault(at if counted is None else int(counted[at]), reason)
        return faults


def _apply(
    rules: Sequence[Callable[[EncodedRows], Faults]], chosen: ChosenRows, spec: RowSpec
) -> tuple[Rows, EncodedRows, I64 | None, list[tuple[int, str]]]:
    """The rows that can be read and pass each rule in turn, their indices, and why the others do not."""
    rows, unread = prepare(chosen.columns, chosen.size, spec, chosen.times)
    faults = dict(unread)
    kept = np.delete(np.arange(chosen.size), list(faults)) if faults else None

    def encode() -> EncodedRows:
        if kept is None:
            return EncodedRows.of(rows, chosen.measures, chosen.masks)
        measures = {metric: column.take(kept) for metric, column in chosen.measures.items()}
        return EncodedRows.of(rows, measures, {where: mask[kept] for where, mask in chosen.masks.items()})

    encoded = encode()
    for rule in rules:
        if rows.size and (found := rule(encoded)):
            indices = np.arange(chosen.size) if kept is None else kept
            faults |= {int(indices[at]): reason for at, reason in found.items()}
            rows, kept = without_rows(rows, list(found)), np.delete(indices, list(found))
            # Encoded anew, so that a column's families no longer include those of its bad rows.
            encoded = encode()
    if (origins := chosen.origins) is None:
        return rows, encoded, kept, sorted(faults.items())
    later = [(int(origins[row]), reason) for row, reason in faults.items()]
    return rows, encoded, origins if kept is None else origins[kept], sorted([*chosen.faults, *later])


def _instants(micros: I64) -> pa.Array:
    return pa.array(micros, pa.timestamp("us", "UTC"))


def _reads_times_alike(reader: RowSpec, ours: RowSpec) -> bool:
    """Whether a live source has already put the times that we would read in its column of event times."""
    is_same_column = (reader.time, reader.time_of_day) == (ours.time, ours.time_of_day)
    return (
        is_same_column
        and reader.timezone == ours.timezone
        and reader.time_format == ours.time_format
        and set(reader.null_values) >= set(ours.null_values)
    )


def _search_refused(
    metric: Metric, values: Values, weights: I64, first: int = 0
) -> Iterator[tuple[int, str]]:
    """The rows that a sketch refuses, in order. It checks a whole column, so a refused one is cut up."""
    try:
        if len(values):
            metric.empty._check(values, weights)
    except (ValueError, TypeError, OverflowError) as error:
        if len(values) == 1:
            yield first, f"the {metric.name} metric of {metric.column!r}: {error}"
            return
        step = 1
        while step * _SEARCH_PARTS < len(values):
            step *= _SEARCH_PARTS
        for start in range(0, len(values), step):
            stop = start + step
            yield from _search_refused(metric, values.slice(start, stop), weights[start:stop], first + start)


def _rejects_without_origin(
    columns: dict[str, Column], bad: list[tuple[int, str]], name: str
) -> list[Reject]:
    """With no text of the row to show, these show the columns that were read, as JSON."""
    if not bad:
        return []
    indices = [index for index, _ in bad]
    cells = {}
    for column_name, raw in columns.items():
        column = as_column(raw)
        if isinstance(column, list):
            cells[column_name] = [column[at] for at in indices]
        else:
            cells[column_name] = python_cells(column.take(indices))
    rejects = []
    for at, (index, reason) in enumerate(bad):
        try:
            row = json.dumps({key: column[at] for key, column in cells.items()}, default=str, skipkeys=True)
        except (ValueError, RecursionError):
            row = None
        rejects.append(Reject(name, f"row {index + 1} of a batch", reason, row, index))
    return rejects


class _UsualFamilies:
    """Holds each column of a stream to the family of values that was commonest in its first batch.

    That batch may be one odd message, so another family takes over once it has been twice as common.
    """

    def __init__(self) -> None:
        self._usual: dict[str, int] = {}
        self._seen: defaultdict[str, Counter[int]] = defaultdict(Counter)

    def outliers(self, name: str, values: Values) -> Faults:
        if not values.families:
            return {}
        seen = self._seen[name]
        if values.families == self._usual.get(name):
            present = values.present()
            seen[values.families] += len(values) if present is None else int(np.count_nonzero(present))
            return {}
        tags = values.entries.tags
        families = _FAMILY_OF_TAG[tags if values.picks is None else tags[values.picks]]
        if not families.any():
            return {}
        seen.update({family: rows for family, rows in enumerate(np.bincount(families).tolist()) if family})
        ((commonest, rows),) = seen.most_common(1)
        if rows > 2 * seen[self._usual.get(name, 0)]:
            self._usual[name] = commonest
        usual = self._usual[name]
        reason = (
            f"column {name!r} has held {FAMILY_NAMES[usual]}, and this is not: "
            f"--type {shlex.quote(name)}=text takes both"
        )
        return dict.fromkeys(np.flatnonzero((families != usual) & (families > 0)).tolist(), reason)
