"""The kernels of `Sum` and `Mean`.

A sum is held in two fixed-point numbers that are wide enough for any term, so that no addition rounds: one
in base 10^9 for integers and decimals, and one in base 2^30 for floats. This is Kulisch's long accumulator.
Carries wait until a group is finished, as in Neal, "Fast exact summation using small and large
superaccumulators" (2015). A state stores only the limbs between the first and the last that are not zero.
"""

import math

import numpy as np

from beamsketch._kernels.intrinsics import trailing_zeros
from beamsketch._kernels.jit import I64, U8, MutF64, MutI64, MutU8, inline, kernel, signed, u64
from beamsketch._values.limbs import (
    BINARY_BASE,
    BINARY_DIGITS,
    DECIMAL_BASE,
    IS_EXACT,
    IS_SHORT,
    MOST_LIMBS,
    WORK_LIMBS,
    Run,
    nearest_float,
    split_limb,
    trimmed,
    write_limbs,
)
from beamsketch._values.numbers import FLOATING, WHOLE, WIDE, decimal_limbs
from beamsketch.sketches.bodies import Progress
from beamsketch.sketches.body_steps import (
    REFUSED,
    SLACK,
    check_number,
    check_totals,
    copy_state,
    from_zigzag,
    prefetch_state,
    read_number,
    read_totals,
    row_at,
    skip_totals,
    write_number,
    zigzag,
)

HAS_FLOATS, HAS_INFINITIES = 1, 2
"""The flags of a state. Whole floats below 2^53 count as integers, since a reader may give either."""

_DECIMAL_POINT, _BINARY_POINT, _ALL_LIMBS = 512, 1536, 2048
"""Where position 0 of each accumulator is, in the one array that holds both."""
_CARRY_LIMBS = 3  # The limbs that a carry of up to 63 bits can reach.
_INFINITE = 2047  # The exponent of infinity.
_BIAS = 1075  # A float is its 53-bit mantissa times 2^(exponent - _BIAS).
_MOST_PENDING = 2**62
_MASK = BINARY_BASE - 1


@kernel
def add_up(
    totals: U8,
    total_offsets: I64,
    common_form: int,
    forms: U8,
    words: I64,
    limbs: I64,
    weights: I64,
    order: I64,
    bounds: I64,
    data: U8,
    offsets: I64,
    sources: I64,
    source_bounds: I64,
    first: int,
    out: MutU8,
    ends: MutI64,
) -> Progress:
    """`forms` is empty if every row has the `common_form`."""
    sums, term = np.zeros(_ALL_LIMBS, np.int64), np.empty(WORK_LIMBS, np.int64)
    spans = np.empty(4, np.int64)  # The first limb in use and the end, of each accumulator.
    at = ends[first]
    for group in range(first, len(total_offsets) - 1):
        spans[0], spans[1], spans[2], spans[3] = _ALL_LIMBS, 0, _ALL_LIMBS, 0
        flags = above = below = 0
        start, stop = (bounds[group], bounds[group + 1]) if len(bounds) else (0, 0)
        has_values = stop > start
        if has_values:
            flags, above, below = _add_rows(
                common_form, forms, words, limbs, weights, order, start, stop, sums, spans, term
            )
        start, stop = (source_bounds[group], source_bounds[group + 1]) if len(source_bounds) else (0, 0)
        for i in range(start, stop):
            prefetch_state(data, offsets, sources, i)
            position = skip_totals(data, offsets[u64(sources[i])])
            if position < offsets[u64(sources[i] + 1)]:
                own_flags, own_above, own_below, position = _read_head(data, position)
                has_values, flags, above, below = (
                    True,
                    flags | own_flags,
                    above + own_above,
                    below + own_below,
                )
                for part in range(1 + (own_flags & HAS_FLOATS)):
                    run, position = _read_run(data, position, term, 0)
                    _add_run(term, run, 1, part == 0, sums, spans)
        needed = 5 * (max(spans[1] - spans[0], 0) + max(spans[3] - spans[2], 0) + 2 * _CARRY_LIMBS) + 32
        if at + needed + SLACK > len(out):
            return group, needed
        at = copy_state(totals, total_offsets, group, out, at)
        if has_values:
            flags = flags & HAS_FLOATS | HAS_INFINITIES * (above != 0 or below != 0)
            at = write_number(out, at, flags)
            if flags & HAS_INFINITIES:
                at = write_number(out, write_number(out, at, zigzag(above)), zigzag(below))
            for part in range(1 + (flags & HAS_FLOATS)):
                at = _write_and_clear(sums, spans[2 * part], spans[2 * part + 1], part == 0, out, at)
        ends[group + 1] = at
    return len(total_offsets) - 1, 0


@inline
def _add_rows(
    common_form: int,
    forms: U8,
    words: I64,
    limbs: I64,
    weights: I64,
    order: I64,
    start: int,
    stop: int,
    sums: MutI64,
    spans: MutI64,
    term: MutI64,
) -> tuple[int, int, int]:
    """Returns the flags, and the weights of plus and minus infinity.

    Integers and decimals of one form add up in the word `pending` for as long as they fit. One step past the
    last row moves that into the accumulator.
    """
    flags = above = below = pending = 0
    pending_form, lowest, highest = WHOLE, _ALL_LIMBS, 0
    for i in range(start, stop + 1):
        form, word, weight = pending_form, pending, 1
        if i < stop:
            row = u64(row_at(order, i, words))
            form, word = signed(forms[row]) if len(forms) else common_form, words[row]
            weight = weights[row] if len(weights) else 1
        exponent = mantissa = 0
        if form == FLOATING:
            exponent = word >> 52 & _INFINITE
            mantissa = word & 2**52 - 1 | signed(exponent > 0) << 52
            if exponent == _INFINITE:
                flags, above, below = HAS_FLOATS, above + weight * (word > 0), below + weight * (word < 0)
                continue
            if not mantissa:
                continue
            if 0 <= _BIAS - exponent <= signed(trailing_zeros(mantissa)):
                form, word = WHOLE, (mantissa >> _BIAS - exponent) * (word >> 63 | 1)
        if form == FLOATING:
            flags, weight = HAS_FLOATS, weight * (word >> 63 | 1)
            place = u64(max(exponent, 1) - _BIAS + BINARY_DIGITS * _BINARY_POINT)
            limb, shift = signed(place // u64(BINARY_DIGITS)), signed(place % u64(BINARY_DIGITS))
            if abs(weight) == 1:
                sums[u64(limb)] += (mantissa << shift & _MASK) * weight
                sums[u64(limb + 1)] += (mantissa >> BINARY_DIGITS - shift & _MASK) * weight
                sums[u64(limb + 2)] += (mantissa >> 2 * BINARY_DIGITS - shift) * weight
                lowest, highest = min(lowest, limb), max(highest, limb + 3)
                continue
            write_limbs(mantissa, 1 << shift, False, term)
            run = 0, 4, limb - _BINARY_POINT
        else:
            if i < stop and form != WIDE and abs(float(word) * weight) < _MOST_PENDING // 2:
                if (form == pending_form or not pending) and abs(pending) < _MOST_PENDING:
                    pending_form, pending = form, pending + word * weight
                    continue
                form, word, weight, pending_form, pending = pending_form, pending, 1, form, word * weight
            run = decimal_limbs(form, word, limbs, term)
        _add_run(term, run, weight, form != FLOATING, sums, spans)
    spans[2], spans[3] = min(spans[2], lowest), max(spans[3], highest)
    return flags, above, below


@inline
def _add_run(term: I64, run: Run, weight: int, is_decimal: bool, sums: MutI64, spans: MutI64) -> None:
    start, size, position = run
    if not size:
        return
    at = position + (_DECIMAL_POINT if is_decimal else _BINARY_POINT)
    span = 0 if is_decimal else 2
    spans[span] = min(spans[span], at)
    rest, sign = abs(weight), weight >> 63 | 1
    while rest:
        rest, factor = split_limb(rest, is_decimal)
        for i in range(size):
            high, low = split_limb(term[u64(start + i)] * factor * sign, is_decimal)
            sums[u64(at + i)] += low
            sums[u64(at + i + 1)] += high
        at += 1
    spans[span + 1] = max(spans[span + 1], at + size)


@inline
def _write_and_clear(sums: MutI64, start: int, stop: int, is_decimal: bool, out: MutU8, at: int) -> int:
    """A carry out of the top shows that the sum is negative. A second pass then negates it."""
    size = stop + _CARRY_LIMBS - start if stop > start else 0
    sign = 1
    while True:
        carry = 0
        for i in range(start, start + size):
            carry, sums[u64(i)] = split_limb(sign * sums[u64(i)] + carry, is_decimal)
        if carry >= 0 or sign < 0:
            break
        sign = -1
    start, size, position = trimmed(sums, (start, size, start))
    at = write_number(out, at, 2 * size + (sign < 0))
    if size:
        at = write_number(out, at, zigzag(position - (_DECIMAL_POINT if is_decimal else _BINARY_POINT)))
    for i in range(start, start + size):
        at, sums[u64(i)] = write_number(out, at, sums[u64(i)]), 0
    return at


@inline
def _read_head(data: U8, at: int) -> tuple[int, int, int, int]:
    """The flags, the weights of plus and minus infinity, and the next position."""
    flags, at = read_number(data, at)
    above = below = 0
    if flags & HAS_INFINITIES:
        above, at = read_number(data, at)
        below, at = read_number(data, at)
    return flags, from_zigzag(above), from_zigzag(below), at


@inline
def _read_run(data: U8, at: int, limbs: MutI64, start: int) -> tuple[Run, int]:
    head, at = read_number(data, at)
    position, at = read_number(data, at) if head else (0, at)
    for i in range(start, start + (head >> 1)):
        limb, at = read_number(data, at)
        limbs[u64(i)] = -limb if head & 1 else limb
    return (start, head >> 1, from_zigzag(position)), at


@kernel
def count_sound_sums(data: U8, offsets: I64) -> int:
    for state in range(len(offsets) - 1):
        end = offsets[state + 1]
        weight, at = check_totals(data, offsets[state], end, True)
        if weight:
            flags, at = check_number(data, at, end, HAS_FLOATS | HAS_INFINITIES)
            if flags & HAS_INFINITIES:
                above, at = check_number(data, at, end, -1)
                below, at = check_number(data, at, end, -1)
                seen = u64(abs(from_zigzag(above))) + u64(abs(from_zigzag(below)))
                at = at if flags & HAS_FLOATS and u64(0) < seen <= u64(weight) else REFUSED
            for part in range(1 + (flags & HAS_FLOATS)):
                at = _check_run(data, at, end, BINARY_BASE if part else DECIMAL_BASE)
        if at != end:
            return state
    return len(offsets) - 1


@inline
def _check_run(data: U8, at: int, end: int, base: int) -> int:
    head, at = check_number(data, at, end, 4 * MOST_LIMBS)
    if not head:
        return at
    position, at = check_number(data, at, end, 2 * MOST_LIMBS)
    size = head >> 1
    for i in range(size):
        limb, at = check_number(data, at, end, base - 1)
        if not limb and i in (0, size - 1):
            return REFUSED
    return at if size and from_zigzag(position) + size <= MOST_LIMBS else REFUSED


@kernel
def round_sums(data: U8, offsets: I64, is_mean: bool, floats: MutF64, needs_digits: MutU8) -> None:
    """The nearest float of each sum or mean, or NaN. Marks the exact sums that their float does not spell."""
    limbs, work = np.empty(4 * MOST_LIMBS, np.int64), np.empty(WORK_LIMBS, np.int64)
    for state in range(len(floats)):
        added, removed, _, _, at = read_totals(data, offsets[state])
        divisor = added - removed if is_mean else 1
        floats[state], needs_digits[state] = math.nan, False
        if at == offsets[state + 1] or not divisor:
            continue
        flags, above, below, at = _read_head(data, at)
        if flags & HAS_INFINITIES:
            floats[state] = (
                (above * math.inf if above else 0) - (below * math.inf if below else 0)
            ) / divisor
            continue
        decimal, at = _read_run(data, at, limbs, 0)
        binary, at = _read_run(data, at, limbs, decimal[1]) if flags & HAS_FLOATS else ((0, 0, 0), at)
        floats[state], fit = nearest_float(limbs, decimal, binary, divisor, work)
        is_spelt = fit & (IS_SHORT if decimal[2] < 0 else IS_EXACT)
        needs_digits[state] = not (is_mean or flags & HAS_FLOATS or is_spelt)
