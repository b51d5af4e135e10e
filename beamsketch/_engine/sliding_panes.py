"""The sliding windows of one shard of a stream, and the panes that they give.

Rows are kept once, in pieces. When the watermark has passed a piece, it is also merged into the *blocks* of
4, 16, 64... pieces that it lies in, as in a segment tree. A window that closes is then merged from at most
three blocks of each smaller size and a few of the largest: about 7 states if it has 60 pieces, and 13 if it
has 1,440. Early and late panes come for many windows at once, which share their merges (`assembly.py`).

A window and key has an entry of its own, which counts its panes, only if it may give more than one.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from beamsketch._engine.assembly import assemble, positions_in, ranges, windows_over
from beamsketch._engine.groups import Groups, SortedSpans, zeros
from beamsketch._engine.live_groups import LiveGroups, Mask
from beamsketch._engine.pages import CHECKSUMS, Directory, PagedTable
from beamsketch._engine.panes import FiredPanes
from beamsketch._engine.result_batches import Timing
from beamsketch._engine.schedule import END_OF_TIME, TIMER_STEP, Schedule
from beamsketch._engine.states import MetricName
from beamsketch._engine.stream_format import PaneCounts, StoredStates
from beamsketch._engine.windows import slides
from beamsketch._kernels.jit import I64

BYTES_AT_ONCE = 32_000_000
"""A firing that needs more state than this takes a range of the keys at a time."""
_BRANCHES = 4
"""How many blocks make one of the next size. Savepoints depend on this and on `_LEAST_OVERLAP`."""
_LEAST_OVERLAP = 8
"""Where a row is in fewer windows than this, blocks would cost more merges than they save."""
_WINDOW_BYTES = 100
"""About the memory that one window and key takes while it fires, without its sketches."""


class SlidingWindows:
    """Takes the place of `OpenWindows` where windows overlap. That class describes the methods."""

    def __init__(
        self, schedule: Schedule, metrics: Sequence[MetricName], directory: Directory, fired_through: int
    ) -> None:
        assert slides(schedule.windows)
        self._schedule = schedule
        self._windows = windows = schedule.windows
        self._metrics = metrics
        self._pieces = PagedTable(directory, "pieces", windows, metrics, self._expiry_of_pieces)
        self._counts = PagedTable(directory, "panes", windows, (), self._expiry_of_windows)
        self._blocks: dict[int, PagedTable] = {}
        size = _BRANCHES
        while windows.size >= max(_LEAST_OVERLAP * windows.every, 2 * size * windows.piece_size):
            self._blocks[size] = PagedTable(directory, f"blocks{size}", windows, metrics, self._last_use)
            size *= _BRANCHES
        self._move_to(fired_through)

    def add(self, arrivals: StoredStates, early_round: int) -> None:
        pieces = LiveGroups.of(arrivals, rounds=early_round)
        self._pieces.add(pieces)
        self._add_to_blocks(pieces.where(pieces.groups.ends <= self._fired_through))

    def add_late(
        self, arrivals: StoredStates, early_round: int, watermark: int
    ) -> Generator[FiredPanes, None, int]:
        late = LiveGroups.of(arrivals).merged(self._windows, self._metrics)
        starts, ends = late.groups.starts, late.groups.ends
        first_ends, last_ends = self._schedule.first_and_last_ends(starts, ends)
        # Windows that have both fired and expired need nothing, and without lateness that is nearly all.
        passed = max(min(self._fired_through, watermark - self._schedule.lateness), int(first_ends.min()) - 1)
        first, stop = self._first_after(passed), self._first_after(min(watermark, int(last_ends.max())))
        (after, _), (_, through) = self._edges(first), self._edges(stop - 1)
        weight = self._bytes_between(after, through) + len(late) * (stop - first) * _WINDOW_BYTES
        for checksums in _checksum_ranges(weight) if first < stop else ():
            own = late.where((late.checksums >= checksums.start) & (late.checksums < checksums.stop))
            wanted = windows_over(own.groups, self._windows)
            wanted = wanted.take(np.flatnonzero((wanted.ends > passed) & (wanted.ends <= watermark)))
            if len(wanted):
                near = range(int(own.checksums.min()), int(own.checksums.max()) + 1)
                yield from self._correct(wanted, own, near, watermark)
        self.add(arrivals, early_round)
        return 0

    def advance(self, timers: Sequence[int]) -> Iterator[FiredPanes]:
        for due in timers:
            if due < END_OF_TIME:
                before = max(self._fired_through, due - TIMER_STEP)
                for window in range(self._first_after(before), self._first_after(due)):
                    yield from self._close(window)
                self._complete_blocks(due)
            self._move_to(due)
        for table in (self._pieces, self._counts, *self._blocks.values()):
            table.drop_expired()

    def early(self, early_round: int) -> Iterator[FiredPanes]:
        changed = [page for page in self._pieces.pages if page.round == early_round]
        if not changed:
            return
        after = self._edges(self._first_after(max(changed[0].first_end - 1, self._fired_through)))[0]
        overlap = self._windows.size // self._windows.every
        weight = self._bytes_between(after, END_OF_TIME) + sum(page.size for page in changed) * overlap // 2
        for checksums in _checksum_ranges(weight):
            if held := list(self._pieces.between(after, END_OF_TIME, checksums)):
                pieces = LiveGroups.concat(held)
                wanted = windows_over(pieces.where(pieces.rounds == early_round).groups, self._windows)
                wanted = wanted.take(np.flatnonzero(wanted.ends > self._fired_through))
                panes, closed = self._counts_of(wanted, checksums)
                wanted, panes = wanted.take(np.flatnonzero(~closed)), panes[~closed]
                self._note(wanted, panes + 1, closed=False)
                yield from self._assembled(pieces, wanted, panes, "early")

    def restore(self, pieces: StoredStates, counts: PaneCounts, early_round: int) -> None:
        """Takes over state of version 1, which lists every window and key, and marks those with new rows."""
        reported = counts.windows.take(np.flatnonzero(~counts.fresh & ~counts.closed))
        spans = SortedSpans(reported, pieces.groups)
        is_reported = spans.first_ending_from(pieces.groups.ends) < spans.first_starting_from(
            pieces.groups.ends
        )
        held = LiveGroups.of(pieces, rounds=~is_reported * early_round)
        self._pieces.add(held)
        self._add_to_blocks(held.where(held.groups.ends <= self._fired_through))
        fired = counts.take(np.flatnonzero(counts.panes > 0))
        self._note(fired.windows, fired.panes, closed=fired.closed)

    def _close(self, window: int) -> Iterator[FiredPanes]:
        start, end = self._edges(window)
        self._complete_blocks(end)
        sources = self._sources_of(start, end)
        for checksums in _checksum_ranges(sum(table.bytes_between(*span) for table, *span in sources)):
            parts = [
                part.states
                for table, after, through in sources
                for part in table.between(after, through, checksums)
            ]
            if not parts:
                continue
            opened = StoredStates.concat(parts).opened(self._metrics)
            groups = Groups(opened.groups.keys, np.full(len(opened), start), np.full(len(opened), end))
            states = replace(opened, groups=groups).merged(self._windows)
            panes, closed = self._counts_of(states.groups, checksums)
            if closed.any():
                states, panes = states.take(np.flatnonzero(~closed)), panes[~closed]
            if self._schedule.lateness:
                self._note(states.groups, panes + 1, closed=False)
            if len(states):
                yield FiredPanes(states, panes, "on_time")
        self._move_to(end)

    def _sources_of(self, start: int, end: int) -> list[tuple[PagedTable, int, int]]:
        """The tables that make up a closing window, each with the times after and through which it does.

        Smaller blocks lead up to where a larger one starts. The last block holds no piece beyond the window.
        """
        first, stop = self._windows.pieces_at(np.array([start, end])).tolist()
        sizes = list(self._blocks)
        edges = [first, *(-(-first // size) * size for size in sizes)]
        edges.append(-(-stop // sizes[-1]) * sizes[-1] if sizes else stop)
        spans = pairwise(self._windows.piece_starts(np.array(edges)).tolist())
        tables = self._pieces, *self._blocks.values()
        return [(table, *span) for table, span in zip(tables, spans, strict=True) if span[0] < span[1]]

    def _complete_blocks(self, through: int) -> None:
        """Afterwards the blocks hold every piece that ends by then."""
        if self._blocks and through > self._fired_through:
            for pieces in self._pieces.between(self._fired_through, through):
                self._add_to_blocks(pieces)

    def _add_to_blocks(self, pieces: LiveGroups) -> None:
        if not len(pieces):
            return
        numbers = self._windows.pieces_at(pieces.groups.starts)
        for size, table in self._blocks.items():
            firsts = numbers // size * size
            edges = self._windows.piece_starts(firsts), self._windows.piece_starts(firsts + size)
            table.add(
                replace(pieces, states=replace(pieces.states, groups=Groups(pieces.groups.keys, *edges)))
            )

    def _correct(
        self, wanted: Groups, late: LiveGroups, checksums: range, watermark: int
    ) -> Iterator[FiredPanes]:
        """Late rows change the `wanted` windows. The watermark has passed them, but a timer may be to come.

        A key that was in such a window waits for its on-time pane. One that is new to it will not get one.
        """
        held = list(self._pieces.between(int(wanted.starts.min()), int(wanted.ends.max()), checksums))
        panes, closed = self._counts_of(wanted, checksums)
        is_waiting = wanted.ends > self._fired_through
        if held:
            spans = SortedSpans(Groups.concat([part.groups for part in held]), wanted)
            closed |= is_waiting & (
                spans.first_starting_from(wanted.starts) == spans.first_starting_from(wanted.ends)
            )
        else:
            closed |= is_waiting
        is_due = (closed | ~is_waiting) & (self._schedule.after_lateness(wanted.ends) > watermark)
        noted, due = np.flatnonzero(closed | is_due), np.flatnonzero(is_due)
        self._note(wanted.take(noted), (panes + is_due)[noted], closed=closed[noted])
        if len(due):
            pieces = LiveGroups.concat([*held, late]).merged(self._windows, self._metrics)
            yield from self._assembled(pieces, wanted.take(due), panes[due], "late")

    def _assembled(
        self, pieces: LiveGroups, wanted: Groups, panes: I64, timing: Timing
    ) -> Iterator[FiredPanes]:
        """The windows come by key and time. Only the pieces that are in one are opened."""
        if not len(wanted):
            return
        spans = SortedSpans(pieces.groups, wanted)
        firsts, stops = spans.first_starting_from(wanted.starts), spans.first_starting_from(wanted.ends)
        # The windows of a key overlap, so each adds only the pieces beyond the one before it.
        overlaps = (firsts < np.roll(stops, 1)) & (np.roll(stops, 1) <= stops) & (np.arange(len(stops)) > 0)
        needed = spans.order[ranges(np.where(overlaps, np.roll(stops, 1), firsts), stops)[0]]
        done = 0
        for states in assemble(pieces.states.take(needed).opened(self._metrics), wanted, self._windows):
            yield FiredPanes(states, panes[done : done + len(states)], timing)
            done += len(states)

    def _counts_of(self, wanted: Groups, checksums: range) -> tuple[I64, Mask]:
        """How many panes each window has given, and whether it is to give no on-time pane."""
        span = (int(wanted.ends.min()) - 1, int(wanted.ends.max())) if len(wanted) else (0, 0)
        if not len(wanted) or not (parts := list(self._counts.between(*span, checksums))):
            return np.zeros(len(wanted), np.int64), np.zeros(len(wanted), np.bool_)
        held = LiveGroups.concat(parts)
        positions = np.minimum(positions_in(held.groups, wanted, self._windows), len(held))
        return np.append(held.panes, 0)[positions], np.append(held.closed, False)[positions]

    def _note(self, windows: Groups, panes: I64, *, closed: Mask | bool) -> None:
        if len(windows):
            no_sketches = StoredStates(windows, zeros(len(windows)), (), np.arange(len(windows)))
            self._counts.add(LiveGroups.of(no_sketches, panes=panes, closed=closed))

    def _move_to(self, fired_through: int) -> None:
        self._fired_through = fired_through
        for table in (self._pieces, self._counts, *self._blocks.values()):
            table.expired_through = fired_through

    def _first_after(self, time: int) -> int:
        """The number of the first window that ends after a time."""
        return int(self._windows.windows_over(self._windows.pieces_at(np.array([time])))[0][0])

    def _edges(self, window: int) -> tuple[int, int]:
        (start,), (end,) = self._windows.window_edges(np.array([window]))
        return int(start), int(end)

    def _bytes_between(self, after: int, through: int) -> int:
        return self._pieces.bytes_between(after, through) + self._counts.bytes_between(after, END_OF_TIME)

    def _expiry_of_pieces(self, pieces: LiveGroups) -> I64:
        return self._schedule.expiry_of(pieces.groups)

    def _expiry_of_windows(self, windows: LiveGroups) -> I64:
        return self._schedule.after_lateness(windows.groups.ends)

    def _last_use(self, blocks: LiveGroups) -> I64:
        """A block serves only the on-time panes of windows that hold its start."""
        return self._schedule.first_and_last_ends(blocks.groups.starts, blocks.groups.ends)[1]


def _checksum_ranges(size: int) -> list[range]:
    """Equal shares of the keys, each with no more than about `BYTES_AT_ONCE` of `size` bytes."""
    shares = max(math.ceil(size / BYTES_AT_ONCE), 1)
    return [range(CHECKSUMS * at // shares, CHECKSUMS * (at + 1) // shares) for at in range(shares)]
