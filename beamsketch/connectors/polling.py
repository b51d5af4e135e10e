"""Runs a live source as a splittable DoFn whose whole position is the runner's state.

The position travels with the runner's checkpoints, beside the state of every later step. After a crash
both go back to the same moment, so no row is lost or counted twice.
"""

import json
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beamsketch._errors import UsageError
from beamsketch._rows.spec import RowSpec, time_columns
from beamsketch.connectors.files.batch import ParsedBatch
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.reading import REJECTS, ROWS, emit, source_outputs
from beamsketch.connectors.watermark import WatermarkPolicy, WatermarkTracker
from beamsketch.transforms.shuffle import NAMESPACE

_CALL_SECONDS = 0.5
"""Flink neither checkpoints nor moves the watermark until a call returns, so calls are kept short."""

_START = ""
_DONE = "done"


def wall_clock() -> int:
    return time.time_ns() // 1000


class Feed(ABC):
    """Reads on from a position. It is pickled before its first poll, so it connects lazily."""

    spec: RowSpec
    """How it parses rows. This may be replaced until the pipeline runs."""

    @abstractmethod
    def poll(self, position: dict[str, Any], clock: WatermarkTracker) -> list[ParsedBatch]:
        """What comes after `position`, which is empty at first. Waits only briefly if nothing does.

        Moves `position`, which must stay fit for JSON, and tells `clock` what it saw. The result may be
        thrown away, and then the same position is asked for again.
        """

    def counts(self) -> Mapping[str, int]:
        """What the last poll adds to Beam's counters, unless its result is thrown away."""
        return {}

    @abstractmethod
    def close(self) -> None:
        """Closes any connection."""


@dataclass
class _Tracker(RestrictionTracker):
    """The restriction is all that follows a cursor. Claiming a later cursor takes what lies between."""

    cursor: str

    def current_restriction(self) -> str:
        return self.cursor

    def try_claim(self, cursor: str) -> bool:
        if self.cursor == _DONE:
            return False
        self.cursor = cursor
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[str, str] | None:
        if fraction_of_remainder or self.cursor == _DONE:
            return None
        rest, self.cursor = self.cursor, _DONE
        return _DONE, rest

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=int(self.cursor != _DONE))

    def check_done(self) -> None:
        if self.cursor != _DONE:
            raise ValueError("The source returned without handing back its position.")

    def is_bounded(self) -> bool:
        return False


class _Cursors(beam.RestrictionProvider):
    def initial_restriction(self, element: bytes) -> str:
        return _START

    def create_tracker(self, restriction: str) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, element: bytes, restriction: str) -> int:
        return int(restriction != _DONE)

    def restriction_coder(self) -> beam.coders.Coder:
        # Savepoints outlive releases, so they hold JSON and no pickled class.
        return beam.coders.StrUtf8Coder()


def _stamp(watermark: int | None) -> Timestamp:
    return MIN_TIMESTAMP if watermark is None else max(MIN_TIMESTAMP, Timestamp(micros=watermark))


class _PollFn(beam.DoFn):
    def __init__(self, feed: Feed, policy: WatermarkPolicy, rejects: bool) -> None:
        self.feed = feed
        self._policy = policy
        self._rejects = rejects

    @beam.DoFn.unbounded_per_element()  # type: ignore[untyped-decorator]
    def process(
        self,
        element: bytes,
        tracker: Any = beam.DoFn.RestrictionParam(_Cursors()),  # noqa: B008
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),  # noqa: B008
    ) -> Iterator[Any]:
        cursor = tracker.current_restriction()
        if cursor == _DONE:
            return
        stored = (
            json.loads(cursor)
            if cursor != _START
            else {"position": {}, "clock": WatermarkTracker().to_json()}
        )
        position, clock = stored["position"], WatermarkTracker.from_json(stored["clock"])
        estimator.set_watermark(_stamp(clock.watermark))
        deadline = time.monotonic() + _CALL_SECONDS
        while time.monotonic() < deadline:
            stamp = _stamp(clock.watermark)
            batches = self.feed.poll(position, clock)
            clock.advance(self._policy, wall_clock())
            ended = clock.has_ended(self._policy)
            cursor = _DONE if ended else json.dumps({"position": position, "clock": clock.to_json()})
            if not tracker.try_claim(cursor):
                return
            for name, count in self.feed.counts().items():
                beam.metrics.Metrics.counter(NAMESPACE, name).inc(count)
            for batch in batches:
                for output in emit(batch, rejects=self._rejects):
                    if isinstance(output, beam.pvalue.TaggedOutput):
                        yield beam.pvalue.TaggedOutput(REJECTS, TimestampedValue(output.value, stamp))
                    else:
                        yield TimestampedValue(output, stamp)
            if ended:
                return
            estimator.set_watermark(_stamp(clock.watermark))
        tracker.defer_remainder()

    def teardown(self) -> None:
        self.feed.close()


def poll(begin: Any, feed: Feed, policy: WatermarkPolicy, paths: Sequence[str], *, rejects: bool) -> Any:
    """The `expand` of a live source. Savepoints hold the labels, the number and the tags of these steps.

    Each element is in the global window, stamped with the watermark as it stood before the element was read.
    So no element is late to the runner, and a later step can judge a row's lateness by its batch's stamp.
    """
    step = beam.ParDo(_PollFn(feed, policy, rejects))
    outputs = begin | "Begin" >> beam.Impulse() | "Poll" >> step.with_outputs(REJECTS, main=ROWS)
    absolute = tuple(path if is_remote(path) else os.path.abspath(path) for path in paths)
    # ParDo keeps a copy of its DoFn, and it is the copy that is sent to the workers.
    return source_outputs(outputs, _PolledSource(step.fn.feed, absolute), rejects=rejects)


class _PolledSource:
    """The `RowSource` of a feed."""

    stamps_watermark = True
    inputs = None

    def __init__(self, feed: Feed, paths: tuple[str, ...]) -> None:
        self.paths = paths
        self._feed = feed
        self._has_own_time = feed.spec.time is not None

    def read_again(self, only_if: Any = None) -> None:
        return None

    def follow_time(self, column: str | Sequence[str] | None, time_format: str | None, timezone: str) -> None:
        spec = self._feed.spec
        if column is None or self._has_own_time:
            return
        column, time_of_day = time_columns(column)
        for name in filter(None, (column, time_of_day)):
            if not spec.reads_all_columns and name not in spec.values:
                raise UsageError(f"the column of times, {name!r}, is not among those that the source selects")
        if spec.time not in (None, column):
            raise UsageError(
                f"the watermark cannot follow both {spec.time!r} and {column!r}: give the source its own time"
            )
        self._feed.spec = replace(
            spec, time=column, time_of_day=time_of_day, time_format=time_format, timezone=timezone
        )
