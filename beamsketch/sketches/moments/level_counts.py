"""What the levels, the sample and the buckets of a `LevelSketch` say about the counts of its values.

A value is of one of three sorts. A tracked value is held by a level or the sample. A spike is read from the
buckets (heavy_values.py). Any other value is hidden, and only an upper limit of its count is known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beamsketch._kernels.jit import F64, I64, U64, MutI64, u64
from beamsketch.sketches.moments import heavy_values
from beamsketch.sketches.moments.levels import Level, threshold
from beamsketch.sketches.parameter_checks import z_score
from beamsketch.sketches.sets.hash_sample import Sample

_BUCKET_FAILURE = 0.1
"""The share of 1 - confidence with which a limit that is read from the buckets may be wrong."""
_HIDDEN_COUNTS = 48
"""At how many counts, besides the floors of the levels, a hidden value is tried."""


class Undercounted(NamedTuple):
    """Classes of tracked values whose counts may be too low. The values of a class are nearly alike."""

    least_count: F64
    greatest_count: F64
    room: F64
    """The most by which one of them is undercounted."""
    found_deeper: F64
    """The most that the deeper levels have added to what the first has seen of one."""
    depth: F64
    """The deepest level that their hashes belong to."""
    values: F64
    """For how many values the class stands, if each is scaled up like the first level that holds it."""
    values_variance: F64


class LevelCounts:
    """The sample counts as the last level here, so there is one more than the sketch has."""

    def __init__(
        self, levels: Sequence[Level], sample: Sample, buckets: I64, total: int, confidence: float
    ) -> None:
        failure = _BUCKET_FAILURE * (1 - confidence)
        keys, seen, at_most = _tracked(levels, sample)
        self.scales: F64 = np.array([*(4.0**depth for depth in range(len(levels))), 1 / sample.rate])
        """For each level, 1 / its sampling rate."""
        self.floors: F64 = np.array([level.floor for level in levels], np.float64)
        """For each level but the last, the most by which it undercounts any value."""
        self.certain: F64 = seen[-1].astype(np.float64)
        """Different values occurred at least this often."""
        self.unassigned = total - int(seen[-1].sum())
        """The weight that `certain` leaves out."""
        self.certain_room: F64 = np.minimum(at_most - seen[-1], self.unassigned).astype(np.float64)
        """The most by which each of those counts can be too low."""

        # Only the first level is subtracted, so which values are spikes does not depend on the sampling.
        # They can then be counted one by one and left out of the sampled values, without bias.
        rest = buckets.copy()
        heavy_values.add(rest, keys, -seen[0])
        spikes, is_spike = _take_spikes(rest, keys, seen, at_most, levels[0].floor, failure)
        self.spikes: F64 = spikes.astype(np.float64)
        """Three rows: the least, the likeliest and the greatest count of each spike."""
        keys, seen, at_most = keys[~is_spike], seen[:, ~is_spike], at_most[~is_spike]
        self.seen: I64 = seen
        """For each level and tracked value, the most that this level or one above has seen of it."""
        self.missed_weight = total - int(seen[0].sum()) - sum(spikes[1].tolist())
        """The sum of the amounts by which the first level undercounts all values but the spikes."""
        self.missed_squares, self.squares_variance = heavy_values.sum_of_squares(rest, z_score(confidence))
        """The sum of the squares of those amounts, which is itself an estimate."""

        heavy_values.add(rest, keys, seen[0] - seen[-1])
        readings = heavy_values.read(rest, keys) + float(heavy_values.noise_limit(rest, failure))
        room = np.clip(readings, 0, np.minimum(at_most - seen[-1], self.unassigned))
        self.undercounted = _classes(keys[room > 0], seen[:, room > 0], room[room > 0], self.scales)

        largest = max(min(levels[0].floor, self.unassigned, heavy_values.largest_count(rest, failure)), 1)
        tried = np.r_[np.rint(np.geomspace(1, float(largest), _HIDDEN_COUNTS)), self.floors]
        self.hidden: F64 = np.unique(np.clip(tried, 1, float(largest)))
        """Counts that a hidden value may have, from 1 to the greatest."""
        self.hidden_levels: I64 = (self.hidden[:, None] > np.r_[self.floors, 0]).argmax(axis=1)
        """For each of those counts, the first level that cannot drop a value that has it."""

    @property
    def largest(self) -> float:
        """No value occurred more often than this."""
        return float(
            max((self.certain + self.certain_room).max(), self.spikes.max(initial=1), self.floors[0])
        )


def _tracked(levels: Sequence[Level], sample: Sample) -> tuple[U64, I64, I64]:
    """The keys of the tracked values, what each level has seen of them, and their greatest counts."""
    held = [level.keys.byteswap() for level in levels]
    keys, places = np.unique(np.concatenate([*held, sample.keys]), return_inverse=True)
    *places_in_levels, sampled = np.split(places, np.cumsum([len(each) for each in held]))
    seen = np.zeros((len(levels) + 1, len(keys)), np.int64)
    at_most = np.full(len(keys), np.iinfo(np.int64).max)
    for depth, (level, at) in enumerate(zip(levels, places_in_levels, strict=True)):
        seen[depth, at] = level.seen
        limits = np.full(len(keys), level.floor)
        limits[at] += level.counters
        inside = keys.searchsorted(u64(threshold(depth)))
        at_most[:inside] = np.minimum(at_most[:inside], limits[:inside])
    seen[-1, sampled] = at_most[sampled] = sample.counts
    for depth in range(1, len(seen)):
        np.maximum(seen[depth], seen[depth - 1], out=seen[depth])
    return keys, seen, np.maximum(at_most, seen[-1])


def _classes(keys: U64, seen: I64, room: F64, scales: F64) -> Undercounted:
    """A class spans one depth, half an octave of counts and half an octave of room."""
    if not len(keys):
        return Undercounted(*np.empty((7, 0)))
    depths = np.sum([keys < u64(threshold(depth)) for depth in range(len(scales) - 1)], axis=0) - 1
    counts, scale = seen[-1].astype(np.float64), scales[(seen == 0).sum(axis=0)]
    classes = (
        depths << 16 | (2 * np.log2(counts)).astype(np.int64) << 8 | (2 * np.log2(room)).astype(np.int64)
    )
    order = np.argsort(classes)
    starts = np.flatnonzero(np.diff(classes[order], prepend=-1))
    greatest = np.stack([counts, room, seen[-1] - seen[0], depths])[:, order]
    return Undercounted(
        np.minimum.reduceat(counts[order], starts),
        *np.maximum.reduceat(greatest, starts, axis=1),
        *np.add.reduceat(np.stack([scale, scale * (scale - 1)])[:, order], starts, axis=1),
    )


def _take_spikes(
    rest: MutI64, keys: U64, seen: I64, at_most: I64, floor: int, failure: float
) -> tuple[I64, np.ndarray]:
    """Subtracts the spikes from `rest`. Gives their counts, and which of the tracked values they are."""
    found = heavy_values.find_spikes(rest)
    counts, is_spike = np.empty((3, len(found.counts)), np.int64), np.zeros(len(keys), np.bool_)
    if not len(found.counts):
        return counts, is_spike
    heavy_values.add(rest, found.addresses, -found.counts)
    noise, addresses = heavy_values.noise_limit(rest, failure), heavy_values.addresses(keys, rest)
    for at, (address, reading, coincidence) in enumerate(
        zip(*(part.tolist() for part in found), strict=True)
    ):
        owners = np.flatnonzero((addresses == u64(address)) & (at_most - seen[0] >= reading - noise))
        counted, least, most = 0, 0, floor
        if len(owners):
            owner = owners[seen[-1, owners].argmax()]
            counted, least, most = int(seen[0, owner]), int(seen[-1, owner]), int(at_most[owner])
            is_spike[owner] = True
        lowest = reading - noise if coincidence <= 2 * failure else 0
        counts[:, at] = [min(max(counted + n, least), most) for n in (lowest, reading, reading + noise)]
        heavy_values.add(rest, found.addresses[at : at + 1], reading + counted - counts[1, at : at + 1])
    return counts, is_spike
