"""The kernels of `CounterSketch`: adding to Misra-Gries counters and cutting them back."""

from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64, U64, Word, inline, kernel, signed, u64
from beamsketch.sketches.body_steps import row_at
from beamsketch.sketches.exact_counts import clear_table, find, place, table_size


@kernel
def are_possible(counters: I64, seen: I64, floor: int, total: int) -> bool:
    for i in range(len(seen)):
        if not (0 < seen[i] <= total and 0 <= counters[i] <= seen[i] <= counters[i] + floor):
            return False
        total -= seen[i]
    return True


@kernel
def misra_gries(
    old_keys: U64,
    old_counters: I64,
    old_seen: I64,
    new_keys: U64,
    new_counters: I64,
    new_seen: I64,
    picks: I64,
    capacity: int,
) -> tuple[U64, I64, I64, I64, int]:
    """Adds new counters (ones, if empty) to old ones, and cuts them back to `capacity`.

    Returns the keys, counters and weights seen; for each, the position of its item among the old items
    followed by the new (through `picks`, if any); and how much was subtracted.
    """
    room = room_for(len(old_keys) + len(new_keys), capacity)
    table, keys = np.empty(table_size(room), np.int32), np.empty(room, np.uint64)
    counters, seen, origins = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    old = len(old_keys)
    for i in range(old):
        keys[i], counters[i], seen[i], origins[i] = old_keys[i], old_counters[i], old_seen[i], i
    held, new = (table, keys, counters, seen, origins), (new_keys, new_counters, new_seen)
    size, subtracted = add_counters(held, old, capacity, new, picks[:0], signed(0), len(new_keys), old)
    for i in range(size if len(picks) else 0):
        if origins[i] >= old:
            origins[i] = old + picks[origins[i] - old]
    return keys[:size].copy(), counters[:size].copy(), seen[:size].copy(), origins[:size], subtracted


@inline
def room_for(entries: int, capacity: int) -> int:
    """The length of the arrays in which `add_counters` works, for so many old and new counters."""
    return min(entries, max(4 * capacity, 4096)) + 1


@inline
def add_counters(
    held: Any, size: int, capacity: int, new: Any, order: I64, start: int, stop: int, first_origin: int
) -> tuple[int, int]:
    """Adds the rows `order[start:stop]` to `size` counters. Returns their number and what was subtracted.

    `held` is a hash table, and the keys, counters, weights seen and origins. `new` is the rows' keys,
    counters and weights seen, of which the last two are empty for ones. A row that gets a counter leaves
    `first_origin` plus its number as the origin. Cutting back only when several times the capacity has
    gathered makes its cost small for each row.
    """
    table, keys, counters, seen, origins = held
    room = room_for(size + stop - start, capacity)
    subtracted = 0
    while start < stop:
        mask = clear_table(table, room)
        for i in range(size):
            table[find(table[: mask + u64(1)], keys, keys[i])] = i + 1
        # While rows are added, a counter is held less the weight seen. A row then changes only one number.
        for i in range(size):
            counters[i] -= seen[i]
        for i in range(size, room):
            counters[u64(i)] = seen[u64(i)] = 0
        arguments = held, mask, size, room, new, order, start, stop, first_origin
        if len(new[1]) or len(new[2]):
            size, start = _add_until_full(*arguments, np.bool_(True))
        else:
            size, start = _add_until_full(*arguments, np.bool_(False))
        for i in range(size):
            counters[i] += seen[i]
        if size > capacity:
            subtracted += _cut_back(keys, counters, seen, origins, size, capacity)
            size = capacity
    return size, subtracted


@inline
def _add_until_full(
    held: Any,
    mask: Word,
    size: int,
    room: int,
    new: Any,
    order: I64,
    start: int,
    stop: int,
    first_origin: int,
    is_weighted: np.bool_,
) -> tuple[int, int]:
    """Returns the number of counters and the next row. Each value of `is_weighted` gets a loop of its own."""
    table, keys, counters, seen, origins = held
    new_keys, new_counters, new_seen = new
    while start < stop and size < room:
        row = row_at(order, start, new_keys)
        origins[u64(size)] = first_origin + row  # For every row, so that no branch asks whether it is new.
        at = place(table, mask, keys, size, new_keys[u64(row)])
        weight = new_seen[u64(row)] if is_weighted and len(new_seen) else 1
        seen[u64(at)] += weight
        if is_weighted:
            counters[u64(at)] += (new_counters[u64(row)] if len(new_counters) else 1) - weight
        size += at == size
        start += 1
    return size, start


@inline
def next_largest(counters: I64, size: int, largest: int) -> int:
    """The counter that follows the `largest` ones, or 0 if there is none."""
    low, high = 0, 1
    while _count_above(counters, size, high) > largest:
        low, high = high + 1, 2 * high + 1
    while low < high:
        middle = low + (high - low) // 2
        low, high = (middle + 1, high) if _count_above(counters, size, middle) > largest else (low, middle)
    return low


@inline
def _cut_back(keys: Any, counters: Any, seen: Any, origins: Any, size: int, capacity: int) -> int:
    """Keeps the `capacity` largest counters, oldest first, and subtracts and returns the next largest."""
    low = next_largest(counters, size, capacity)
    ties = capacity - _count_above(counters, size, low)
    kept = 0
    for i in range(size):
        counter = counters[i] - low
        at = u64(kept)
        keys[at], counters[at], seen[at], origins[at] = keys[i], counter, seen[i], origins[i]
        tied = (counter == 0) & (ties > 0)
        ties -= tied
        kept += (counter > 0) | tied
    return low


@inline
def _count_above(counters: I64, size: int, threshold: int) -> int:
    above = 0
    for i in range(size):
        above += counters[i] > threshold
    return above
