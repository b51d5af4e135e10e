"""Ranks the keys of a stream's windows, across all shards and panes.

An early or late pane has only the keys that changed, and a leader's answer may fall, so any key may come to
lead. A second stateful step therefore keeps the latest answer of every key, for each window. Every pane that
it gives is the whole ranking. Savepoints hold the names of its states and timers, and its label.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import apache_beam as beam
import numpy as np
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import Timestamp

from beamsketch._engine.batch_marks import Replacement
from beamsketch._engine.description import Description
from beamsketch._engine.groups import regroup
from beamsketch._engine.leaders import Chooser
from beamsketch._engine.result_batches import Timing, WindowAnswers, WindowStates
from beamsketch._engine.result_choice import ResultChoice
from beamsketch._engine.schedule import END_OF_TIME, Schedule
from beamsketch._engine.stored_answers import read_answers, write_answers
from beamsketch._engine.windows import Whole
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch._rows.zones import DAY

_REMEMBERED_FOR = DAY
"""How long an expired window is remembered, so that further panes for it are dropped.

A shard that never had the window may still fire a late pane, which would be mistaken for the whole ranking.
"""

_Window = tuple[int, int]
_Arrival = tuple[_Window, tuple[str, bytes]]
"""A window, and the timing and stored answers of some of its keys."""


class RankPanes(beam.PTransform):
    """Takes the `WindowStates` of a stream's panes, and gives `WindowAnswers`."""

    def __init__(self, choice: ResultChoice, description: Description, schedule: Schedule) -> None:
        super().__init__()
        self._by_window = _ByWindow(choice, description, schedule)
        self._keep = _KeepRanking(choice, description, schedule)

    def expand(self, panes: Any) -> Any:
        keep = beam.ParDo(self._keep).with_input_types(_Arrival).with_output_types(WindowAnswers)
        return (
            panes
            | "ByWindow" >> beam.ParDo(self._by_window).with_output_types(_Arrival)
            | "KeepRanking" >> keep
        )


class _RankingFn(beam.DoFn):
    def __init__(self, choice: ResultChoice, description: Description, schedule: Schedule) -> None:
        self._choice = choice
        self._description = description
        self._schedule = schedule

    def setup(self) -> None:
        self._chooser = Chooser(self._choice, self._description)


class _ByWindow(_RankingFn):
    def process(self, panes: WindowStates) -> Iterator[_Arrival]:
        answers, groups = panes.answers(), panes.states.groups
        for start in np.unique(groups.starts).tolist():
            positions = np.flatnonzero(groups.starts == start)
            window = (start, int(groups.ends[positions[0]])) if panes.has_windows else (0, 0)
            part = answers if len(positions) == len(answers) else answers.take(positions)
            if panes.timing == "on_time" and not self._schedule.lateness:
                # These answers are final, so only the shard's leaders can be among the window's.
                part = self._chooser.leaders(self._chooser.filtered(part))
            beam.metrics.Metrics.counter(NAMESPACE, "ranked_keys_shuffled").inc(len(part))
            yield from ((window, (str(panes.timing), stored)) for stored in write_answers(part))


@dataclass
class _Progress:
    next_pane: int = 0
    is_closing: bool = False
    """An on-time pane has come, and those of other shards may follow."""
    has_closed: bool = False
    has_expired: bool = False


_PROGRESS = userstate.ReadModifyWriteStateSpec("progress", beam.coders.StrUtf8Coder())
_RUNNING = userstate.BagStateSpec("running", beam.coders.BytesCoder())
"""The answers of early panes, oldest first. Each of their keys has an on-time pane later."""
_SETTLED = userstate.BagStateSpec("settled", beam.coders.BytesCoder())
"""Those of on-time and late panes."""
_CLOSE = userstate.TimerSpec("close", TimeDomain.WATERMARK)
_EXPIRE = userstate.TimerSpec("expire", TimeDomain.WATERMARK)
_FORGET = userstate.TimerSpec("forget", TimeDomain.WATERMARK)


class _KeepRanking(_RankingFn):
    def process(
        self,
        element: _Arrival,
        timestamp: Any = beam.DoFn.TimestampParam,
        progress_state: Any = beam.DoFn.StateParam(_PROGRESS),
        running: Any = beam.DoFn.StateParam(_RUNNING),
        settled: Any = beam.DoFn.StateParam(_SETTLED),
        close: Any = beam.DoFn.TimerParam(_CLOSE),
        expire: Any = beam.DoFn.TimerParam(_EXPIRE),
        forget: Any = beam.DoFn.TimerParam(_FORGET),
    ) -> Iterator[WindowAnswers]:
        window, (timing, stored) = element
        is_first = progress_state.read() is None
        progress = _read(progress_state)
        if progress.has_expired:
            beam.metrics.Metrics.counter(NAMESPACE, "panes_too_late_to_rank").inc()
            return
        if is_first:
            end = END_OF_TIME if isinstance(self._schedule.windows, Whole) else window[1]
            # A millisecond after the last timer that the shards have for the window.
            expiry = min(end + self._schedule.lateness, END_OF_TIME) + self._schedule.delay + 1000
            expiry = max(expiry - expiry % 1000, timestamp.micros + 1000)
            expire.set(Timestamp(micros=expiry))
            forget.set(Timestamp(micros=expiry + _REMEMBERED_FOR))
        (running if timing == "early" else settled).add(stored)
        if timing == "on_time" and not progress.is_closing:
            # All shards fire at this timestamp, so the watermark passes it only after the last of them.
            progress.is_closing = True
            close.set(timestamp)
        if not progress.is_closing:
            answers = self._latest(running, settled)
            is_open = not progress.has_closed and any(True for _ in running.read())
            yield self._pane(answers, window, progress, "early" if is_open else cast(Timing, timing))
        progress_state.write(json.dumps(asdict(progress)))

    @userstate.on_timer(_CLOSE)  # type: ignore[untyped-decorator]
    def on_close(
        self,
        window: _Window = beam.DoFn.KeyParam,
        progress_state: Any = beam.DoFn.StateParam(_PROGRESS),
        running: Any = beam.DoFn.StateParam(_RUNNING),
        settled: Any = beam.DoFn.StateParam(_SETTLED),
    ) -> Iterator[WindowAnswers]:
        yield from self._close(window, progress_state, running, settled)

    @userstate.on_timer(_EXPIRE)  # type: ignore[untyped-decorator]
    def on_expire(
        self,
        window: _Window = beam.DoFn.KeyParam,
        progress_state: Any = beam.DoFn.StateParam(_PROGRESS),
        running: Any = beam.DoFn.StateParam(_RUNNING),
        settled: Any = beam.DoFn.StateParam(_SETTLED),
    ) -> Iterator[WindowAnswers]:
        # Runners do not promise the order of two timers that are due together.
        yield from self._close(window, progress_state, running, settled)
        running.clear()
        settled.clear()
        progress_state.write(json.dumps(asdict(_Progress(has_expired=True))))

    @userstate.on_timer(_FORGET)  # type: ignore[untyped-decorator]
    def on_forget(self, progress_state: Any = beam.DoFn.StateParam(_PROGRESS)) -> None:
        if _read(progress_state).has_expired:
            progress_state.clear()

    def _close(
        self, window: _Window, progress_state: Any, running: Any, settled: Any
    ) -> Iterator[WindowAnswers]:
        progress = _read(progress_state)
        if progress.is_closing:
            running.clear()
            progress.is_closing, progress.has_closed = False, True
            pane = self._pane(self._latest(settled), window, progress, "on_time")
            progress_state.write(json.dumps(asdict(progress)))
            yield pane

    def _latest(self, *bags: Any) -> WindowAnswers:
        """The last answer of each key. A bag is rewritten once half of its answers are out of date."""
        kept = []
        for bag in bags:
            if parts := [read_answers(stored, self._description) for stored in bag.read()]:
                kept.append(_last_of_each_key(WindowAnswers.concat(parts)))
                if 2 * len(kept[-1]) <= sum(map(len, parts)) and len(parts) > 1:
                    bag.clear()
                    for stored in write_answers(kept[-1]):
                        bag.add(stored)
        return kept[0] if len(kept) == 1 else _last_of_each_key(WindowAnswers.concat(kept))

    def _pane(
        self, answers: WindowAnswers, window: _Window, progress: _Progress, timing: Timing
    ) -> WindowAnswers:
        number, progress.next_pane = progress.next_pane, progress.next_pane + 1
        leaders = self._chooser.leaders(self._chooser.filtered(answers))
        return replace(
            leaders,
            panes=np.full(len(leaders), number),
            timing=timing,
            is_ranked=True,
            replacement=Replacement(np.array([window]), number, timing),
        )


def _read(progress_state: Any) -> _Progress:
    return _Progress(**json.loads(progress_state.read() or "{}"))


def _last_of_each_key(answers: WindowAnswers) -> WindowAnswers:
    if not len(answers):
        return answers
    grouping = regroup(answers.keys.groups, Whole())
    if len(grouping.groups) == len(answers):
        return answers
    return answers.take(grouping.reduce(np.maximum, np.arange(len(answers))))
