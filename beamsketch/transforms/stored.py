"""Transforms on stored sketches: the rows or batches of `BuildSketches`, or of a sketch file."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import SlidingWindows

from beamsketch._engine.description import FIELDS_AFTER_KEYS, Content, Description
from beamsketch._engine.findings import Findings
from beamsketch._engine.regroup import Regrouper, SketchRows, tables_by_metric
from beamsketch._engine.result_batches import answer_columns, take_rows, to_batch
from beamsketch._engine.result_choice import ResultChoice
from beamsketch._engine.results import RESULT_COLUMNS, SKETCH_COLUMNS, WINDOW_COLUMNS
from beamsketch._engine.states import GroupStates, naming
from beamsketch._engine.summary import parse_keys
from beamsketch._engine.windows import Given, Periodic, Sessions, Windows, slides, sliding_signature
from beamsketch._errors import DataError, UsageError
from beamsketch.sketches.decimal_weights import answers_of
from beamsketch.sketches.other_systems.exports import require_exportable
from beamsketch.sketches.table import table_from_stored
from beamsketch.transforms.arrow_batches import ArrowBatch
from beamsketch.transforms.beam_private import schema_fields
from beamsketch.transforms.choose import ChooseResults
from beamsketch.transforms.input_checks import InputChecks
from beamsketch.transforms.local_shuffle import local_store
from beamsketch.transforms.present import RowForm, checked_output, described, description_of, present
from beamsketch.transforms.schemas import key_fields, key_types, row_type, to_beam_row
from beamsketch.transforms.shuffle import Carrier, MergePartials, Partial, in_global_window
from beamsketch.transforms.sketch_rows import as_mapping, sketches_in_batch, sketches_in_records, window_of
from beamsketch.transforms.unproven import count_unproven
from beamsketch.transforms.windowing import (
    CalendarWindows,
    into_global_window,
    parse_beam_windows,
    to_window_fn,
)

_RECORDS_AT_ONCE = 4096
_BYTES_AT_ONCE = 16 << 20


class MergeSketches(beam.PTransform):
    """Merges stored sketches, as rows or as Arrow batches, into coarser windows and fewer keys.

    The arguments are as in `Summarize`. Without `window` or `by`, that dimension is merged away. The stored
    windows must nest in the new ones. The input must be bounded, and must not count a row of data twice,
    which sketches alone do not show. With `export_datasketches` or `export_bigquery` it gives a dict of
    "sketches", and "datasketches" or "bigquery".
    """

    def __init__(
        self,
        *,
        by: str | Sequence[str] | None = None,
        window: Any = None,
        every: Any = None,
        timezone: str = "UTC",
        output: str = "rows",
        export_datasketches: bool = False,
        export_bigquery: bool = False,
    ) -> None:
        super().__init__()
        self._by = parse_keys(by)
        self._windows = parse_beam_windows(window, every, None, timezone)
        self._timezone = timezone
        self._output = checked_output(output)
        asked: dict[Content, bool] = {"datasketches": export_datasketches, "bigquery": export_bigquery}
        self._exports = [content for content, given in asked.items() if given]
        if isinstance(self._windows, Sessions):
            raise UsageError("stored sketches cannot be merged into sessions")
        self._choice: ResultChoice | None = None

    def _choosing(self, choice: ResultChoice | None) -> Self:
        """Also gives ranked or filtered "results", which saves the second shuffle of `ExtractEstimates`."""
        self._choice = choice
        return self

    def expand(self, stored: Any) -> Any:
        if not stored.is_bounded:
            raise UsageError(
                "MergeSketches needs bounded input: on a stream, use BuildSketches with the coarser window"
            )
        given = description_of(stored)
        windows = Given() if self._keeps_sliding_windows(stored, given) else self._windows
        description = replace(
            given or Description((), {}, None, None, inputs=""),
            by=self._by,
            sliding=sliding_signature(self._windows),
            sessions=False,
        )
        description = _with_provenance(description, timezone=self._timezone, choice=self._choice)
        for system in self._exports if description.metrics else ():
            require_exportable(description.metrics.values(), system)
        states = _merged(stored, description, windows, together=self._choice is not None)
        fields = key_fields(self._by)
        form = RowForm(
            dict(zip(fields, key_types(stored, fields, {}), strict=True)), to_window_fn(self._windows)
        )
        contents: list[Content] = ["sketches", *self._exports]
        outputs = {
            name: present(states, name, description, form if self._output == "rows" else None)
            for name in contents
        }
        if self._choice is not None:
            chosen = states | ChooseResults(self._choice, description)
            outputs["results"] = present(
                chosen, "results", description, form if self._output == "rows" else None
            )
        return outputs if len(outputs) > 1 else outputs["sketches"]

    def _keeps_sliding_windows(self, stored: Any, given: Description | None) -> bool:
        """Whether the stored windows overlap. Only their keys can then be merged away."""
        window_fn = stored.windowing.windowfn
        if given is not None and given.sliding:
            are_the_same = given.sliding == sliding_signature(self._windows)
        elif isinstance(window_fn, SlidingWindows | CalendarWindows) and _overlap(window_fn):
            are_the_same = window_fn == to_window_fn(self._windows)
        else:
            return False
        if not are_the_same:
            raise UsageError(
                "these sketches are in sliding windows, which overlap: merged, rows would count many times"
            )
        return True

    def display_data(self) -> dict[str, Any]:
        return {"by": ", ".join(self._by), "windows": repr(self._windows)}


class ExtractEstimates(beam.PTransform):
    """Turns stored sketches into results: rows into rows, and Arrow batches into batches.

    Any other fields are kept, as keys. `order_by`, `ascending`, `limit` and `having` are as in `Summarize`.
    They need bounded input, and a shuffle that brings the metrics of each key together.
    """

    def __init__(
        self,
        *,
        order_by: str | None = None,
        ascending: bool = False,
        limit: int | None = None,
        having: str | None = None,
    ) -> None:
        super().__init__()
        self._choice = ResultChoice.parse(order_by, ascending, limit, having)

    def expand(self, stored: Any) -> Any:
        if self._choice is not None:
            return _chosen_estimates(stored, self._choice)
        if (description := description_of(stored)) is not None:
            batches = stored | beam.FlatMap(_estimates).with_output_types(ArrowBatch)
            return described(batches, "results", description)
        output_type = row_type(_keys_of_rows(stored), RESULT_COLUMNS) if schema_fields(stored) else Any
        return stored | beam.FlatMap(_estimates).with_output_types(output_type)


def _with_provenance(description: Description, **changes: Any) -> Description:
    return replace(description, provenance=replace(description.provenance, **changes))


def _keys_of_rows(stored: Any) -> dict[str, Any]:
    names = [name for name in schema_fields(stored) if name not in (*WINDOW_COLUMNS, *SKETCH_COLUMNS)]
    return dict(zip(names, key_types(stored, names, {}), strict=True))


def _chosen_estimates(stored: Any, choice: ResultChoice) -> Any:
    description, form = description_of(stored), None
    if not stored.is_bounded or (description is None and not schema_fields(stored)):
        raise UsageError(
            "ExtractEstimates can rank and filter only bounded input whose columns are known: Beam Rows with "
            "a schema, or the very batches of BuildSketches or MergeSketches. Summarize does so for any input"
        )
    if description is None:
        form = RowForm(_keys_of_rows(stored), stored.windowing.windowfn)
        metrics = getattr(stored, "beamsketch_metrics", {})
        description = Description(tuple(form.keys), metrics, None, None, sessions=form.window_fn.is_merging())
    description = _with_provenance(description, choice=choice)
    states = _merged(stored, description, Given(), together=True, needs_windows=False)
    return present(states | ChooseResults(choice, description), "results", description, form)


def _merged(
    stored: Any, description: Description, windows: Windows, *, together: bool, needs_windows: bool = True
) -> Any:
    """The `WindowStates` of the sketches, in these windows and by the description's keys."""
    regroup = _Regroup(description, windows, Carrier(local_store(stored.pipeline)), needs_windows)
    checks = InputChecks(is_stored=True)
    return (
        stored
        | "Regroup" >> into_global_window(regroup, windows).with_output_types(Partial)
        | MergePartials(description, windows, checks, one_metric_each=True, together=together)
    )


class _Regroup(beam.DoFn):
    def __init__(
        self, description: Description, windows: Windows, carrier: Carrier, needs_windows: bool
    ) -> None:
        self._needs_windows = needs_windows
        self._by = description.by
        self._metrics = description.metrics
        self._windows = windows
        self._carrier = carrier

    def start_bundle(self) -> None:
        self._regrouper = Regrouper(
            self._by,
            self._windows,
            is_shuffle_free=self._carrier.store is not None,
            needs_windows=self._needs_windows,
        )
        self._regrouper.asked = self._metrics
        self._records: list[Any] = []
        self._record_bytes = 0

    def process(self, element: Any, _window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        # Asking for the window makes Beam call this once for each, and not multiply what it yields.
        if isinstance(element, pa.RecordBatch | pa.Table):
            if (description := Description.of(element.schema)) is not None:
                self._regrouper.note_types(description)
            for batch in pa.table(element).to_batches():
                if batch.num_rows:
                    yield from self._add(sketches_in_batch(batch, self._by))
            return
        self._records.append(as_mapping(element))
        self._record_bytes += len(self._records[-1]["sketch"] or b"")
        if len(self._records) >= _RECORDS_AT_ONCE or self._record_bytes >= _BYTES_AT_ONCE:
            yield from self._add_records()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._add_records()
        yield from self._send(self._regrouper.finish())

    def _add_records(self) -> Iterator[Any]:
        records, self._records, self._record_bytes = self._records, [], 0
        return self._add(sketches_in_records(records, self._by)) if records else iter(())

    def _add(self, rows: SketchRows) -> Iterator[Any]:
        try:
            yield from self._send(self._regrouper.add(rows))
        except DataError as error:
            raise DataError(f"{rows.file}: {error}") if rows.file else error from None

    def _send(self, ready: Iterable[GroupStates]) -> Iterator[Any]:
        seen, empties = self._regrouper.seen, self._regrouper.empties
        findings = Findings(types=self._regrouper.types)
        return in_global_window(
            self._carrier.partial(states, seen, is_strict=True, metrics=empties, findings=findings)
            for states in ready
        )


def _overlap(window_fn: Any) -> bool:
    if isinstance(window_fn, CalendarWindows):
        return slides(window_fn.windows)
    return slides(Periodic(window_fn.size.micros, min(window_fn.period, window_fn.size).micros))


def _estimates(element: Any) -> Iterator[Any]:
    if isinstance(element, pa.RecordBatch | pa.Table):
        for batch in [element] if isinstance(element, pa.RecordBatch) else element.to_batches():
            yield from _estimate_batch(batch)
        return
    row = as_mapping(element)
    keys = [name for name in row if name not in (*WINDOW_COLUMNS, *SKETCH_COLUMNS)]
    head = (*window_of(row), *(row[name] for name in keys), row["metric"], row["column"])
    names = [*WINDOW_COLUMNS, *key_fields(keys), *RESULT_COLUMNS]
    answers = answers_of(table_from_stored(pa.array([row["sketch"]], pa.binary())))
    count_unproven((row["metric"], row["column"]), answers)
    columns = answer_columns(answers, pa.array([row.get("pane")] * len(answers.states), pa.int64()), None)
    for tail in zip(*(column.to_pylist() for column in columns.values()), strict=True):
        yield to_beam_row((*head, *tail), names)


def _estimate_batch(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    description = Description.of(batch.schema)
    metadata = {} if description is None else description.to_schema_metadata("results")
    stored = sketches_in_batch(batch, (), refuses_panes=False)
    keys = [name for name in batch.schema.names if name not in (*WINDOW_COLUMNS, *SKETCH_COLUMNS)]
    head = {name: batch.column(name) for name in (*WINDOW_COLUMNS, *keys, "metric", "column")}
    if not batch.num_rows:
        tail = {field.name: pa.nulls(0, field.type) for field in FIELDS_AFTER_KEYS["results"]}
        yield to_batch(head | tail, metadata, {})
        return
    panes = batch.column("pane") if "pane" in batch.schema.names else pa.nulls(batch.num_rows, pa.int64())
    for metric, rows, table in tables_by_metric(stored):
        with naming(metric):
            answers = answers_of(table)
        count_unproven(metric, answers)
        owners = np.take(rows, answers.states)
        leading = {name: take_rows(column, owners) for name, column in head.items()}
        yield to_batch(
            leading | answer_columns(answers, take_rows(panes, owners), None), metadata, answers.digits
        )
