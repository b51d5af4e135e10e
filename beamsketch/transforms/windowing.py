"""Between our windows, which are arithmetic, and Beam's.

Beam's local runner takes time quadratic in the windows of a key. So the work is done in the global window
with the times as data, and the real windows are put back on the results.
"""

from collections.abc import Mapping
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import window as beam_window
from apache_beam.utils.timestamp import Duration, Timestamp

from beamsketch._engine.windows import Given, Periodic, Sessions, Whole, Windows, parse_windows, slides
from beamsketch._errors import UsageError, suggest
from beamsketch.transforms.beam_private import ParDoInto

_KEYS = ("size", "every", "session_gap")


def parse_beam_windows(window: Any, every: Any, session_gap: Any, timezone: str) -> Windows:
    """From text or timedeltas, the `window` mapping of a job file, or one of Beam's window functions."""
    if isinstance(window, Mapping):
        for key in window:
            if key not in _KEYS:
                raise UsageError(f"a window has no {key!r}. {suggest(str(key), _KEYS)}")
        return parse_windows(
            window.get("size"), window.get("every", every), window.get("session_gap", session_gap), timezone
        )
    if not isinstance(window, beam_window.WindowFn):
        return parse_windows(window, every, session_gap, timezone)
    if every is not None or session_gap is not None:
        raise UsageError("`every` and `session_gap` do not go with one of Beam's window functions")
    match type(window):
        case beam_window.FixedWindows:
            return Periodic(window.size.micros, window.size.micros, window.offset.micros)
        case beam_window.SlidingWindows:
            return Periodic(window.size.micros, window.period.micros, window.offset.micros)
        case beam_window.Sessions:
            return Sessions(window.gap_size.micros)
        case beam_window.GlobalWindows:
            return Whole()
    raise UsageError(f"apply {type(window).__name__} with beam.WindowInto first, and leave out `window`")


def inherited_windows(window_fn: Any) -> Windows:
    """The windows that an input already has."""
    if isinstance(window_fn, beam_window.GlobalWindows):
        return Whole()
    if window_fn.is_merging() and type(window_fn) is not beam_window.Sessions:
        raise UsageError(
            f"of merging windows only Sessions can be summarized, not {type(window_fn).__name__}"
        )
    return Given(merging=window_fn.is_merging())


def to_window_fn(windows: Windows) -> Any:
    if isinstance(windows, Sessions):
        return beam_window.Sessions(Duration(micros=windows.gap))
    if not isinstance(windows, Periodic):
        return beam_window.GlobalWindows()
    if windows.clock.unit != "micros":
        return CalendarWindows(windows)
    size, every, offset = (
        Duration(micros=windows.size),
        Duration(micros=windows.every),
        Timestamp(micros=windows.offset),
    )
    return (
        beam_window.SlidingWindows(size, every, offset)
        if slides(windows)
        else beam_window.FixedWindows(size, offset)
    )


def into_global_window(fn: Any, windows: Windows, *side_inputs: Any) -> Any:
    """A ParDo that leaves the input's windows, for a summary that will have `windows`.

    Where results will have windows, the shuffle is made to hold the watermark back: by default it would run
    to the end of time, and Prism would drop those results as late further on.
    """
    combiner = None if isinstance(windows, Whole) else beam_window.TimestampCombiner.OUTPUT_AT_EARLIEST
    return ParDoInto(beam_window.GlobalWindows(), fn, *side_inputs, combiner=combiner)


class CalendarWindows(beam_window.NonMergingWindowFn):
    """Days, weeks or months of a local calendar, which Beam for Python lacks."""

    def __init__(self, windows: Periodic) -> None:
        self.windows = windows

    def assign(self, context: Any) -> list[Any]:
        (first,), (last,) = self.windows.windows_over(
            self.windows.pieces_at(np.array([context.timestamp.micros]))
        )
        starts, ends = self.windows.window_edges(np.arange(first, last + 1))
        return list(map(interval, starts.tolist(), ends.tolist()))

    def get_window_coder(self) -> Any:
        return beam.coders.coders.IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CalendarWindows) and self.windows == other.windows

    def __hash__(self) -> int:
        return hash(self.windows)


def interval(start: int | None, end: int | None) -> Any:
    if start is None:
        return beam_window.GlobalWindow()
    return beam_window.IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))
