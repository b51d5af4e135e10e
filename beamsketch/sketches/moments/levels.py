"""The state that `FrequencyMoment` and `Entropy` share: values sampled at several rates, called levels.

The method is from Indyk and Woodruff, "Optimal Approximations of the Frequency Moments of Data Streams"
(2005). Level j sees the values whose hash is in the lowest 4^-j of its range, and keeps Misra-Gries counters
of them. So the first levels find the few very frequent values, and the deeper ones a sample of the many less
frequent ones.

Below the last level is a hash sample with exact counts. A new level is made from that sample just before the
sample drops the first value that belongs to the level. A CountSketch (heavy_values.py) also finds values that
are heavy overall although the counters of every shard dropped them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutI64, u64
from beamsketch._values.column import Values
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, Sketch
from beamsketch.sketches.estimate import Estimate
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS
from beamsketch.sketches.frequent.misra_gries import are_possible, misra_gries
from beamsketch.sketches.moments import heavy_values
from beamsketch.sketches.sets import hash_sample
from beamsketch.sketches.sets.hash_sample import EVERYTHING, Sample, order_of_hashes, rows_below

DEFAULT_CAPACITY = 12_288  # Gives 2,048 counters a level and 4,096 buckets a row: a sixth and a third of it.


class Level(NamedTuple):
    """A value occurred from `seen` to `counters` + `floor` times, or at most `floor` if it is not held."""

    keys: U64 = NO_KEYS
    """Byte-swapped, since the high bits of sampled keys are zero and the hash table indexes by those bits."""
    counters: I64 = NO_COUNTS
    seen: I64 = NO_COUNTS
    floor: int = 0

    def plus(self, other: "Level", capacity: int) -> "Level":
        keys, counters, seen, _, subtracted = misra_gries(*self[:3], *other[:3], NO_COUNTS, capacity)
        return Level(keys, counters, seen, self.floor + other.floor + subtracted)


def threshold(depth: int) -> int:
    """The keys below this are in the level."""
    return EVERYTHING >> 2 * depth


def _depth_above(theta: int) -> int:
    """How many levels sample at a higher rate than a sample with this theta does."""
    return next(depth for depth in range(33) if threshold(depth) <= theta)


def _level_of(sample: Sample, depth: int) -> Level:
    keys, counts, _ = sample.below(threshold(depth))
    # Ties between counters keep the earliest keys. In the sample's own order that would favour the keys of
    # deeper levels and bias the estimate, so they are reordered.
    keys = keys.byteswap()
    order = order_of_hashes(keys)
    # Heavy values go first, by bit length. One that came after the counters were first cut back would get a
    # margin, although its count is exact.
    order = order[np.argsort(-np.frexp(counts[order])[1].astype(np.int8), kind="stable")]
    return Level(keys[order], counts[order], counts[order])


class LevelSketch(Sketch[Estimate]):
    merge_grade = "bounded"

    def __init__(self, capacity: int, confidence: float, seed: int) -> None:
        self._capacity = parameter_checks.whole("capacity", capacity, 192, hash_sample.MAX_CAPACITY)
        self._confidence = parameter_checks.confidence(confidence)
        self._level_capacity = self._capacity // 6
        self._width = 1 << min((self._capacity // 3).bit_length() - 1, 16)
        super().__init__(seed)

    def _settings(self) -> dict[str, Any]:
        return {"capacity": self._capacity, "confidence": self._confidence}

    def _clear(self) -> None:
        self._sample = Sample()
        self._levels: list[Level] = []
        self._buckets: MutI64 | None = None

    def _absorb(self, values: Values, weights: I64) -> None:
        keys = values.fingerprints(self._seed) >> u64(1)
        if self._buckets is not None:
            heavy_values.add(self._buckets, keys, weights)
        for depth, level in enumerate(self._levels):
            if depth:
                rows = rows_below(keys, u64(threshold(depth)))
                keys, weights = keys[rows], weights[rows] if len(weights) else weights
            self._levels[depth] = level.plus(Level(keys.byteswap(), weights, weights), self._level_capacity)
        grown = self._sample.plus(keys, weights)
        if self._buckets is None and len(grown.keys) > self._capacity:
            self._buckets = self._buckets_of(grown)
        self._cut_and_add_levels(grown, lambda depth: [_level_of(grown, depth)])

    def _merge(self, other: Self) -> None:
        ours, theirs = self._sample, other._sample
        grown = ours.union(theirs)
        if grown.theta < EVERYTHING or len(grown.keys) > self._capacity:
            self._buckets = self._as_buckets() + other._as_buckets()

        def their_level(depth: int) -> Level:
            return other._levels[depth] if depth < len(other._levels) else _level_of(theirs, depth)

        self._levels = [
            level.plus(their_level(depth), self._level_capacity) for depth, level in enumerate(self._levels)
        ]
        self._cut_and_add_levels(grown, lambda depth: [_level_of(ours, depth), their_level(depth)])

    def _cut_and_add_levels(self, grown: Sample, parts: Callable[[int], list[Level]]) -> None:
        """Cuts the sample to size, and makes from their `parts` the levels that it no longer covers."""
        self._sample = grown.cut(self._capacity)
        for depth in range(len(self._levels), _depth_above(self._sample.theta)):
            level = Level()
            for part in parts(depth):
                level = level.plus(part, self._level_capacity)
            self._levels.append(level)

    def _buckets_of(self, sample: Sample) -> MutI64:
        buckets = np.zeros(heavy_values.ROWS * self._width, np.int64)
        heavy_values.add(buckets, sample.keys, sample.counts)
        return buckets

    def _as_buckets(self) -> I64:
        return self._buckets_of(self._sample) if self._buckets is None else self._buckets

    def _write(self) -> bytes:
        keys, counts, _ = self._sample
        parts = [hash_sample.pack_theta(self._sample), keys.tobytes(), byte_format.pack_integers(counts)]
        for level in self._levels:
            parts += byte_format.pack_numbers(level.floor, len(level.keys)), level.keys.tobytes()
            parts += byte_format.pack_integers(level.counters), byte_format.pack_integers(level.seen)
        if self._buckets is not None:
            parts.append(byte_format.pack_integers(self._buckets))
        return b"".join(parts)

    def _read(self, reader: byte_format.Reader) -> None:
        theta, size = hash_sample.read_theta(reader, self._capacity)
        sample = Sample(reader.ascending_words(size), reader.integers(size), theta)
        self._sample = hash_sample.checked(sample, self._added)
        if size != self._capacity if theta < EVERYTHING else int(sample.counts.sum()) != self._added:
            raise byte_format.damaged("its sample has lost values")
        for _ in range(_depth_above(theta)):
            floor = reader.number(self._added // (self._level_capacity + 1))
            size = reader.number(self._level_capacity)
            keys = reader.array(np.uint64, size).copy()
            level = Level(keys, reader.integers(size), reader.integers(size), floor)
            if not are_possible(level.counters, level.seen, floor, self._added):
                raise byte_format.damaged("its counters contradict its total")
            self._levels.append(level)
        if self._levels:
            self._buckets = reader.integers(heavy_values.ROWS * self._width)

    def _promise(self) -> CostAndAccuracy:
        answer = f"exact up to {self._capacity:,} values, then bounds that depend on the data"
        more = f"{24 * self._level_capacity:,} bytes for each fourfold of values beyond"
        return CostAndAccuracy(16 * self._capacity + 8 * heavy_values.ROWS * self._width, answer, more)

    def _state_bytes(self) -> int:
        buckets = 0 if self._buckets is None else self._buckets.nbytes
        return 16 * len(self._sample.keys) + sum(24 * len(level.keys) for level in self._levels) + buckets
