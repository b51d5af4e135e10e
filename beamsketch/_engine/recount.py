"""The last pass of `--verify`: exact counts of the few values whose counts the sketches left open."""

from collections.abc import Iterable, Sequence

import numpy as np

from beamsketch._engine.assembly import ranges
from beamsketch._engine.further_pass import Coverage, MetricPass, NamedRequest, PassResult, Request
from beamsketch._engine.groups import Grouping, Groups
from beamsketch._engine.labels import label_integers
from beamsketch._engine.metrics import Metric
from beamsketch._kernels.jit import I64, MutI64, kernel, u64
from beamsketch._values.column import Values, offsets_of
from beamsketch.sketches.table import StateTable


class Recount(MetricPass):
    """The details of a request are the fingerprints of its candidates, and how many each window has.

    The value of a result has a count for each of those.
    """

    label = "Recount"

    def __init__(self, metric: Metric, requests: Sequence[NamedRequest]) -> None:
        super().__init__(metric, requests)
        fingerprints, lengths = zip(*(each.request.details for each in requests), strict=True)
        self._fingerprints, self._bounds = np.concatenate(fingerprints), offsets_of(np.concatenate(lengths))
        self._cuts = np.cumsum([len(each) for each in fingerprints])[:-1]
        self._counts = np.zeros(len(self._fingerprints), np.int64)

    @staticmethod
    def request(groups: Groups, table: StateTable) -> Request | None:
        fingerprints, bounds = table.candidates()
        if not len(fingerprints):
            return None
        states = np.flatnonzero(lengths := np.diff(bounds))
        return Request(groups.take(states), (fingerprints, lengths[states]))

    def add(self, values: Values, weights: I64, pieces: Grouping, coverage: Coverage) -> Iterable[PassResult]:
        size, windows = len(values), coverage.windows
        wanted, wanted_bounds = ranges(self._bounds[windows], self._bounds[windows + 1])
        weights = weights if len(weights) else np.ones(size, np.int64)
        if (present := values.present()) is not None:
            weights = weights * present
        fingerprints = np.concatenate(
            (values.fingerprints(self.metric.empty._seed), self._fingerprints[wanted])
        )
        labels, span = label_integers(fingerprints.view(np.int64))
        members, counts = pieces.members, np.zeros(len(wanted), np.int64)
        _count(
            labels[members],
            weights[members],
            pieces.bounds,
            wanted_bounds[coverage.firsts],
            wanted_bounds[coverage.stops],
            labels[size:],
            np.zeros(span, np.int64),
            counts,
        )
        self._counts[wanted] += counts
        return ()

    def finish(self) -> Iterable[PassResult]:
        parts = zip(self.names, np.split(self._counts, self._cuts), strict=True)
        return [PassResult(name, self.metric.label, counts) for name, counts in parts if counts.any()]

    @staticmethod
    def fold(earlier: I64, later: I64) -> I64:
        return earlier + later

    @staticmethod
    def settle(table: StateTable, request: Request, value: I64 | None) -> StateTable:
        return table.recounted(np.zeros(len(request.details[0]), np.int64) if value is None else value)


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
