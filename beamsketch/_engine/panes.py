"""The open windows of one shard of a stream, and the panes that they give.

A piece is kept as one merged sketch per metric, so its size does not follow the rows or bundles it has had.
Every pane holds all that its window has had so far.
"""

import heapq
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

from beamsketch._engine import packs
from beamsketch._engine.assembly import merge_sealed
from beamsketch._engine.census import Census
from beamsketch._engine.grouping import PieceId
from beamsketch._engine.packs import Partial, Sealed
from beamsketch._engine.results import Group
from beamsketch._engine.schedule import BEGINNING, END_OF_TIME, Schedule
from beamsketch._engine.windows import Periodic, Whole, merges

Timing: TypeAlias = Literal["early", "on_time", "late"]
Span: TypeAlias = tuple[int, int]

_COUNT = struct.Struct("<Q")
_WINDOW = struct.Struct("<qqQ??I")


@dataclass
class _Window:
    panes: int = 0
    closed: bool = False
    fresh: bool = True
    """It has had rows since its last pane."""


class OpenWindows:
    def __init__(self, schedule: Schedule) -> None:
        self.census = Census()
        self._schedule = schedule
        self._pieces: defaultdict[bytes, dict[Span, Sealed]] = defaultdict(dict)
        self._windows: defaultdict[bytes, dict[Span, _Window]] = defaultdict(dict)
        self._due: list[tuple[int, bytes, Span]] = []

    def __bool__(self) -> bool:
        return bool(self._windows)

    def absorb(self, partials: Iterable[Partial], watermark: int = BEGINNING) -> tuple[list[Group], int]:
        """Gives the late panes that they cause, and how many of their rows were too late for any window."""
        arrivals: defaultdict[PieceId, list[Partial]] = defaultdict(list)
        for partial in partials:
            arrivals[partial[0]].append(partial)
        touched: dict[tuple[bytes, Span], None] = {}
        too_late = 0
        for (key, start, end), held in sorted(arrivals.items()):
            sealed = [sealed for _, sealed, _ in held]
            place = self._place_session if merges(self._schedule.windows) else self._place
            spans = place(key, (start, end), sealed, watermark)
            touched.update(dict.fromkeys((key, span) for span in spans))
            too_late += 0 if spans else sum(rows for _, _, rows in held)
        corrected = [
            (key, span)
            for key, span in touched
            if span in self._windows[key] and self._windows[key][span].closed
        ]
        return [self._fire(key, span, "late") for key, span in corrected], too_late

    def advance(self, watermark: int) -> Iterator[Group]:
        """Closes and forgets the windows whose time has come."""
        while self._due and self._due[0][0] <= watermark:
            due, key, span = heapq.heappop(self._due)
            window = self._windows.get(key, {}).get(span)
            if window is None or due != self._next_due(span, window):  # A session that has since grown.
                continue
            if window.closed:
                self._forget(key, span)
            else:
                window.closed = True
                heapq.heappush(self._due, (self._next_due(span, window), key, span))
                yield self._fire(key, span, "on_time")

    def early(self) -> Iterator[Group]:
        for key, windows in self._windows.items():
            for span, window in windows.items():
                if window.fresh and not window.closed:
                    yield self._fire(key, span, "early")

    def _place(self, key: bytes, piece: Span, sealed: list[Sealed], watermark: int) -> list[Span]:
        spans = [
            span
            for span in self._schedule.windows_of(*piece)
            if span[1] + self._schedule.lateness > watermark
        ]
        if spans:
            self._keep(key, piece, [*sealed, *filter(None, [self._pieces[key].get(piece)])])
        for span in spans:
            if span in self._windows[key]:
                self._windows[key][span].fresh = True
            else:
                self._open(key, span, _Window(closed=span[1] <= watermark))
        return spans

    def _place_session(self, key: bytes, piece: Span, sealed: list[Sealed], watermark: int) -> list[Span]:
        joined = [span for span in self._windows.get(key, ()) if span[0] < piece[1] and piece[0] < span[1]]
        # Rows that are too late by themselves may fall within a session, but not take its start back.
        if piece[1] + self._schedule.lateness <= watermark and all(piece[0] < start for start, _ in joined):
            return []
        starts, ends = zip(piece, *joined, strict=True)
        session = min(starts), max(ends)
        earlier = [self._windows[key].pop(span) for span in joined]
        self._keep(key, session, sealed + [self._pieces[key].pop(span) for span in joined])
        closed = session[1] <= watermark and all(window.closed for window in earlier)
        self._open(key, session, _Window(max((window.panes for window in earlier), default=0), closed))
        return [session]

    def _keep(self, key: bytes, piece: Span, sealed: list[Sealed]) -> None:
        self._pieces[key][piece] = sealed[0] if len(sealed) == 1 else packs.seal(merge_sealed(sealed))

    def _open(self, key: bytes, span: Span, window: _Window) -> None:
        self._windows[key][span] = window
        heapq.heappush(self._due, (self._next_due(span, window), key, span))

    def _next_due(self, span: Span, window: _Window) -> int:
        return min(span[1] + self._schedule.lateness, END_OF_TIME) if window.closed else span[1]

    def _pieces_of(self, key: bytes, span: Span) -> list[Span]:
        windows, held = self._schedule.windows, self._pieces[key]
        if not isinstance(windows, Periodic) or not windows.slides:
            return [(0, 0) if isinstance(windows, Whole) else span]
        numbers = range(windows.piece_at(span[0]), windows.piece_at(span[1]))
        if len(held) < len(numbers):
            return [piece for piece in held if span[0] <= piece[0] < span[1]]
        return [
            piece for n in numbers if (piece := (windows.piece_start(n), windows.piece_start(n + 1))) in held
        ]

    def _fire(self, key: bytes, span: Span, timing: Timing) -> Group:
        window = self._windows[key][span]
        sketches = merge_sealed([self._pieces[key][piece] for piece in self._pieces_of(key, span)])
        start, end = (None, None) if isinstance(self._schedule.windows, Whole) else span
        window.panes, window.fresh = window.panes + 1, False
        return Group(start, end, self.census.decode_key(key), key, sketches, window.panes - 1, timing)

    def _forget(self, key: bytes, span: Span) -> None:
        windows = self._schedule.windows
        # The pieces from the start of the next window on are still needed.
        needed_from = END_OF_TIME
        if isinstance(windows, Periodic) and windows.slides:
            needed_from = windows.bounds(windows.windows_over(windows.piece_at(span[0]))[-1] + 1)[0]
        for piece in self._pieces_of(key, span):
            if piece[0] < needed_from:
                del self._pieces[key][piece]
        del self._windows[key][span]
        if not self._windows[key]:
            del self._windows[key], self._pieces[key]

    def to_bytes(self) -> bytes:
        """Savepoints hold these bytes, so their layout must stay readable."""
        windows = [
            _WINDOW.pack(*span, window.panes, window.closed, window.fresh, len(key)) + key
            for key, held in self._windows.items()
            for span, window in held.items()
        ]
        pieces = (
            ((key, *span), sealed, 0) for key, held in self._pieces.items() for span, sealed in held.items()
        )
        return b"".join([_COUNT.pack(len(windows)), *windows, packs.to_bytes(self.census, pieces)])

    @classmethod
    def from_bytes(cls, data: bytes, schedule: Schedule) -> "OpenWindows":
        restored, at = cls(schedule), _COUNT.size
        for _ in range(_COUNT.unpack_from(data)[0]):
            start, end, panes, closed, fresh, key_size = _WINDOW.unpack_from(data, at)
            at += _WINDOW.size + key_size
            restored._open(data[at - key_size : at], (start, end), _Window(panes, closed, fresh))
        restored.census, partials = packs.unpack(data[at:])
        for (key, start, end), sealed, _ in partials:
            restored._pieces[key][start, end] = sealed
        return restored
