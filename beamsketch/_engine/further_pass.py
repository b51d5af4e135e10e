"""What the further passes of `--verify` share: each works on only those windows that are still open.

A pass looks at the states so far and makes requests. Every worker gets all the requests, reads its share of
the rows again, and gives results. The results for some states are then brought together with them.
"""

import abc
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from beamsketch._engine.groups import Grouping, Groups, SortedSpans, group_rows
from beamsketch._engine.metrics import Metric
from beamsketch._engine.states import GroupStates, MetricName
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import Given
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.encoded import EncodedRows
from beamsketch._values.column import Values
from beamsketch.sketches.table import StateTable


@dataclass(frozen=True)
class Request:
    """What one table of states wants to know about some of its windows."""

    windows: Groups
    details: Any
    """Only the kind of pass knows what these are."""


class NamedRequest(NamedTuple):
    name: str
    """Identifies the states that made the request, so that its results can find them again."""
    metric: MetricName
    request: Request


class PassResult(NamedTuple):
    """Part of the answer to the request with the same name and metric."""

    name: str
    metric: MetricName
    value: Any
    """Its type depends on the kind of pass, and has an attribute `nbytes`."""


class Coverage(NamedTuple):
    """Piece i lies in the windows `windows[firsts[i]:stops[i]]`, which are numbered across the requests."""

    windows: I64
    firsts: I64
    stops: I64


class MetricPass(abc.ABC):
    """A kind of pass. An instance does one worker's part of it for one metric."""

    label: ClassVar[str]
    """The label of the Beam transform that runs the pass."""

    def __init__(self, metric: Metric, requests: Sequence[NamedRequest]) -> None:
        self.metric = metric
        self.names = [each.name for each in requests]
        self.windows = Groups.concat([each.request.windows for each in requests])

    @classmethod
    def cuts(cls, states: GroupStates) -> list[int]:
        """Where to cut the states first, so that each part stays small once it has its results."""
        return [0, len(states)]

    @staticmethod
    @abc.abstractmethod
    def request(groups: Groups, table: StateTable) -> Request | None:
        """None if the table needs nothing of this pass."""

    @abc.abstractmethod
    def add(self, values: Values, weights: I64, pieces: Grouping, coverage: Coverage) -> Iterable[PassResult]:
        """Takes a batch of rows, and gives the results that are ready."""

    @abc.abstractmethod
    def finish(self) -> Iterable[PassResult]: ...

    @staticmethod
    @abc.abstractmethod
    def fold(earlier: Any, later: Any) -> Any:
        """Merges two partial results for the same request."""

    @staticmethod
    @abc.abstractmethod
    def settle(table: StateTable, request: Request, value: Any) -> StateTable:
        """`value` is None if no result came. Raises ValueError if it contradicts the table."""


def requests_of(kind: type[MetricPass], states: GroupStates) -> dict[MetricName, Request]:
    requests = {metric: kind.request(states.groups, table) for metric, table in states.tables.items()}
    return {metric: request for metric, request in requests.items() if request is not None}


def fold_results(kind: type[MetricPass], results: Iterable[PassResult]) -> dict[MetricName, Any]:
    """All the results for some states, as one value for each metric."""
    values: dict[MetricName, Any] = {}
    for _, metric, value in results:
        values[metric] = kind.fold(values[metric], value) if metric in values else value
    return values


def apply_results(
    kind: type[MetricPass],
    states: GroupStates,
    requests: dict[MetricName, Request],
    values: dict[MetricName, Any],
) -> GroupStates:
    tables = dict(states.tables)
    for metric, request in requests.items():
        try:
            tables[metric] = kind.settle(tables[metric], request, values.get(metric))
        except ValueError as error:
            raise DataError(f"{error}: the input changed during the run") from error
    return replace(states, tables=tables)


class PassWorker:
    """One worker's part of a pass. `bool(worker)` tells whether anything was requested."""

    def __init__(self, kind: type[MetricPass], summary: Summary, requests: Iterable[NamedRequest]) -> None:
        self._summary = summary
        by_metric: defaultdict[MetricName, list[NamedRequest]] = defaultdict(list)
        for request in requests:
            by_metric[request.metric].append(request)
        self._passes = [
            kind(each, by_metric[each.label]) for each in summary.metrics if each.label in by_metric
        ]

    def __bool__(self) -> bool:
        return bool(self._passes)

    def add(self, rows: EncodedRows) -> Iterator[PassResult]:
        for where in dict.fromkeys(each.metric.where for each in self._passes):
            own = rows if where is None else rows.take(np.flatnonzero(rows.masks[where]))
            if not own.size:
                continue
            keys = [own.columns[name] for name in self._summary.by]
            pieces = group_rows(keys, own.times, own.ends, own.size, self._summary.windows)
            for each in self._passes:
                if each.metric.where == where and (coverage := self._coverage(each.windows, pieces.groups)):
                    yield from each.add(own.unfiltered(each.metric.input), own.weights, pieces, coverage)

    def finish(self) -> Iterator[PassResult]:
        for each in self._passes:
            yield from each.finish()

    def _coverage(self, windows: Groups, pieces: Groups) -> Coverage | None:
        """None if no piece lies in any of the windows."""
        near = np.flatnonzero((windows.ends >= pieces.ends.min()) & (windows.starts <= pieces.starts.max()))
        if not len(near):
            return None
        spans = SortedSpans(windows.take(near), pieces)
        firsts, stops = spans.first_ending_from(pieces.ends), spans.first_starting_from(pieces.starts + 1)
        if self._summary.windows == Given():
            # Rows that came in Beam's windows came once for each, so a piece counts only for its own window.
            firsts = spans.first_starting_from(pieces.starts)
        return Coverage(near[spans.order], firsts, stops) if (firsts < stops).any() else None
