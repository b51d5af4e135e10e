"""Steps that add up the counts of equal keys. Pair i is `keys[i]` and `counts[i]`, above zero."""

from typing import Any

from beamsketch._kernels.jit import MutI64, inline, signed, u64

_GOLDEN_RATIO = u64(0x9E3779B97F4A7C15)  # 2^64 / φ, which spreads consecutive keys evenly over the slots.
_MOST_RANKED = 256


@inline
def hash_pairs(keys: MutI64, counts: MutI64, hashed: int, size: int, slots: Any, slot_bits: int) -> int:
    """Adds each pair from `hashed` on to an earlier one with its key, or keeps it. Returns how many are left.

    The first 2^`slot_bits` slots hold zero, or one more than the position of a pair before `hashed`.
    """
    mask = u64((1 << slot_bits) - 1)
    for i in range(hashed, size):
        key, count = keys[u64(i)], counts[u64(i)]
        slot = u64(key) * _GOLDEN_RATIO >> u64(64 - slot_bits)
        held = signed(slots[slot])
        while held and keys[u64(held - 1)] != key:
            slot = slot + u64(1) & mask
            held = signed(slots[slot])
        if held:
            counts[u64(held - 1)] += count
        else:
            keys[u64(hashed)], counts[u64(hashed)] = key, count
            slots[slot] = hashed = hashed + 1
    return hashed


@inline
def sort_pairs(keys: MutI64, counts: MutI64, size: int, room: int) -> int:
    """Leaves the keys ascending and each only once, and returns how many. Its scratch space starts at `room`.

    Short blocks are sorted first. Then neighbouring ascending runs are merged until one is left.
    """
    block = size if size <= _MOST_RANKED else _MOST_RANKED // 2
    end = 0
    for start in range(0, size, block):
        end = _sort_block(keys, counts, start, min(start + block, size), room, end)
    source, size, runs = 0, end, 1 + (size > block)
    while runs > 1 or source:
        target = at = room - source
        runs, start, end = 0, source, source + size
        while start < end:
            middle = _end_of_run(keys, start, end)
            if not source and middle == end and not runs:
                return size
            stop = _end_of_run(keys, middle, end)
            at, start, runs = _merge_runs(keys, counts, start, middle, stop, at), stop, runs + 1
        source, size = target, at - target
    return size


@inline
def _end_of_run(keys: MutI64, start: int, end: int) -> int:
    at = start + 1
    while at < end and keys[u64(at - 1)] < keys[u64(at)]:
        at += 1
    return min(at, end)


@inline
def _sort_block(keys: MutI64, counts: MutI64, start: int, stop: int, room: int, at: int) -> int:
    """Moves the block down to `at`. A key's place is the number of lesser keys, so equal keys meet.

    That takes quadratic time, but it has no branch to mispredict, and one instruction compares many keys.
    """
    if _end_of_run(keys, start, stop) < stop:
        for i in range(room, room + stop - start):
            counts[u64(i)] = 0
        for i in range(start, stop):
            key, place = keys[u64(i)], room
            for other in range(start, stop):
                place += keys[u64(other)] < key
            keys[u64(place)] = key
            counts[u64(place)] += counts[u64(i)]
        start, stop = room, room + stop - start
    elif at == start:
        return stop
    for i in range(start, stop):
        keys[u64(at)], counts[u64(at)] = keys[u64(i)], counts[u64(i)]
        at += counts[u64(i)] != 0
    return at


@inline
def _merge_runs(keys: MutI64, counts: MutI64, left: int, middle: int, stop: int, at: int) -> int:
    right = middle
    while left < middle and right < stop:
        a, b = keys[u64(left)], keys[u64(right)]
        keys[u64(at)] = min(a, b)
        counts[u64(at)] = counts[u64(left)] * (a <= b) + counts[u64(right)] * (b <= a)
        left, right, at = left + (a <= b), right + (b <= a), at + 1
    left, stop = (left, middle) if left < middle else (right, stop)
    for i in range(left, stop):
        keys[u64(at + i - left)], counts[u64(at + i - left)] = keys[u64(i)], counts[u64(i)]
    return at + stop - left
