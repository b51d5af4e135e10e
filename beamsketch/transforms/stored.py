"""Transforms on stored sketches: the rows of `BuildSketches`, or of a sketch file."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import SlidingWindows
from apache_beam.utils.timestamp import Timestamp

from beamsketch._engine.regroup import Regrouper, labelled
from beamsketch._engine.results import (
    RESULT_COLUMNS,
    SKETCH_COLUMNS,
    WINDOW_COLUMNS,
    Group,
    Row,
    as_floats,
    result_rows,
)
from beamsketch._engine.summary import parse_keys
from beamsketch._engine.windows import Given, Periodic, Sessions, Windows
from beamsketch._errors import DataError, UsageError, suggest
from beamsketch.sketches import from_bytes
from beamsketch.transforms.schemas import (
    PutInWindows,
    input_fields,
    key_fields,
    key_types,
    row_type,
    to_beam_row,
)
from beamsketch.transforms.shuffle import MergePacks, in_global_window
from beamsketch.transforms.windowing import CalendarWindows, ParDoInto, into_packs, read_windows, to_window_fn

_BATCH_ROWS = 256
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


class MergeSketches(beam.PTransform):
    """Merges rows of stored sketches into coarser windows and fewer keys.

    `window`, `every` and `timezone` are as in `Summarize`. Without `window` or `by`, that dimension is merged
    away. The stored windows must nest in the new ones. The input must be bounded, and must not count a row of
    data twice, which rows alone do not show.
    """

    def __init__(
        self,
        *,
        by: str | Sequence[str] | None = None,
        window: Any = None,
        every: Any = None,
        timezone: str = "UTC",
    ) -> None:
        super().__init__()
        self._by = parse_keys(by)
        self._windows = read_windows(window, every, None, timezone)
        if isinstance(self._windows, Sessions):
            raise UsageError("stored sketches cannot be merged into sessions")

    def expand(self, stored: Any) -> Any:
        if not stored.is_bounded:
            raise UsageError(
                "MergeSketches needs bounded input: on a stream, use BuildSketches with the coarser window"
            )
        windows, window_fn = self._windows, stored.windowing.windowfn
        if isinstance(window_fn, SlidingWindows | CalendarWindows) and _overlap(window_fn):
            if window_fn != to_window_fn(windows):
                raise UsageError(
                    "these sketches are in sliding windows, which overlap: merged, rows would count many "
                    "times"
                )
            windows = Given()
        fields = key_fields(self._by)
        keys = dict(zip(fields, key_types(stored, fields, {}), strict=True))
        present = ParDoInto(
            to_window_fn(self._windows), PutInWindows([*WINDOW_COLUMNS, *keys, *SKETCH_COLUMNS])
        )
        return (
            stored
            | "Regroup" >> into_packs(_Regroup(self._by, windows), windows)
            | MergePacks(windows, strict=True)
            | "ToRows" >> beam.FlatMap(_sketch_rows).with_output_types(Any)
            | "PutInWindows" >> present.with_output_types(row_type(keys, SKETCH_COLUMNS))
        )

    def display_data(self) -> dict[str, Any]:
        return {"by": ", ".join(self._by), "windows": repr(self._windows)}


class ExtractEstimates(beam.PTransform):
    """Turns rows of stored sketches into result rows. Any other fields are kept, as keys."""

    def expand(self, stored: Any) -> Any:
        names = [name for name in input_fields(stored) if name not in (*WINDOW_COLUMNS, *SKETCH_COLUMNS)]
        keys = dict(zip(names, key_types(stored, names, {}), strict=True))
        output_type = row_type(keys, RESULT_COLUMNS) if input_fields(stored) else Any
        return stored | beam.FlatMap(_estimates).with_output_types(output_type)


class _Regroup(beam.DoFn):
    def __init__(self, by: Sequence[str], windows: Windows) -> None:
        self._by = by
        self._fields = key_fields(by)
        self._windows = windows

    def start_bundle(self) -> None:
        self._regrouper = Regrouper(self._by, self._windows)
        self._rows: list[Row] = []

    def process(self, element: Any, _window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        # Asking for the window makes Beam call this once for each, and not multiply what it yields.
        row = _as_mapping(element)
        if row.get("pane"):
            raise DataError(
                "these sketches are panes of a stream, and a later pane repeats an earlier one: keep only "
                "each window's last, with `pane` null"
            )
        keys = (
            row[field] if field in row else _require(row, name)
            for name, field in zip(self._by, self._fields, strict=True)
        )
        self._rows.append((*_window_of(row), *keys, row["metric"], row["column"], row["sketch"]))
        if len(self._rows) >= _BATCH_ROWS:
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush()
        yield from in_global_window(self._regrouper.finish())

    def _flush(self) -> Iterator[Any]:
        rows, self._rows = self._rows, []
        return in_global_window(self._regrouper.add(rows))


def _overlap(window_fn: Any) -> bool:
    windows = (
        window_fn.windows
        if isinstance(window_fn, CalendarWindows)
        else Periodic(window_fn.size.micros, min(window_fn.period, window_fn.size).micros)
    )
    return bool(windows.slides)


def _sketch_rows(group: Group) -> Iterator[Row]:
    for head, sketch in labelled(group):
        yield *head, None, sketch.to_bytes()


def _estimates(element: Any) -> Iterator[Any]:
    row = _as_mapping(element)
    keys = [name for name in row if name not in (*WINDOW_COLUMNS, *SKETCH_COLUMNS)]
    head = (*_window_of(row), *(row[name] for name in keys), row["metric"], row["column"])
    names = [*WINDOW_COLUMNS, *key_fields(keys), *RESULT_COLUMNS]
    for result in result_rows(head, from_bytes(row["sketch"]), row.get("pane")):
        yield to_beam_row(as_floats(result), names)


def _as_mapping(element: Any) -> Mapping[str, Any]:
    row = element._asdict() if hasattr(element, "_asdict") else element
    if not isinstance(row, Mapping):
        raise DataError(f"a stored sketch is a dict or a Beam Row, not {type(element).__name__}")
    for name in ("metric", "column", "sketch"):
        _require(row, name)
    return row


def _require(row: Mapping[str, Any], name: str) -> Any:
    if name not in row:
        raise DataError(f"the stored sketches have no column {name!r}. {suggest(name, row)}")
    return row[name]


def _window_of(row: Mapping[str, Any]) -> tuple[int | None, ...]:
    return tuple(_micros(row.get(name)) for name in WINDOW_COLUMNS)


def _micros(time: Any) -> int | None:
    if time is None:
        return None
    if isinstance(time, Timestamp):
        return int(time.micros)
    if isinstance(time, dt.datetime):
        return (time.replace(tzinfo=time.tzinfo or dt.UTC) - _EPOCH) // dt.timedelta(microseconds=1)
    raise DataError(f"the window of a stored sketch must be a Beam Timestamp or a datetime, not {time!r}")
