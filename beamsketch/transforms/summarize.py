"""Several metrics in one pass, per key and window."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import apache_beam as beam

from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.packs import LiveRouting
from beamsketch._engine.results import (
    RESULT_COLUMNS,
    SKETCH_COLUMNS,
    WINDOW_COLUMNS,
    Group,
    Row,
    as_floats,
    result_rows,
)
from beamsketch._engine.schedule import SECOND, Schedule, optional_micros
from beamsketch._engine.summary import Summary, parse_keys
from beamsketch._engine.windows import Given, merges
from beamsketch._rows.times import SMALL_ARE_SECONDS, checked_format
from beamsketch.transforms.intake import BuildPartials
from beamsketch.transforms.live import FirePanes
from beamsketch.transforms.schemas import PutInWindows, key_fields, key_types, row_type
from beamsketch.transforms.shuffle import MergePacks, with_empty_answer
from beamsketch.transforms.windowing import (
    ParDoInto,
    inherited_windows,
    into_packs,
    read_windows,
    to_window_fn,
)


class _FromRows(beam.PTransform):
    _columns: ClassVar[Mapping[str, type]]

    def __init__(
        self,
        metrics: Sequence[Mapping[str, Any]],
        *,
        by: str | Sequence[str] | None = None,
        time: str | None = None,
        window: Any = None,
        every: Any = None,
        session_gap: Any = None,
        weight: str | None = None,
        timezone: str = "UTC",
        time_format: str | None = None,
        types: Mapping[str, str] | None = None,
        null_values: Sequence[str] = (),
        skip_bad_rows: bool = False,
        early: Any = None,
        lateness: Any = None,
        max_delay: Any = None,
        shards: int = 16,
    ) -> None:
        super().__init__()
        self._inherits = window is None and session_gap is None
        self._summary = Summary(
            parse_metrics(metrics), parse_keys(by), read_windows(window, every, session_gap, timezone)
        )
        self._spec = self._summary.row_spec(
            time=time,
            time_format=checked_format(time_format) or SMALL_ARE_SECONDS,
            timezone=timezone,
            weight=weight,
            types=types or {},
            null_values=[null_values] if isinstance(null_values, str) else null_values,
        )
        self._skip_bad_rows = skip_bad_rows
        self._lateness = optional_micros(lateness, "lateness")
        self._schedule = Schedule(
            self._summary.windows,
            early=optional_micros(early, "early", allow_zero=False),
            delay=optional_micros(max_delay, "max_delay") or 0,
            shards=shards,
        )

    @staticmethod
    def _rows(group: Group, summary: Summary) -> Iterator[Row]:
        raise NotImplementedError

    def expand(self, rows: Any) -> Any:
        summary = self._summary
        if self._inherits:
            summary = replace(summary, windows=inherited_windows(rows.windowing.windowfn))
        window_fn = (
            rows.windowing.windowfn if isinstance(summary.windows, Given) else to_window_fn(summary.windows)
        )
        keys = dict(zip(key_fields(summary.by), key_types(rows, summary.by, self._spec.types), strict=True))
        routing = None if rows.is_bounded else LiveRouting(self._schedule.shards)
        packs = rows | "BuildPartials" >> into_packs(
            BuildPartials(summary, self._spec, routing, self._skip_bad_rows), summary.windows
        )
        lag = 0
        if rows.is_bounded:
            merge = MergePacks(summary.windows, strict=False, needed=self._spec.needed)
            groups = with_empty_answer(packs, summary) | merge
        else:
            lateness = rows.windowing.allowed_lateness.micros if self._lateness is None else self._lateness
            schedule = replace(self._schedule, windows=summary.windows, lateness=lateness)
            groups = packs | FirePanes(summary, schedule, stamped=False) | "Panes" >> beam.FlatMap()
            # So that a later grouping step takes the panes that come after the watermark.
            lag = lateness + schedule.delay + SECOND * merges(summary.windows)
        present = ParDoInto(window_fn, PutInWindows([*WINDOW_COLUMNS, *keys, *self._columns]), lag)
        return (
            groups
            | "ToRows" >> beam.FlatMap(self._rows, summary).with_output_types(Any)
            | "PutInWindows" >> present.with_output_types(row_type(keys, self._columns))
        )

    def display_data(self) -> dict[str, Any]:
        metrics = (f"{metric.name} of {metric.column}: {metric.empty!r}" for metric in self._summary.metrics)
        return {
            "metrics": "; ".join(metrics),
            "by": ", ".join(self._summary.by),
            "windows": repr(self._summary.windows),
        }


class Summarize(_FromRows):
    """Computes metrics over dicts, Beam Rows or Arrow batches, and gives result rows in real Beam windows.

    Args:
        metrics: mappings of `kind`, `column` (or a list), `name` and the sketch's own parameters.
        by: the columns to group by.
        time: the column of event times. Without it, the elements' Beam timestamps are used.
        window: a size such as "1h" or "1mo", a `timedelta`, or Beam's `FixedWindows`, `SlidingWindows` or
            `Sessions`. Without it and `session_gap`, the input keeps the windows it has.
        every: the step of a sliding window.
        session_gap: the pause that ends a session.
        weight: a column of whole numbers; each row counts that many times.
        timezone: places times that have no offset, and aligns days, weeks and months.
        time_format: a `strptime` format, or a name such as `epoch_ms`. Without it, small numbers are seconds.
        types: columns to cast, each to "text", "int" or "float".
        null_values: texts that mean a missing value.
        skip_bad_rows: count a row with a bad time, weight or cast in `rows_rejected` and go on, rather than
        fail.

    These apply to unbounded input only:
        early: how often open windows give running results. Without windows, every 10 seconds by default.
        lateness: how long after its end a row may still correct a window. By default, as the input allows.
        max_delay: how far the `time` column may lag behind Beam's watermark.
        shards: how many workers can merge at once. A savepoint needs the same number again.
    """

    _columns = RESULT_COLUMNS

    @staticmethod
    def _rows(group: Group, summary: Summary) -> Iterator[Row]:
        for head, sketch in summary.labelled(group):
            yield from map(as_floats, result_rows(head, sketch, group.pane, group.timing))


class BuildSketches(_FromRows):
    """Like `Summarize`, but each row holds a sketch's stored bytes in `sketch`, in place of its estimate."""

    _columns = SKETCH_COLUMNS

    @staticmethod
    def _rows(group: Group, summary: Summary) -> Iterator[Row]:
        for head, sketch in summary.labelled(group):
            yield *head, group.pane, sketch.to_bytes()
