"""Records as a format reads them, and their separation into an Arrow batch of rows and a list of rejects."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64
from beamsketch._rows.cells import Faults, as_column, select
from beamsketch._rows.choose import derived_times
from beamsketch._rows.origin import EVENT_TIME, Origin, SourceInfo, note_origin
from beamsketch._rows.prepare import prepare, without_rows
from beamsketch._rows.rows import Column, Reject, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.unions import to_array

BATCH_ROWS = 1 << 18
_OBJECT_BYTES = 64  # A guess at the size of one cell that is a Python value.


@dataclass
class RawBatch:
    size: int
    columns: dict[str, Column]
    """`size` cells each, of which those of faulty and skipped records mean nothing."""
    locate: Callable[[int], tuple[str, str | None]]
    """A record's place in its file, and its text."""
    faults: Faults = field(default_factory=dict)
    skipped: list[int] = field(default_factory=list)
    """Records that are not rows, such as empty lines."""


@dataclass(frozen=True)
class ParsedBatch:
    """A raw batch after the reader's own missing values, casts and times have been applied."""

    raw: RawBatch
    rows: Rows
    faults: list[tuple[int, str]]
    """The index and the reason of each bad record, in order."""
    spec: RowSpec
    info: SourceInfo
    first_position: int = 0
    """Where its first record stands in the order of the whole input."""
    date_order: Callable[[str], str | None] = lambda column: None

    @classmethod
    def of(cls, raw: RawBatch, spec: RowSpec, info: SourceInfo) -> "ParsedBatch":
        columns = raw.columns
        if spec.reads_all_columns:
            spec = replace(spec, values=tuple(columns))
        if not raw.faults and not raw.skipped:
            return cls(raw, *_prepare(columns, raw.size, spec, info), spec, info)
        keep = np.ones(raw.size, np.bool_)
        keep[[*raw.faults, *raw.skipped]] = False
        records = np.flatnonzero(keep)
        columns = {name: select(as_column(column), keep) for name, column in columns.items()}
        rows, bad = _prepare(columns, len(records), spec, info)
        faults = sorted([*raw.faults.items(), *((int(records[index]), reason) for index, reason in bad)])
        return cls(raw, rows, faults, spec, info)

    @cached_property
    def records(self) -> I64:
        """For each row, the index of its record."""
        return np.delete(np.arange(self.raw.size), [*(index for index, _ in self.faults), *self.raw.skipped])

    def nbytes(self) -> int:
        """About how much memory its rows take."""
        return sum(
            _OBJECT_BYTES * len(column) if isinstance(column, list) else column.get_total_buffer_size()
            for column in self.rows.columns.values()
        )

    def rejects(self) -> list[Reject]:
        return [self.reject(index, reason) for index, reason in self.faults]

    def reject(self, record: int, reason: str) -> Reject:
        place, text = self.raw.locate(record)
        return Reject(self.info.name, place, reason, text, self.first_position + record)

    def between(self, start: int, stop: int) -> "ParsedBatch":
        """Only the rows and the faults of the records from `start` up to `stop`."""
        outside = np.flatnonzero((self.records < start) | (self.records >= stop)).tolist()
        return replace(
            self,
            raw=replace(self.raw, skipped=[*self.raw.skipped, *range(start), *range(stop, self.raw.size)]),
            rows=without_rows(self.rows, outside),
            faults=[fault for fault in self.faults if start <= fault[0] < stop],
        )

    def with_times(self, times: I64) -> "ParsedBatch":
        """Gives each row the time of its record, for a source with no column of times."""
        return replace(self, rows=replace(self.rows, times=times[self.records]))

    def to_arrow(
        self, report_failure: Callable[[BaseException], None] = lambda error: None
    ) -> pa.RecordBatch:
        """The rows, with their origin noted. Columns that are Arrow arrays already are not copied."""
        rows = self.rows
        arrays = {name: to_array(c) if isinstance(c, list) else c for name, c in rows.columns.items()}
        if rows.times is not None:
            buffers = [None, pa.py_buffer(np.ascontiguousarray(rows.times))]
            arrays[EVENT_TIME] = pa.Array.from_buffers(pa.timestamp("us", "UTC"), rows.size, buffers)
        # Rows such as the JSON {} have no column, and only a struct array can say how many they are.
        empty = None if arrays else pa.nulls(rows.size, pa.struct([])).fill_null({})
        batch = pa.RecordBatch.from_pydict(arrays) if arrays else pa.RecordBatch.from_struct_array(empty)
        batch = batch.replace_schema_metadata(self.info.to_metadata())
        note_origin(batch, Origin(self._reject_row, self.spec, self.date_order, report_failure))
        return batch

    def _reject_row(self, row: int, reason: str) -> Reject:
        return self.reject(int(self.records[row]), reason)


def _prepare(
    columns: dict[str, Column], size: int, spec: RowSpec, info: SourceInfo
) -> tuple[Rows, list[tuple[int, str]]]:
    times = None
    if spec.time_from is not None:
        times = derived_times(columns, size, spec.time_from, is_inferred=info.infers_types)
    return prepare(columns, size, spec, times)
