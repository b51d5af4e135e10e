"""When the windows of a stream fire and expire. Times are microseconds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from beamsketch._engine.clock import parse_duration
from beamsketch._engine.windows import Sessions, Whole, Windows, merges, slides
from beamsketch._errors import UsageError
from beamsketch._kernels.jit import I64
from beamsketch._rows.zones import SECOND

if TYPE_CHECKING:
    from beamsketch._engine.groups import Groups

BEGINNING, END_OF_TIME = -(2**63), 9_000_000_000_000 * SECOND
"""The end is a little before that of Beam's global window."""
TIMER_STEP = 1000
"""Beam's timers have milliseconds."""
_RUNNING_TOTALS_EVERY = 10 * SECOND
_MOST_SHARDS = 4096


@dataclass(frozen=True)
class Schedule:
    windows: Windows
    early: int | None = None
    """How often open windows give running results, in processing time."""
    lateness: int = 0
    """How long after its end a window still takes rows."""
    delay: int = 0
    """How long after Beam's watermark passes its end a window closes."""
    shards: int = 1

    def __post_init__(self) -> None:
        if (
            isinstance(self.shards, bool)
            or not isinstance(self.shards, int)
            or not 1 <= self.shards <= _MOST_SHARDS
        ):
            raise UsageError(f"shards must be a whole number from 1 to {_MOST_SHARDS:,}, not {self.shards!r}")

    @property
    def early_every(self) -> int | None:
        return self.early or (_RUNNING_TOTALS_EVERY if isinstance(self.windows, Whole) else None)

    def first_and_last_ends(self, starts: I64, ends: I64) -> tuple[I64, I64]:
        """Of the windows that each piece is in. A session's end may yet move."""
        windows = self.windows
        if slides(windows):
            first, last = windows.windows_over(windows.pieces_at(starts))
            return windows.window_edges(first)[1], windows.window_edges(last)[1]
        ends = np.full(len(ends), END_OF_TIME) if isinstance(windows, Whole) else ends
        return ends, ends

    def expiry_of(self, pieces: "Groups") -> I64:
        """When the last window of each piece stops taking rows."""
        return self.after_lateness(self.first_and_last_ends(pieces.starts, pieces.ends)[1])

    def after_lateness(self, window_ends: I64) -> I64:
        return np.minimum(window_ends + self.lateness, END_OF_TIME)

    def earliest_start(self, watermark: int) -> int:
        """A new session may not start before this, or it could enclose and so replace an expired one."""
        if not isinstance(self.windows, Sessions):
            return BEGINNING
        return watermark - self.lateness - self.windows.gap + 1000

    def timers_for(self, starts: I64, ends: I64) -> I64:
        """The times at which the windows of these pieces close or expire, each once."""
        windows = self.windows
        if slides(windows):
            first, last = windows.windows_over(np.unique(windows.pieces_at(starts)))
            ends = windows.window_edges(np.unique(np.concatenate([*map(np.arange, first, last + 1), last])))[
                1
            ]
        else:
            ends = self.first_and_last_ends(starts, ends)[0]
        due = np.append(ends, self.after_lateness(ends))
        # Sessions end at any moment, so they share a timer each second.
        return np.unique(due + -due % (SECOND if merges(windows) else TIMER_STEP))


def optional_micros(given: object, what: str, *, allow_zero: bool = True) -> int | None:
    return None if given is None else parse_duration(given, what, allow_zero=allow_zero).micros
