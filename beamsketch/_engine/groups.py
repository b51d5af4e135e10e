"""Groups as columns. A group is a key and a span of time: a window, or a piece of one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from beamsketch._engine.labels import (
    GOLDEN_RATIO,
    Labels,
    is_ascending,
    label_entries,
    label_integers,
    label_together,
    label_values,
    sort_by_label,
)
from beamsketch._engine.windows import Given, Periodic, Sessions, Whole, Windows, merges
from beamsketch._kernels.jit import I64, U64, MutI64, kernel, u64
from beamsketch._values.column import Entries, Values
from beamsketch._values.convert import to_values
from beamsketch._values.encoding import BOOL, INT, NULL
from beamsketch._values.murmur import DEFAULT_SEED


def zeros(size: int) -> I64:
    """A column of zeros that takes no memory. `take` and `concat` keep it so."""
    return np.broadcast_to(np.int64(0), size)


def take(column: I64, positions: I64) -> I64:
    return zeros(len(positions)) if column.strides == (0,) else column.take(positions)


def concat(columns: Sequence[I64]) -> I64:
    if all(column.strides == (0,) or not len(column) for column in columns):
        return zeros(sum(map(len, columns)))
    return columns[0] if len(columns) == 1 else np.concatenate(columns)


@dataclass(frozen=True)
class Groups:
    """Group i has entry i of each key column, and the microseconds from `starts[i]` to `ends[i]`.

    Without windows both are 0. Keys hold True and False as 1 and 0, which equal them.
    """

    keys: tuple[Entries, ...]
    starts: I64
    ends: I64

    def __len__(self) -> int:
        return len(self.starts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leaves out cached hashes, and whatever lies outside a slice."""
        return _unpickled, ([_arrays_of(key) for key in self.keys], self.starts, self.ends)

    @property
    def nbytes(self) -> int:
        return sum(key.nbytes for key in self.keys) + 16 * len(self) * (self.starts.strides != (0,))

    def take(self, positions: I64) -> "Groups":
        keys = tuple(key.gather(positions) for key in self.keys)
        return Groups(keys, take(self.starts, positions), take(self.ends, positions))

    def slice(self, start: int, stop: int) -> "Groups":
        keys = tuple(key.slice(start, stop) for key in self.keys)
        return Groups(keys, self.starts[start:stop], self.ends[start:stop])

    @staticmethod
    def concat(parts: Sequence["Groups"]) -> "Groups":
        parts = [part for part in parts if len(part)] or parts[:1]
        columns = zip(*(part.keys for part in parts), strict=True)
        keys = tuple(Values.concat([Values(key, 0) for key in column]).entries for column in columns)
        return Groups(keys, concat([part.starts for part in parts]), concat([part.ends for part in parts]))

    def key_labels(self) -> Labels:
        return label_together([label_entries(key) for key in self.keys], len(self))

    def key_hashes(self) -> U64:
        """The same for a key on every worker."""
        hashes = np.zeros(len(self), np.uint64)
        for key in self.keys:
            hashes *= GOLDEN_RATIO
            hashes += key.hashes(DEFAULT_SEED)[0] * (key.tags != NULL)
        return hashes


class Grouping(NamedTuple):
    """Group i has the members `order[bounds[i]:bounds[i + 1]]`, which are rows or smaller groups."""

    groups: Groups
    order: I64 | None
    """None where the members are in order as they are."""
    bounds: I64

    @property
    def members(self) -> I64:
        return np.arange(self.bounds[-1]) if self.order is None else self.order

    def reduce(self, function: np.ufunc, column: Any) -> Any:
        """The sum, the greatest or the like of each group's members."""
        return function.reduceat(column if self.order is None else column.take(self.order), self.bounds[:-1])


def group_rows(
    keys: Sequence[Values], times: I64 | None, ends: I64 | None, size: int, windows: Windows
) -> Grouping:
    """Sorts one or more rows into a group for each key and piece of time. `ends` is for `Given` windows."""
    if isinstance(windows, Periodic):
        assert times is not None
        return _group_by_piece(keys, times, windows)
    if isinstance(windows, Sessions):
        assert times is not None
        ends = times + windows.gap
    # Without windows no group may keep a time, since shards and rankings tell groups apart by it.
    if times is None or ends is None or isinstance(windows, Whole):
        times = ends = zeros(size)
    return _group_spans(keys, times, ends, windows)


def regroup(groups: Groups, windows: Windows) -> Grouping:
    """Brings together the groups that are the same, and the sessions of a key that overlap."""
    if not len(groups):
        return Grouping(groups, None, np.zeros(1, np.int64))
    return _group_spans([Values(key, 0) for key in groups.keys], groups.starts, groups.ends, windows)


def key_bytes(parts: Sequence[Any]) -> bytes:
    """One key as bytes that are equal where the keys are, which Beam's key coders do not promise."""
    columns = [to_values([part]) for part in parts]
    return Values.zip(columns, keep_missing=True).entries.payloads()[0] if parts else b""


def sort_by_key_and_start(labels: Labels, starts: I64) -> tuple[I64, I64]:
    """The order that sorts spans by their key's label and then by start, and the bounds of each key."""
    order, bounds = sort_by_label(labels)
    order = np.arange(len(starts)) if order is None else order
    if not is_ascending(starts):
        # Partials of rows that came in time order are already sorted within each key.
        falls = np.diff(starts.take(order)) < 0
        falls[bounds[1:-1] - 1] = False
        if falls.any():
            by_time = np.argsort(starts)
            within, _ = sort_by_label(Labels(labels.numbers.take(by_time), labels.span))
            order = by_time if within is None else by_time.take(within)
    return order, bounds


def _group_by_piece(keys: Sequence[Values], times: I64, windows: Periodic) -> Grouping:
    first, last = windows.pieces_at(times[[0, -1]]).tolist()
    if last - first < len(times) and is_ascending(times):
        # In time order, a search for the edge of each piece saves a division for each row.
        edges = windows.piece_starts(np.arange(first, last + 2))
        edge_rows = np.searchsorted(times, edges)
        if not keys:
            held = np.flatnonzero(np.diff(edge_rows))
            return Grouping(
                Groups((), edges[held], edges[held + 1]), None, np.append(edge_rows[held], len(times))
            )
        pieces = Labels(np.repeat(np.arange(len(edges) - 1), np.diff(edge_rows)), len(edges) - 1)
    else:
        pieces = label_integers(windows.pieces_at(times))
    order, bounds, firsts = _sort([pieces, *map(label_values, keys)], len(times))
    held = windows.pieces_at(times.take(firsts))
    groups = Groups(_keys_at(keys, firsts), windows.piece_starts(held), windows.piece_starts(held + 1))
    return Grouping(groups, order, bounds)


def _group_spans(keys: Sequence[Values], starts: I64, ends: I64, windows: Windows) -> Grouping:
    labels = [label_values(key) for key in keys]
    if merges(windows):
        by_key, key_bounds = sort_by_key_and_start(label_together(labels, len(starts)), starts)
        starts, ends, bounds = starts.take(by_key), ends.take(by_key), np.empty(len(starts) + 1, np.int64)
        found = _chain_sessions(starts, ends, key_bounds, bounds)
        firsts = by_key.take(bounds[:found])
        groups = Groups(_keys_at(keys, firsts), starts[:found].copy(), ends[:found].copy())
        return Grouping(groups, by_key, bounds[: found + 1])
    if isinstance(windows, Given):
        labels = [label_integers(starts), label_integers(ends), *labels]
    elif isinstance(windows, Periodic):
        labels = [label_integers(windows.pieces_at(starts)), *labels]
    order, bounds, firsts = _sort(labels, len(starts))
    return Grouping(Groups(_keys_at(keys, firsts), take(starts, firsts), take(ends, firsts)), order, bounds)


def _sort(labels: list[Labels], size: int) -> tuple[I64 | None, I64, I64]:
    """The order that brings equal labels together, the bounds of the groups, and their first members."""
    if not labels:
        return None, np.array([0, size]), np.array([0])
    order, bounds = sort_by_label(label_together(labels, size))
    return order, bounds, bounds[:-1] if order is None else order.take(bounds[:-1])


def _keys_at(keys: Sequence[Values], rows: I64) -> tuple[Entries, ...]:
    held = tuple(key.take(rows).compact() for key in keys)
    for key in held:
        key.tags = np.where(key.tags == BOOL, np.uint8(INT), key.tags)
    return held


def _arrays_of(key: Entries) -> tuple[Any, ...]:
    if key.is_words:
        return key.tags, None, key.data
    return key.tags, key.offsets - key.offsets[0], key.data[key.offsets[0] : key.offsets[-1]]


def _unpickled(keys: list[tuple[Any, ...]], starts: I64, ends: I64) -> Groups:
    return Groups(tuple(Entries(*arrays) for arrays in keys), starts, ends)


class SortedSpans:
    """Finds groups by key and time, among `held` groups in which each key's starts and ends rise together.

    That is so of the pieces of a job, and of its windows.
    """

    def __init__(self, held: Groups, wanted: Groups) -> None:
        """Every search is for the keys of `wanted`, in their order."""
        labels = Groups.concat([held, wanted]).key_labels()
        own = Labels(labels.numbers[: len(held)], labels.span)
        self.order = sort_by_key_and_start(own, np.ascontiguousarray(held.starts))[0]
        """Sorts `held`. Searches give positions in this order."""
        self._held = held
        self._labels = own.numbers.take(self.order)
        self._wanted = labels.numbers[len(held) :]

    def first_starting_from(self, times: I64) -> I64:
        return _search(self._labels, self._held.starts.take(self.order), self._wanted, times.copy())

    def first_ending_from(self, times: I64) -> I64:
        return _search(self._labels, self._held.ends.take(self.order), self._wanted, times.copy())


@kernel
def _search(labels: I64, times: I64, wanted_labels: I64, wanted_times: I64) -> I64:
    """For each wanted pair of label and time, the position of the first sorted pair that is not less."""
    found = np.empty(len(wanted_labels), np.int64)
    for i in range(len(found)):
        low, high = 0, len(labels)
        while low < high:
            middle = (low + high) >> 1
            label = labels[u64(middle)]
            if label < wanted_labels[i] or (label == wanted_labels[i] and times[middle] < wanted_times[i]):
                low = middle + 1
            else:
                high = middle
        found[i] = low
    return found


@kernel
def _chain_sessions(starts: MutI64, ends: MutI64, key_bounds: I64, bounds: MutI64) -> int:
    """Joins the spans of a key that overlap, which come in order of start. Spans that only touch stay apart.

    Gives the number of sessions. Their starts and ends replace the first of those of the spans.
    """
    found = 0
    for key in range(len(key_bounds) - 1):
        for span in range(key_bounds[key], key_bounds[key + 1]):
            if span == key_bounds[key] or starts[span] >= ends[found - 1]:
                starts[found], ends[found], bounds[found] = starts[span], ends[span], span
                found += 1
            else:
                ends[found - 1] = max(ends[found - 1], ends[span])
    bounds[found] = len(starts)
    return found
