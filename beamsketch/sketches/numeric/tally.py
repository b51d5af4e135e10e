"""Steps that add up the counts of equal keys. Pair i is `keys[i]` and `counts[i]`, above zero."""

from typing import Any

from beamsketch._kernels.intrinsics import leading_zeros
from beamsketch._kernels.jit import MutI64, inline, signed, u64

_GOLDEN_RATIO = u64(0x9E3779B97F4A7C15)  # 2^64 / φ, which spreads consecutive keys evenly over the slots.
_FEW_RUNS, _MOST_MOVES = 2, 32
_MOST_KEY = 2**63 - 1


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
def sort_pairs(keys: MutI64, counts: MutI64, size: int, room: int, bins: Any) -> int:
    """Leaves the keys ascending and each only once, and returns how many.

    It works in the pairs from `room` on, and in 4 * `size` + 4 `bins`. Pairs in no order are first put nearly
    in order. Then neighbouring ascending runs are merged until one is left.
    """
    runs = 1
    for i in range(1, size):
        runs += keys[u64(i - 1)] >= keys[u64(i)]
    if runs > _FEW_RUNS:
        start = _end_of_run(keys, 0, size)
        start = start if start > _MOST_MOVES else 0
        _distribute(keys, counts, start, size, room, bins)
        size, runs = _insert_each(keys, counts, room, size - start, start)
        runs += start > 0
    source = 0
    while runs > 1 or source:
        target = at = room - source
        runs, start, end = 0, source, source + size
        while start < end:
            middle = _end_of_run(keys, start, end)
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
def _distribute(keys: MutI64, counts: MutI64, start: int, stop: int, room: int, bins: Any) -> None:
    """Copies the pairs to `room` by a counting sort, on a bin or two for each pair.

    The bins leave out the gap round zero, which among the keys of floats is nearly all of the range.
    """
    least, greatest, nearest = _MOST_KEY, -_MOST_KEY, _MOST_KEY
    for i in range(start, stop):
        key = keys[u64(i)]
        least, greatest, nearest = min(least, key), max(greatest, key), min(nearest, abs(key) - 1 & _MOST_KEY)
    span = max(max(greatest, -least) - nearest, 1)
    shift = max(signed(leading_zeros(stop - start)) - signed(leading_zeros(span)), 0)
    first = _bin_of(least, nearest, shift)
    used = _bin_of(greatest, nearest, shift) - first + 1
    for i in range(used):
        bins[i] = 0
    for i in range(start, stop):
        bins[u64(_bin_of(keys[u64(i)], nearest, shift) - first)] += 1
    place = room
    for i in range(used):
        bins[i], place = place, place + bins[i]
    for i in range(start, stop):
        own = u64(_bin_of(keys[u64(i)], nearest, shift) - first)
        place = bins[own]
        keys[u64(place)], counts[u64(place)], bins[own] = keys[u64(i)], counts[u64(i)], place + 1


@inline
def _bin_of(key: int, nearest: int, shift: int) -> int:
    sign: int = signed(key > 0) - signed(key < 0)
    return sign * ((abs(key) - 1 - nearest >> shift) + 1)


@inline
def _insert_each(keys: MutI64, counts: MutI64, source: int, size: int, start: int) -> tuple[int, int]:
    """Moves the pairs from `source` to `start` by insertion sort. Returns their end and the number of runs.

    After a pair that had far to move, a new run begins, so that crowded bins cannot take quadratic time.
    """
    floor, runs = start, 1
    for i in range(size):
        key, count, at = keys[u64(source + i)], counts[u64(source + i)], start + i
        while at > floor and keys[u64(at - 1)] > key:
            keys[u64(at)], counts[u64(at)] = keys[u64(at - 1)], counts[u64(at - 1)]
            at -= 1
        keys[u64(at)], counts[u64(at)] = key, count
        if start + i - at > _MOST_MOVES:
            floor, runs = start + i + 1, runs + 1
    return join_equal(keys, counts, start, start + size), runs


@inline
def join_equal(keys: MutI64, counts: MutI64, start: int, stop: int) -> int:
    """Makes one pair of neighbours with equal keys, and returns the new end."""
    last, previous, count = start, keys[u64(start)], 0
    for i in range(start, stop):
        key = keys[u64(i)]
        last, count = last + (key != previous), count * (key == previous) + counts[u64(i)]
        keys[u64(last)], counts[u64(last)], previous = key, count, key
    return last + 1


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
