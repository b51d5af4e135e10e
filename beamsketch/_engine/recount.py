"""The second pass of `--verify`: exact counts of the few values that the first pass left in doubt."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from beamsketch._engine.grouping import group_rows
from beamsketch._engine.results import Group
from beamsketch._engine.summary import Summary
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64, U64
from beamsketch._rows.encoded import EncodedRows
from beamsketch.sketches.base import drop_uncounted
from beamsketch.sketches.exact_counts import NO_COUNTS, tally

DoubtId: TypeAlias = tuple[int, bytes, int, int]
"""The position of the metric, the encoded key, and the window."""


class Doubt(NamedTuple):
    id: DoubtId
    fingerprints: bytes


def doubts_of(group: Group) -> Iterator[Doubt]:
    for position, sketch in enumerate(group.sketches):
        if len(fingerprints := sketch._in_doubt()):
            yield Doubt(_doubt_id(position, group), fingerprints.tobytes())


def settle(group: Group, counts: dict[DoubtId, list[int]]) -> Group:
    sketches = list(group.sketches)
    for position, sketch in enumerate(sketches):
        if size := len(sketch._in_doubt()):
            try:
                exact = counts.get(_doubt_id(position, group), [0] * size)
                sketches[position] = sketch._recounted(np.array(exact, np.int64))
            except ValueError as error:
                raise DataError(f"{error}: the input changed during the run") from error
    return group._replace(sketches=sketches)


def _doubt_id(position: int, group: Group) -> DoubtId:
    return position, group.encoded_key, group.start or 0, group.end or 0


class Recount:
    def __init__(self, summary: Summary, doubts: Iterable[Doubt]) -> None:
        self._summary = summary
        self._doubts: defaultdict[tuple[int, bytes], list[tuple[int, int, U64]]] = defaultdict(list)
        for (position, key, start, end), fingerprints in sorted(doubts):
            self._doubts[position, key].append((start, end, np.frombuffer(fingerprints, np.uint64).copy()))
        self._positions = sorted({position for position, _ in self._doubts})
        self._counts: dict[DoubtId, I64] = {}

    def __bool__(self) -> bool:
        return bool(self._doubts)

    def add(self, batch: EncodedRows) -> None:
        if not batch.size:
            return
        grouping = group_rows(batch, self._summary)
        weights = grouping.arrange_weights(batch.weights)
        for position in self._positions:
            metric = self._summary.metrics[position]
            values = grouping.arrange(batch.values_for(metric.columns))
            values, kept_weights, kept = drop_uncounted(values, weights, values.present())
            bounds = grouping.bounds if kept is None else np.searchsorted(kept, grouping.bounds)
            fingerprints = values.fingerprints(metric.empty._seed)
            for (key, start, end), (first, last) in zip(
                grouping.pieces, pairwise(bounds.tolist()), strict=True
            ):
                if over := self._windows_over(position, key, start, end):
                    held, sums = tally(
                        fingerprints[first:last],
                        kept_weights[first:last],
                        fingerprints[:0],
                        NO_COUNTS,
                        last - first,
                    )
                    for window_start, window_end, wanted in over:
                        self._count((position, key, window_start, window_end), wanted, held, sums)

    def counts(self) -> Iterator[tuple[DoubtId, list[int]]]:
        return ((doubt, counts.tolist()) for doubt, counts in self._counts.items())

    def _windows_over(self, position: int, key: bytes, start: int, end: int) -> list[tuple[int, int, U64]]:
        """The windows of one key rise in both start and end, so those that contain a piece are a run."""
        windows = self._doubts.get((position, key), [])
        first = bisect_left(windows, end, key=lambda window: window[1])
        return windows[first : bisect_right(windows, start, key=lambda window: window[0])]

    def _count(self, doubt: DoubtId, wanted: U64, held: U64, sums: I64) -> None:
        so_far = self._counts.get(doubt, np.zeros(len(wanted), np.int64))
        # The tally keeps the order of arrival, so the wanted values come first.
        self._counts[doubt] = tally(wanted, so_far, held, sums, len(wanted) + len(held))[1][
            : len(wanted)
        ].copy()
