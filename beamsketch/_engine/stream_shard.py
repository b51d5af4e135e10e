"""One shard of a stream, without Beam: packs and timers in, panes out."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from beamsketch._engine.description import Description
from beamsketch._engine.key_types import KeyTraits
from beamsketch._engine.pages import Bags, Directory, Page
from beamsketch._engine.panes import FiredPanes, OpenWindows
from beamsketch._engine.result_batches import WindowStates
from beamsketch._engine.schedule import BEGINNING, Schedule
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.sliding_panes import SlidingWindows
from beamsketch._engine.states import GroupStates
from beamsketch._engine.stream_format import Pack, StoredStates, read_pack, read_windows
from beamsketch._engine.windows import Whole, merges, slides
from beamsketch._errors import DataError

STATE_VERSION = 2
_GATHERED_BYTES, _GATHERED_GROUPS = 32 << 20, 1 << 17
"""Panes from several pages are joined up to these sizes, so that a window seldom needs more than one file."""


@dataclass
class ShardState:
    """A shard's watermark, timers and directory, kept apart from its sketches so that it is cheap to read."""

    job: str
    version: int = STATE_VERSION
    fired_through: int = BEGINNING
    watermark: int = BEGINNING
    """The latest watermark that this shard knows of. The runner's may be further on."""
    timers: set[int] = field(default_factory=set)
    early_is_set: bool = False
    early_round: int = 1
    """The number of the next early firing."""
    seen: SeenTypes = field(default_factory=SeenTypes)
    pages: dict[str, list[Page]] = field(default_factory=dict)

    def to_bytes(self) -> bytes:
        stored = vars(self) | {
            "timers": sorted(self.timers),
            "seen": json.loads(self.seen.to_bytes()),
            "pages": {name: list(map(vars, pages)) for name, pages in self.pages.items() if pages},
        }
        return json.dumps(stored, separators=(",", ":")).encode()

    @classmethod
    def from_bytes(cls, encoded: bytes) -> "ShardState":
        stored = json.loads(encoded)
        if stored["version"] > STATE_VERSION:
            raise DataError("the savepoint is from a newer release: upgrade beamsketch")
        if stored["version"] == 1:
            kept = {name: stored[name] for name in ("job", "fired_through", "watermark", "early_is_set")}
            return cls(version=1, timers=set(stored["alarms"]), **kept)
        stored["timers"] = set(stored["timers"])
        stored["seen"] = SeenTypes.from_bytes(json.dumps(stored["seen"]).encode())
        stored["pages"] = {name: [Page(**page) for page in pages] for name, pages in stored["pages"].items()}
        return cls(**stored)


class StreamShard:
    """Changes `state` and the bags. A method that gives panes does its work only as they are taken."""

    def __init__(self, state: ShardState, bags: Bags, schedule: Schedule, description: Description) -> None:
        self.state = state
        self.counters: Counter[str] = Counter()
        self._schedule = schedule
        self._description = description
        kind = SlidingWindows if slides(schedule.windows) else OpenWindows
        self._directory = Directory(state.pages, bags)
        self._windows = kind(schedule, list(description.metrics), self._directory, state.fired_through)

    def upgrade(self, merged: bytes | None, inbox: Iterable[bytes]) -> None:
        """Moves state of version 1 into pages: the one value with all windows, and the packs that waited."""
        state, key_count = self.state, len(self._description.by)
        if merged is not None:
            counts, pack_start = read_windows(merged, key_count)
            pack = read_pack(memoryview(merged)[pack_start:], key_count)
            state.seen = pack.seen
            if len(pack.states):
                self._windows.restore(pack.states, counts, state.early_round)
        for waiting in inbox:
            pack = read_pack(waiting, key_count)
            state.seen = SeenTypes.of_all([state.seen, pack.seen])
            if len(pack.states):
                self._windows.add(pack.states, state.early_round)
        state.version = STATE_VERSION

    def new_timers(self, pack: Pack) -> list[int]:
        """The times for which the caller must set a timer, before the shard takes this pack."""
        wanted = self._schedule.timers_for(pack.starts, pack.ends)
        new = set(wanted[wanted > self.state.fired_through].tolist()) - self.state.timers
        self.state.timers |= new
        return sorted(new)

    def take(self, pack: Pack) -> Iterator[WindowStates]:
        prompt, late = self._split_late(pack.states)
        if len(prompt) or len(late):
            self.state.seen = SeenTypes.of_all([self.state.seen, pack.seen])
        if len(prompt):
            self._windows.add(prompt, self.state.early_round)
        if len(late):
            yield from self._by_window(self._take_late(late))

    def has_rows_to_report(self) -> bool:
        return any(page.round == self.state.early_round for page in self._directory.pages())

    def advance(self, due: int) -> Iterator[WindowStates]:
        """A timer has fired. Any earlier one that the runner has yet to deliver counts as fired too."""
        state = self.state
        passed = sorted({timer for timer in state.timers if timer < due} | {due})
        state.timers.difference_update(passed)
        if due > state.fired_through:
            yield from self._by_window(
                self._windows.advance([at for at in passed if at > state.fired_through])
            )
            state.fired_through, state.watermark = due, max(state.watermark, due)

    def early(self) -> Iterator[WindowStates]:
        yield from self._by_window(self._windows.early(self.state.early_round))
        self.state.early_round += 1

    def warnings(self) -> Iterator[str]:
        try:
            self.state.seen.refuse_mixed()
        except DataError as error:
            yield str(error)
        if self._directory.is_full():
            yield (
                "a shard holds over a gigabyte of sketches, so its values of state may soon exceed 16 MB: "
                "this job has too few shards"
            )

    def _split_late(self, states: StoredStates) -> tuple[StoredStates, StoredStates]:
        """The pieces whose windows are all still to close, and those that may correct a closed one."""
        schedule, pieces, watermark = self._schedule, states.groups, self.state.watermark
        first_ends, last_ends = schedule.first_and_last_ends(pieces.starts, pieces.ends)
        is_in_time = schedule.after_lateness(last_ends) > watermark
        earliest = schedule.earliest_start(watermark)
        if (starts_early := is_in_time & (pieces.starts < earliest)).any():
            starts = np.where(starts_early, earliest, pieces.starts)
            states = replace(states, groups=replace(pieces, starts=starts))
        is_prompt = first_ends > watermark
        # Rows too late for a session of their own may still fall within one that is open.
        is_late = ~is_prompt & (is_in_time | merges(schedule.windows))
        self.counters["rows_too_late"] += int(states.rows[~is_prompt & ~is_late].sum())
        return states.where(is_prompt), states.where(is_late)

    def _take_late(self, late: StoredStates) -> Iterator[FiredPanes]:
        too_late = yield from self._windows.add_late(late, self.state.early_round, self.state.watermark)
        self.counters.update(rows_too_late=too_late, rows_late=int(late.rows.sum()) - too_late)

    def _by_window(self, fired: Iterable[FiredPanes]) -> Iterator[WindowStates]:
        """Splits the panes by window. Sessions are not split, since nearly each has a window of its own."""
        windows = self._schedule.windows
        for panes in _gathered(fired):
            groups = panes.states.groups
            together = WindowStates(
                panes.states,
                self._description,
                tuple(map(KeyTraits.of, groups.keys)),
                frozenset(self.state.seen.not_boolean),
                not isinstance(windows, Whole),
                panes.numbers,
                panes.timing,
            )
            order = np.lexsort((groups.starts, groups.ends))
            changes = np.flatnonzero(np.diff(groups.starts[order]) | np.diff(groups.ends[order])) + 1
            if not len(changes):
                yield from together.parts()
                continue
            for start, stop in pairwise([0, *([] if merges(windows) else changes.tolist()), len(order)]):
                yield from together.take(order[start:stop]).parts()


def _gathered(fired: Iterable[FiredPanes]) -> Iterator[FiredPanes]:
    """Joins consecutive panes, which all have the same timing, up to the size limits."""

    def joined() -> FiredPanes:
        states = GroupStates.concat([panes.states for panes in held])
        together = FiredPanes(states, np.concatenate([panes.numbers for panes in held]), held[0].timing)
        held.clear()
        return together

    held: list[FiredPanes] = []
    for panes in fired:
        parts = [each.states for each in (*held, panes)]
        if held and (
            sum(map(len, parts)) > _GATHERED_GROUPS or sum(part.nbytes for part in parts) > _GATHERED_BYTES
        ):
            yield joined()
        held.append(panes)
    if held:
        yield joined()
