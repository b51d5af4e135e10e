"""The second pass of `--verify`: a larger sketch of each window whose first may have dropped a leading value.

The first sketch tells which capacity is certainly enough, so one such pass always does what any could.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Protocol, runtime_checkable

import numpy as np

from beamsketch._engine.assembly import ranges
from beamsketch._engine.further_pass import Coverage, MetricPass, NamedRequest, PassResult, Request
from beamsketch._engine.groups import Grouping, Groups, zeros
from beamsketch._engine.metrics import Metric
from beamsketch._engine.partials import HeldStates
from beamsketch._engine.states import GroupStates
from beamsketch._engine.windows import Given
from beamsketch._kernels.jit import I64
from beamsketch._values.column import Values, offsets_of
from beamsketch.sketches import Sketch
from beamsketch.sketches.table import StateTable, state_builder

PART_COUNTERS = 1 << 22
"""The states are cut into parts whose larger sketches have at most about this many counters together."""


@runtime_checkable
class Enlargeable(Protocol):
    """A table whose answers a greater capacity can prove. `sketches/frequent/table.py` says how."""

    def outgrown(self) -> tuple[I64, I64]: ...

    def with_capacity(self, capacity: int) -> Sketch[Any]: ...

    def resketched(self, states: I64, larger: Any) -> StateTable: ...


class Resketch(MetricPass):
    """The details of a request are its states and an empty sketch that is large enough for each.

    The value of a result is `GroupStates`, whose groups have a window's number in place of their times.
    """

    label = "Resketch"

    def __init__(self, metric: Metric, requests: Sequence[NamedRequest]) -> None:
        super().__init__(metric, requests)
        # The states of a table have one capacity. One that is too large costs only what it comes to hold.
        self._empty = max((each.request.details[1] for each in requests), key=lambda empty: empty.capacity)
        self._firsts = offsets_of(np.array([len(each.request.windows) for each in requests]))
        self._held = HeldStates(Given(), is_shuffle_free=False)

    @classmethod
    def cuts(cls, states: GroupStates) -> list[int]:
        counters = np.zeros(len(states), np.int64)
        for table in states.tables.values():
            if isinstance(table, Enlargeable):
                outgrown, capacities = table.outgrown()
                counters[outgrown] += capacities
        parts = offsets_of(counters)[:-1] // PART_COUNTERS
        return [0, *(np.flatnonzero(np.diff(parts)) + 1).tolist(), len(states)]

    @staticmethod
    def request(groups: Groups, table: StateTable) -> Request | None:
        if not isinstance(table, Enlargeable):
            return None
        states, capacities = table.outgrown()
        if not len(states):
            return None
        return Request(groups.take(states), (states, table.with_capacity(int(capacities.max()))))

    def add(self, values: Values, weights: I64, pieces: Grouping, coverage: Coverage) -> Iterable[PassResult]:
        used = np.flatnonzero(coverage.firsts < coverage.stops)
        places, row_bounds = ranges(pieces.bounds[used], pieces.bounds[used + 1])
        rows, builder = pieces.members[places], state_builder(self._empty)
        builder.add(values.take(rows), weights[rows] if len(weights) else weights)
        of_pieces = builder.build(None, row_bounds)
        # Each piece is merged into every requested window that it lies in.
        slots, slot_bounds = ranges(coverage.firsts[used], coverage.stops[used])
        windows, sources = coverage.windows[slots], np.repeat(np.arange(len(used)), np.diff(slot_bounds))
        numbers, lengths = np.unique(windows, return_counts=True)
        table = of_pieces.combine(sources[np.argsort(windows, kind="stable")], offsets_of(lengths))
        states = GroupStates(Groups((), numbers, numbers), {self.metric.label: table}, zeros(len(numbers)))
        return self._results(self._held.add(states))

    def finish(self) -> Iterable[PassResult]:
        return self._results(self._held.finish())

    def _results(self, ready: list[GroupStates]) -> Iterator[PassResult]:
        for states in ready:
            order = np.argsort(states.groups.starts, kind="stable")
            cuts = np.searchsorted(states.groups.starts[order], self._firsts).tolist()
            for name, (start, stop) in zip(self.names, pairwise(cuts), strict=True):
                if start < stop:
                    yield PassResult(name, self.metric.label, states.take(order[start:stop]))

    @staticmethod
    def fold(earlier: GroupStates, later: GroupStates) -> GroupStates:
        return GroupStates.concat([earlier, later]).merged(Given())

    @staticmethod
    def settle(table: StateTable, request: Request, value: GroupStates | None) -> StateTable:
        assert isinstance(table, Enlargeable)
        if value is None:
            raise ValueError("the second pass found no rows where the first did")
        merged = value.merged(Given())
        (larger,) = merged.tables.values()
        return table.resketched(request.details[0], larger.take(np.argsort(merged.groups.starts)))
