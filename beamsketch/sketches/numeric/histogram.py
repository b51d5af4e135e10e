"""The kernels that build, merge and check the histograms of `Quantiles`.

A float's *key* is its 63 bits of magnitude, negated if it is negative, so keys ascend as the floats do. At a
*shift* of s, its *bucket* is that magnitude divided by 2^s and rounded up, with the same sign. So zero has a
bucket of its own, and a greater shift only joins buckets.

The shift is the least at which the buckets fit their budget of bytes. More values never make the buckets
take fewer bytes, and a greater shift never makes them take more. So the shift, and with it the whole state,
depends only on which values came. Where all keys end in z zero bits, a shift of z loses nothing, and the
shift is at least that: small integers then take a byte or two each.
"""

import numpy as np

from beamsketch._kernels.intrinsics import leading_zeros, trailing_zeros
from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel, signed, u64
from beamsketch.sketches.bodies import Progress
from beamsketch.sketches.body_steps import (
    SLACK,
    check_number,
    check_totals,
    copy_state,
    from_zigzag,
    prefetch_state,
    read_long_number,
    read_number,
    row_at,
    skip_totals,
    write_long_number,
    write_number,
    zigzag,
)
from beamsketch.sketches.numeric.tally import hash_pairs, join_equal, sort_pairs

IS_COARSE, IS_ROUNDED, IS_WHOLE = 1, 2, 4
"""The flags of a state: a bucket may hold several values; a value was no float, and had to be rounded to
one; every value is a whole number."""
MOST_BUCKET_BYTES = 20
INFINITE_KEY = 0x7FF << 52
_FLAG_BITS = 3
_MOST_SHIFT = 62
_MAGNITUDE = 2**63 - 1
_MOST_FOLDED = 2 * INFINITE_KEY - 2**64  # The zigzag code of the greatest key, as a signed word.
_BIAS = 1023
_HEAD_BYTES = 22
_ROWS_AT_ONCE = 1024
"""A group with more rows than this counts equal buckets in a hash table, and sorts only what is left."""


@kernel
def fill_histograms(
    totals: U8,
    total_offsets: I64,
    bits: I64,
    fits: U8,
    weights: I64,
    order: I64,
    bounds: I64,
    data: U8,
    offsets: I64,
    sources: I64,
    source_bounds: I64,
    longest: int,
    budget: int,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    """`bits` are those of the rows' floats. `fits` is empty, or zero for each that had to be rounded.

    `longest` is the most bytes of any state, and so at least its number of buckets.
    """
    limit = budget + budget // 2  # So many buckets cannot fit, since each takes a byte.
    room = limit + max(longest, _ROWS_AT_ONCE) + 4
    buckets, counts = np.empty(2 * room, np.int64), np.empty(2 * room, np.int64)
    slots = np.empty(1 << _bit_length(4 * room), np.int32)
    at = ends[first]
    for group in range(first, len(total_offsets) - 1):
        row, last_row = (bounds[group], bounds[group + 1]) if len(bounds) else (0, 0)
        source, last_source = (
            (source_bounds[group], source_bounds[group + 1]) if len(source_bounds) else (0, 0)
        )
        uses_hashes, shift = last_row - row > _ROWS_AT_ONCE, 0
        for i in range(source, last_source):
            prefetch_state(data, offsets, sources, i)
            start = skip_totals(data, offsets[u64(sources[i])])
            if start < offsets[u64(sources[i] + 1)]:
                head, _ = read_number(data, start)
                shift = max(shift, (head >> _FLAG_BITS) * (head & IS_COARSE))
        # `seen` has every bit that any key has. Its lowest bit is set too if a state was coarse.
        size = hashed = slot_bits = seen = 0
        least, greatest, flags = INFINITE_KEY, -INFINITE_KEY, IS_WHOLE
        while True:
            if source < last_source:
                state, source = sources[source], source + 1
                start, end = skip_totals(data, offsets[u64(state)]), offsets[u64(state + 1)]
                if start < end:
                    own_flags, own_seen, low, high, size = _read_pairs(
                        data, start, end, shift, buckets, counts, size
                    )
                    least, greatest, seen = min(least, low), max(greatest, high), seen | own_seen
                    flags = flags & (own_flags | IS_ROUNDED) | own_flags & IS_ROUNDED
            elif row < last_row:
                taken = min(last_row - row, _ROWS_AT_ONCE)
                for i in range(taken):
                    place = u64(row_at(order, row + i, bits))
                    buckets[u64(size + i)] = bits[place]
                    counts[u64(size + i)] = weights[place] if len(weights) else 1
                    flags |= IS_ROUNDED * (len(fits) > 0 and fits[place] == 0)
                low, high, own_seen, is_whole = _to_buckets(buckets, size, size + taken, shift)
                least, greatest, seen = min(least, low), max(greatest, high), seen | own_seen
                flags &= ~(IS_WHOLE * (not is_whole))
                size, row = size + taken, row + taken
                if uses_hashes:
                    if not hashed:
                        slot_bits = _bit_length(2 * min(size + last_row - row, room))
                        for slot in range(1 << slot_bits):
                            slots[slot] = 0
                    hashed = size = hash_pairs(buckets, counts, hashed, size, slots, slot_bits)
            is_last = source == last_source and row == last_row
            if size > limit or (is_last and size):
                size, hashed = sort_pairs(buckets, counts, size, room, slots), 0
                step = max(_lossless_shift(seen) - shift, 0) if is_last else 0
                if size * MOST_BUCKET_BYTES > budget:
                    step = _least_step(buckets, counts, size, step, _MOST_SHIFT - shift, budget)
                if step:
                    for i in range(size):
                        buckets[i] = bucket_of(buckets[i], step)
                    size, shift = join_equal(buckets, counts, 0, size), shift + step
            if is_last:
                break
        needed = _HEAD_BYTES + min(size * MOST_BUCKET_BYTES, budget)
        if at + needed + SLACK > len(out):
            return group, needed
        at = copy_state(totals, total_offsets, group, out, at)
        if size:
            is_coarse = shift > _lossless_shift(seen)
            at = write_number(out, at, shift << _FLAG_BITS | flags | IS_COARSE * is_coarse)
            at = write_number(out, at, zigzag(least if is_coarse else buckets[0]))
            at = write_number(out, at, zigzag(greatest)) if is_coarse else at
            at = _write_buckets(buckets, counts, size, out, at)
        ends[group + 1] = at
    return len(total_offsets) - 1, 0


@inline
def _to_buckets(words: MutI64, start: int, stop: int, shift: int) -> tuple[int, int, int, bool]:
    """Replaces the bits of floats by their buckets.

    Returns the least key and the greatest, every bit that any magnitude has, and whether all are whole.
    """
    least, greatest, seen, fractions = INFINITE_KEY, -INFINITE_KEY, 0, 0
    for i in range(start, stop):
        magnitude, sign = words[u64(i)] & _MAGNITUDE, words[u64(i)] >> 63
        key = (magnitude ^ sign) - sign
        words[u64(i)] = bucket_of(key, shift)
        least, greatest, seen = min(least, key), max(greatest, key), seen | magnitude
        whole_bits = (magnitude >> 52) - _BIAS  # How many bits of the mantissa are before the point.
        fractions |= magnitude if whole_bits < 0 else magnitude << 12 << min(whole_bits, 52)
    return least, greatest, seen, not fractions


@inline
def _read_pairs(
    data: U8, at: int, end: int, shift: int, buckets: MutI64, counts: MutI64, size: int
) -> tuple[int, int, int, int, int]:
    """Appends a state's buckets at this shift, which for a coarse state is no less than its own.

    Returns its flags, the lowest bit that its keys may have, its least and greatest key, and the new size.
    """
    flags, own_shift, least, greatest, at = read_head(data, at)
    bucket = bucket_of(least, own_shift) - 1
    up, down = max(own_shift - shift, 0), max(shift - own_shift, 0)
    while at < end:
        gap, counts[u64(size)], at = read_bucket(data, at)
        bucket += gap + 1
        buckets[u64(size)] = bucket_of(bucket << up, down)
        size += 1
    if flags & IS_COARSE:
        return flags, 1, least, greatest, size
    return flags, 1 << own_shift, least, bucket << own_shift, size


@inline
def bucket_of(key: int, shift: int) -> int:
    sign = key >> 63
    return (((key ^ sign) - sign - 1 >> shift) + 1 ^ sign) - sign


@inline
def _bit_length(number: int) -> int:
    length: int = 64 - signed(leading_zeros(number))
    return length


@inline
def _lossless_shift(seen: int) -> int:
    shift: int = signed(trailing_zeros(seen | 1 << _MOST_SHIFT))
    return shift


@inline
def _number_bytes(number: int) -> int:
    """What `write_number` takes, but nothing for zero."""
    size: int = signed(u64(_bit_length(number) + 6) // u64(7))
    return size


@inline
def _least_step(buckets: I64, counts: I64, size: int, least: int, most: int, budget: int) -> int:
    """How far the shift must grow for the sorted buckets to fit. It is mostly one of the first two tried."""
    tries = 0
    while least < most:
        step = least if tries < 2 else (least + most) >> 1
        tries += 1
        used, count, previous = 0, 0, bucket_of(buckets[0], step)
        for i in range(size):
            bucket = bucket_of(buckets[u64(i)], step)
            is_new = bucket != previous
            used += (_number_bytes(2 * count) + _number_bytes(bucket - previous - 1)) * is_new
            count, previous = count * (not is_new) + counts[u64(i)], bucket
            if used > budget:
                break
        if used + _number_bytes(2 * count) <= budget:
            most = step
        else:
            least = step + 1
    return least


@inline
def _write_buckets(buckets: I64, counts: I64, size: int, out: MutU8, at: int) -> int:
    previous = buckets[0] - 1
    for i in range(size):
        gap, previous = buckets[u64(i)] - previous - 1, buckets[u64(i)]
        at = write_number(out, at, 2 * counts[u64(i)] + (gap != 0))
        if gap:
            at = write_long_number(out, at, gap)
    return at


@inline
def read_head(data: U8, at: int) -> tuple[int, int, int, int, int]:
    """The flags, the shift, the least key, the greatest if the state is coarse, and the next position."""
    head, at = read_number(data, at)
    flags, shift = head & (1 << _FLAG_BITS) - 1, head >> _FLAG_BITS
    least, at = read_number(data, at)
    if not flags & IS_COARSE:
        return flags, shift, from_zigzag(least) << shift, INFINITE_KEY, at
    greatest, at = read_number(data, at)
    return flags, shift, from_zigzag(least), from_zigzag(greatest), at


@inline
def read_bucket(data: U8, at: int) -> tuple[int, int, int]:
    """How many empty buckets go before it, its count, and the next position."""
    marked, at = read_number(data, at)
    gap, at = read_long_number(data, at) if marked & 1 else (0, at)
    return gap, signed(u64(marked) >> u64(1)), at


@kernel
def count_sound_histograms(data: U8, offsets: I64, budget: int) -> int:
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        weight, at = check_totals(data, offsets[state], end, False)
        if not (_is_sound(data, at, end, weight, budget) if weight else at == end):
            return state
    return len(offsets) - 1


@inline
def _is_sound(data: U8, at: int, end: int, weight: int, budget: int) -> bool:
    head, at = check_number(data, at, end, (_MOST_SHIFT + 1 << _FLAG_BITS) - 1)
    shift, is_coarse = head >> _FLAG_BITS, head & IS_COARSE
    low, at = check_number(data, at, end, _MOST_FOLDED if is_coarse else 2 * (INFINITE_KEY >> shift))
    high, at = check_number(data, at, end, _MOST_FOLDED) if is_coarse else (0, at)
    low, high = from_zigzag(low), from_zigzag(high)
    bucket, last = (
        (bucket_of(low, shift), bucket_of(high, shift)) if is_coarse else (low, INFINITE_KEY >> shift)
    )
    if at >= end or end - at > budget or data[at] & 1 or (is_coarse and (low > high or not shift)):
        return False
    while at < end:
        marked, at = check_number(data, at, end, 2 * weight + 1)
        gap, at = check_number(data, at, end, last - bucket) if marked & 1 else (0, at)
        if u64(marked) < u64(2) or bucket > last or (marked & 1 and not gap):
            return False
        bucket, weight = bucket + gap + 1, weight - signed(u64(marked) >> u64(1))
    return at == end and weight == 0 and (bucket == last + 1 or not is_coarse)
