"""Gathers a user's elements (dicts, Beam Rows or Arrow batches) into partial sketches."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP

from beamsketch._engine.packs import LiveRouting, Pack
from beamsketch._engine.partials import Partials
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import RowValidator
from beamsketch._engine.windows import Given, Whole
from beamsketch._errors import DataError
from beamsketch._rows.spec import RowSpec
from beamsketch.transforms.shuffle import NAMESPACE, in_global_window

_LOG = logging.getLogger(__name__)
_BATCH_ROWS = 1 << 15


class BuildPartials(beam.DoFn):
    def __init__(
        self, summary: Summary, spec: RowSpec, routing: LiveRouting | None, skip_bad_rows: bool
    ) -> None:
        self._summary = summary
        self._validator = RowValidator(
            summary, spec, is_stream=routing is not None, bad_rows="keep" if skip_bad_rows else "fail"
        )
        self._routing = routing
        self._inherits = isinstance(summary.windows, Given)
        self._uses_timestamps = spec.time is None and not isinstance(summary.windows, Whole | Given)
        self._counters = [
            beam.metrics.Metrics.counter(NAMESPACE, name)
            for name in ("rows_read", "rows_used", "rows_rejected")
        ]

    def start_bundle(self) -> None:
        self._partials = Partials(self._summary, strict=False, routing=self._routing)
        self._earliest = MAX_TIMESTAMP if self._routing else MIN_TIMESTAMP
        self._records: list[Any] = []
        self._spans: list[tuple[int, int]] = []

    def process(
        self, element: Any, timestamp: Any = beam.DoFn.TimestampParam, window: Any = beam.DoFn.WindowParam
    ) -> Iterator[Any] | None:
        if self._routing:  # So that no partial falls behind the watermark that held its rows.
            self._earliest = min(self._earliest, timestamp)
        spans = []
        if self._inherits:
            spans.append((window.start.micros, window.end.micros))
        elif self._uses_timestamps:
            spans.append((timestamp.micros, 0))
        if type(element) is not dict and hasattr(element, "__arrow_c_stream__"):
            return in_global_window(self._add_table(element, spans), self._earliest)
        self._records.append(element)
        self._spans += spans
        return (
            in_global_window(self._add_records(), self._earliest)
            if len(self._records) >= _BATCH_ROWS
            else None
        )

    def finish_bundle(self) -> Iterator[Any]:
        yield from in_global_window(self._add_records(), self._earliest)
        yield from in_global_window(self._partials.finish(), self._earliest)

    def _add_table(self, table: Any, spans: list[tuple[int, int]]) -> Iterator[Pack]:
        if not isinstance(table, pa.RecordBatch | pa.Table):
            table = pa.table(table)
        if len(table) <= 8 * _BATCH_ROWS:
            yield from self._add(table, spans)
        else:
            for start in range(0, table.num_rows, 8 * _BATCH_ROWS):
                yield from self._add(table.slice(start, 8 * _BATCH_ROWS), spans)

    def _add_records(self) -> Iterator[Pack]:
        records, spans = self._records, self._spans
        self._records, self._spans = [], []
        return self._add(records, spans)

    def _add(self, element: Any, spans: list[tuple[int, int]]) -> Iterator[Pack]:
        """`spans` has the Beam time or window of each row, or one for all, or none if it is not needed."""
        if not len(element):
            return
        checked = self._validator.split(element)
        rows, rejects = checked.rows, checked.rejects
        self._partials.census.fields |= self._validator.fields
        if rejects:
            _LOG.warning("Skipped %d bad rows. The first: %s", len(rejects), rejects[0].reason)
        if spans and (self._inherits or rows.times is None):
            every = np.broadcast_to(np.array(spans, np.int64), (len(element), 2))
            starts, ends = (every if checked.kept is None else every[checked.kept]).T.copy()
            if self._uses_timestamps and starts.min(initial=0) < MIN_TIMESTAMP.micros + 1000:
                raise DataError(
                    "the rows have no Beam timestamps to window them by: name a column with `time=`"
                )
            rows = replace(rows, times=starts, ends=ends if self._inherits else None)
        for counter, number in zip(self._counters, (len(element), rows.size, len(rejects)), strict=True):
            counter.inc(number)
        if rows.size:
            yield from self._partials.add_batch(rows)
