"""The kernels of `CounterSketch`: adding to Misra-Gries counters and cutting them back."""

from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64, U64, inline, kernel, u64
from beamsketch.sketches.exact_counts import find, table_size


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
    followed by the new (through `picks`, if any); and how much was subtracted. Cutting back only when several
    times the capacity has gathered makes its cost small for each value.
    """
    room = min(len(old_keys) + len(new_keys), max(4 * capacity, 4096)) + 1
    table = np.zeros(table_size(room), np.int32)
    keys = np.empty(room, np.uint64)
    counters, seen, origins = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    size = len(old_keys)
    for i in range(size):
        keys[i], counters[i], seen[i], origins[i] = old_keys[i], old_counters[i], old_seen[i], i
    subtracted = row = 0
    while row < len(new_keys):
        table[:] = 0
        for i in range(size):
            table[find(table, keys, keys[i])] = i + 1
        while row < len(new_keys) and size < room:
            slot = find(table, keys, new_keys[row])
            if table[slot] == 0:
                keys[size], counters[size], seen[size] = new_keys[row], 0, 0
                origins[size] = len(old_keys) + (picks[row] if len(picks) else row)
                size += 1
                table[slot] = size
            at = u64(table[slot] - 1)
            counters[at] += new_counters[row] if len(new_counters) else 1
            seen[at] += new_seen[row] if len(new_seen) else 1
            row += 1
        if size > capacity:
            subtracted += _cut_back(keys, counters, seen, origins, size, capacity)
            size = capacity
    return keys[:size].copy(), counters[:size].copy(), seen[:size].copy(), origins[:size], subtracted


@inline
def _cut_back(keys: Any, counters: Any, seen: Any, origins: Any, size: int, capacity: int) -> int:
    """Keeps the `capacity` largest counters, oldest first, and subtracts and returns the next largest."""
    low, high = 0, 1
    while _count_above(counters, size, high) > capacity:
        low, high = high + 1, 2 * high + 1
    while low < high:
        middle = low + (high - low) // 2
        low, high = (middle + 1, high) if _count_above(counters, size, middle) > capacity else (low, middle)
    ties = capacity - _count_above(counters, size, low)
    kept = 0
    for i in range(size):
        counter = counters[i] - low
        keys[kept], counters[kept], seen[kept], origins[kept] = keys[i], counter, seen[i], origins[i]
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
