"""Divides the partial states of a bounded job into shards, each of which one worker merges.

All the pieces of a window and key reach one shard. Where the sizes of all partials are known, the number of
shards follows the data: time is cut into ranges, and a range that is too large for one shard is spread over
several by the hash of the key. Where they are not, keys and time are hashed to a fixed number of shards.
"""

import abc
import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from beamsketch._engine.assembly import assemble, ranges, windows_over
from beamsketch._engine.groups import Groups, regroup, zeros
from beamsketch._engine.key_types import KeyTraits
from beamsketch._engine.labels import GOLDEN_RATIO, Labels, sort_by_label
from beamsketch._engine.states import GroupStates, MetricName, naming
from beamsketch._engine.windows import Periodic, Windows, merges, slides
from beamsketch._kernels.jit import I64
from beamsketch._values.column import offsets_of
from beamsketch.sketches import Sketch
from beamsketch.sketches.table import empty_table

SHARD_BYTES = 16 << 20
"""Larger shards fall out of the processor's cache, and smaller ones spend their time in Python and Beam."""
LEAST_SHARED_BYTES = 1 << 20
"""A job with less than this is merged by one worker. Any other has at least `_LEAST_SHARDS` shards."""
_LEAST_SHARDS = 4
_MOST_SHARDS = 1 << 14
HASHED_SHARDS = 256
_REPORTED_TIMES = 64
_WINDOWS_PER_RANGE = 4
"""Pieces near an edge go to both ranges. In ranges of 4 sliding windows, that is a quarter of them."""
_EARLIEST = np.iinfo(np.int64).min


@dataclass(frozen=True)
class SizeReport:
    """About `sizes[i]` bytes of a worker's states start at `starts[i]` or soon after."""

    starts: I64
    sizes: I64
    keys: tuple[KeyTraits, ...]

    @classmethod
    def of(cls, states: GroupStates) -> "SizeReport":
        # Groups at even steps stand for their neighbours.
        sampled = np.arange(0, len(states), len(states) // _REPORTED_TIMES + 1)
        sizes = np.add.reduceat(states.sizes(), sampled) if len(states) else sampled
        return cls(states.groups.starts[sampled], sizes, tuple(map(KeyTraits.of, states.groups.keys)))


@dataclass(frozen=True)
class ShardPlan(abc.ABC):
    """Puts each window in a range of time, and each range and key in a shard."""

    windows: Windows
    shards: int

    @abc.abstractmethod
    def _range_of(self, starts: I64) -> I64:
        """The range of each window. For sliding windows, it does not fall as the start rises."""

    @abc.abstractmethod
    def _shard_of(self, in_range: I64, groups: Groups) -> I64:
        """The ranges of one key that share a piece must be in different shards."""

    def cut(self, states: GroupStates) -> Iterator[tuple[int, GroupStates]]:
        """Each shard that gets any of the states, with its share. Shard 0 gets those of no groups."""
        windows, groups = self.windows, states.groups
        if self.shards == 1 or not len(states):
            yield 0, states
            return
        members = None
        if slides(windows):
            over = windows.windows_over(windows.pieces_at(groups.starts))
            first, last = (self._range_of(windows.window_edges(numbers)[0]) for numbers in over)
            members = np.repeat(np.arange(len(groups)), last + 1 - first)
            shards = self._shard_of(ranges(first, last + 1)[0], groups.take(members))
        else:
            shards = self._shard_of(self._range_of(groups.starts), groups)
        order, bounds = sort_by_label(Labels(shards, self.shards))
        numbers = shards[bounds[:-1] if order is None else order[bounds[:-1]]]
        if members is not None:
            order = members if order is None else members[order]
        for shard, (start, stop) in zip(numbers.tolist(), pairwise(bounds.tolist()), strict=True):
            yield shard, states.slice(start, stop) if order is None else states.take(order[start:stop])

    def merge(
        self,
        shard: int,
        parts: Iterable[GroupStates],
        together: Mapping[MetricName, Sketch[Any]] | None = None,
    ) -> Iterator[GroupStates]:
        """The complete states of the windows that belong to a shard, from all that `cut` sent there.

        Parts with different metrics stay apart, unless `together` has an empty sketch of each metric.
        """
        by_metrics: defaultdict[tuple[MetricName, ...], list[GroupStates]] = defaultdict(list)
        for part in parts:  # All have the same metrics, except in a roll-up, where each has one.
            by_metrics[tuple(part.tables)].append(part)
        merged = (
            GroupStates.union(in_repeatable_order(by_metrics.pop(metrics)), self.windows)
            for metrics in sorted(by_metrics)
        )
        for pieces in (
            [_side_by_side(list(merged), together, self.windows)] if together and by_metrics else merged
        ):
            wanted = windows_over(pieces.groups, self.windows)
            if slides(self.windows) and len(wanted):
                owners = self._shard_of(self._range_of(wanted.starts), wanted)
                wanted = wanted.take(np.flatnonzero(owners == shard))
            yield from assemble(pieces, wanted, self.windows)


@dataclass(frozen=True)
class HashedPlan(ShardPlan):
    def _range_of(self, starts: I64) -> I64:
        if slides(self.windows):
            return starts // _least_range(self.windows)
        if merges(self.windows):  # A session may last any time, so only its key can place it.
            return np.zeros(len(starts), np.int64)
        return (starts.astype(np.uint64) * GOLDEN_RATIO >> np.uint64(32)).view(np.int64)

    def _shard_of(self, in_range: I64, groups: Groups) -> I64:
        return (in_range + _high_bits(groups)) % self.shards


@dataclass(frozen=True)
class MeasuredPlan(ShardPlan):
    """Range i has the windows that start from `edges[i]` on, and the shards from `first_shards[i]` on."""

    edges: I64
    first_shards: I64
    """It ends with the number of shards."""

    @classmethod
    def of(cls, reports: Sequence[SizeReport], windows: Windows) -> "MeasuredPlan":
        starts, which = np.unique(np.concatenate([report.starts for report in reports]), return_inverse=True)
        sizes = np.bincount(which, np.concatenate([report.sizes for report in reports]))
        least_range = 0
        if slides(windows):
            sizes *= min(windows.size // windows.every, 8)  # Its windows are that much more work.
            least_range = _least_range(windows)
        total = float(sizes.sum())
        if total < LEAST_SHARED_BYTES:
            return cls(windows, 1, np.array([_EARLIEST]), np.array([0, 1]))
        # A multiple of four keeps two or four local workers equally busy.
        share = total / min(_LEAST_SHARDS * np.ceil(total / SHARD_BYTES / _LEAST_SHARDS), _MOST_SHARDS)
        firsts = [0]
        if not merges(windows):  # A session may last any time, so only its key can place it.
            for first in np.flatnonzero(np.diff((np.cumsum(sizes) - sizes / 2) // share)).tolist():
                if starts[first + 1] - starts[firsts[-1]] >= least_range:
                    firsts.append(first + 1)
        widths = np.maximum(np.round(np.add.reduceat(sizes, firsts) / share), 1).astype(np.int64)
        return cls(windows, int(widths.sum()), np.append(_EARLIEST, starts[firsts[1:]]), offsets_of(widths))

    def _range_of(self, starts: I64) -> I64:
        if len(self.edges) == 1:
            return np.zeros(len(starts), np.int64)
        return np.searchsorted(self.edges, starts, "right") - 1

    def _shard_of(self, in_range: I64, groups: Groups) -> I64:
        widths = np.diff(self.first_shards)
        if widths.max() == 1:
            return in_range
        return self.first_shards[in_range] + (_high_bits(groups) * widths[in_range] >> 32)


def _side_by_side(
    parts: Sequence[GroupStates], metrics: Mapping[MetricName, Sketch[Any]], windows: Windows
) -> GroupStates:
    """Joins parts that have different metrics. A group gets an empty state for any metric that it lacks."""
    grouping = regroup(Groups.concat([part.groups for part in parts]), windows)
    size = len(grouping.groups)
    owners = np.empty(grouping.bounds[-1], np.int64)
    owners[grouping.members] = np.repeat(np.arange(size), np.diff(grouping.bounds))
    tables = {}
    for part, own in zip(parts, np.split(owners, np.cumsum(list(map(len, parts)))[:-1]), strict=True):
        for name, table in part.tables.items():
            with naming(name):
                tables[name] = table.combine(np.argsort(own), offsets_of(np.bincount(own, minlength=size)))
    in_order = {
        name: tables[name] if name in tables else empty_table(empty, size) for name, empty in metrics.items()
    }
    return GroupStates(grouping.groups, in_order, zeros(size))


def _least_range(windows: Periodic) -> int:
    (start,), (end,) = windows.window_edges(np.array([0]))
    return _WINDOWS_PER_RANGE * int(end - start)


def _high_bits(groups: Groups) -> I64:
    """32 bits of the hash of each key."""
    return (groups.key_hashes() >> np.uint64(32)).view(np.int64)


def in_repeatable_order(parts: list[GroupStates]) -> list[GroupStates]:
    """An order that follows from their content, so that no result depends on which worker was quicker."""

    def outline(states: GroupStates) -> tuple[int, ...]:
        return int(states.groups.starts.min(initial=np.iinfo(np.int64).max)), len(states), states.nbytes

    ordered: list[GroupStates] = []
    for _, alike in groupby(sorted(parts, key=outline), outline):
        tied = list(alike)
        ordered += tied if len(tied) == 1 else sorted(tied, key=pickle.dumps)
    return ordered
