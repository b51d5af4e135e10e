"""Numbers the vertices of a graph in order of arrival."""

import numpy as np

from beamsketch._kernels.jit import I64, U8, U64, MutI64, MutU8, MutU64, Word, inline, kernel, signed, u64
from beamsketch._values import encoding
from beamsketch._values.column import NO_ENTRIES, Entries, Values
from beamsketch.sketches.exact_counts import NO_KEYS

_HEAD = encoding.PART.size
_TUPLE = encoding.TUPLE
_NO_SLOTS: I64 = np.zeros(1, np.int64)


class Vertices:
    """A hash table from fingerprints to vertex numbers, kept between batches so that it is built once."""

    __slots__ = ("_keys", "_names", "_seed", "_slots", "nbytes", "size")

    def __init__(self, seed: int) -> None:
        self.size = self.nbytes = 0
        self._seed = seed
        self._keys, self._slots = NO_KEYS, _NO_SLOTS
        self._names: list[Values] = []

    @property
    def keys(self) -> U64:
        """The fingerprint of each vertex."""
        return self._keys[: self.size]

    def names(self) -> Entries:
        return Values.concat(self._names).entries if self._names else NO_ENTRIES

    def number(self, names: Entries) -> I64:
        """The number of each of these vertices. Those not seen before get the next free numbers."""
        keys = Values(names.slice(0, len(names)), 0).fingerprints(self._seed)
        numbers = np.empty(len(keys), np.int64)
        newcomers = np.empty(len(keys), np.int64)
        before, done = self.size, 0
        while done < len(keys):
            if self.size == len(self._keys):
                self._grow()
            done, self.size = _number(
                self._slots, self._keys, self.size, keys, done, numbers, newcomers, before
            )
        if self.size > before:
            self._names.append(Values(names.gather(newcomers[: self.size - before]), 0))
            self.nbytes += self._names[-1].entries.nbytes + 24 * (self.size - before)
            # Joined like the digits of a binary counter, so that each name is copied only a few times.
            while len(self._names) > 1 and 2 * len(self._names[-1]) >= len(self._names[-2]):
                self._names[-2:] = [Values.concat(self._names[-2:])]
        return numbers

    def find(self, keys: U64) -> I64:
        """The number of the vertex with each fingerprint, or -1."""
        return _find(self._slots, self._keys, keys)

    def _grow(self) -> None:
        held = self.keys
        self._keys = np.empty(max(2 * self.size, 4), np.uint64)
        self._slots = np.zeros(2 * len(self._keys), np.int64)
        unused = np.empty(len(held), np.int64)
        _number(self._slots, self._keys, 0, held, 0, unused, unused, 0)


def ends_of(edges: Values) -> Entries:
    """Both ends of the first edge, then those of the next. Raises ValueError for anything but pairs."""
    pairs = edges.compact()
    tags, offsets = np.empty(2 * len(pairs), np.uint8), np.zeros(2 * len(pairs) + 1, np.int64)
    data = np.empty(pairs.offsets[-1] - pairs.offsets[0], np.uint8)
    if (bad := _unzip(pairs.tags, pairs.offsets, pairs.data, tags, offsets, data)) >= 0:
        (value,) = pairs.slice(bad, bad + 1).decode()
        raise ValueError(f"an edge must be a tuple of two vertices, not {value!r:.60}")
    return Entries(tags, offsets, data)


@inline
def _slot_of(slots: I64, held: U64, key: Word) -> int:
    """The slot that holds 1 + the number of `key`, or else the empty one where it belongs."""
    slot = signed(key >> u64(8)) & (len(slots) - 1)
    while slots[slot] and held[slots[slot] - 1] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@kernel
def _number(
    slots: MutI64, held: MutU64, size: int, keys: U64, row: int, numbers: MutI64, firsts: MutI64, before: int
) -> tuple[int, int]:
    """Goes on from `row` until `held` is full. Gives the row reached and the number of vertices."""
    while row < len(keys) and size < len(held):
        slot = _slot_of(slots, held, keys[row])
        if slots[slot] == 0:
            held[size], firsts[size - before] = keys[row], row
            size += 1
            slots[slot] = size
        numbers[row] = slots[slot] - 1
        row += 1
    return row, size


@kernel
def _find(slots: I64, held: U64, keys: U64) -> I64:
    numbers = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        numbers[i] = slots[_slot_of(slots, held, keys[i])] - 1
    return numbers


@kernel
def _unzip(tags: U8, offsets: I64, data: U8, new_tags: MutU8, new_offsets: MutI64, new_data: MutU8) -> int:
    """Splits each tuple into its two ends. Gives the first row that is not a pair, or -1."""
    for row in range(len(tags)):
        at, stop = offsets[row], offsets[row + 1]
        for end in range(2 * row, 2 * row + 2):
            if tags[row] != _TUPLE or at + _HEAD > stop:
                return row
            size = 0
            for byte in range(4):
                size |= signed(data[at + 1 + byte]) << 8 * byte
            new_tags[end], at = data[at], at + _HEAD
            if at + size > stop:
                return row
            for i in range(size):
                new_data[u64(new_offsets[end] + i)] = data[u64(at + i)]
            new_offsets[end + 1], at = new_offsets[end] + size, at + size
        if at != stop:
            return row
    return -1
