"""When the windows of a stream fire and expire. Times are microseconds."""

from collections.abc import Iterator
from dataclasses import dataclass

from beamsketch._engine.clock import parse_duration
from beamsketch._engine.windows import Periodic, Sessions, Whole, Windows, merges
from beamsketch._errors import UsageError

SECOND = 1_000_000
BEGINNING, END_OF_TIME = -(2**63), 9_000_000_000_000 * SECOND
"""The end is a little before that of Beam's global window."""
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
    """How far behind Beam's watermark ours runs."""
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

    def windows_of(self, start: int, end: int) -> list[tuple[int, int]]:
        """Those that a piece is in, by rising end. A session's may yet grow."""
        windows = self.windows
        if isinstance(windows, Periodic) and windows.slides:
            return list(map(windows.bounds, windows.windows_over(windows.piece_at(start))))
        return [(0, END_OF_TIME) if isinstance(windows, Whole) else (start, end)]

    def earliest_start(self, watermark: int) -> int:
        """Of a new session. With an earlier one, it could enclose and replace one that has expired."""
        if not isinstance(self.windows, Sessions):
            return BEGINNING
        return watermark - self.lateness - self.windows.gap + 1000

    def alarms_for(self, start: int, end: int) -> Iterator[int]:
        """The times at which the windows of a piece need attention."""
        for _, window_end in self.windows_of(start, end):
            for due in (window_end, min(window_end + self.lateness, END_OF_TIME)):
                # Sessions end at any moment, and share an alarm each second.
                yield due + -due % (SECOND if merges(self.windows) else 1000)


def optional_micros(given: object, what: str, *, allow_zero: bool = True) -> int | None:
    return None if given is None else parse_duration(given, what, allow_zero=allow_zero).micros
