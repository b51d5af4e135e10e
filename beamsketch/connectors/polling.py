"""Runs a live source as a splittable DoFn whose whole position is the runner's state.

The position travels with the runner's checkpoints, beside the state of every later step. After a crash
both go back to the same moment, so no row is lost or counted twice.
"""

import copy
import json
import logging
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.options.pipeline_options import FlinkRunnerOptions
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from beamsketch._errors import UsageError
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch._rows.spec import RowSpec, time_columns
from beamsketch.connectors.files.batch import ParsedBatch
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.flink_keys import key_groups, spread_keys
from beamsketch.connectors.reading import REJECTS, ROWS, emit, source_outputs
from beamsketch.connectors.watermark import WatermarkPolicy, WatermarkTracker
from beamsketch.transforms.flink_checkpoints import finish_bundles_before_checkpoints

_LOG = logging.getLogger(__name__)

_CALL_SECONDS = 0.5
"""Flink neither checkpoints nor moves the watermark until a call returns, so calls are kept short."""

_START = ""
_DONE = "done"


def wall_clock() -> int:
    return time.time_ns() // 1000


class ReaderShare(NamedTuple):
    """Which partitions one of the readers of a source has."""

    number: int = 0
    readers: int = 1

    def reads(self, partition: int) -> bool:
        return partition % self.readers == self.number

    def metric(self, name: str) -> str:
        """Each reader has metrics of its own, since a runner keeps only the latest value of a gauge."""
        return name if self.readers == 1 else f"{name}_reader_{self.number}"


class Feed(ABC):
    """Reads on from a position. It is pickled before its first poll, so it connects lazily."""

    spec: RowSpec
    """How it parses rows. This may be replaced until the pipeline runs."""
    reader = ReaderShare()
    """Each reader polls its own copy of the feed, on which this is set before the first poll."""

    @abstractmethod
    def poll(self, position: dict[str, Any], clock: WatermarkTracker) -> list[ParsedBatch]:
        """What comes after `position`, which is empty at first. Waits only briefly if nothing does.

        Moves `position`, which must stay fit for JSON, and tells `clock` what it saw. The result may be
        thrown away, and then the same position is asked for again.
        """

    def counts(self) -> Mapping[str, int]:
        """What the last poll adds to Beam's counters, unless its result is thrown away."""
        return {}

    def lag(self) -> int | None:
        """How many messages waited for this reader when it last looked, if that is known."""
        return None

    def finish(self, position: dict[str, Any]) -> None:  # noqa: B027
        """Called with the last position of a stream that ends."""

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
    def initial_restriction(self, element: bytes | int) -> str:
        return _START

    def create_tracker(self, restriction: str) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, element: bytes | int, restriction: str) -> int:
        return int(restriction != _DONE)

    def restriction_coder(self) -> beam.coders.Coder:
        # Savepoints outlive releases, so they hold JSON and no pickled class.
        return beam.coders.StrUtf8Coder()


def _stamp(watermark: int | None) -> Timestamp:
    return MIN_TIMESTAMP if watermark is None else max(MIN_TIMESTAMP, Timestamp(micros=watermark))


class _PollFn(beam.DoFn):
    """An element is a reader: the impulse itself if there is only one, and else a key from `spread_keys`."""

    def __init__(self, feed: Feed, policy: WatermarkPolicy, rejects: bool, readers: int) -> None:
        self.feed = feed
        self.layout = {"readers": readers}
        """Begins each cursor, where the command finds it in a savepoint."""
        self._feeds: dict[ReaderShare, Feed] = {}
        self._policy = policy
        self._rejects = rejects

    @beam.DoFn.unbounded_per_element()  # type: ignore[untyped-decorator]
    def process(
        self,
        element: bytes | int,
        tracker: Any = beam.DoFn.RestrictionParam(_Cursors()),  # noqa: B008
        estimator: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),  # noqa: B008
    ) -> Iterator[Any]:
        cursor = tracker.current_restriction()
        if cursor == _DONE:
            return
        stored: dict[str, Any] = (
            json.loads(cursor)
            if cursor != _START
            else {"position": {}, "clock": WatermarkTracker().to_json()}
        )
        position, clock = stored["position"], WatermarkTracker.from_json(stored["clock"])
        # The stored positions are of the readers that there were, whatever a resumed job asks for.
        readers = stored.get("readers", self.layout["readers"])
        layout = self.layout | {"readers": readers}
        feed = self._feed_of(
            ReaderShare(element % readers, readers) if isinstance(element, int) else ReaderShare()
        )
        estimator.set_watermark(_stamp(clock.watermark))
        deadline = time.monotonic() + _CALL_SECONDS
        while time.monotonic() < deadline:
            stamp = _stamp(clock.watermark)
            batches = feed.poll(position, clock)
            clock.advance(self._policy, wall_clock())
            ended = clock.has_ended(self._policy)
            cursor = _DONE if ended else json.dumps(layout | {"position": position, "clock": clock.to_json()})
            if not tracker.try_claim(cursor):
                return
            _report(feed, clock)
            for batch in batches:
                for output in emit(batch, rejects=self._rejects):
                    if isinstance(output, beam.pvalue.TaggedOutput):
                        yield beam.pvalue.TaggedOutput(REJECTS, TimestampedValue(output.value, stamp))
                    else:
                        yield TimestampedValue(output, stamp)
            if ended:
                feed.finish(position)
                return
            estimator.set_watermark(_stamp(clock.watermark))
        tracker.defer_remainder()

    def teardown(self) -> None:
        for feed in self._feeds.values():
            feed.close()

    def _feed_of(self, reader: ReaderShare) -> Feed:
        if reader not in self._feeds:
            self._feeds[reader] = copy.deepcopy(self.feed)
            self._feeds[reader].reader = reader
        return self._feeds[reader]


def _report(feed: Feed, clock: WatermarkTracker) -> None:
    for name, count in feed.counts().items():
        beam.metrics.Metrics.counter(NAMESPACE, name).inc(count)
    delay = None if clock.watermark is None else (wall_clock() - clock.watermark) // 1000
    for name, value in (("consumer_lag", feed.lag()), ("watermark_delay_ms", delay)):
        if value is not None:
            beam.metrics.Metrics.gauge(NAMESPACE, feed.reader.metric(name)).set(value)


def _takes_several_readers(pipeline: Any) -> bool:
    """Prism takes a step's watermark from the bundle that ended last, where it should take the least of all.

    A job server does not say which runner it serves, but only Flink's takes a parallelism.
    """
    runner = type(pipeline.runner).__name__
    if runner == "PortableRunner":
        return bool(pipeline.options.view_as(FlinkRunnerOptions).parallelism > 0)
    return runner in ("FlinkRunner", "DataflowRunner")


def poll(
    begin: Any, feed: Feed, policy: WatermarkPolicy, paths: Sequence[str], *, rejects: bool, readers: int = 1
) -> Any:
    """The `expand` of a live source. Savepoints hold the labels, the number and the tags of these steps.

    Each element is in the global window, stamped with the watermark as it stood before the element was read.
    So no element is late to the runner, and a later step can judge a row's lateness by its batch's stamp.
    With several `readers`, a stamp is only one reader's watermark, and the job's is the least of them.
    """
    if readers > 1 and not _takes_several_readers(begin.pipeline):
        _LOG.warning("warning: one reader reads all partitions, since only Flink and Dataflow run several")
        readers = 1
    finish_bundles_before_checkpoints(begin.pipeline)
    step = beam.ParDo(_PollFn(feed, policy, rejects, readers))
    elements = begin | "Begin" >> beam.Impulse()
    if readers > 1:
        keys = spread_keys(readers, key_groups(begin.pipeline.options))
        elements |= "Readers" >> beam.FlatMap(lambda _: keys).with_output_types(int)
    outputs = elements | "Poll" >> step.with_outputs(REJECTS, main=ROWS)
    absolute = tuple(path if is_remote(path) else os.path.abspath(path) for path in paths)
    # ParDo keeps a copy of its DoFn, and it is the copy that is sent to the workers.
    return source_outputs(outputs, PolledSource(step.fn, absolute), rejects=rejects)


class PolledSource:
    """The `RowSource` of a feed."""

    inputs = None

    def __init__(self, fn: _PollFn, paths: tuple[str, ...]) -> None:
        self.paths = paths
        self.stamps_watermark = fn.layout["readers"] == 1
        self._layout = fn.layout
        self._feed = fn.feed
        self._has_own_time = fn.feed.spec.time is not None

    def record_shards(self, shards: int) -> None:
        """Puts the number in the cursor, so that the command can resume the job without being told it."""
        self._layout["shards"] = shards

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

    def follow_derived_time(self, spec: RowSpec) -> None:
        own = self._feed.spec
        if self._has_own_time:
            return
        for name in spec.needed:
            if not own.reads_all_columns and name not in own.values:
                raise UsageError(
                    f"the times need {name!r}, which is not among the columns that the source selects"
                )
        if own.time is not None and own.time_from != spec:
            raise UsageError(
                f"the watermark cannot follow both {own.time!r} and {spec.time!r}: "
                "give the source its own time"
            )
        self._feed.spec = replace(own, time=spec.time, time_from=spec)
