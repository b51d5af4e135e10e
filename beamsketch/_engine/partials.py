"""Turns a worker's rows into partial states for the shuffle, in bounded memory.

Rows wait in a buffer, and each full buffer becomes a table of states. Tables are merged while that makes
them markedly fewer, and otherwise sent on as they are.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsketch._engine import groups as columns
from beamsketch._engine.groups import Grouping, Groups, group_rows, regroup
from beamsketch._engine.states import GroupStates, naming
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import Periodic, Whole, Windows
from beamsketch._kernels.jit import I64
from beamsketch._rows.encoded import EncodedRows
from beamsketch._rows.expressions import Expression
from beamsketch._rows.selection import MetricInput
from beamsketch._values.column import Values, offsets_of
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.table import state_builder

LEAST_ROWS = 1 << 17
ROWS_PER_GROUP = 8192
"""Where groups recur, rows wait until each has this many, so that merging costs less than counting."""
BUFFER_BYTES = 64 << 20
"""Rows stop waiting once they take this much."""
LEAST_HELD_BYTES, MOST_HELD_BYTES = 32 << 20, 256 << 20
"""Tables are merged or sent on once they take the first of these, and never held beyond the second."""
_BATCH_OVERHEAD_BYTES = 2000
_LEAST_TABLES = 4
"""Fewer tables than this seldom merge into less than half their size, so they wait for more."""


@functools.cache
def _keep_freed_memory() -> None:
    """Stops glibc from giving back to the system, after every batch, the arrays that the next one needs.

    It keeps up to twice the size of the largest block that it has seen freed, if that was under 32 MiB: see
    the dynamic mmap threshold in mallopt(3). This block is never touched, so it costs nothing.
    """
    np.empty(31 << 20, np.uint8)


class RowBuffer:
    """The keys and times of the waiting rows, and what each metric keeps of their values."""

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self._builders = [
            state_builder(metric.empty) if metric.sketches is None else metric.sketches.builder()
            for metric in summary.metrics
        ]
        self._clear()

    def _clear(self) -> None:
        self.size = 0
        self._keys: list[list[Values]] = [[] for _ in self._summary.by]
        self._times: list[I64] = []
        self._ends: list[I64] = []
        self._masks: defaultdict[Expression, list[NDArray[np.bool_]]] = defaultdict(list)
        self._own_bytes = 0

    @property
    def nbytes(self) -> int:
        return self._own_bytes + sum(builder.nbytes for builder in self._builders)

    def add(self, rows: EncodedRows) -> None:
        if len(rows.weights) and rows.weights[0] == 1 == rows.weights.min() == rows.weights.max():
            rows = replace(rows, weights=UNWEIGHTED)  # The kernels are quicker without weights.
        # Metrics of the same columns get the same object, and so share its hashes.
        taken = {each: _taken_by(each, rows) for each in {metric.input for metric in self._summary.metrics}}
        for metric, builder in zip(self._summary.metrics, self._builders, strict=True):
            with naming(metric.label):
                builder.add(*taken[metric.input])
        for where, mask in rows.masks.items():
            self._masks[where].append(mask)
            self._own_bytes += mask.nbytes
        self.size += rows.size
        self._own_bytes += _BATCH_OVERHEAD_BYTES
        for name, held in zip(self._summary.by, self._keys, strict=True):
            key = rows.columns[name]
            held.append(Values(key.entries.slice(0, len(key.entries)), 0, key.picks))  # Without its hashes.
            self._own_bytes += key.entries.nbytes + (0 if key.picks is None else key.picks.nbytes)
        for held_times, times in ((self._times, rows.times), (self._ends, rows.ends)):
            if times is not None and not isinstance(self._summary.windows, Whole):
                held_times.append(times)
                self._own_bytes += times.nbytes

    def group(self) -> Grouping:
        for held in self._keys:
            held[:] = [Values.concat(held)]
        for times in (self._times, self._ends):
            times[:] = [columns.concat(times)] if times else []
        return group_rows(
            [held[0] for held in self._keys],
            next(iter(self._times), None),
            next(iter(self._ends), None),
            self.size,
            self._summary.windows,
        )

    def build(self, grouping: Grouping, *, counts_rows: bool) -> GroupStates:
        """Empties the buffer."""
        groups = {where: _among(grouping, np.concatenate(masks)) for where, masks in self._masks.items()}
        self._clear()
        tables = {}
        for metric, builder in zip(self._summary.metrics, self._builders, strict=True):
            own = (grouping.order, grouping.bounds) if metric.where is None else groups[metric.where]
            with naming(metric.label):
                tables[metric.label] = builder.build(*own)
        rows = np.diff(grouping.bounds) if counts_rows else columns.zeros(len(grouping.groups))
        return GroupStates(grouping.groups, tables, rows)


def _taken_by(metric: MetricInput, rows: EncodedRows) -> tuple[Values, I64]:
    """The values and the weights of the metric's own rows. The others are not even missing values to it."""
    values = rows.unfiltered(metric)
    if metric.where is None:
        return values, rows.weights
    own = np.flatnonzero(rows.masks[metric.where])
    return values.take(own), rows.weights[own] if len(rows.weights) else rows.weights


def _among(grouping: Grouping, mask: NDArray[np.bool_]) -> tuple[I64 | None, I64]:
    """The grouping's order and bounds for the rows that the mask keeps, numbered among themselves."""
    if grouping.order is None:
        return None, offsets_of(mask.astype(np.int64))[grouping.bounds]
    kept = np.flatnonzero(mask[grouping.order])
    return (np.cumsum(mask) - 1)[grouping.order[kept]], np.searchsorted(kept, grouping.bounds)


class HeldStates:
    """Partial states of the same metrics that wait for the shuffle. Each method gives those to send now."""

    def __init__(self, windows: Windows, *, is_shuffle_free: bool) -> None:
        """Where the shuffle stays within one process, it is not worth merging only to shuffle less."""
        self._windows = windows
        self._is_shuffle_free = is_shuffle_free
        self._held: list[GroupStates] = []
        self._bytes = 0
        self._limit = LEAST_HELD_BYTES

    def add(self, states: GroupStates) -> list[GroupStates]:
        self._held.append(states)
        self._bytes += states.nbytes
        if self._bytes < self._limit or (len(self._held) < _LEAST_TABLES and self._bytes < MOST_HELD_BYTES):
            return []
        if self._merge(least_gain=2) and 2 * self._bytes < MOST_HELD_BYTES:
            self._limit = max(2 * self._bytes, LEAST_HELD_BYTES)
            return []
        return self._release()

    def finish(self) -> list[GroupStates]:
        if not self._is_shuffle_free or self._bytes < LEAST_HELD_BYTES:
            self._merge(least_gain=2 if self._is_shuffle_free else 1)
        return self._release()

    def _merge(self, least_gain: int) -> bool:
        """Merges the tables if they have at least `least_gain` times as many groups as the result."""
        spans = np.array([(states.groups.starts.min(), states.groups.ends.max()) for states in self._held])
        # Tables that follow one another in time share few groups, which shows without looking at a key.
        if len(spans) <= least_gain or (least_gain > 1 and np.ptp(spans, axis=1).sum() < 1.5 * np.ptp(spans)):
            return False
        grouping = regroup(Groups.concat([states.groups for states in self._held]), self._windows)
        if grouping.bounds[-1] < least_gain * len(grouping.groups):
            return False
        self._held = [GroupStates.concat(self._held)]
        self._held = [self._held[0].combine(grouping)]
        self._bytes = self._held[0].nbytes
        return True

    def _release(self) -> list[GroupStates]:
        held, self._held, self._bytes, self._limit = self._held, [], 0, LEAST_HELD_BYTES
        return held if self._is_shuffle_free or not held else [GroupStates.concat(held)]


class Partials:
    """`add` and `finish` yield the states that are ready, and do their work only as these are taken."""

    def __init__(self, summary: Summary, *, is_stream: bool = False, is_shuffle_free: bool = False) -> None:
        self._summary = summary
        self._is_stream = is_stream
        _keep_freed_memory()
        self._buffer = RowBuffer(summary)
        self._held = HeldStates(summary.windows, is_shuffle_free=is_shuffle_free)
        self._rows_wanted = LEAST_ROWS
        self._latest_start: int | None = None

    def add(self, rows: EncodedRows) -> Iterator[GroupStates]:
        if not rows.size:
            return
        self._buffer.add(rows)
        if self._is_full():
            grouping = self._buffer.group()
            self._rows_wanted = self._rows_to_wait_for(grouping.groups)
            if self._is_full():
                states = self._build(grouping)
                del grouping
                yield from self._held.add(states)

    def finish(self) -> Iterator[GroupStates]:
        if self._buffer.size:
            yield from self._held.add(self._build(self._buffer.group()))
        yield from self._held.finish()

    def _is_full(self) -> bool:
        return self._buffer.size >= self._rows_wanted or self._buffer.nbytes >= BUFFER_BYTES

    def _rows_to_wait_for(self, groups: Groups) -> int:
        """Rows in time order gain nothing by waiting, since their groups do not recur."""
        if isinstance(self._summary.windows, Periodic):
            first, last = int(groups.starts.min()), int(groups.starts.max())
            if first < last and (
                self._latest_start is None or self._latest_start - first < (last - first) / 4
            ):
                return LEAST_ROWS
        return max(ROWS_PER_GROUP * len(groups), LEAST_ROWS)

    def _build(self, grouping: Grouping) -> GroupStates:
        self._latest_start = int(grouping.groups.starts.max())
        return self._buffer.build(grouping, counts_rows=self._is_stream)
