"""The bodies of many stored sketches, end to end in one array, and the kernels that serve every kind."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, kernel, signed, u64
from beamsketch.sketches.base import MAX_WEIGHT
from beamsketch.sketches.body_steps import (
    OVERFLOW,
    SLACK,
    check_totals,
    copy_state,
    merge_totals,
    prefetch_state,
    read_totals,
    write_totals,
)

Progress = tuple[int, int]
"""What a kernel that writes bodies returns: how many are done, and the bytes that the next one needs."""


class Bodies(NamedTuple):
    """Body i is `data[offsets[i]:offsets[i + 1]]`. It begins with the four totals that every sketch keeps."""

    data: U8
    offsets: I64

    @classmethod
    def written_by(cls, write: Callable[..., Progress], size: int, guess: int, *arguments: Any) -> "Bodies":
        """Runs `write(*arguments, first, out, ends)` until it has written `size` bodies into `out`.

        The kernel starts with body `first` at `ends[first]`, and stops when the next might not fit. So no
        pass is needed to measure them, and `guess`, the bytes of all, need not be right.
        """
        out, ends = np.empty(guess + SLACK, np.uint8), np.empty(size + 1, np.int64)
        done = ends[0] = 0
        while True:
            done, needed = write(*arguments, done, out, ends)
            if needed == OVERFLOW:
                raise OverflowError
            if done == size:
                out.resize(ends[size], refcheck=False)
                return cls(out, ends)
            larger = np.empty(2 * len(out) + needed + SLACK, np.uint8)
            larger[: ends[done]] = out[: ends[done]]
            out = larger

    @classmethod
    def concat(cls, parts: Sequence["Bodies"]) -> "Bodies":
        offsets = np.zeros(sum(part.size for part in parts) + 1, np.int64)
        at = 0
        for part in parts:
            np.add(part.offsets[1:], offsets[at] - part.offsets[0], out=offsets[at + 1 : at + 1 + part.size])
            at += part.size
        return cls(np.concatenate([part.data[part.offsets[0] : part.offsets[-1]] for part in parts]), offsets)

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @property
    def nbytes(self) -> int:
        return int(self.offsets[-1] - self.offsets[0])

    def bytes_of(self, size: int) -> int:
        """A generous guess at the bytes of so many of them."""
        return self.nbytes * size // max(self.size, 1) * 9 // 8

    def trimmed(self) -> "Bodies":
        """A view without the bytes before the first body and after the last."""
        first = self.offsets[0]
        return Bodies(self.data[first : self.offsets[-1]], self.offsets - first if first else self.offsets)

    def take(self, positions: I64) -> "Bodies":
        return Bodies.written_by(_take, len(positions), self.bytes_of(len(positions)), *self, positions)

    def totals(self) -> "Totals":
        added, removed, nulls = (np.empty(self.size, np.int64) for _ in range(3))
        _read_totals(*self, added, removed, nulls)
        return Totals(added, removed, nulls)

    def families(self) -> int:
        return _read_totals(*self, *np.empty((3, 0), np.int64)) % 2**64


class Totals(NamedTuple):
    added: I64
    removed: I64
    nulls: I64


@kernel
def _take(data: U8, offsets: I64, positions: I64, first: int, out: MutU8, ends: MutI64) -> Progress:
    at = ends[first]
    for i in range(first, len(positions)):
        prefetch_state(data, offsets, positions, i)
        state = positions[u64(i)]
        needed = offsets[u64(state + 1)] - offsets[u64(state)]
        if at + needed + SLACK > len(out):
            return i, needed
        ends[u64(i + 1)] = at = copy_state(data, offsets, state, out, at)
    return len(positions), 0


@kernel
def _read_totals(data: U8, offsets: I64, added: MutI64, removed: MutI64, nulls: MutI64) -> int:
    """Fills the arrays, unless they are empty, and returns the families of all."""
    families = 0
    for state in range(len(offsets) - 1):
        plus, minus, missing, seen, _ = read_totals(data, offsets[state])
        families |= seen
        if len(added):
            added[state], removed[state], nulls[state] = plus, minus, missing
    return families


@kernel
def count_sound_totals(data: U8, offsets: I64, is_all: bool) -> int:
    """How many bodies in a row begin with well-formed totals. If `is_all`, nothing may follow those."""
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        _, at = check_totals(data, offsets[state], end, True)
        if at > end or (is_all and at < end):
            return state
    return len(offsets) - 1


@kernel
def combine_totals(
    data: U8, offsets: I64, sources: I64, bounds: I64, first: int, out: MutU8, ends: MutI64
) -> Progress:
    at = ends[first]
    for state in range(first, len(bounds) - 1):
        if at + SLACK > len(out):
            return state, 0
        at = merge_totals(data, offsets, sources, bounds[u64(state)], bounds[u64(state + 1)], out, at)
        if at == OVERFLOW:
            return state, OVERFLOW
        ends[u64(state + 1)] = at
    return len(bounds) - 1, 0


@kernel
def total_rows(
    order: I64,
    bounds: I64,
    present: U8,
    weights: I64,
    families: I64,
    kept: MutI64,
    kept_bounds: MutI64,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    """Writes the totals of each group of rows.

    `order`, `present` and `weights` may be empty, and `families` may have one entry for all rows. If there is
    room in `kept`, it gets the rows that count: those with a value and a weight other than zero.
    """
    is_plain = not len(present) and not len(weights) and len(families) == 1
    at = ends[first]
    for group in range(first, len(bounds) - 1):
        if at + SLACK > len(out):
            return group, 0
        start, stop = bounds[u64(group)], bounds[u64(group + 1)]
        added = removed = nulls = seen = 0
        if is_plain:
            added, seen = stop - start, families[0] if stop > start else 0
        else:
            size = kept_bounds[group] if len(kept) else 0
            for i in range(start, stop):
                row = u64(order[u64(i)] if len(order) else i)
                has_value = signed(present[row]) if len(present) else 1
                weight = has_value * (weights[row] if len(weights) else 1)
                if u64(abs(weight)) > u64(MAX_WEIGHT - added - removed):
                    return group, OVERFLOW
                added, removed, nulls = (
                    added + max(weight, 0),
                    removed - min(weight, 0),
                    nulls + 1 - has_value,
                )
                seen |= families[row if len(families) > 1 else u64(0)] * (weight != 0)
                if len(kept):
                    kept[u64(size)] = row
                    size += weight != 0
            if len(kept):
                kept_bounds[group + 1] = size
        ends[u64(group + 1)] = at = write_totals(out, at, added, removed, nulls, seen)
    return len(bounds) - 1, 0
