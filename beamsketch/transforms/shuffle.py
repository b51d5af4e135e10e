"""The one shuffle of a bounded summary: partial states in, the complete states of windows out."""

import functools
import operator
import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeAlias

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beamsketch._engine.description import Description
from beamsketch._engine.findings import Findings
from beamsketch._engine.result_batches import WindowAnswers, WindowStates
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.shards import HASHED_SHARDS, HashedPlan, MeasuredPlan, ShardPlan, SizeReport
from beamsketch._engine.states import GroupStates, MetricName
from beamsketch._engine.windows import Whole, Windows
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch.sketches import Sketch
from beamsketch.transforms.arrow_batches import ArrowBatch
from beamsketch.transforms.input_checks import InputChecks
from beamsketch.transforms.local_shuffle import LocalStore, local_store
from beamsketch.transforms.windowing import into_global_window

Partial: TypeAlias = tuple[bytes, bytes]
"""A pickled `WorkerReport`, and the states that it is about in the form of `Carrier.send`."""


@dataclass(frozen=True)
class WorkerReport:
    """What every worker after the shuffle must know of the states that one worker sent."""

    sizes: SizeReport
    seen: SeenTypes
    is_strict: bool = False
    """A column that mixes numbers and text fails the job."""
    metrics: dict[MetricName, Sketch[Any]] = field(default_factory=dict)
    """In a roll-up, an empty sketch of each metric that the worker has come across."""
    findings: Findings = field(default_factory=Findings)


@dataclass(frozen=True)
class Carrier:
    """Takes large values from one stage to the next: by reference within one process, and else compressed."""

    store: LocalStore | None

    def send(self, value: Any, nbytes: int) -> bytes:
        if self.store is not None:
            return self.store.put(value, nbytes)
        pickled = pickle.dumps(value, protocol=5)
        return len(pickled).to_bytes(8, "little") + bytes(pa.Codec("zstd", 1).compress(pickled, asbytes=True))

    def receive(self, sent: bytes) -> Any:
        if self.store is not None:
            return self.store.take(sent)
        return pickle.loads(pa.decompress(memoryview(sent)[8:], int.from_bytes(sent[:8], "little"), "zstd"))

    def partial(self, states: GroupStates, seen: SeenTypes, **more: Any) -> Partial:
        report = WorkerReport(SizeReport.of(states), seen, **more)
        return pickle.dumps(report), self.send(states, states.nbytes)


class MergePartials(beam.PTransform):
    """Gives at least one `WindowStates`, unless the input fails the `checks`.

    The partials of a roll-up have `one_metric_each`, since a group need not have a sketch of every metric.
    A ranking needs them `together` again.
    """

    def __init__(
        self,
        description: Description,
        windows: Windows,
        checks: InputChecks,
        *,
        one_metric_each: bool = False,
        together: bool = False,
    ) -> None:
        super().__init__()
        self._description = description
        self._windows = windows
        self._checks = checks
        self._one_metric_each = one_metric_each
        self._together = together

    def expand(self, partials: Any) -> Any:
        carrier = Carrier(local_store(partials.pipeline))
        no_rows = partials.pipeline | "NoRows" >> beam.Impulse()
        no_states = into_global_window(beam.DoFn.from_callable(self._no_states(carrier)), self._windows)
        no_rows |= "NoStates" >> no_states.with_output_types(Partial)
        partials = (partials, no_rows) | beam.Flatten()
        # A side input makes the graph fork and join again. For that, Flink wants more network buffers than it
        # has by default, so on a cluster the reports travel with the states and the shards are fixed.
        reports = []
        if carrier.store is not None:
            reports.append(beam.pvalue.AsList(partials | "Reports" >> beam.Keys().with_output_types(bytes)))
        cut = beam.ParDo(_CutIntoShards(self._windows, carrier), *reports)
        merge = beam.ParDo(
            _MergeShard(self._windows, carrier, self._description, self._checks, self._together), *reports
        )
        return (
            partials
            | "CutIntoShards" >> cut.with_output_types(tuple[int, tuple[bool, bytes]])
            | beam.GroupByKey()
            | "MergeShard" >> merge.with_output_types(WindowStates)
        )

    def _no_states(self, carrier: Carrier) -> Any:
        description = self._description
        # Without keys and windows there is one group, and it has an answer even if there are no rows.
        groups = int(not description.by and isinstance(self._windows, Whole))
        parts = [description.metrics]
        if self._one_metric_each:
            parts = [{name: empty} for name, empty in description.metrics.items()] or parts
        return lambda _: [
            carrier.partial(GroupStates.empty(metrics, len(description.by), groups), SeenTypes())
            for metrics in parts
        ]


class FlattenBatches(beam.PTransform):
    """Like `Flatten`, whose elements the in-process runner would keep in memory however many they are."""

    def expand(self, inputs: Sequence[Any]) -> Any:
        carrier = Carrier(local_store(inputs[0].pipeline))

        def send(batch: Any) -> bytes:
            return carrier.send(batch, batch.nbytes)

        sent = [
            each | f"Send{at}" >> beam.Map(send).with_output_types(bytes) for at, each in enumerate(inputs)
        ]
        return sent | beam.Flatten() | "Receive" >> beam.Map(carrier.receive).with_output_types(ArrowBatch)


def _opened(reports: Iterable[bytes]) -> list[WorkerReport]:
    return [pickle.loads(report) for report in sorted(reports)]


def _plan(windows: Windows, reports: list[WorkerReport] | None) -> ShardPlan:
    if reports is None:
        return HashedPlan(windows, HASHED_SHARDS)
    return MeasuredPlan.of([report.sizes for report in reports], windows)


class _CutIntoShards(beam.DoFn):
    """Gives each shard pairs of whether the bytes are reports, rather than states, and the bytes."""

    def __init__(self, windows: Windows, carrier: Carrier) -> None:
        self._windows = windows
        self._carrier = carrier
        self._plan: ShardPlan | None = None

    def start_bundle(self) -> None:
        self._unshared: list[bytes] = []

    def process(self, partial: Partial, reports: Sequence[bytes] | None = None) -> Iterator[Any]:
        self._plan = self._plan or _plan(self._windows, None if reports is None else _opened(reports))
        if reports is None:
            self._unshared.append(partial[0])
        for shard, states in self._plan.cut(self._carrier.receive(partial[1])):
            sent = self._carrier.send(states, states.nbytes)
            shuffled = len(sent) if self._carrier.store is None else states.nbytes
            beam.metrics.Metrics.counter(NAMESPACE, "shuffled_bytes").inc(shuffled)
            yield shard, (False, sent)

    def finish_bundle(self) -> Iterator[Any]:
        if self._plan is not None and self._unshared:
            sent = self._carrier.send(self._unshared, 0)
            yield from in_global_window((shard, (True, sent)) for shard in range(self._plan.shards))


class _MergeShard(beam.DoFn):
    def __init__(
        self,
        windows: Windows,
        carrier: Carrier,
        description: Description,
        checks: InputChecks,
        together: bool,
    ) -> None:
        self._together = together
        self._windows = windows
        self._carrier = carrier
        self._description = description
        self._checks = checks
        self._plan: ShardPlan | None = None

    def process(
        self, shard: tuple[int, Iterable[tuple[bool, bytes]]], reports: Sequence[bytes] | None = None
    ) -> Iterator[WindowStates]:
        number, arrivals = shard
        if self._plan is None:  # Every shard has all the reports, so those of the first serve for the rest.
            sent = (self._carrier.receive(each) for are_reports, each in arrivals if are_reports)
            opened = _opened(reports or chain.from_iterable(sent))
            self._learn(opened)
            self._plan = _plan(self._windows, None if reports is None else opened)
        if number == 0:  # So that one worker warns, and not all.
            self._checks.warn(self._findings)
        parts = (self._carrier.receive(each) for are_reports, each in arrivals if not are_reports)
        for states in self._plan.merge(number, parts, self._description.metrics if self._together else None):
            # Stored sketches that keep their windows may have none, which shows as an empty span of time.
            is_timeless = len(states) and states.groups.starts[0] == states.groups.ends[0]
            has_windows = not (isinstance(self._windows, Whole) or is_timeless)
            windows = WindowStates(states, self._description, self._traits, self._not_boolean, has_windows)
            yield from windows.parts()

    def _learn(self, reports: list[WorkerReport]) -> None:
        seen = SeenTypes.of_all(report.seen for report in reports)
        self._findings = Findings.of_all(report.findings for report in reports)
        self._checks.refuse(seen, self._findings, is_strict=any(report.is_strict for report in reports))
        columns = zip(*(report.sizes.keys for report in reports), strict=True)
        self._traits = tuple(functools.reduce(operator.or_, column) for column in columns)
        self._not_boolean = frozenset(seen.not_boolean)
        if known := {name: sorted(held) for name, held in sorted(self._findings.types.items()) if held}:
            self._description = replace(self._description, types=known)
        if not self._description.metrics:
            found = {name: empty for report in reports for name, empty in report.metrics.items()}
            self._description = replace(self._description, metrics=dict(sorted(found.items())))


class _WindowStatesCoder(beam.coders.Coder):
    """Beam asks for the size of some elements, which its own coder would find by encoding them."""

    def encode(self, value: WindowStates | WindowAnswers) -> bytes:
        return pickle.dumps(value, protocol=5)

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: WindowStates | WindowAnswers) -> int:
        return value.states.nbytes if isinstance(value, WindowStates) else value.nbytes


beam.coders.registry.register_coder(WindowStates, _WindowStatesCoder)
beam.coders.registry.register_coder(WindowAnswers, _WindowStatesCoder)


def in_global_window(values: Iterable[Any], timestamp: Any = MIN_TIMESTAMP) -> Iterator[Any]:
    return (GlobalWindows.windowed_value(value, timestamp) for value in values)
