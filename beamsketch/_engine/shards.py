"""Divides the partial states of a bounded job into shards, each of which one worker merges.

All the pieces of a window and key reach one shard. The number of shards follows the data: workers report the
size of what they hold, and everyone derives the same `ShardPlan` from those reports. Time is cut into
ranges, and a range that is too large for one shard is spread over several by the hash of the key.
"""

import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from beamsketch._engine.assembly import assemble, ranges, windows_over
from beamsketch._engine.key_types import KeyTraits
from beamsketch._engine.labels import Labels, sort_by_label
from beamsketch._engine.states import GroupStates, MetricName
from beamsketch._engine.windows import Windows, merges, slides
from beamsketch._kernels.jit import I64
from beamsketch._values.column import offsets_of

SHARD_BYTES = 16 << 20
"""Larger shards fall out of the processor's cache, and smaller ones spend their time in Python and Beam."""
LEAST_SHARED_BYTES = 1 << 20
"""A job with less than this is merged by one worker. Any other has at least `_LEAST_SHARDS` shards."""
_LEAST_SHARDS = 4
_MOST_SHARDS = 1 << 14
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
class ShardPlan:
    """Range i has the windows that start from `edges[i]` on, and the shards from `first_shards[i]` on."""

    windows: Windows
    edges: I64
    first_shards: I64
    """It ends with the number of shards."""

    @classmethod
    def of(cls, reports: Sequence[SizeReport], windows: Windows) -> "ShardPlan":
        starts, which = np.unique(np.concatenate([report.starts for report in reports]), return_inverse=True)
        sizes = np.bincount(which, np.concatenate([report.sizes for report in reports]))
        least_range = 0
        if slides(windows):
            sizes *= min(windows.size // windows.every, 8)  # Its windows are that much more work.
            (start,), (end,) = windows.window_edges(np.array([0]))
            least_range = _WINDOWS_PER_RANGE * int(end - start)
        total = float(sizes.sum())
        if total < LEAST_SHARED_BYTES:
            return cls(windows, np.array([_EARLIEST]), np.array([0, 1]))
        # A multiple of four keeps two or four local workers equally busy.
        share = total / min(_LEAST_SHARDS * np.ceil(total / SHARD_BYTES / _LEAST_SHARDS), _MOST_SHARDS)
        firsts = [0]
        if not merges(windows):  # A session may last any time, so only its key can place it.
            for first in np.flatnonzero(np.diff((np.cumsum(sizes) - sizes / 2) // share)).tolist():
                if starts[first + 1] - starts[firsts[-1]] >= least_range:
                    firsts.append(first + 1)
        widths = np.maximum(np.round(np.add.reduceat(sizes, firsts) / share), 1).astype(np.int64)
        return cls(windows, np.append(_EARLIEST, starts[firsts[1:]]), offsets_of(widths))

    def cut(self, states: GroupStates) -> Iterator[tuple[int, GroupStates]]:
        """Each shard that gets any of the states, with its share. Shard 0 gets those of no groups."""
        if self.first_shards[-1] == 1 or not len(states):
            yield 0, states
            return
        groups, members = states.groups, None
        if slides(self.windows):
            over = self.windows.windows_over(self.windows.pieces_at(groups.starts))
            first, last = (self._range_of(self.windows.window_edges(numbers)[0]) for numbers in over)
            in_range, _ = ranges(first, last + 1)
            members = np.repeat(np.arange(len(groups)), last + 1 - first)
        else:
            in_range = self._range_of(groups.starts if len(self.edges) > 1 else groups.starts[:1])
        shards, widths = self.first_shards[in_range], np.diff(self.first_shards)[in_range]
        if widths.max() > 1:
            hashes = (groups.key_hashes() >> np.uint64(32)).view(np.int64)
            shards = shards + ((hashes if members is None else hashes[members]) * widths >> 32)
        order, bounds = sort_by_label(Labels(shards, int(self.first_shards[-1])))
        numbers = shards[bounds[:-1] if order is None else order[bounds[:-1]]]
        if members is not None:
            order = members if order is None else members[order]
        for shard, (start, stop) in zip(numbers.tolist(), pairwise(bounds.tolist()), strict=True):
            yield shard, states.slice(start, stop) if order is None else states.take(order[start:stop])

    def merge(self, shard: int, parts: Iterable[GroupStates]) -> Iterator[GroupStates]:
        """The complete states of the windows that belong to a shard, from all that `cut` sent there."""
        by_metrics: defaultdict[tuple[MetricName, ...], list[GroupStates]] = defaultdict(list)
        for part in parts:  # All have the same metrics, except in a roll-up, where each has one.
            by_metrics[tuple(part.tables)].append(part)
        for metrics in sorted(by_metrics):
            pieces = GroupStates.concat(in_repeatable_order(by_metrics.pop(metrics))).merged(self.windows)
            wanted = windows_over(pieces.groups, self.windows)
            if slides(self.windows):
                own_range = np.searchsorted(self.first_shards, shard, "right") - 1
                wanted = wanted.take(np.flatnonzero(self._range_of(wanted.starts) == own_range))
            yield from assemble(pieces, wanted, self.windows)

    def _range_of(self, starts: I64) -> I64:
        return np.searchsorted(self.edges, starts, "right") - 1


def in_repeatable_order(parts: list[GroupStates]) -> list[GroupStates]:
    """An order that follows from their content, so that no result depends on which worker was quicker."""

    def outline(states: GroupStates) -> tuple[int, ...]:
        return int(states.groups.starts.min(initial=np.iinfo(np.int64).max)), len(states), states.nbytes

    ordered: list[GroupStates] = []
    for _, alike in groupby(sorted(parts, key=outline), outline):
        tied = list(alike)
        ordered += tied if len(tied) == 1 else sorted(tied, key=pickle.dumps)
    return ordered
