"""Runs a live source as a splittable DoFn whose whole position is the runner's state.

The position travels with the runner's checkpoints, beside the state of every later step. After a crash
both go back to the same moment, so no row is lost or counted twice.
"""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beamsketch._rows.rows import Reject, Rows
from beamsketch.connectors.watermark import EventClock, WatermarkPolicy

ROWS, REJECTS = "rows", "rejects"

_TURN_SECONDS = 0.5
"""Flink neither checkpoints nor moves the watermark until a call returns, so calls are kept short."""

_START = ""
_DONE = "done"


def wall_clock() -> int:
    return time.time_ns() // 1000


class Feed(ABC):
    """Reads on from a position. It is pickled before its first poll, so it connects lazily."""

    @abstractmethod
    def poll(self, position: dict[str, Any], clock: EventClock) -> list[Rows | Reject]:
        """What comes after `position`, which is empty at first. Waits only briefly if nothing does.

        Moves `position`, which must stay fit for JSON, and tells `clock` what it saw. The result may be
        thrown away, and then the same position is asked for again.
        """

    @abstractmethod
    def close(self) -> None:
        """Lets go of any connection."""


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
    def __init__(self, feed: Feed, policy: WatermarkPolicy) -> None:
        self._feed = feed
        self._policy = policy
        self._rows_read = Metrics.counter("beamsketch", "rows_read")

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
        stored = json.loads(cursor) if cursor != _START else {"position": {}, "clock": EventClock().to_json()}
        position, clock = stored["position"], EventClock.from_json(stored["clock"])
        estimator.set_watermark(_stamp(clock.watermark))
        deadline = time.monotonic() + _TURN_SECONDS
        while time.monotonic() < deadline:
            stamp = _stamp(clock.watermark)
            outputs = self._feed.poll(position, clock)
            clock.advance(self._policy, wall_clock())
            ended = clock.has_ended(self._policy)
            cursor = _DONE if ended else json.dumps({"position": position, "clock": clock.to_json()})
            if not tracker.try_claim(cursor):
                return
            for output in outputs:
                if isinstance(output, Reject):
                    self._rows_read.inc()
                    yield beam.pvalue.TaggedOutput(REJECTS, TimestampedValue(output, stamp))
                else:
                    self._rows_read.inc(output.size)
                    yield TimestampedValue(output, stamp)
            if ended:
                return
            estimator.set_watermark(_stamp(clock.watermark))
        tracker.defer_remainder()

    def teardown(self) -> None:
        self._feed.close()


class Poll(beam.PTransform):
    """A feed's `.rows` and `.rejects`, in the global window.

    Each element is stamped with the watermark as it stood before the element was read. No element is
    ever late to the runner, and a later step can judge a row's lateness by its batch's stamp alone.
    """

    def __init__(self, feed: Feed, policy: WatermarkPolicy) -> None:
        super().__init__()
        self.feed = feed
        self.policy = policy

    def expand(self, begin: beam.pvalue.PBegin) -> Any:
        poll = beam.ParDo(_PollFn(self.feed, self.policy)).with_outputs(REJECTS, main=ROWS)
        return begin | "Begin" >> beam.Impulse() | "Poll" >> poll
