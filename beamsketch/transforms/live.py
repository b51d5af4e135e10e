"""The stateful step of a stream: packs of partial sketches in, panes out.

Flink keeps everything that enters a streaming `CombinePerKey` until its window fires, and no runner tells how
many rows it dropped as late. So the windows are kept here, in state, and closed by timers.
Savepoints hold the names of the states and timers below and the label of this step: they must stay.
"""

import json
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import Duration, Timestamp

from beamsketch._engine import packs
from beamsketch._engine.packs import Pack, Partial
from beamsketch._engine.panes import OpenWindows
from beamsketch._engine.results import Group
from beamsketch._engine.schedule import BEGINNING, Schedule
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import merges, signature
from beamsketch._errors import DataError
from beamsketch.transforms.shuffle import NAMESPACE

_LOG = logging.getLogger(__name__)
STATE_VERSION = 1
_LEAST_INBOX_BYTES = 256 << 10


@dataclass
class Ledger:
    """The little that is read for every pack."""

    job: str
    fired_through: int = BEGINNING
    watermark: int = BEGINNING
    """As far as is known here, which may be less far than it is."""
    alarms: set[int] = field(default_factory=set)
    early_is_set: bool = False
    inbox_bytes: int = 0
    merged_bytes: int = 0


class LedgerCoder(beam.coders.Coder):
    def encode(self, value: Ledger) -> bytes:
        return json.dumps({"version": STATE_VERSION, **vars(value), "alarms": sorted(value.alarms)}).encode()

    def decode(self, encoded: bytes) -> Ledger:
        stored = json.loads(encoded)
        if stored.pop("version") > STATE_VERSION:
            raise DataError("the savepoint is from a newer release: upgrade beamsketch")
        return Ledger(**{**stored, "alarms": set(stored["alarms"])})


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
    """Gives lists of panes. A list has all that one shard fired together for one window.

    Where packs are `stamped` with the source's watermark, that decides what is late. Otherwise the windows
    that have closed so far do, which may let in a row that Beam would drop, and never the reverse.
    """

    def __init__(self, summary: Summary, schedule: Schedule, *, stamped: bool) -> None:
        super().__init__()
        self._fn = _KeepWindows(fingerprint(summary, schedule.shards), schedule, stamped)

    def expand(self, packed: Any) -> Any:
        return packed | "KeepWindows" >> beam.ParDo(self._fn).with_input_types(Pack).with_output_types(Any)


_LEDGER = userstate.ReadModifyWriteStateSpec("ledger", LedgerCoder())
_INBOX = userstate.BagStateSpec("inbox", beam.coders.BytesCoder())
_MERGED = userstate.ReadModifyWriteStateSpec("merged", _MergedCoder())
_ALARM = userstate.TimerSpec("alarm", TimeDomain.WATERMARK)
_EARLY = userstate.TimerSpec("early", TimeDomain.REAL_TIME)


class _KeepWindows(beam.DoFn):
    """Packs wait in an inbox until it is as large as the merged windows, so that a bundle seldom rewrites
    those and the state stays within twice their size."""

    def __init__(self, job: str, schedule: Schedule, stamped: bool) -> None:
        self._job = job
        self._schedule = schedule
        self._stamped = stamped
        self._has_warned = False

    def process(
        self,
        pack: Pack,
        timestamp: Any = beam.DoFn.TimestampParam,
        ledger_state: Any = beam.DoFn.StateParam(_LEDGER),
        inbox: Any = beam.DoFn.StateParam(_INBOX),
        merged: Any = beam.DoFn.StateParam(_MERGED),
        alarm: Any = beam.DoFn.TimerParam(_ALARM),
        early: Any = beam.DoFn.TimerParam(_EARLY),
    ) -> Iterator[list[Group]]:
        ledger = self._read(ledger_state)
        if self._stamped:
            ledger.watermark = max(ledger.watermark, timestamp.micros)
        census, partials = packs.unpack(pack[1])
        prompt, late = self._sort(partials, ledger, alarm)
        if prompt or late:
            waiting = packs.to_bytes(census, prompt)
            inbox.add(waiting)
            ledger.inbox_bytes += len(waiting)
            if (every := self._schedule.early_every) and not ledger.early_is_set:
                early.set(Timestamp.now() + Duration(micros=every))
                ledger.early_is_set = True
        panes: list[Group] = []
        if late or ledger.inbox_bytes > max(ledger.merged_bytes, _LEAST_INBOX_BYTES):
            windows = self._load(ledger, inbox, merged)
            panes, too_late = windows.absorb(late, ledger.watermark)
            _count("rows_too_late", too_late)
            _count("rows_late", sum(rows for _, _, rows in late) - too_late)
            merged.write(windows)
        ledger_state.write(ledger)
        return _by_window(panes)

    @userstate.on_timer(_ALARM)  # type: ignore[untyped-decorator]
    def on_alarm(
        self,
        tag: str = beam.DoFn.DynamicTimerTagParam,
        ledger_state: Any = beam.DoFn.StateParam(_LEDGER),
        inbox: Any = beam.DoFn.StateParam(_INBOX),
        merged: Any = beam.DoFn.StateParam(_MERGED),
    ) -> Iterator[list[Group]]:
        ledger, due = self._read(ledger_state), int(tag)
        ledger.alarms.discard(due)
        ledger.fired_through, ledger.watermark = max(ledger.fired_through, due), max(ledger.watermark, due)
        windows = self._load(ledger, inbox, merged)
        panes = list(windows.advance(ledger.fired_through))
        merged.write(windows)
        ledger_state.write(ledger)
        return _by_window(panes)

    @userstate.on_timer(_EARLY)  # type: ignore[untyped-decorator]
    def on_early(
        self,
        ledger_state: Any = beam.DoFn.StateParam(_LEDGER),
        inbox: Any = beam.DoFn.StateParam(_INBOX),
        merged: Any = beam.DoFn.StateParam(_MERGED),
    ) -> Iterator[list[Group]]:
        ledger = self._read(ledger_state)
        ledger.early_is_set = False
        windows = self._load(ledger, inbox, merged)
        panes = list(windows.early())
        merged.write(windows)
        ledger_state.write(ledger)
        return _by_window(panes)

    def _read(self, ledger_state: Any) -> Ledger:
        ledger: Ledger = ledger_state.read() or Ledger(self._job)
        if ledger.job != self._job:
            raise DataError(
                "the savepoint is of a job with other metrics, keys, windows or shards: "
                f"it had {ledger.job}, and this one has {self._job}"
            )
        return ledger

    def _sort(
        self, partials: list[Partial], ledger: Ledger, alarm: Any
    ) -> tuple[list[Partial], list[Partial]]:
        """Those on time, and those that may correct a closed window. Sets the alarms that they need."""
        schedule = self._schedule
        ends: dict[tuple[int, int], tuple[int, int]] = {}
        for span in {(start, end) for (_, start, end), _, _ in partials}:
            over = schedule.windows_of(*span)
            ends[span] = over[0][1], over[-1][1]
            for due in schedule.alarms_for(*span):
                if due > ledger.fired_through and due not in ledger.alarms:
                    ledger.alarms.add(due)
                    # A timer fires once the watermark is past it, so it is set to a window's last moment.
                    alarm.set(Timestamp(micros=due + schedule.delay - 1000), dynamic_timer_tag=str(due))
        prompt, late = [], []
        earliest = schedule.earliest_start(ledger.watermark)
        for (key, start, end), sealed, rows in partials:
            first_end, last_end = ends[start, end]
            if not sealed:  # Only news of the time.
                continue
            is_in_time = last_end + schedule.lateness > ledger.watermark
            partial = (key, max(start, earliest) if is_in_time else start, end), sealed, rows
            if first_end > ledger.watermark:
                prompt.append(partial)
            elif is_in_time or merges(schedule.windows):
                late.append(partial)
            else:
                _count("rows_too_late", rows)
        return prompt, late

    def _load(self, ledger: Ledger, inbox: Any, merged: Any) -> OpenWindows:
        windows: OpenWindows | bytes | None = merged.read()
        if windows is None:
            windows = OpenWindows(self._schedule)
        elif isinstance(windows, bytes):
            ledger.merged_bytes = len(windows)
            windows = OpenWindows.from_bytes(windows, self._schedule)
        if ledger.inbox_bytes:
            waiting: list[Partial] = []
            for census, partials in map(packs.unpack, inbox.read()):
                windows.census.merge(census)
                waiting += partials
            windows.absorb(waiting)
            inbox.clear()
            ledger.inbox_bytes = 0
            self._warn_if_mixed(windows)
        return windows

    def _warn_if_mixed(self, windows: OpenWindows) -> None:
        try:
            windows.census.refuse_mixed()
        except DataError as error:
            if not self._has_warned:
                _LOG.warning("%s", error)
            self._has_warned = True


def _count(name: str, rows: int) -> None:
    if rows:
        beam.metrics.Metrics.counter(NAMESPACE, name).inc(rows)


def _by_window(panes: Iterable[Group]) -> Iterator[list[Group]]:
    def window_of(pane: Group) -> tuple[int, int]:
        return pane.end or 0, pane.start or 0

    return (list(together) for _, together in groupby(sorted(panes, key=window_of), window_of))
