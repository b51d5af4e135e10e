"""The open windows of one shard of a stream, and the panes that they give.

A piece is kept as one merged sketch per metric, so its size does not follow the rows or bundles it has had.
Every pane holds all that its window has had so far.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsketch._engine.assembly import assemble, ranges, windows_over
from beamsketch._engine.groups import Groups, SortedSpans, regroup
from beamsketch._engine.result_batches import Timing
from beamsketch._engine.schedule import BEGINNING, END_OF_TIME, Schedule
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.states import GroupStates, MetricName
from beamsketch._engine.stream_format import (
    PaneCounts,
    StoredStates,
    read_pack,
    read_windows,
    write_pack,
    write_windows,
)
from beamsketch._engine.windows import Whole, merges, slides
from beamsketch._kernels.jit import I64

NO_WINDOWS = bytes(8) + write_pack(SeenTypes(), None)
"""The state of a shard that has had no rows."""


@dataclass(frozen=True)
class FiredPanes:
    """A pane for each of some windows and keys."""

    states: GroupStates
    numbers: I64
    timing: Timing


class OpenWindows:
    def __init__(
        self, schedule: Schedule, metrics: Sequence[MetricName], key_count: int, stored: bytes = NO_WINDOWS
    ) -> None:
        self._schedule = schedule
        self._metrics = metrics
        self._counts, pack_start = read_windows(stored, key_count)
        pack = read_pack(memoryview(stored)[pack_start:], key_count)
        self.seen, self._pieces = pack.seen, pack.states

    def __bool__(self) -> bool:
        return bool(len(self._counts.windows))

    def to_bytes(self) -> bytes:
        return write_windows(self._counts) + write_pack(self.seen, self._pieces)

    def absorb(self, arrivals: StoredStates, watermark: int = BEGINNING) -> tuple[list[FiredPanes], int]:
        """Gives the late panes that they cause, and how many of their rows were too late for any window."""
        is_kept = self._schedule.expiry_of(arrivals.groups) > watermark
        if merges(self._schedule.windows) and not is_kept.all():
            is_kept |= self._start_within_sessions(arrivals.groups, is_kept)
        too_late = int(arrivals.rows[~is_kept].sum())
        if not is_kept.any():
            return [], too_late
        changed = self._merge_in(arrivals.where(is_kept))
        windows = windows_over(changed, self._schedule.windows)
        if isinstance(self._schedule.windows, Whole):
            windows = replace(windows, ends=np.full(len(windows), END_OF_TIME))
        is_touched = self._open(
            windows.take(np.flatnonzero(self._schedule.after_lateness(windows.ends) > watermark)), watermark
        )
        return list(self._fire(is_touched & self._counts.closed, "late")), too_late

    def advance(self, watermark: int) -> list[FiredPanes]:
        """Closes and forgets the windows whose time has come."""
        counts = self._counts
        is_due = ~counts.closed & (counts.windows.ends <= watermark)
        counts.closed[is_due] = True
        panes = list(self._fire(is_due, "on_time"))
        is_live = self._schedule.after_lateness(counts.windows.ends) > watermark
        if not is_live.all():
            self._counts = counts.take(np.flatnonzero(is_live))
            self._pieces = self._pieces.where(self._schedule.expiry_of(self._pieces.groups) > watermark)
        return panes

    def early(self) -> list[FiredPanes]:
        return list(self._fire(self._counts.fresh & ~self._counts.closed, "early"))

    def _start_within_sessions(self, arrivals: Groups, is_in_time: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Rows that are too late by themselves may fall within a session, but not take its start back."""
        live = Groups.concat([self._pieces.groups, arrivals.take(np.flatnonzero(is_in_time))])
        sessions = SortedSpans(regroup(live, self._schedule.windows).groups, arrivals)
        return sessions.first_ending_from(arrivals.starts + 1) < sessions.first_starting_from(
            arrivals.starts + 1
        )

    def _merge_in(self, arrivals: StoredStates) -> Groups:
        """Opens only the pieces that the arrivals change. Gives those, as they are afterwards."""
        held, windows = self._pieces, self._schedule.windows
        is_changed = _meet(held.groups, arrivals.groups, self._schedule)
        merged = StoredStates.concat([held.where(is_changed), arrivals]).opened(self._metrics).merged(windows)
        merged = replace(merged, rows=np.zeros(len(merged), np.int64))
        self._pieces = StoredStates.concat([held.where(~is_changed), StoredStates.of(merged)])
        return merged.groups

    def _open(self, windows: Groups, watermark: int) -> NDArray[np.bool_]:
        """Notes that the windows have new rows. Tells which they are among all that are then open."""
        held, new = self._counts, len(windows)
        grouping = regroup(Groups.concat([held.windows, windows]), self._schedule.windows)
        is_touched = grouping.reduce(np.logical_or, np.arange(len(held.windows) + new) >= len(held.windows))
        closed = np.append(held.closed, windows.ends <= watermark)
        self._counts = PaneCounts(
            grouping.groups,
            grouping.reduce(np.maximum, np.append(held.panes, np.zeros(new, np.int64))),
            # A session that grows past the watermark opens again. Any other window stays as it was.
            grouping.reduce(np.logical_and, closed)
            if merges(self._schedule.windows)
            else closed[grouping.members[grouping.bounds[:-1]]],
            grouping.reduce(np.logical_or, np.append(held.fresh, np.ones(new, np.bool_))),
        )
        return np.asarray(is_touched)

    def _fire(self, chosen: NDArray[np.bool_], timing: Timing) -> Iterator[FiredPanes]:
        if not chosen.any():
            return
        counts, kind = self._counts, self._schedule.windows
        positions = np.flatnonzero(chosen)
        labels, starts = counts.windows.take(positions).key_labels(), counts.windows.starts[positions]
        positions = positions[np.lexsort((starts, labels.numbers))]
        wanted, numbers = counts.windows.take(positions), counts.panes[positions]
        counts.panes[positions] += 1
        counts.fresh[positions] = False
        pieces = self._pieces.groups
        near = self._pieces.where((pieces.starts >= starts.min()) & (pieces.ends <= wanted.ends.max()))
        if slides(kind):
            spans = SortedSpans(near.groups, wanted)
            firsts, stops = spans.first_starting_from(wanted.starts), spans.first_starting_from(wanted.ends)
            # The windows of a key overlap, so each adds only the pieces beyond the one before it.
            overlaps = (
                (firsts < np.roll(stops, 1)) & (np.roll(stops, 1) <= stops) & (np.arange(len(stops)) > 0)
            )
            near = near.take(spans.order[ranges(np.where(overlaps, np.roll(stops, 1), firsts), stops)[0]])
        else:
            near = near.where(_meet(near.groups, wanted, self._schedule))
        done = 0
        for states in assemble(near.opened(self._metrics), wanted, kind):
            yield FiredPanes(states, numbers[done : done + len(states)], timing)
            done += len(states)


def _meet(held: Groups, others: Groups, schedule: Schedule) -> NDArray[np.bool_]:
    """Which of the `held` groups equal one of the others, or form a session with one."""
    grouping = regroup(Groups.concat([held, others]), schedule.windows)
    has_other = grouping.reduce(np.logical_or, np.arange(grouping.bounds[-1]) >= len(held))
    meets = np.empty(grouping.bounds[-1], np.bool_)
    meets[grouping.members] = np.repeat(has_other, np.diff(grouping.bounds))
    return meets[: len(held)]
