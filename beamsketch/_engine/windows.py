"""The kinds of window, as plain arithmetic on microseconds.

Rows are first summarized in *pieces* of time that never overlap, so that each row is counted once.
Windows are then assembled from pieces: a fixed window is one, a sliding window a run of them, and a session
a chain of them.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias, TypeGuard

from beamsketch._engine.clock import Clock, parse_duration
from beamsketch._errors import UsageError
from beamsketch._kernels.jit import I64
from beamsketch._rows.zones import DAY, zone_name

MAX_WINDOWS_PER_ROW = 10_000
_FIRST_MONDAY = 4
"""Weeks start on Mondays, and the first one was 4 days into 1970."""


@dataclass(frozen=True)
class Whole:
    """No windows: all rows together."""


@dataclass(frozen=True)
class Periodic:
    """Fixed or sliding. Window n starts at `offset + n * every` and lasts `size`, in the clock's units."""

    size: int
    every: int
    offset: int = 0
    clock: Clock = field(default_factory=Clock)

    def __post_init__(self) -> None:
        if self.every > self.size:
            raise UsageError("a window cannot slide by more than its size: the rows between would be lost")
        if self.size > MAX_WINDOWS_PER_ROW * self.every:
            raise UsageError(
                f"each row would be in {-(-self.size // self.every):,} windows, and the limit is "
                f"{MAX_WINDOWS_PER_ROW:,}: slide by more"
            )

    @cached_property
    def piece_size(self) -> int:
        return math.gcd(self.size, self.every)

    def pieces_at(self, times: I64) -> I64:
        """The number of the piece that holds each time."""
        units = self.clock.units_at(times)
        return (units - self.offset if self.offset else units) // self.piece_size

    def piece_starts(self, pieces: I64) -> I64:
        return self.clock.times_at(self.offset + pieces * self.piece_size)

    def windows_over(self, pieces: I64) -> tuple[I64, I64]:
        """The numbers of the first and of the last window that contain each piece."""
        units = pieces * self.piece_size
        return (units - self.size) // self.every + 1, units // self.every

    def window_edges(self, windows: I64) -> tuple[I64, I64]:
        """The start and the end of each window."""
        starts = self.offset + windows * self.every
        return self.clock.times_at(starts), self.clock.times_at(starts + self.size)


@dataclass(frozen=True)
class Sessions:
    """Each row opens a window of `gap` microseconds.

    Those of a key that overlap join; those that touch do not.
    """

    gap: int


@dataclass(frozen=True)
class Given:
    """Each row comes with its own start and end, as it does in a windowed PCollection."""

    merging: bool = False


Windows: TypeAlias = Whole | Periodic | Sessions | Given


def parse_windows(
    size: object = None, every: object = None, session_gap: object = None, timezone: str = "UTC"
) -> Windows:
    timezone = zone_name(timezone)
    if session_gap is not None:
        if size is not None or every is not None:
            raise UsageError("give a window size or a session gap, not both")
        return Sessions(parse_duration(session_gap, "the session gap").micros)
    if size is None:
        if every is not None:
            raise UsageError("a window that slides needs a size too, such as --window 1h --every 10m")
        return Whole()
    length = parse_duration(size, "the window size")
    step = length if every is None else parse_duration(every, "the step of a sliding window")
    if length.unit != step.unit or length.unit == "micros":
        return Periodic(length.micros, step.micros)
    offset = _FIRST_MONDAY if step.in_weeks else 0
    if length.unit == "days" and timezone == "UTC":
        return Periodic(length.micros, step.micros, offset * DAY)
    return Periodic(length.amount, step.amount, offset, Clock(length.unit, timezone))


def slides(windows: Windows) -> TypeGuard[Periodic]:
    """Whether windows overlap, so that each is made of several pieces."""
    return isinstance(windows, Periodic) and windows.every < windows.size


def merges(windows: Windows) -> bool:
    """Whether pieces that overlap become one window."""
    return isinstance(windows, Sessions) or (isinstance(windows, Given) and windows.merging)


def sliding_signature(windows: Windows) -> tuple[int | str, ...] | None:
    return signature(windows) if slides(windows) else None


def signature(windows: Windows) -> tuple[int | str, ...]:
    """Plain values that are equal where the windows are. Sketch files and savepoints hold them."""
    if isinstance(windows, Periodic):
        clock = windows.clock
        return windows.size, windows.every, windows.offset % windows.every, clock.unit, clock.timezone
    if isinstance(windows, Sessions):
        return "sessions", windows.gap
    return ("given",) if isinstance(windows, Given) else ()
