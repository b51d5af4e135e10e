"""Transforms on stored sketches: the rows or batches of `BuildSketches`, or of a sketch file."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import SlidingWindows

from beamsketch._engine.description import FIELDS_AFTER_KEYS, Content, Description
from beamsketch._engine.findings import Findings
from beamsketch._engine.metrics import require_exportable
from beamsketch._engine.regroup import Regrouper, SketchRows, tables_by_metric
from beamsketch._engine.result_batches import answer_columns, take_rows, to_batch
from beamsketch._engine.results import RESULT_COLUMNS, SKETCH_COLUMNS, WINDOW_COLUMNS
from beamsketch._engine.states import GroupStates, naming
from beamsketch._engine.summary import parse_keys
from beamsketch._engine.windows import Given, Periodic, Sessions, Windows, slides, sliding_signature
from beamsketch._errors import DataError, UsageError
from beamsketch.sketches.table import table_from_stored
from beamsketch.transforms.arrow_batches import ArrowBatch
from beamsketch.transforms.beam_private import schema_fields
from beamsketch.transforms.input_checks import InputChecks
from beamsketch.transforms.local_shuffle import local_store
from beamsketch.transforms.present import RowForm, checked_output, described, description_of, present
from beamsketch.transforms.schemas import key_fields, key_types, row_type, to_beam_row
from beamsketch.transforms.shuffle import Carrier, MergePartials, Partial, in_global_window
from beamsketch.transforms.sketch_rows import as_mapping, from_arrow, from_records, window_of
from beamsketch.transforms.windowing import CalendarWindows, into_global_window, read_windows, to_window_fn

_RECORDS_AT_ONCE = 4096
_BYTES_AT_ONCE = 16 << 20


class MergeSketches(beam.PTransform):
    """Merges stored sketches, as rows or as Arrow batches, into coarser windows and fewer keys.

    The arguments are as in `Summarize`. Without `window` or `by`, that dimension is merged away. The stored
    windows must nest in the new ones. The input must be bounded, and must not count a row of data twice,
    which sketches alone do not show. With `export_datasketches` it gives a dict of "sketches" and
    "datasketches".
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
    ) -> None:
        super().__init__()
        self._by = parse_keys(by)
        self._windows = read_windows(window, every, None, timezone)
        self._output = checked_output(output)
        self._exports = export_datasketches
        if isinstance(self._windows, Sessions):
            raise UsageError("stored sketches cannot be merged into sessions")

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
        if self._exports and description.metrics:
            require_exportable(description.metrics.values())
        regroup = _Regroup(self._by, windows, Carrier(local_store(stored.pipeline)))
        states = (
            stored
            | "Regroup" >> into_global_window(regroup, windows).with_output_types(Partial)
            | MergePartials(description, windows, InputChecks(is_stored=True), one_metric_each=True)
        )
        fields = key_fields(self._by)
        form = RowForm(
            dict(zip(fields, key_types(stored, fields, {}), strict=True)), to_window_fn(self._windows)
        )
        contents: list[Content] = ["sketches", "datasketches"] if self._exports else ["sketches"]
        outputs = {
            name: present(states, name, description, form if self._output == "rows" else None)
            for name in contents
        }
        return outputs if self._exports else outputs["sketches"]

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

    Any other fields are kept, as keys.
    """

    def expand(self, stored: Any) -> Any:
        if (description := description_of(stored)) is not None:
            batches = stored | beam.FlatMap(_estimates).with_output_types(ArrowBatch)
            return described(batches, "results", description)
        names = [name for name in schema_fields(stored) if name not in (*WINDOW_COLUMNS, *SKETCH_COLUMNS)]
        keys = dict(zip(names, key_types(stored, names, {}), strict=True))
        output_type = row_type(keys, RESULT_COLUMNS) if schema_fields(stored) else Any
        return stored | beam.FlatMap(_estimates).with_output_types(output_type)


class _Regroup(beam.DoFn):
    def __init__(self, by: Sequence[str], windows: Windows, carrier: Carrier) -> None:
        self._by = by
        self._windows = windows
        self._carrier = carrier

    def start_bundle(self) -> None:
        self._regrouper = Regrouper(self._by, self._windows, is_shuffle_free=self._carrier.store is not None)
        self._records: list[Any] = []
        self._record_bytes = 0

    def process(self, element: Any, _window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        # Asking for the window makes Beam call this once for each, and not multiply what it yields.
        if isinstance(element, pa.RecordBatch | pa.Table):
            if (description := Description.of(element.schema)) is not None:
                self._regrouper.note_types(description)
            for batch in pa.table(element).to_batches():
                if batch.num_rows:
                    yield from self._add(from_arrow(batch, self._by))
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
        return self._add(from_records(records, self._by)) if records else iter(())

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
    answers = table_from_stored(pa.array([row["sketch"]], pa.binary())).answers()
    columns = answer_columns(answers, pa.array([row.get("pane")] * len(answers.states), pa.int64()), None)
    for tail in zip(*(column.to_pylist() for column in columns.values()), strict=True):
        yield to_beam_row((*head, *tail), names)


def _estimate_batch(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    description = Description.of(batch.schema)
    metadata = {} if description is None else description.to_schema_metadata("results")
    stored = from_arrow(batch, (), refuses_panes=False)
    keys = [name for name in batch.schema.names if name not in (*WINDOW_COLUMNS, *SKETCH_COLUMNS)]
    head = {name: batch.column(name) for name in (*WINDOW_COLUMNS, *keys, "metric", "column")}
    if not batch.num_rows:
        tail = {field.name: pa.nulls(0, field.type) for field in FIELDS_AFTER_KEYS["results"]}
        yield to_batch(head | tail, metadata, {})
        return
    panes = batch.column("pane") if "pane" in batch.schema.names else pa.nulls(batch.num_rows, pa.int64())
    for metric, rows, table in tables_by_metric(stored):
        with naming(metric):
            answers = table.answers()
        owners = np.take(rows, answers.states)
        leading = {name: take_rows(column, owners) for name, column in head.items()}
        yield to_batch(
            leading | answer_columns(answers, take_rows(panes, owners), None), metadata, answers.digits
        )
