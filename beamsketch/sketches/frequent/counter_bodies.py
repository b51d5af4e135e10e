"""The kernels that write, merge and check the bodies of `top` and `majority` in a table of states.

A body holds no fingerprints, which would triple its size. Items are hashed again when states really merge.
"""

from typing import Any

import numpy as np

from beamsketch._kernels.intrinsics import prefetch
from beamsketch._kernels.jit import I64, U8, U64, MutI64, MutU8, inline, kernel, signed, u64
from beamsketch._values.murmur import _hash_payloads
from beamsketch.sketches.bodies import Progress
from beamsketch.sketches.body_steps import (
    OVERFLOW,
    SLACK,
    check_integers,
    check_number,
    check_totals,
    copy_bytes,
    copy_state,
    merge_totals,
    prefetch_state,
    read_integers,
    read_number,
    skip_totals,
    write_integers,
    write_number,
)
from beamsketch.sketches.exact_counts import clear_table, place, table_size
from beamsketch.sketches.frequent.item_order import is_decodable
from beamsketch.sketches.frequent.misra_gries import add_counters, are_possible, room_for

_MOST_NESTED = 16
LEAST_COUNTER_BYTES, _MOST_COUNTER_BYTES = 4, 25
"""What a counter takes beside its item's payload: a tag, and three integers of one to eight bytes."""


@inline
def read_head(data: U8, at: int) -> tuple[int, int, int]:
    """The floor of the state at `at`, its number of counters, and the next position."""
    floor, at = read_number(data, skip_totals(data, at))
    size, at = read_number(data, at)
    return floor, size, at


@inline
def read_counters(data: U8, at: int, size: int, seen: MutI64, unseen: MutI64, starts: MutI64) -> int:
    """Reads what follows the head, and returns the position of the tags.

    Counter i has the bounds `seen[i]` and `seen[i] + unseen[i]`. Its item is `data[starts[i]:starts[i + 1]]`.
    """
    tags = read_integers(data, read_integers(data, at, size, seen), size, unseen)
    starts[0] = at = read_integers(data, tags + size, size, starts[1:])
    for i in range(size):
        at += starts[i + 1]
        starts[i + 1] = at
    return tags


@inline
def _write_counters(
    out: MutU8, at: int, floor: int, seen: I64, unseen: I64, origins: I64, items: Any, lengths: MutI64
) -> tuple[int, int]:
    """Writes what follows the totals. Returns the next position and 0, or else the room that it lacked.

    `items` are tags, starts, stops and data, among which `origins` choose. `lengths` is room to work in.
    """
    tags, starts, stops, data = items
    size = len(origins)
    needed = _MOST_COUNTER_BYTES * size + SLACK
    for i in range(size):
        start, stop = starts[u64(origins[i])], stops[u64(origins[i])]
        prefetch(data, start)
        prefetch(data, start + 15)  # The last byte that the first step of `copy_bytes` reads.
        lengths[i] = stop - start
        needed += stop - start
    if at + needed > len(out):
        return at, needed
    at = write_number(out, write_number(out, at, floor), size)
    at = write_integers(out, write_integers(out, at, seen, size), unseen, size)
    for i in range(size):
        out[u64(at + i)] = tags[u64(origins[i])]
    at = write_integers(out, at + size, lengths, size)
    for i in range(size):
        at = copy_bytes(data, starts[u64(origins[i])], lengths[i], out, at)
    return at, 0


@kernel
def count_groups(
    fingerprints: U64,
    weights: I64,
    order: I64,
    bounds: I64,
    capacity: int,
    floors: MutI64,
    counter_bounds: MutI64,
    all_seen: MutI64,
    all_unseen: MutI64,
    rows: MutI64,
) -> None:
    """Fills in each group's floor and counters. For each counter, `rows` gets a row that has its item."""
    room = room_for(bounds[-1], capacity)
    table, keys = np.empty(table_size(room), np.int32), np.empty(room, np.uint64)
    counters, seen, origins = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    held, new = (table, keys, counters, seen, origins), (fingerprints, weights, weights)
    at = counter_bounds[0] = zero = signed(0)
    for group in range(len(floors)):
        size, floor = add_counters(held, zero, capacity, new, order, bounds[group], bounds[group + 1], zero)
        for i in range(size):
            all_seen[u64(at + i)], all_unseen[u64(at + i)] = seen[i], counters[i] + floor - seen[i]
            rows[u64(at + i)] = origins[i]
        at += size
        floors[group], counter_bounds[group + 1] = floor, at


@kernel
def write_states(
    totals: U8,
    totals_offsets: I64,
    floors: I64,
    bounds: I64,
    seen: I64,
    unseen: I64,
    origins: I64,
    tags: U8,
    offsets: I64,
    data: U8,
    capacity: int,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    """State i has the counters from `bounds[i]` to `bounds[i + 1]`, whose `origins` choose among entries."""
    items, lengths = (tags, offsets, offsets[1:], data), np.empty(capacity, np.int64)
    for state in range(first, len(floors)):
        if ends[state] + SLACK > len(out):
            return state, 0
        at = copy_state(totals, totals_offsets, state, out, ends[state])
        a, b = bounds[state], bounds[state + 1]
        at, needed = _write_counters(
            out, at, floors[state], seen[a:b], unseen[a:b], origins[a:b], items, lengths
        )
        if needed:
            return state, needed
        ends[state + 1] = at
    return len(floors), 0


@kernel
def combine_states(
    data: U8,
    offsets: I64,
    sources: I64,
    bounds: I64,
    capacity: int,
    seed: int,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    """Counters are gathered from the sources and added in bulk, so many small sources cost no more each."""
    most = _most_counters(offsets, sources, bounds)
    room = room_for(most, capacity)
    table, keys = np.empty(table_size(room), np.int32), np.empty(room, np.uint64)
    counters, seen, origins = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    h1, h2 = np.empty(2 * room, np.uint64), np.empty(room, np.uint64)
    new_counters, new_seen = np.empty(2 * room, np.int64), np.empty(2 * room, np.int64)
    tags, starts, stops = np.empty(most, np.uint8), np.empty(most + 1, np.int64), np.empty(most, np.int64)
    held, new, in_order = (table, keys, counters, seen, origins), (h1, new_counters, new_seen), sources[:0]
    for state in range(first, len(bounds) - 1):
        start, stop, at = bounds[state], bounds[state + 1], ends[state]
        if stop - start == 1:
            prefetch_state(data, offsets, sources, start)
            needed = offsets[sources[start] + 1] - offsets[sources[start]]
            if at + needed + SLACK > len(out):
                return state, needed
            ends[state + 1] = copy_state(data, offsets, sources[start], out, at)
            continue
        if at + SLACK > len(out):
            return state, 0
        at = merge_totals(data, offsets, sources, start, stop, out, at)
        if at == OVERFLOW:
            return state, OVERFLOW
        size = floor = added = waiting = zero = signed(0)
        for source in range(start, stop):
            its_floor, n, body = read_head(data, offsets[sources[source]])
            item = added + waiting
            body = read_counters(data, body, n, new_seen[waiting:], new_counters[waiting:], starts[item:])
            _hash_payloads(data[body : body + n], starts[item:], data, seed, h1[waiting:], h2)
            for i in range(n):
                h1[u64(waiting + i)] ^= h2[i]
                new_counters[u64(waiting + i)] += new_seen[u64(waiting + i)] - its_floor
                tags[u64(item + i)], stops[u64(item + i)] = data[u64(body + i)], starts[u64(item + i + 1)]
            floor, waiting = floor + its_floor, waiting + n
            if waiting >= room or source == stop - 1:
                size, subtracted = add_counters(held, size, capacity, new, in_order, zero, waiting, added)
                floor, added, waiting = floor + subtracted, added + waiting, 0
        for i in range(size):
            counters[i] += floor - seen[i]
        items = tags, starts, stops, data
        at, needed = _write_counters(out, at, floor, seen, counters, origins[:size], items, new_seen)
        if needed:
            return state, needed
        ends[state + 1] = at
    return len(bounds) - 1, 0


@inline
def _most_counters(offsets: I64, sources: I64, bounds: I64) -> int:
    """An upper bound on the counters that go into any one merge."""
    most = 0
    for state in range(len(bounds) - 1):
        size = 0
        if bounds[state + 1] - bounds[state] > 1:
            for source in sources[bounds[state] : bounds[state + 1]]:
                size += offsets[u64(source + 1)] - offsets[u64(source)]
        most = max(most, size)
    return most // LEAST_COUNTER_BYTES


@kernel
def count_sound(data: U8, offsets: I64, capacity: int, seed: int) -> int:
    """How many bodies in a row `Counters.read_checked` would take."""
    seen, counters = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    starts, tuple_ends = np.empty(capacity + 1, np.int64), np.empty(_MOST_NESTED, np.int64)
    h1, h2 = np.empty(capacity, np.uint64), np.empty(capacity, np.uint64)
    table, keys = np.empty(table_size(capacity), np.int32), np.empty(capacity, np.uint64)
    lengths = starts[1:]  # Each is overwritten by the end of its item.
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        added, at = check_totals(data, offsets[state], end, False)
        floor, at = check_number(data, at, end, added // (capacity + 1))
        size, at = check_number(data, at, end, capacity)
        tags = check_integers(data, check_integers(data, at, end, size, seen), end, size, counters)
        starts[0] = at = check_integers(data, tags + size, end, size, lengths)
        if at > end:
            return state
        for i in range(size):
            if not 0 <= lengths[i] <= end - at:
                return state
            if not is_decodable(data, signed(data[tags + i]), at, at + lengths[i], tuple_ends):
                return state
            starts[i + 1] = at = at + lengths[i]
            counters[i] += seen[i] - floor
        if at != end or not are_possible(counters[:size], seen[:size], floor, added):
            return state
        if size > 1:
            _hash_payloads(data[tags : tags + size], starts, data, seed, h1, h2)
            mask = clear_table(table, size)
            for i in range(size):
                if place(table, mask, keys, i, h1[i] ^ h2[i]) != i:  # The item is listed twice.
                    return state
    return len(offsets) - 1


@kernel
def bound_distinct(data: U8, offsets: I64, capacity: int, most: MutI64) -> None:
    """The most different values that each state can have counted.

    A value has a counter, or else at least 1 of the weight that no counter has seen.
    """
    seen = np.empty(capacity, np.int64)
    for state in range(len(most)):
        _, size, at = read_head(data, offsets[state])
        read_integers(data, at, size, seen)
        most[state] = read_number(data, offsets[state])[0] - seen[:size].sum() + size
