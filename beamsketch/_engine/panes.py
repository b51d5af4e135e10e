"""The open windows of one shard of a stream, and the panes that they give.

Here a window is one group: a fixed window, a session or the global window. `sliding_panes.py` has the rest.
Every pane holds all that its window has had so far.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from beamsketch._engine.assembly import positions_in
from beamsketch._engine.groups import Groups, SortedSpans, regroup
from beamsketch._engine.live_groups import LiveGroups, Mask
from beamsketch._engine.pages import Directory, PagedTable
from beamsketch._engine.result_batches import Timing
from beamsketch._engine.schedule import Schedule
from beamsketch._engine.states import GroupStates, MetricName
from beamsketch._engine.stream_format import PaneCounts, StoredStates
from beamsketch._engine.windows import merges
from beamsketch._kernels.jit import I64


@dataclass(frozen=True)
class FiredPanes:
    """A pane for each of some windows and keys."""

    states: GroupStates
    numbers: I64
    timing: Timing


class OpenWindows:
    """The methods that give panes do their work as those are taken, one page at a time."""

    def __init__(
        self, schedule: Schedule, metrics: Sequence[MetricName], directory: Directory, fired_through: int
    ) -> None:
        self._schedule = schedule
        self._metrics = metrics
        self._table = PagedTable(directory, "windows", schedule.windows, metrics, self._due)

    def add(self, arrivals: StoredStates, early_round: int) -> None:
        """Takes pieces whose windows have not closed."""
        self._table.add(LiveGroups.of(arrivals, rounds=early_round))

    def add_late(
        self, arrivals: StoredStates, early_round: int, watermark: int
    ) -> Generator[FiredPanes, None, int]:
        """Gives the late panes that they cause, and returns how many of their rows no window would take."""
        windows, too_late = self._schedule.windows, 0
        late = replace(LiveGroups.of(arrivals, closed=True, rounds=early_round), states=arrivals)
        for page, share in self._table.shares(late):
            held = [self._table.read(page)] if page.size else []
            is_kept = self._schedule.expiry_of(share.groups) > watermark
            if merges(windows) and not is_kept.all():
                live = Groups.concat([part.groups for part in (*held, share.where(is_kept))])
                is_kept |= _start_within(regroup(live, windows).groups, share.groups)
            too_late += int(share.states.rows[~is_kept].sum())
            if held and not is_kept.any():
                continue
            groups = LiveGroups.concat([*held, share.where(is_kept)])
            if not len(groups):
                self._table.write(page, groups)
                continue
            grouping = regroup(groups.groups, windows)
            is_touched = grouping.reduce(np.maximum, np.arange(len(groups))) >= sum(map(len, held))
            groups = groups.combine(grouping, self._metrics)
            is_due = is_touched & groups.closed
            self._table.write(page, replace(groups, panes=groups.panes + is_due))
            yield from self._panes(groups, is_due, "late")
        return too_late

    def advance(self, timers: Sequence[int]) -> Iterator[FiredPanes]:
        """Closes and forgets the windows whose time has come with these timers, which are in order."""
        while page := self._table.first_page(lambda page: page.first_due <= timers[-1]):
            groups = self._table.read(page)
            is_due = ~groups.closed & (self._ends(groups) <= timers[-1])
            after = replace(groups, panes=groups.panes + is_due, closed=groups.closed | is_due)
            self._table.write(page, after.where(self._due(after) > timers[-1]))
            yield from self._panes(groups, is_due, "on_time")

    def early(self, early_round: int) -> Iterator[FiredPanes]:
        while page := self._table.first_page(lambda page: page.round == early_round):
            groups = self._table.read(page)
            is_due = ~groups.closed & (groups.rounds == early_round)
            reported = replace(groups, panes=groups.panes + is_due, rounds=np.zeros_like(groups.rounds))
            self._table.write(page, reported)
            yield from self._panes(groups, is_due, "early")

    def restore(self, pieces: StoredStates, counts: PaneCounts, early_round: int) -> None:
        """Takes over state of version 1, which has one window for each piece."""
        own = counts.take(positions_in(counts.windows, pieces.groups, self._schedule.windows))
        self._table.add(
            LiveGroups.of(pieces, panes=own.panes, closed=own.closed, rounds=own.fresh * early_round)
        )

    def _ends(self, groups: LiveGroups) -> I64:
        return self._schedule.first_and_last_ends(groups.groups.starts, groups.groups.ends)[0]

    def _due(self, groups: LiveGroups) -> I64:
        ends = self._ends(groups)
        return np.where(groups.closed, self._schedule.after_lateness(ends), ends)

    def _panes(self, groups: LiveGroups, chosen: Mask, timing: Timing) -> Iterator[FiredPanes]:
        if chosen.any():
            yield FiredPanes(groups.states.where(chosen).opened(self._metrics), groups.panes[chosen], timing)


def _start_within(sessions: Groups, arrivals: Groups) -> Mask:
    """Rows that are too late by themselves may fall within a session, but not take its start back."""
    spans = SortedSpans(sessions, arrivals)
    return spans.first_ending_from(arrivals.starts + 1) < spans.first_starting_from(arrivals.starts + 1)
