"""The stateful step of a stream: packs of partial sketches in, panes out.

Flink keeps everything that enters a streaming `CombinePerKey` until its window fires, and no runner tells how
many rows it dropped as late. So the windows are kept here, in state, and closed by timers.
Savepoints hold the names of the states and timers below and the label of this step: they must stay.
"""

import functools
import inspect
import json
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import Duration, Timestamp

from beamsketch._engine.description import Description
from beamsketch._engine.live_groups import LiveGroups
from beamsketch._engine.pages import BAGS
from beamsketch._engine.result_batches import WindowStates
from beamsketch._engine.schedule import TIMER_STEP, Schedule
from beamsketch._engine.stream_format import read_pack
from beamsketch._engine.stream_shard import ShardState, StreamShard
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import signature
from beamsketch._errors import DataError
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch.transforms.beam_private import send_writes
from beamsketch.transforms.flink_checkpoints import finish_bundles_before_checkpoints

_LOG = logging.getLogger(__name__)
MOST_UNSENT_BYTES = 64_000_000
"""Beam keeps what a bundle writes to state in memory until the bundle ends. Beyond this it is sent sooner."""


class LedgerCoder(beam.coders.Coder):
    """Encodes a `ShardState`. Savepoints know this class and the timers by their first names."""

    def encode(self, value: ShardState) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> ShardState:
        return ShardState.from_bytes(encoded)


class _PageCoder(beam.coders.Coder):
    """Beam encodes state once per bundle, so a page stays an object while many timers fire in one."""

    def encode(self, value: LiveGroups) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> LiveGroups:
        return LiveGroups.from_bytes(encoded)


class _MergedCoder(beam.coders.Coder):
    """Reads the one value in which version 1 kept all the windows of a shard."""

    def encode(self, value: bytes) -> bytes:
        return value

    def decode(self, encoded: bytes) -> bytes:
        return encoded


def fingerprint(summary: Summary, shards: int) -> str:
    """What must be the same for stored state to mean the same."""
    metrics = [[metric.name, metric.column, metric.empty.kind] for metric in summary.metrics]
    # A job that chooses no rows and derives no column has the fingerprint that it always had.
    definitions = [[*label, definition] for label, definition in summary.definitions().items()]
    return json.dumps([metrics, summary.by, signature(summary.windows), shards, *definitions])


class FirePanes(beam.PTransform):
    """Gives `WindowStates`, each with panes that one shard fired together: of one window, or of sessions.

    Where packs are `stamped` with the source's watermark, that decides what is late. Otherwise the windows
    that have closed so far do, which may let in a row that Beam would drop, and never the reverse.
    """

    def __init__(
        self, summary: Summary, description: Description, schedule: Schedule, *, stamped: bool
    ) -> None:
        super().__init__()
        self._fn = _KeepWindows(fingerprint(summary, schedule.shards), description, schedule, stamped)

    def expand(self, packs: Any) -> Any:
        finish_bundles_before_checkpoints(packs.pipeline)
        keep = beam.ParDo(self._fn).with_input_types(tuple[int, bytes]).with_output_types(WindowStates)
        return packs | "KeepWindows" >> keep


_WINDOW_TIMER = userstate.TimerSpec("alarm", TimeDomain.WATERMARK)
_EARLY_TIMER = userstate.TimerSpec("early", TimeDomain.REAL_TIME)
_STATES = (
    userstate.ReadModifyWriteStateSpec("ledger", LedgerCoder()),
    # These two are only read, from savepoints of version 1.
    userstate.BagStateSpec("inbox", beam.coders.BytesCoder()),
    userstate.ReadModifyWriteStateSpec("merged", _MergedCoder()),
    *(userstate.BagStateSpec(f"page{bag}", _PageCoder()) for bag in range(BAGS)),
)


def _with_states(method: Callable[..., Any]) -> Callable[..., Any]:
    """Beam wants a parameter for each state. The method gets them all by name, in its last one, `states`."""
    own = list(inspect.signature(method).parameters.values())[:-1]
    names = [spec.name for spec in _STATES]

    @functools.wraps(method)
    def call(*arguments: Any, **named: Any) -> Any:
        states = dict(zip(names, arguments[len(own) :] or map(named.pop, names), strict=True))
        return method(*arguments[: len(own)], **named, states=states)

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    added = [inspect.Parameter(spec.name, kind, default=beam.DoFn.StateParam(spec)) for spec in _STATES]
    call.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    return call


class _Bags:
    """The bags of one shard. `unsent` has the bytes that the bundle has written to each, of any shard."""

    def __init__(self, states: dict[str, Any], unsent: dict[Any, int]) -> None:
        self._states = states
        self._unsent = unsent

    def read(self, bag: int) -> Iterable[LiveGroups]:
        return list(self._states[f"page{bag}"].read())

    def add(self, bag: int, groups: LiveGroups) -> None:
        state = self._states[f"page{bag}"]
        state.add(groups)
        self._unsent[state] = self._unsent.get(state, 0) + int(groups.sizes.sum())
        if sum(self._unsent.values()) > MOST_UNSENT_BYTES:
            while self._unsent:
                send_writes(self._unsent.popitem()[0])

    def clear(self, bag: int) -> None:
        state = self._states[f"page{bag}"]
        state.clear()
        self._unsent.pop(state, None)


class _KeepWindows(beam.DoFn):
    def __init__(self, job: str, description: Description, schedule: Schedule, stamped: bool) -> None:
        self._job = job
        self._description = description
        self._schedule = schedule
        self._stamped = stamped
        self._warned: set[str] = set()
        self._unsent: dict[Any, int] = {}

    def start_bundle(self) -> None:
        self._unsent = {}

    def finish_bundle(self) -> None:
        self._unsent = {}

    @_with_states
    def process(
        self,
        element: tuple[int, bytes],
        timestamp: Any = beam.DoFn.TimestampParam,
        window_timer: Any = beam.DoFn.TimerParam(_WINDOW_TIMER),
        early_timer: Any = beam.DoFn.TimerParam(_EARLY_TIMER),
        *,
        states: dict[str, Any],
    ) -> Iterator[WindowStates]:
        shard = self._open(states)
        if self._stamped:
            shard.state.watermark = max(shard.state.watermark, timestamp.micros)
        pack = read_pack(element[1], len(self._description.by))
        for due in shard.new_timers(pack):
            # A timer fires once the watermark is past it, so it is set to a window's last millisecond.
            last_moment = Timestamp(micros=due + self._schedule.delay - TIMER_STEP)
            window_timer.set(last_moment, dynamic_timer_tag=str(due))
        yield from shard.take(pack)
        if (
            (every := self._schedule.early_every)
            and not shard.state.early_is_set
            and shard.has_rows_to_report()
        ):
            early_timer.set(Timestamp.now() + Duration(micros=every))
            shard.state.early_is_set = True
        self._close(shard, states)

    @userstate.on_timer(_WINDOW_TIMER)  # type: ignore[untyped-decorator]
    @_with_states
    def on_window_timer(
        self, tag: str = beam.DoFn.DynamicTimerTagParam, *, states: dict[str, Any]
    ) -> Iterator[WindowStates]:
        shard = self._open(states)
        yield from shard.advance(int(tag))
        self._close(shard, states)

    @userstate.on_timer(_EARLY_TIMER)  # type: ignore[untyped-decorator]
    @_with_states
    def on_early_timer(self, *, states: dict[str, Any]) -> Iterator[WindowStates]:
        shard = self._open(states)
        shard.state.early_is_set = False
        yield from shard.early()
        self._close(shard, states)

    def _open(self, states: dict[str, Any]) -> StreamShard:
        state: ShardState = states["ledger"].read() or ShardState(self._job)
        if state.job != self._job:
            raise DataError(
                "the savepoint is of a job with other metrics, keys, windows or shards: "
                f"it had {state.job}, and this one has {self._job}"
            )
        shard = StreamShard(state, _Bags(states, self._unsent), self._schedule, self._description)
        if state.version == 1:
            shard.upgrade(states["merged"].read(), states["inbox"].read())
            states["merged"].clear()
            states["inbox"].clear()
        return shard

    def _close(self, shard: StreamShard, states: dict[str, Any]) -> None:
        states["ledger"].write(shard.state)
        for name, rows in (+shard.counters).items():
            beam.metrics.Metrics.counter(NAMESPACE, name).inc(rows)
        for warning in shard.warnings():
            if warning not in self._warned:
                self._warned.add(warning)
                _LOG.warning("%s", warning)
