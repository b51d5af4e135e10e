"""One summary of positive weights: mergeable Misra-Gries counters.

See Misra and Gries, "Finding Repeated Elements" (1982), and Agarwal and others, "Mergeable Summaries" (2012).
When more than `capacity` values have a counter, the next largest counter is subtracted from all, and added to
`floor`. Each subtraction takes that much from at least capacity + 1 values, so `floor` is at most the total
weight over capacity + 1. A value occurred at most counter + floor times, and one with no counter at most
`floor` times. Beside each counter is the weight `seen` since the value last got one: a certain lower bound,
and for a frequent value usually the exact count.
"""

from typing import NamedTuple

import numpy as np

from beamsketch._kernels.jit import I64, U64
from beamsketch._values.column import NO_ENTRIES, Entries, Values
from beamsketch.sketches import byte_format
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS
from beamsketch.sketches.frequent.misra_gries import are_possible, misra_gries


class Counters(NamedTuple):
    """Never changed, so sketches may share one."""

    items: Entries = NO_ENTRIES
    keys: U64 = NO_KEYS
    counters: I64 = NO_COUNTS
    seen: I64 = NO_COUNTS
    floor: int = 0

    @property
    def uppers(self) -> I64:
        return self.counters + self.floor

    @property
    def nbytes(self) -> int:
        return 33 * len(self.keys) + len(self.items.data)

    def with_rows(self, values: Values, weights: I64, seed: int, capacity: int) -> "Counters":
        rows = Counters(values.entries, values.fingerprints(seed), weights, weights)
        return self.merged(rows, capacity, NO_COUNTS if values.picks is None else values.picks)

    def merged(self, other: "Counters", capacity: int, picks: I64 = NO_COUNTS) -> "Counters":
        """With `picks`, counter i of `other` is for its item `picks[i]`."""
        keys, counters, seen, origins, subtracted = misra_gries(
            self.keys, self.counters, self.seen, other.keys, other.counters, other.seen, picks, capacity
        )
        floor = self.floor + other.floor + subtracted
        return Counters(self.items.gather(origins, other.items), keys, counters, seen, floor)

    def bounds_of(self, keys: U64) -> tuple[I64, I64]:
        """The least and the most that each of these values can have occurred."""
        lowers, uppers = np.zeros(len(keys), np.int64), np.full(len(keys), self.floor)
        _, wanted, held = np.intersect1d(keys, self.keys, assume_unique=True, return_indices=True)
        lowers[wanted], uppers[wanted] = self.seen[held], self.uppers[held]
        return lowers, uppers

    def write(self) -> bytes:
        return (
            byte_format.pack_numbers(self.floor, len(self.keys))
            + byte_format.pack_integers(self.seen)
            + byte_format.pack_integers(self.uppers - self.seen)
            + byte_format.pack_entries(self.items)
        )

    @classmethod
    def read(cls, reader: byte_format.Reader, seed: int, capacity: int, most_floor: int) -> "Counters":
        floor, size = reader.number(most_floor), reader.number(capacity)
        seen, unseen, items = reader.integers(size), reader.integers(size), reader.entries(size)
        if not size:  # Beam pickles an empty sketch with each DoFn, which should not have to load a kernel.
            return cls(floor=floor)
        h1, h2 = items.slice(0, size).hashes(seed)  # A slice, so that no hash is cached.
        return cls(items, h1 ^ h2, seen + unseen - floor, seen, floor)

    @classmethod
    def read_checked(cls, reader: byte_format.Reader, seed: int, capacity: int, total: int) -> "Counters":
        """Raises ValueError unless rows with this `total` weight could have led to these counters."""
        read = cls.read(reader, seed, capacity, total // (capacity + 1))
        if len(read.keys) and not are_possible(read.counters, read.seen, read.floor, total):
            raise byte_format.damaged("its counters contradict its total")
        if len(set(read.keys.tolist())) < len(read.keys):
            raise byte_format.damaged("it lists an item twice")
        return read


NO_COUNTERS = Counters()
