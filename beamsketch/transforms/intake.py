"""The one way in for rows, be they dicts, Beam Rows or Arrow batches, bounded or not."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP

from beamsketch._engine.findings import Findings
from beamsketch._engine.groups import group_rows
from beamsketch._engine.inspector import RowInspector
from beamsketch._engine.partials import Partials
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.states import GroupStates
from beamsketch._engine.stream_format import packs_by_shard, write_pack
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import CheckedRows, RowValidator
from beamsketch._engine.windows import Given, Whole
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.origin import EVENT_TIME, origin_of
from beamsketch._rows.reasons import count_kinds
from beamsketch._rows.rejects import rejects_batch
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.zones import FIRST
from beamsketch.transforms.input_checks import all_warnings, count_rejects, refuse_mixed
from beamsketch.transforms.shuffle import Carrier, Partial, in_global_window

REJECTS = "rejects"
OnBadRow: TypeAlias = Literal["fail", "skip", "output"]
_Span: TypeAlias = tuple[int, int, int]
"""The start and the end of an element's Beam window, or its timestamp and zero; and then its timestamp."""

_LOG = logging.getLogger(__name__)
_RECORDS_AT_ONCE = 1 << 15
_ARROW_ROWS_AT_ONCE = 1 << 18


class TakeRows(beam.DoFn):
    """Gathers elements into batches, checks them, and gives each its Beam time or window if it needs one.

    A subclass says what becomes of the checked rows. All its outputs are in the global window.
    """

    def __init__(self, summary: Summary, spec: RowSpec, validator: RowValidator, *, is_stream: bool) -> None:
        self._summary = summary
        self._validator = validator
        self._is_stream = is_stream
        self._inherits_windows = isinstance(summary.windows, Given)
        self._needs_timestamps = spec.time is None and not isinstance(summary.windows, Whole | Given)
        self._bounds_timestamps = spec.time is None and spec.selection.has_range

    def _use(self, checked: CheckedRows) -> Iterable[Any]:
        raise NotImplementedError

    def _finish(self) -> Iterable[Any]:
        raise NotImplementedError

    def start_bundle(self) -> None:
        self._earliest = MAX_TIMESTAMP if self._is_stream else MIN_TIMESTAMP
        self._records: list[Any] = []
        self._spans: list[_Span] = []
        self._newest_filtered: tuple[int, int] | None = None
        """On a stream, the latest time or Beam window in a batch from which rows were filtered."""

    def process(
        self, element: Any, timestamp: Any = beam.DoFn.TimestampParam, window: Any = beam.DoFn.WindowParam
    ) -> Iterator[Any] | None:
        if self._is_stream:  # So that no output falls behind the watermark that held its rows.
            self._earliest = min(self._earliest, timestamp)
        spans = []
        if self._inherits_windows:
            spans.append((window.start.micros, window.end.micros, timestamp.micros))
        elif self._needs_timestamps or self._bounds_timestamps:
            spans.append((timestamp.micros, 0, timestamp.micros))
        if type(element) is not dict and hasattr(element, "__arrow_c_stream__"):
            return self._stamped(self._take_arrow(element, spans))
        self._records.append(element)
        self._spans += spans
        return self._stamped(self._take_records()) if len(self._records) >= _RECORDS_AT_ONCE else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._stamped(self._take_records())
        yield from self._stamped(self._finish())

    def _stamped(self, outputs: Iterable[Any]) -> Iterator[Any]:
        for output in outputs:
            if isinstance(output, beam.pvalue.TaggedOutput):
                yield beam.pvalue.TaggedOutput(output.tag, *in_global_window([output.value], self._earliest))
            else:
                yield from in_global_window([output], self._earliest)

    def _take_arrow(self, table: Any, spans: list[_Span]) -> Iterator[Any]:
        if not isinstance(table, pa.RecordBatch | pa.Table):
            table = pa.table(table)
        # A batch from our readers stays the object that it is, since that is how its origin is found.
        if isinstance(table, pa.RecordBatch) and table.num_rows <= 4 * _ARROW_ROWS_AT_ONCE:
            try:
                yield from self._take(table, spans)
            except DataError as error:
                if (origin := origin_of(table)) is not None:
                    origin.report_failure(error)  # So that the other workers stop reading.
                raise
        else:
            for start in range(0, table.num_rows, _ARROW_ROWS_AT_ONCE):
                yield from self._take(table.slice(start, _ARROW_ROWS_AT_ONCE), spans)

    def _take_records(self) -> Iterator[Any]:
        records, spans = self._records, self._spans
        self._records, self._spans = [], []
        yield from self._take(records, spans)

    def _take(self, element: Any, spans: list[_Span]) -> Iterable[Any]:
        """`spans` has the Beam time or window of each row, or one for all, or none if it is not needed."""
        if not len(element):
            return ()
        every = np.broadcast_to(np.array(spans, np.int64), (len(element), 3)) if spans else None
        has_own_times = EVENT_TIME in getattr(element, "column_names", ())
        if every is not None and self._bounds_timestamps and not has_own_times:
            checked = self._validator.split(element, _checked_timestamps(every[:, 2].copy()))
        else:
            checked = self._validator.split(element)
        newest = None if checked.newest is None else (checked.newest, 0)
        if every is not None and (self._inherits_windows or checked.rows.times is None):
            starts, ends, _ = (every if checked.kept is None else every[checked.kept]).T.copy()
            times = _checked_timestamps(starts) if self._needs_timestamps else starts
            rows = replace(checked.rows, times=times, ends=ends if self._inherits_windows else None)
            checked = replace(checked, rows=rows)
            newest = max(spans)[:2] if checked.filtered else None
        if self._is_stream and checked.filtered and newest is not None and newest[0] >= FIRST:
            self._newest_filtered = max(newest, self._newest_filtered or newest)
        return self._use(checked)


def _checked_timestamps(micros: I64) -> I64:
    if micros.min(initial=0) < MIN_TIMESTAMP.micros + 1000:
        raise DataError("the rows have no Beam timestamps to window them by: name a column with `time=`")
    return micros


class BuildPartials(TakeRows):
    """Gives partial states: for a `Carrier` if the input is bounded, and else as packs for so many shards."""

    def __init__(self, summary: Summary, spec: RowSpec, on_bad_row: OnBadRow, to: Carrier | int) -> None:
        is_stream = isinstance(to, int)
        validator = RowValidator(
            summary, spec, is_stream=is_stream, bad_rows="fail" if on_bad_row == "fail" else "keep"
        )
        super().__init__(summary, spec, validator, is_stream=is_stream)
        self._on_bad_row = on_bad_row
        self._to = to
        self._spec = spec
        self._inspector = RowInspector(summary, spec, is_stream=is_stream)
        self._warned: set[str] = set()

    def start_bundle(self) -> None:
        super().start_bundle()
        is_shuffle_free = isinstance(self._to, Carrier) and self._to.store is not None
        self._partials = Partials(self._summary, is_stream=self._is_stream, is_shuffle_free=is_shuffle_free)
        self._seen = SeenTypes()
        self._is_strict = False
        if not self._is_stream:
            self._inspector = RowInspector(self._summary, self._spec, is_stream=False)

    def _use(self, checked: CheckedRows) -> Iterator[Any]:
        used, rejected = checked.rows.size, len(checked.rejects)
        for name, rows in (("rows_read", used + checked.filtered), ("rows_used", used)):
            beam.metrics.Metrics.counter(NAMESPACE, name).inc(rows)
        if self._spec.selection.filters:
            beam.metrics.Metrics.counter(NAMESPACE, "rows_filtered").inc(checked.filtered)
        reasons = count_rejects(reject.reason for reject in checked.rejects)
        if not self._is_stream:
            self._inspector.findings.rows_read += used + checked.filtered + rejected
            self._inspector.findings.reasons += reasons
        if rejected and self._on_bad_row == "output":
            yield beam.pvalue.TaggedOutput(REJECTS, rejects_batch(checked.rejects))
        elif rejected:
            _LOG.warning("Skipped %d bad rows. The first: %s", rejected, checked.rejects[0].reason)
        self._seen.fields |= self._validator.fields
        self._validator.fields.clear()
        if used:
            self._inspector.inspect(checked)
            self._note_types(checked)
            yield from self._send(self._partials.add(checked.rows))

    def _finish(self) -> Iterator[Any]:
        ready, findings = iter(self._partials.finish()), self._inspector.findings
        if not isinstance(self._to, Carrier):
            # A stream has no end at which to warn, so each worker does so as soon as it can.
            for warning in all_warnings(findings):
                if (cause := warning.partition(",")[0]) not in self._warned:
                    self._warned.add(cause)
                    _LOG.warning("warning: %s", warning)
        elif findings.rows_read:
            first = next(ready, None)
            states = _no_states(self._summary) if first is None else first
            yield self._to.partial(states, self._seen, is_strict=self._is_strict, findings=findings)
        yield from self._send(ready)
        if self._newest_filtered is not None and not isinstance(self._to, Carrier):
            yield from self._announce(*self._newest_filtered, shards=self._to)

    def _announce(self, time: int, end: int, shards: int) -> Iterator[tuple[int, bytes]]:
        """Tells each shard of the piece of time that the stream has reached, as a row that was used would.

        A shard may learn of the watermark only from the timers that packs make it set.
        """
        times, ends = np.array([time]), np.array([end]) if self._inherits_windows else None
        piece = group_rows([], times, ends, 1, self._summary.windows).groups
        pack = write_pack(SeenTypes(), None, (int(piece.starts[0]), int(piece.ends[0])))
        return ((shard, pack) for shard in range(shards))

    def _note_types(self, checked: CheckedRows) -> None:
        seen, rows = self._seen, checked.rows
        # One file may hold its sketches as bytes, and another as base64.
        of_sketches = [metric.columns[0] for metric in self._summary.metrics if metric.sketches is not None]
        for name, values in rows.columns.items():
            seen.note(name, 0 if name in of_sketches else values.families)
        seen.note_keys(self._summary.by, [rows.columns[name] for name in self._summary.by])
        self._is_strict |= checked.is_strict
        if checked.is_strict and not self._is_stream:
            refuse_mixed(seen, self._inspector.findings.types)

    def _send(self, ready: Iterable[GroupStates]) -> Iterator[Any]:
        for states in ready:
            if isinstance(self._to, Carrier):
                yield self._to.partial(states, self._seen, is_strict=self._is_strict)
            else:
                yield from packs_by_shard(states, self._seen, self._to)


class ReportUnread(beam.DoFn):
    """Takes the rejects of a source, and reports them with no states, so that a limit counts them too."""

    def __init__(self, summary: Summary, carrier: Carrier) -> None:
        self._summary = summary
        self._carrier = carrier

    def start_bundle(self) -> None:
        self._findings = Findings()

    def process(self, rejects: pa.RecordBatch) -> None:
        self._findings.rows_read += rejects.num_rows
        self._findings.reasons += count_kinds(rejects["reason"].to_pylist())

    def finish_bundle(self) -> Iterator[Partial]:
        if self._findings.rows_read:
            partial = self._carrier.partial(_no_states(self._summary), SeenTypes(), findings=self._findings)
            yield from in_global_window([partial])


def _no_states(summary: Summary) -> GroupStates:
    return GroupStates.empty({metric.label: metric.empty for metric in summary.metrics}, len(summary.by), 0)
