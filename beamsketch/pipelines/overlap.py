"""The pipeline of `beamsketch overlap`: a roll-up of stored sets, which are then compared."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import apache_beam as beam

from beamsketch._engine.clock import format_time
from beamsketch._engine.grouping import encode_keys
from beamsketch._engine.results import Group
from beamsketch._values.convert import to_values
from beamsketch._values.encoding import sort_key
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.job.model import Overlap
from beamsketch.pipelines.rollup import run_rollup
from beamsketch.sketches import ThetaSketch
from beamsketch.sketches.estimate import LabelledEstimate

_BETWEEN = -3
"""In a group's key, the last of the user's keys: after it come the metric and its column."""


def run_overlap(job: Overlap, watch: ProgressReporter) -> dict[str, int]:
    """Gives the run's counters."""
    if job.between is None:
        return run_rollup(job, watch, only=ThetaSketch, then=_CompareWindows())
    keeping_the_key = job.model_copy(update={"by": (*job.by, job.between)})
    return run_rollup(keeping_the_key, watch, only=ThetaSketch, then=_CompareKeys())


class _CompareWindows(beam.PTransform):
    def expand(self, groups: Any) -> Any:
        windows = groups | "Windows" >> beam.Map(_window_of) | beam.Distinct()
        series = groups | "ByKey" >> beam.Map(_with_key) | beam.GroupByKey()
        return series | "Compare" >> beam.FlatMap(_with_previous, beam.pvalue.AsList(windows))


class _CompareKeys(beam.PTransform):
    def expand(self, groups: Any) -> Any:
        peers = groups | "ByWindow" >> beam.Map(_with_other_keys) | beam.GroupByKey()
        return peers | "Compare" >> beam.FlatMap(_in_pairs)


@dataclass(frozen=True)
class _Comparison:
    """Takes the place of a group's sketch, with all that result rows are made from."""

    count: int
    nulls: int
    findings: list[LabelledEstimate]

    def _rows(self) -> list[LabelledEstimate]:
        return self.findings


def _window_of(group: Any) -> tuple[int, int]:
    return group.start, group.end


def _with_key(group: Any) -> tuple[bytes, Any]:
    return group.encoded_key, group


def _with_other_keys(group: Any) -> tuple[bytes, Any]:
    rest = (group.start, group.end, *group.key[:_BETWEEN], *group.key[_BETWEEN + 1 :])
    return encode_keys([to_values([part]) for part in rest], 1)[0], group


def _with_previous(series: tuple[bytes, Iterable[Any]], windows: list[tuple[int, int]]) -> Iterator[Any]:
    """`windows` are those in which any key has rows. Where this key has none, its set is empty."""
    held = {_window_of(group): group for group in series[1]}
    some = next(iter(held.values()))
    nothing = some._replace(sketches=[some.sketches[0]._blank()])
    for before, now in pairwise(sorted(windows)):
        if before in held or now in held:
            here = held.get(now, nothing)._replace(start=now[0], end=now[1])
            yield _compared(here, [(format_time(before[0]), held.get(before, nothing))])


def _in_pairs(peers: tuple[bytes, Iterable[Any]]) -> Iterator[Any]:
    # A null key sorts first, so it is never the item.
    ordered = sorted(peers[1], key=lambda group: sort_key(group.key[_BETWEEN]))
    for position, here in enumerate(ordered[:-1], 1):
        yield _compared(here, [(there.key[_BETWEEN], there) for there in ordered[position:]])


def _compared(group: Group, others: Sequence[tuple[Any, Group]]) -> Group:
    """Each of the `others` comes with the item that names it."""
    here: Any = group.sketches[0]
    findings = []
    for item, other in others:
        there: Any = other.sketches[0]
        measures = {
            "both": here.intersection(there).estimate(),
            "only_here": here.difference(there).estimate(),
            "only_there": there.difference(here).estimate(),
            "either": here.union(there).estimate(),
            "jaccard": here.jaccard(there),
        }
        findings += [
            LabelledEstimate(**vars(answer), item=item, verdict=name) for name, answer in measures.items()
        ]
    comparison: Any = _Comparison(here.count, here.nulls, findings)
    return group._replace(sketches=[comparison])
