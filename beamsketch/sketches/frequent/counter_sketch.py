"""The state that `HeavyHitters` and `Majority` share: mergeable Misra-Gries counters.

See Misra and Gries, "Finding Repeated Elements" (1982), and Agarwal and others, "Mergeable Summaries" (2012).
When more than `capacity` values have a counter, the next largest counter is subtracted from all, and added to
`floor`. Each subtraction takes that much from at least capacity + 1 values, so `floor` is at most the count
over capacity + 1. A value occurred at most counter + floor times. Beside each counter is the weight `seen`
since the value last got one: a certain lower bound, and for a frequent value usually the exact count.
"""

import abc
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64, U64
from beamsketch._values.column import NO_ENTRIES, Entries, Values
from beamsketch._values.encoding import sort_key
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import Answer, Sketch
from beamsketch.sketches.estimate import ItemEstimate
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS
from beamsketch.sketches.frequent.misra_gries import are_possible, misra_gries

MAX_CAPACITY = 1_000_000


class CounterSketch(Sketch[Answer]):
    merge_grade = "bounded"

    def __init__(self, capacity: int, seed: int) -> None:
        self._capacity = parameter_checks.whole("capacity", capacity, 1, MAX_CAPACITY)
        super().__init__(seed)

    @property
    def capacity(self) -> int:
        return self._capacity

    def _clear(self) -> None:
        # These arrays are replaced and never changed, so sketches may share them.
        self._items, self._keys = NO_ENTRIES, NO_KEYS
        self._counters = self._seen = NO_COUNTS
        self._floor = 0

    def _absorb(self, values: Values, weights: I64) -> None:
        self._count(values.fingerprints(self._seed), weights, weights, values.entries, values.picks)

    def _merge(self, other: Self) -> None:
        self._floor += other._floor
        self._count(other._keys, other._counters, other._seen, other._items, None)

    def _count(self, keys: U64, counters: I64, seen: I64, items: Entries, picks: I64 | None) -> None:
        self._keys, self._counters, self._seen, origins, subtracted = misra_gries(
            self._keys,
            self._counters,
            self._seen,
            keys,
            counters,
            seen,
            NO_COUNTS if picks is None else picks,
            self._capacity,
        )
        self._floor += subtracted
        self._items = self._items.gather(origins, items)

    @abc.abstractmethod
    def _contenders(self) -> NDArray[np.bool_]:
        """Which counters could be in the answer, were their counts known exactly."""

    def _recount_candidates(self) -> U64:
        chosen = self._contenders()
        return self._keys[chosen] if (self._uppers() != self._seen)[chosen].any() else NO_KEYS

    def _recounted(self, counts: I64) -> Self:
        positions = np.flatnonzero(self._contenders())
        if np.any((counts < self._seen[positions]) | (counts > self._uppers()[positions])):
            raise ValueError("the second pass found other counts than the first")
        exact = self.copy()
        exact._items, exact._keys = self._items.gather(positions), self._keys[positions]
        exact._counters, exact._seen, exact._floor = counts, counts, 0
        return exact

    def _uppers(self) -> I64:
        return self._counters + self._floor

    def _ranked(self, chosen: NDArray[np.bool_], most: int | None = None) -> list[ItemEstimate]:
        """The estimates of the chosen counters, largest first and ties by item."""
        positions = np.flatnonzero(chosen)
        items = self._items.gather(positions).decode()
        lowers, uppers = self._seen[positions].tolist(), self._uppers()[positions].tolist()
        order = sorted(range(len(items)), key=lambda i: (-lowers[i], sort_key(items[i])))
        return [
            ItemEstimate(lowers[i], lowers[i], uppers[i], lowers[i] == uppers[i], items[i])
            for i in order[:most]
        ]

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

    def _write(self) -> bytes:
        unseen = self._uppers() - self._seen
        head = byte_format.pack_numbers(self._floor, len(self._keys))
        return (
            head
            + byte_format.pack_integers(self._seen)
            + byte_format.pack_integers(unseen)
            + byte_format.pack_entries(self._items)
        )

    def _read(self, reader: byte_format.Reader) -> None:
        self._floor = reader.number(self._added // (self._capacity + 1))
        size = reader.number(self._capacity)
        self._seen, unseen = reader.integers(size), reader.integers(size)
        self._counters = self._seen + unseen - self._floor
        self._items = reader.entries(size)
        if not size:  # Beam pickles an empty sketch with each DoFn, which should not have to load a kernel.
            return
        h1, h2 = self._items.slice(0, size).hashes(self._seed)  # A slice, so that no hash is cached.
        self._keys = h1 ^ h2
        if not are_possible(self._counters, self._seen, self._floor, self._added):
            raise byte_format.damaged("its counters contradict its total")

    def _state_bytes(self) -> int:
        return 33 * len(self._keys) + len(self._items.data)
