"""The second pass of `--verify`: exact counts of the few values whose counts the first pass left open."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from beamsketch._engine.assembly import ranges
from beamsketch._engine.groups import Grouping, Groups, SortedSpans, group_rows
from beamsketch._engine.labels import label_integers
from beamsketch._engine.metrics import Metric
from beamsketch._engine.states import GroupStates, MetricName
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import Given
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64, U64, MutI64, kernel, u64
from beamsketch._rows.encoded import EncodedRows
from beamsketch._values.column import offsets_of

CandidatesId: TypeAlias = tuple[str, MetricName]
"""The name of some states of the first pass, and one of their metrics."""


@dataclass(frozen=True)
class RecountCandidates:
    """Window i needs the counts of the values with `fingerprints[bounds[i]:bounds[i + 1]]`."""

    windows: Groups
    fingerprints: U64
    bounds: I64


def candidates_of(name: str, states: GroupStates) -> Iterator[tuple[CandidatesId, RecountCandidates]]:
    for metric, table in states.tables.items():
        fingerprints, bounds = table.candidates()
        if len(fingerprints):
            open_windows = np.flatnonzero(np.diff(bounds))
            windows = states.groups.take(open_windows)
            yield (
                (name, metric),
                RecountCandidates(windows, fingerprints, np.append(0, bounds[open_windows + 1])),
            )


def with_exact_counts(name: str, states: GroupStates, counts: Mapping[CandidatesId, I64]) -> GroupStates:
    tables = dict(states.tables)
    for (_, metric), candidates in candidates_of(name, states):
        try:
            found = counts.get((name, metric), np.zeros(len(candidates.fingerprints), np.int64))
            tables[metric] = tables[metric].recounted(found)
        except ValueError as error:
            raise DataError(f"{error}: the input changed during the run") from error
    return replace(states, tables=tables)


class Recount:
    """Counts the candidates among one worker's rows."""

    def __init__(
        self, summary: Summary, candidates: Iterable[tuple[CandidatesId, RecountCandidates]]
    ) -> None:
        self._summary = summary
        by_metric: defaultdict[MetricName, dict[CandidatesId, RecountCandidates]] = defaultdict(dict)
        for (name, metric), some in candidates:
            by_metric[metric][name, metric] = some
        self._metrics = [
            _MetricRecount(metric, by_metric[metric.label])
            for metric in summary.metrics
            if metric.label in by_metric
        ]

    def __bool__(self) -> bool:
        return bool(self._metrics)

    def add(self, rows: EncodedRows) -> None:
        if rows.size:
            keys = [rows.columns[name] for name in self._summary.by]
            windows = self._summary.windows
            grouping = group_rows(keys, rows.times, rows.ends, rows.size, windows)
            for metric in self._metrics:
                metric.add(rows, grouping, is_one_to_one=windows == Given())

    def counts(self) -> Iterator[tuple[CandidatesId, I64]]:
        for metric in self._metrics:
            yield from metric.counts()


class _MetricRecount:
    def __init__(self, metric: Metric, candidates: Mapping[CandidatesId, RecountCandidates]) -> None:
        parts = candidates.values()
        self._metric = metric
        self._sizes = {name: len(some.fingerprints) for name, some in candidates.items()}
        self._windows = Groups.concat([some.windows for some in parts])
        self._fingerprints = np.concatenate([some.fingerprints for some in parts])
        self._bounds = offsets_of(np.concatenate([np.diff(some.bounds) for some in parts]))
        self._counts = np.zeros(len(self._fingerprints), np.int64)

    def add(self, rows: EncodedRows, grouping: Grouping, *, is_one_to_one: bool) -> None:
        """Rows that came in Beam's windows came once for each, so a piece counts only for its own window."""
        pieces, windows = grouping.groups, self._windows
        near = np.flatnonzero((windows.ends >= pieces.ends.min()) & (windows.starts <= pieces.starts.max()))
        if not len(near):
            return
        spans = SortedSpans(windows.take(near), pieces)
        firsts, stops = spans.first_ending_from(pieces.ends), spans.first_starting_from(pieces.starts + 1)
        if is_one_to_one:
            firsts = spans.first_starting_from(pieces.starts)
        near = near[spans.order]
        wanted, wanted_bounds = ranges(self._bounds[near], self._bounds[near + 1])
        values = rows.values_for(self._metric.columns)
        weights = rows.weights if len(rows.weights) else np.ones(rows.size, np.int64)
        if (present := values.present()) is not None:
            weights = weights * present
        fingerprints = np.concatenate(
            (values.fingerprints(self._metric.empty._seed), self._fingerprints[wanted])
        )
        labels, span = label_integers(fingerprints.view(np.int64))
        members, counts = grouping.members, np.zeros(len(wanted), np.int64)
        _count(
            labels[members],
            weights[members],
            grouping.bounds,
            wanted_bounds[firsts],
            wanted_bounds[stops],
            labels[rows.size :],
            np.zeros(span, np.int64),
            counts,
        )
        self._counts[wanted] += counts

    def counts(self) -> Iterator[tuple[CandidatesId, I64]]:
        return zip(self._sizes, np.split(self._counts, np.cumsum([*self._sizes.values()])[:-1]), strict=True)


@kernel
def _count(
    labels: I64, weights: I64, bounds: I64, firsts: I64, stops: I64, wanted: I64, sums: MutI64, counts: MutI64
) -> None:
    """The rows of piece i lie between its `bounds`, and count for candidates `firsts[i]` to `stops[i]`."""
    for piece in range(len(firsts)):
        if firsts[piece] < stops[piece]:
            for row in range(bounds[piece], bounds[piece + 1]):
                sums[u64(labels[row])] += weights[row]
            for candidate in range(firsts[piece], stops[piece]):
                counts[candidate] += sums[u64(wanted[candidate])]
            for row in range(bounds[piece], bounds[piece + 1]):
                sums[u64(labels[row])] = 0
