"""Gathers a user's elements (dicts, Beam Rows or Arrow batches) into partial sketches."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP

from beamsketch._engine.packs import LiveRouting, Pack
from beamsketch._engine.partials import Partials
from beamsketch._engine.refusals import with_refusals
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import Given, Whole
from beamsketch._errors import DataError, suggest
from beamsketch._rows.prepare import prepare
from beamsketch._rows.rows import Column
from beamsketch._rows.spec import RowSpec
from beamsketch.transforms.shuffle import NAMESPACE, in_global_window

_LOG = logging.getLogger(__name__)
_BATCH_ROWS = 1 << 15
_ABSENT = object()


class BuildPartials(beam.DoFn):
    def __init__(
        self, summary: Summary, spec: RowSpec, routing: LiveRouting | None, skip_bad_rows: bool
    ) -> None:
        self._summary = summary
        self._spec = with_refusals(spec, summary) if skip_bad_rows else spec
        self._routing = routing
        self._skip_bad_rows = skip_bad_rows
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
        self._partials.census.fields.update(self._spec.needed)
        for start in range(0, table.num_rows, 8 * _BATCH_ROWS):
            part = table.slice(start, 8 * _BATCH_ROWS)
            columns = {name: _arrow_column(part, name) for name in self._spec.needed}
            yield from self._add(columns, part.num_rows, spans)

    def _add_records(self) -> Iterator[Pack]:
        records, spans = self._records, self._spans
        self._records, self._spans = [], []
        if records:
            fields = self._partials.census.fields
            fields.update(_field_names(records[0])[:100] or ["(none)"])
            columns: dict[str, Column] = {}
            for name in self._spec.needed:
                cells = [
                    record[name] if type(record) is dict and name in record else _field(record, name)
                    for record in records
                ]
                columns[name] = [None if cell is _ABSENT else cell for cell in cells]
                if any(cell is not _ABSENT for cell in cells):
                    fields.add(name)
                elif name in (self._spec.time, self._spec.weight):
                    self._partials.census.refuse_absent((name,))
            yield from self._add(columns, len(records), spans)

    def _add(self, columns: dict[str, Column], size: int, spans: list[tuple[int, int]]) -> Iterator[Pack]:
        """`spans` has the Beam time or window of each row, or one for all, or none if it is not needed."""
        rows, faults = prepare(columns, size, self._spec)
        if faults:
            if not self._skip_bad_rows:
                raise DataError(
                    f"{faults[0][1].rstrip('.')}. To go on past bad rows, give skip_bad_rows=True"
                )
            _LOG.warning("Skipped %d bad rows. The first: %s", len(faults), faults[0][1])
        ends = None
        if spans:
            starts, ends = np.delete(
                np.broadcast_to(np.array(spans, np.int64), (size, 2)), [at for at, _ in faults], 0
            ).T.copy()
            if self._uses_timestamps and starts.min(initial=0) < MIN_TIMESTAMP.micros + 1000:
                raise DataError(
                    "the rows have no Beam timestamps to window them by: name a column with `time=`"
                )
            rows = replace(rows, times=starts)
        for counter, number in zip(self._counters, (size, rows.size, len(faults)), strict=True):
            counter.inc(number)
        return self._partials.add(rows, ends if self._inherits else None)


def _field(record: Any, name: str) -> Any:
    """A field, or with dots one inside another."""
    if isinstance(record, Mapping):
        found = record.get(name, _ABSENT)
    else:
        found = getattr(record, name) if name in _field_names(record) else _ABSENT
    if found is _ABSENT and "." in name:
        outer, inner = name.split(".", 1)
        parent = _field(record, outer)
        if isinstance(parent, Mapping) or hasattr(parent, "_fields") or hasattr(parent, "__dict__"):
            return _field(parent, inner)
    return found


def _field_names(record: Any) -> list[str]:
    if isinstance(record, Mapping):
        return list(map(str, record))
    for names in ("_fields", "__dataclass_fields__", "__dict__"):
        if hasattr(record, names):
            return list(getattr(record, names))
    raise DataError(f"a row must be a dict, a Beam Row or an Arrow batch, not {type(record).__name__}")


def _arrow_column(table: Any, name: str) -> Column:
    while name not in table.schema.names and any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = pa.table(table).flatten()
    if name not in table.schema.names:
        raise DataError(f"the Arrow batch has no column {name!r}. {suggest(name, table.schema.names)}")
    return table.column(name)
