"""The kernel that finds quantiles in the histograms of `histogram.py`."""

import math

import numpy as np

from beamsketch._kernels.jit import F64, I64, U8, MutF64, MutI64, inline, kernel, signed, u64
from beamsketch.sketches.body_steps import read_totals
from beamsketch.sketches.numeric.histogram import (
    INFINITE_KEY,
    IS_COARSE,
    IS_ROUNDED,
    IS_WHOLE,
    bucket_of,
    read_bucket,
    read_head,
)


@kernel
def find_quantiles(
    data: U8, offsets: I64, q: F64, ascending: I64, value: MutF64, lower: MutF64, upper: MutF64
) -> None:
    """Fills a row for each state and each q, with NaN for an empty state. `ascending` sorts the q."""
    word = np.empty(1, np.int64)
    same_word = word.view(np.float64)
    for state in range(len(offsets) - 1):
        total, _, _, _, at = read_totals(data, offsets[state])
        rows = state * len(q)
        if not total:
            for row in range(rows, rows + len(q)):
                value[row] = lower[row] = upper[row] = math.nan
            continue
        flags, shift, least, greatest, at = read_head(data, at)
        bucket, passed = bucket_of(least, shift) - 1, 0
        for asked in ascending:
            # NumPy rounds this product too. The rank counts from 1.
            rank = total if q[asked] == 1 else max(min(signed(np.ceil(total * q[asked])), total), 1)
            while passed < rank:
                gap, count, at = read_bucket(data, at)
                bucket, passed = bucket + gap + 1, passed + count
            near = far = signed(min(u64(abs(bucket)) << u64(shift), u64(INFINITE_KEY)))
            if flags & IS_COARSE and bucket:
                near = (abs(bucket) - 1 << shift) + (flags & IS_WHOLE != 0)
            low, high = (near, far) if bucket > 0 else (-far, -near)
            low = greatest if flags & IS_COARSE and rank == total else max(low, least)
            high = least if rank == 1 else min(high, greatest)
            answer = _answer(low, max(low, high), flags, word, same_word)
            value[rows + asked], lower[rows + asked], upper[rows + asked] = answer


@inline
def _answer(low: int, high: int, flags: int, word: MutI64, same_word: F64) -> tuple[float, float, float]:
    """The middle and the ends of the values from one key to another."""
    lower, upper = _as_float(low, word, same_word), _as_float(high, word, same_word)
    if flags & IS_WHOLE and np.ceil(lower) <= upper:  # Only in forged bytes is there no whole number between.
        lower, upper = np.ceil(lower), np.floor(upper)
    value = lower if lower == upper else lower / 2 + upper / 2
    if flags & IS_ROUNDED:
        lower, upper = np.nextafter(lower, -math.inf), np.nextafter(upper, math.inf)
    return value, lower, upper


@inline
def _as_float(key: int, word: MutI64, same_word: F64) -> float:
    word[0] = abs(key)
    return float(-same_word[0] if key < 0 else same_word[0])
