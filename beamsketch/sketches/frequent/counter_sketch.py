"""The state that `HeavyHitters` and `Majority` share: one set of `Counters` for each sign of weight.

A value's count is what was added less what was removed. Each of the two has certain bounds whatever the order
of the rows, and so has their difference. One summary that decremented its counters would have none, since a
deletion may come before its insertion, or to another shard. Only the values with a counter for what was added
can be in an answer. Any other has a count of at most the floor of those counters.
"""

import abc
from typing import Any, Self

import numpy as np

from beamsketch._kernels.jit import I64, U64
from beamsketch._values.column import Values
from beamsketch._values.encoding import sort_key
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import MAX_WEIGHT, Answer, CostAndAccuracy, Sketch
from beamsketch.sketches.exact_counts import NO_KEYS
from beamsketch.sketches.frequent.counters import NO_COUNTERS, Counters

MAX_CAPACITY = 1_000_000
OUT_OF_REACH = MAX_WEIGHT
"""The count that a value needs for any share of a total that is zero or less."""

INPUT_CHANGED = "the second pass found other counts than the first"


class CounterSketch(Sketch[Answer]):
    merge_grade = "bounded"
    _weight_power = 1

    def __init__(self, capacity: int, deletions: bool, seed: int) -> None:
        self._capacity = parameter_checks.whole("capacity", capacity, 1, MAX_CAPACITY)
        self._takes_deletions = parameter_checks.boolean("deletions", deletions)
        super().__init__(seed)

    @property
    def capacity(self) -> int:
        return self._capacity

    def _settings(self) -> dict[str, Any]:
        # None stays out of `repr`, which is in the labels of Beam steps and so in savepoints.
        return {"capacity": self._capacity, "deletions": self._takes_deletions or None}

    def _stored_settings(self) -> list[Any]:
        settings = super()._stored_settings()
        return settings if self._takes_deletions else settings[:-1]

    def _resized(self, capacity: int, *, deletions: bool) -> Self:
        """An empty sketch that asks the same question."""
        blank = self._blank()
        blank._capacity, blank._takes_deletions = capacity, deletions
        return blank

    def _clear(self) -> None:
        self._plus = self._minus = NO_COUNTERS

    def _absorb(self, values: Values, weights: I64) -> None:
        if self._takes_deletions and len(removed := np.flatnonzero(weights < 0)):
            added = np.flatnonzero(weights > 0)
            self._minus = self._minus.with_rows(
                values.take(removed), -weights[removed], self._seed, self._capacity
            )
            values, weights = values.take(added), weights[added]
        if len(values):
            self._plus = self._plus.with_rows(values, weights, self._seed, self._capacity)

    def _merge(self, other: Self) -> None:
        self._plus = self._plus.merged(other._plus, self._capacity)
        if other._minus is not NO_COUNTERS:
            self._minus = self._minus.merged(other._minus, self._capacity)

    def _bounds(self) -> tuple[I64, I64]:
        """The least and the greatest count of each value in `_plus`."""
        plus = self._plus
        if self._minus is NO_COUNTERS:
            return plus.seen, plus.uppers
        least_removed, most_removed = self._minus.bounds_of(plus.keys)
        return plus.seen - most_removed, plus.uppers - least_removed

    @abc.abstractmethod
    def _threshold(self, lowers: I64) -> int:
        """The count that a value needs, as far as is known, to be in the answer. It is at least 1."""

    def _contenders(self) -> tuple[I64, I64, I64]:
        """The positions and the bounds of the counters that could be in the answer."""
        lowers, uppers = self._bounds()
        positions = np.flatnonzero(uppers >= self._threshold(lowers))
        return positions, lowers[positions], uppers[positions]

    def _recount_candidates(self) -> U64:
        positions, lowers, uppers = self._contenders()
        return self._plus.keys[positions] if (lowers != uppers).any() else NO_KEYS

    def _recounted(self, counts: I64) -> Self:
        positions, lowers, uppers = self._contenders()
        if np.any((counts < lowers) | (counts > uppers)):
            raise ValueError(INPUT_CHANGED)
        exact, (items, keys, _, _, floor) = self.copy(), self._plus
        exact._plus = Counters(items.gather(positions), keys[positions], counts - floor, counts, floor)
        exact._minus = NO_COUNTERS
        return exact

    def _ranked(self, positions: I64, lowers: I64, most: int | None) -> list[tuple[int, Any]]:
        """Up to `most` of the positions, each with its item: the largest lower bound first, ties by item."""
        if most is not None and len(positions) > most:
            positions = positions[lowers[positions] >= np.sort(lowers[positions])[-most]]
        items, counts = self._plus.items.gather(positions).decode(), lowers[positions].tolist()
        order = sorted(range(len(items)), key=lambda i: (-counts[i], sort_key(items[i])))
        return [(int(positions[i]), items[i]) for i in order[:most]]

    def _exact_limit(self) -> int:
        return self._capacity

    @staticmethod
    def _most_frequent_first(counts: dict[Any, int]) -> list[Any]:
        """The values in the order of `_ranked`."""
        try:
            items = sorted(counts)  # Among values that Python can compare, this is the order of `sort_key`.
        except TypeError:
            items = sorted(counts, key=sort_key)
        items.sort(key=counts.__getitem__, reverse=True)
        return items

    def _cost(self, answer: str) -> CostAndAccuracy:
        counters = self._capacity * (1 + self._takes_deletions)
        return CostAndAccuracy(33 * counters, answer, f"up to {counters:,} items")

    def _write(self) -> bytes:
        plus = self._plus.write()
        if not self._takes_deletions:
            return plus
        return byte_format.pack_numbers(len(plus)) + plus + self._minus.write()

    def _read(self, reader: byte_format.Reader) -> None:
        if not self._takes_deletions:
            self._plus = Counters.read_checked(reader, self._seed, self._capacity, self._added)
            return
        first = byte_format.Reader(reader.array(np.uint8, reader.number()).tobytes())
        self._plus = Counters.read_checked(first, self._seed, self._capacity, self._added)
        first.finish()
        self._minus = Counters.read_checked(reader, self._seed, self._capacity, self._removed)

    def _with_net_counts(self, body: bytes) -> Self:
        """A sketch, good only for its estimate, from a body that `CounterTable._net_bodies` gave."""
        sketch, reader = self._blank(), byte_format.Reader(body)
        sketch._added, sketch._removed, sketch._nulls, sketch._families = (reader.number() for _ in range(4))
        sketch._plus = Counters.read(reader, self._seed, self._capacity, MAX_WEIGHT)
        return sketch

    def _state_bytes(self) -> int:
        return self._plus.nbytes + self._minus.nbytes
