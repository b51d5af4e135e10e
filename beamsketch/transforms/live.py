"""The stateful step of a stream: packs of partial sketches in, panes out.

Flink keeps everything that enters a streaming `CombinePerKey` until its window fires, and no runner tells how
many rows it dropped as late. So the windows are kept here, in state, and closed by timers.
Savepoints hold the names of the states and timers below and the label of this step: they must stay.
"""

import json
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import Duration, Timestamp

from beamsketch._engine.description import Description
from beamsketch._engine.key_types import KeyTraits
from beamsketch._engine.panes import NO_WINDOWS, FiredPanes, OpenWindows
from beamsketch._engine.result_batches import WindowStates
from beamsketch._engine.schedule import BEGINNING, Schedule
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.stream_format import Pack, StoredStates, read_pack, write_pack
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import Whole, merges, signature
from beamsketch._errors import DataError
from beamsketch.transforms.shuffle import NAMESPACE

_LOG = logging.getLogger(__name__)
STATE_VERSION = 1
_LEAST_INBOX_BYTES = 256 << 10


@dataclass
class ShardState:
    """A shard's watermark, timers and sizes, kept apart from its sketches so that it is cheap to read."""

    job: str
    fired_through: int = BEGINNING
    watermark: int = BEGINNING
    """The latest that this shard has learnt of. The runner's may be further on."""
    timers: set[int] = field(default_factory=set)
    early_is_set: bool = False
    inbox_bytes: int = 0
    merged_bytes: int = 0


class LedgerCoder(beam.coders.Coder):
    """Encodes a `ShardState`. Savepoints know this class and the timers by their first names."""

    def encode(self, value: ShardState) -> bytes:
        stored = {"version": STATE_VERSION, **vars(value), "alarms": sorted(value.timers)}
        del stored["timers"]
        return json.dumps(stored).encode()

    def decode(self, encoded: bytes) -> ShardState:
        stored = json.loads(encoded)
        if stored.pop("version") > STATE_VERSION:
            raise DataError("the savepoint is from a newer release: upgrade beamsketch")
        return ShardState(timers=set(stored.pop("alarms")), **stored)


class _MergedCoder(beam.coders.Coder):
    """Beam encodes state once per bundle, so the windows stay an object while many timers fire in one."""

    def encode(self, value: OpenWindows | bytes) -> bytes:
        return value if isinstance(value, bytes) else value.to_bytes()

    def decode(self, encoded: bytes) -> bytes:
        return encoded


def fingerprint(summary: Summary, shards: int) -> str:
    """What must be the same for stored state to mean the same."""
    metrics = [[metric.name, metric.column, metric.empty.kind] for metric in summary.metrics]
    return json.dumps([metrics, summary.by, signature(summary.windows), shards])


class FirePanes(beam.PTransform):
    """Gives `WindowStates`, each with the panes that one shard fired together for one window.

    Where packs are `stamped` with the source's watermark, that decides what is late. Otherwise the windows
    that have closed so far do, which may let in a row that Beam would drop, and never the reverse.
    """

    def __init__(
        self, summary: Summary, description: Description, schedule: Schedule, *, stamped: bool
    ) -> None:
        super().__init__()
        self._fn = _KeepWindows(fingerprint(summary, schedule.shards), description, schedule, stamped)

    def expand(self, packs: Any) -> Any:
        keep = beam.ParDo(self._fn).with_input_types(tuple[int, bytes]).with_output_types(WindowStates)
        return packs | "KeepWindows" >> keep


_SHARD = userstate.ReadModifyWriteStateSpec("ledger", LedgerCoder())
_INBOX = userstate.BagStateSpec("inbox", beam.coders.BytesCoder())
_MERGED = userstate.ReadModifyWriteStateSpec("merged", _MergedCoder())
_WINDOW_TIMER = userstate.TimerSpec("alarm", TimeDomain.WATERMARK)
_EARLY_TIMER = userstate.TimerSpec("early", TimeDomain.REAL_TIME)


class _KeepWindows(beam.DoFn):
    """Packs wait in an inbox until it is as large as the merged windows. So a bundle seldom rewrites those,
    and the state stays within twice their size."""

    def __init__(self, job: str, description: Description, schedule: Schedule, stamped: bool) -> None:
        self._job = job
        self._description = description
        self._schedule = schedule
        self._stamped = stamped
        self._has_warned = False

    def process(
        self,
        element: tuple[int, bytes],
        timestamp: Any = beam.DoFn.TimestampParam,
        shard_state: Any = beam.DoFn.StateParam(_SHARD),
        inbox: Any = beam.DoFn.StateParam(_INBOX),
        merged: Any = beam.DoFn.StateParam(_MERGED),
        window_timer: Any = beam.DoFn.TimerParam(_WINDOW_TIMER),
        early_timer: Any = beam.DoFn.TimerParam(_EARLY_TIMER),
    ) -> Iterator[WindowStates]:
        shard = self._read(shard_state)
        if self._stamped:
            shard.watermark = max(shard.watermark, timestamp.micros)
        pack = read_pack(element[1], len(self._description.by))
        self._set_timers(pack, shard, window_timer)
        prompt, late = self._split_late(pack.states, shard.watermark)
        if len(prompt) or len(late):
            waiting = element[1] if prompt is pack.states else write_pack(pack.seen, prompt)
            inbox.add(waiting)
            shard.inbox_bytes += len(waiting)
            if (every := self._schedule.early_every) and not shard.early_is_set:
                early_timer.set(Timestamp.now() + Duration(micros=every))
                shard.early_is_set = True
        panes: Iterator[WindowStates] = iter(())
        if len(late) or shard.inbox_bytes > max(shard.merged_bytes, _LEAST_INBOX_BYTES):
            windows = self._load(shard, inbox, merged)
            if len(late):
                fired, too_late = windows.absorb(late, shard.watermark)
                _count("rows_too_late", too_late)
                _count("rows_late", int(late.rows.sum()) - too_late)
                panes = self._by_window(fired, windows)
            merged.write(windows)
        shard_state.write(shard)
        return panes

    @userstate.on_timer(_WINDOW_TIMER)  # type: ignore[untyped-decorator]
    def on_window_timer(
        self,
        tag: str = beam.DoFn.DynamicTimerTagParam,
        shard_state: Any = beam.DoFn.StateParam(_SHARD),
        inbox: Any = beam.DoFn.StateParam(_INBOX),
        merged: Any = beam.DoFn.StateParam(_MERGED),
    ) -> Iterator[WindowStates]:
        shard, due = self._read(shard_state), int(tag)
        shard.timers.discard(due)
        shard.fired_through, shard.watermark = max(shard.fired_through, due), max(shard.watermark, due)
        windows = self._load(shard, inbox, merged)
        fired = windows.advance(shard.fired_through)
        merged.write(windows)
        shard_state.write(shard)
        return self._by_window(fired, windows)

    @userstate.on_timer(_EARLY_TIMER)  # type: ignore[untyped-decorator]
    def on_early_timer(
        self,
        shard_state: Any = beam.DoFn.StateParam(_SHARD),
        inbox: Any = beam.DoFn.StateParam(_INBOX),
        merged: Any = beam.DoFn.StateParam(_MERGED),
    ) -> Iterator[WindowStates]:
        shard = self._read(shard_state)
        shard.early_is_set = False
        windows = self._load(shard, inbox, merged)
        fired = windows.early()
        merged.write(windows)
        shard_state.write(shard)
        return self._by_window(fired, windows)

    def _read(self, shard_state: Any) -> ShardState:
        shard: ShardState = shard_state.read() or ShardState(self._job)
        if shard.job != self._job:
            raise DataError(
                "the savepoint is of a job with other metrics, keys, windows or shards: "
                f"it had {shard.job}, and this one has {self._job}"
            )
        return shard

    def _set_timers(self, pack: Pack, shard: ShardState, timer: Any) -> None:
        for due in self._schedule.timers_for(pack.starts, pack.ends).tolist():
            if due > shard.fired_through and due not in shard.timers:
                shard.timers.add(due)
                # A timer fires once the watermark is past it, so it is set to a window's last millisecond.
                timer.set(Timestamp(micros=due + self._schedule.delay - 1000), dynamic_timer_tag=str(due))

    def _split_late(self, states: StoredStates, watermark: int) -> tuple[StoredStates, StoredStates]:
        """The pieces whose windows are all still to close, and those that may correct a closed one."""
        schedule, pieces = self._schedule, states.groups
        first_ends, last_ends = schedule.first_and_last_ends(pieces.starts, pieces.ends)
        is_in_time = schedule.after_lateness(last_ends) > watermark
        if (
            starts_early := is_in_time & (pieces.starts < (earliest := schedule.earliest_start(watermark)))
        ).any():
            states = replace(
                states, groups=replace(pieces, starts=np.where(starts_early, earliest, pieces.starts))
            )
        is_prompt = first_ends > watermark
        # Rows too late for a session of their own may still fall within one that is open.
        is_late = ~is_prompt & (is_in_time | merges(schedule.windows))
        _count("rows_too_late", int(states.rows[~is_prompt & ~is_late].sum()))
        return states.where(is_prompt), states.where(is_late)

    def _load(self, shard: ShardState, inbox: Any, merged: Any) -> OpenWindows:
        stored = merged.read()
        windows: OpenWindows | bytes = NO_WINDOWS if stored is None else stored
        key_count = len(self._description.by)
        if isinstance(windows, bytes):
            shard.merged_bytes = len(windows)
            windows = OpenWindows(self._schedule, list(self._description.metrics), key_count, windows)
        if shard.inbox_bytes:
            packs = [read_pack(waiting, key_count) for waiting in inbox.read()]
            windows.seen = SeenTypes.of_all([windows.seen, *(pack.seen for pack in packs)])
            windows.absorb(StoredStates.concat([pack.states for pack in packs]))
            inbox.clear()
            shard.inbox_bytes = 0
            self._warn_if_mixed(windows.seen)
        return windows

    def _warn_if_mixed(self, seen: SeenTypes) -> None:
        try:
            seen.refuse_mixed()
        except DataError as error:
            if not self._has_warned:
                _LOG.warning("%s", error)
            self._has_warned = True

    def _by_window(self, fired: Iterable[FiredPanes], windows: OpenWindows) -> Iterator[WindowStates]:
        for panes in fired:
            groups = panes.states.groups
            order = np.lexsort((groups.starts, groups.ends))
            changes = np.diff(groups.starts[order]) | np.diff(groups.ends[order])
            together = WindowStates(
                panes.states,
                self._description,
                tuple(map(KeyTraits.of, groups.keys)),
                frozenset(windows.seen.not_boolean),
                not isinstance(self._schedule.windows, Whole),
                panes.numbers,
                panes.timing,
            )
            for start, stop in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(order)]):
                yield from together.take(order[start:stop]).parts()


def _count(name: str, rows: int) -> None:
    if rows:
        beam.metrics.Metrics.counter(NAMESPACE, name).inc(rows)
