"""The kernels for the bodies of `top` and `majority` with deletions, which hold counters for each sign.

They are split into *halves*: two ordinary bodies for each state, first for the weight that was added and then
for the weight that was removed. The kernels of `counter_bodies.py` count, merge and check those.
"""

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, kernel, u64
from beamsketch._values.murmur import _hash_payloads
from beamsketch.sketches.bodies import Progress
from beamsketch.sketches.body_steps import (
    SLACK,
    check_number,
    check_totals,
    copy_bytes,
    copy_state,
    read_totals,
    skip_totals,
    write_integers,
    write_number,
    write_totals,
)
from beamsketch.sketches.exact_counts import clear_table, place, table_size
from beamsketch.sketches.frequent.counter_bodies import read_counters, read_head

SPLIT_BYTES = 4
"""Two halves are longer than their body by at most its four more totals, each a zero of one byte."""


@kernel
def sort_by_sign(weights: I64, order: I64, bounds: I64, new_order: MutI64, new_bounds: MutI64) -> None:
    """Group g becomes the groups 2g and 2g + 1, of its rows with positive and with negative weights."""
    at = new_bounds[0] = 0
    for half in range(len(new_bounds) - 1):
        for i in range(bounds[half >> 1], bounds[(half >> 1) + 1]):
            row = order[u64(i)] if len(order) else i
            if (len(weights) > 0 and weights[u64(row)] < 0) == (half & 1):
                new_order[u64(at)] = row
                at += 1
        new_bounds[half + 1] = at


@kernel
def split_halves(data: U8, offsets: I64, out: MutU8, ends: MutI64) -> int:
    """Returns how many bodies it has split. It trusts none, and stops before one that cannot be split."""
    at = ends[0] = 0
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        _, first = check_totals(data, offsets[state], end, True)
        size, first = check_number(data, first, end, end)
        if first + size > end:
            return state
        added, removed, nulls, families, _ = read_totals(data, offsets[state])
        at = write_totals(out, at, added, 0, nulls, families)
        ends[2 * state + 1] = at = copy_bytes(data, first, size, out, at)
        at = write_totals(out, at, removed, 0, 0, 0)
        ends[2 * state + 2] = at = copy_bytes(data, first + size, end - first - size, out, at)
    return len(offsets) - 1


@kernel
def join_halves(
    totals: U8, totals_offsets: I64, data: U8, offsets: I64, first: int, out: MutU8, ends: MutI64
) -> Progress:
    """The halves' own totals are passed over."""
    for state in range(first, len(ends) - 1):
        start, middle, end = offsets[2 * state], offsets[2 * state + 1], offsets[2 * state + 2]
        if ends[state] + end - start + SLACK > len(out):
            return state, end - start
        plus, minus = skip_totals(data, start), skip_totals(data, middle)
        at = write_number(out, copy_state(totals, totals_offsets, state, out, ends[state]), middle - plus)
        at = copy_bytes(data, plus, middle - plus, out, at)
        ends[state + 1] = copy_bytes(data, minus, end - minus, out, at)
    return len(ends) - 1, 0


@kernel
def subtract_halves(
    data: U8, offsets: I64, capacity: int, seed: int, first: int, out: MutU8, ends: MutI64
) -> Progress:
    """For each state, an ordinary body: the items of its first half, with bounds on their net counts."""
    seen, unseen = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    seen_removed, unseen_removed = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    starts, removed_starts = np.empty(capacity + 1, np.int64), np.empty(capacity + 1, np.int64)
    h1, h2 = np.empty(capacity, np.uint64), np.empty(capacity, np.uint64)
    table, keys = np.empty(table_size(2 * capacity), np.int32), np.empty(2 * capacity + 1, np.uint64)
    for state in range(first, len(ends) - 1):
        start, middle = offsets[2 * state], offsets[2 * state + 1]
        floor, size, at = read_head(data, start)
        needed = middle - start + 16 * size
        if ends[state] + needed + SLACK > len(out):
            return state, needed
        tags = read_counters(data, at, size, seen, unseen, starts)
        removed_floor, removed_size, at = read_head(data, middle)
        if removed_size or removed_floor:
            at = read_counters(data, at, removed_size, seen_removed, unseen_removed, removed_starts)
            mask = clear_table(table, size + removed_size)
            _hash_payloads(data[at : at + removed_size], removed_starts, data, seed, h1, h2)
            for i in range(removed_size):
                place(table, mask, keys, i, h1[i] ^ h2[i])
            _hash_payloads(data[tags : tags + size], starts, data, seed, h1, h2)
            for i in range(size):
                twin = place(table, mask, keys, removed_size + i, h1[i] ^ h2[i])
                doubt = unseen_removed[twin] if twin < removed_size else removed_floor
                seen[i] -= doubt + (seen_removed[twin] if twin < removed_size else 0)
                unseen[i] += doubt
        added, _, nulls, families, _ = read_totals(data, start)
        at = write_totals(out, ends[state], added, read_totals(data, middle)[0], nulls, families)
        at = write_number(out, write_number(out, at, floor), size)
        at = write_integers(out, write_integers(out, at, seen, size), unseen, size)
        ends[state + 1] = copy_bytes(data, tags, middle - tags, out, at)
    return len(ends) - 1, 0
