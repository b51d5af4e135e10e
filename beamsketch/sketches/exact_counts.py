"""Exact counts by 64-bit key: how a sketch stays exact while it is small."""

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.intrinsics import leading_zeros
from beamsketch._kernels.jit import I64, U64, MutU64, Word, inline, kernel, signed, u64

NO_KEYS: U64 = np.empty(0, np.uint64)
NO_COUNTS: I64 = np.empty(0, np.int64)


@kernel
def tally(keys: U64, counts: I64, new_keys: U64, weights: I64, limit: int) -> tuple[U64, I64]:
    """The distinct keys of both, in order of arrival, with their sums. It stops once they exceed `limit`.

    Empty counts or weights stand for ones. A key whose sum is zero stays, so that whether the limit is
    passed does not depend on the order of updates.
    """
    room = min(len(keys) + len(new_keys), limit + 1)
    table = np.empty(table_size(room), np.int32)
    held = np.empty(room, np.uint64)
    sums = np.zeros(room, np.int64)
    mask, size = clear_table(table, room), 0
    for batch, amounts in ((keys, counts), (new_keys, weights)):
        for i in range(len(batch)):
            at = place(table, mask, held, size, batch[i])
            size += at == size
            if size > limit:
                return held, sums
            sums[u64(at)] += amounts[i] if len(amounts) else 1
    return held[:size].copy(), sums[:size].copy()


@inline
def table_size(entries: int) -> int:
    """A power of two that leaves a table at most a quarter full, so that a search seldom takes two steps."""
    return 1 << (64 - int(np.int64(leading_zeros(4 * entries | 7))))


@inline
def find(table: NDArray[np.int32], keys: U64, key: Word) -> Word:
    """The slot that holds 1 + the position of `key` in `keys`, or else the empty slot where it belongs."""
    mask = u64(len(table) - 1)
    slot = (key >> u64(34)) & mask
    while table[slot] != 0 and keys[u64(table[slot] - 1)] != key:
        slot = (slot + u64(1)) & mask
    return slot


@inline
def clear_table(table: NDArray[np.int32], entries: int) -> Word:
    """Empties as much of a table as `entries` keys need, and returns the mask that `place` takes."""
    size = table_size(entries)
    for slot in range(size):
        table[slot] = 0
    return u64(size - 1)


@inline
def place(table: NDArray[np.int32], mask: Word, keys: MutU64, size: int, key: Word) -> int:
    """The position of `key` among the first `size` keys. A new key is appended, and so gets `size`.

    A slot of the table holds 1 + a position, or 0. The key is written after the last one in any case, and an
    empty slot is taken to point there. So no branch depends on whether the key is new, which a processor
    could not predict.
    """
    keys[u64(size)] = key
    slot = (key >> u64(34)) & mask
    while True:
        at = min(u64(table[slot]) - u64(1), u64(size))
        if keys[at] == key:
            table[slot] = at + u64(1)
            position: int = signed(at)
            return position
        slot = (slot + u64(1)) & mask
