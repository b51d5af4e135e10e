"""A CountSketch that finds heavy values without being told which to look for.

Misra-Gries counters keep a value only if it has 1 / capacity of the total weight. A high moment can be
dominated by a far lighter value, which is large only compared with the square root of F2. This sketch is
linear, so it sees such a value however thinly it was spread over shards.

A value's bucket in the third row is the XOR of its buckets in the first two, and its sign is the product of
their signs. So three large buckets that are related in this way are taken for one value, whose count can be
read although its key is unknown. Such a value is called untracked here.
"""

from typing import NamedTuple

import numpy as np

from beamsketch._kernels.jit import F64, I64, U64, MutI64, Word, inline, kernel, signed, u64

ROWS = 3
_BUCKET_SIGMAS, _MEDIAN_SIGMAS = 3, 4
"""To count as heavy, all three buckets of a value must exceed the first number of standard deviations of the
noise, and their median the second."""
_CANDIDATES = 256
"""How many of the largest buckets of a row are paired up. More would mostly add matches by chance."""


class BucketEvidence(NamedTuple):
    """What the buckets show once the counts of the tracked values have been subtracted from them."""

    counts: F64
    """The counts of the tracked values, raised where the buckets show that they were clearly too low."""
    untracked: F64
    """The counts of the heavy values that no counter or sample holds."""
    detectable: float
    """A value with at least this count is either tracked or listed in `untracked`."""
    max_undercount: float
    """About the most by which any value can still be undercounted."""
    noise: float
    """The standard deviation of a bucket."""


def examine(buckets: I64, keys: U64, counts: I64, room: F64, unsampled: I64) -> BucketEvidence:
    """Compares the buckets with the tracked keys, each of which occurred `counts` to `counts + room` times.

    `unsampled` holds the counts that the first level, which sees every value, has for those keys.
    """
    rest = buckets.copy()
    add(rest, keys, -unsampled)
    # What counts as heavy must not depend on which values the sample took, or the sum would be biased.
    unit = _noise(rest)
    add(rest, keys, unsampled - counts)
    noise = _noise(rest)
    readings = _read(rest, keys).reshape(-1, ROWS)
    extra = np.minimum(np.median(readings, axis=1), room)
    # Among thousands of light values a few read high by chance, so raising a light one takes more evidence.
    believed = np.where(counts >= _MEDIAN_SIGMAS * unit, extra > 1.5 * noise, extra > _MEDIAN_SIGMAS * noise)
    extra = np.where(believed & (readings.min(axis=1) > 0), extra, 0)
    add(rest, keys, -np.minimum(extra, 2.0**62).astype(np.int64))
    rows = rest.reshape(ROWS, -1).astype(np.float64)
    untracked = _extract_untracked(rows, unit)
    max_undercount = float(np.median(np.abs(rows).max(axis=1))) + 2 * _noise(rows)
    return BucketEvidence(
        counts.astype(np.float64) + extra, untracked, _MEDIAN_SIGMAS * unit, max_undercount, noise
    )


def _noise(buckets: I64 | F64) -> float:
    return float(np.sqrt(np.mean(np.square(buckets, dtype=np.float64))))


def _extract_untracked(rows: F64, noise: float) -> F64:
    """Gives the counts of the untracked heavy values, and sets their buckets in `rows` to zero."""
    bar = _BUCKET_SIGMAS * noise
    tallest = (np.argsort(-np.abs(row), kind="stable")[:_CANDIDATES] for row in rows[:2])
    first, second = (grid.ravel() for grid in np.meshgrid(*tallest))
    places = np.stack([first, second, first ^ second], axis=1)
    places = places[(np.abs(rows[np.arange(ROWS), places]) > bar).all(axis=1)]
    spreads = np.ptp(np.abs(rows[np.arange(ROWS), places]), axis=1)
    untracked = []
    for place in places[np.argsort(spreads, kind="stable")].tolist():
        three = [float(row[at]) for row, at in zip(rows, place, strict=True)]
        _, middle, _ = sizes = sorted(map(abs, three))
        if three[0] * three[1] * three[2] > 0 and middle > _MEDIAN_SIGMAS * noise:
            # The mean is the more exact, unless one of the buckets holds a second heavy value.
            untracked.append(sum(sizes) / ROWS if sizes[2] - sizes[0] < _MEDIAN_SIGMAS * noise else middle)
            rows[np.arange(ROWS), place] = 0
    return np.array(untracked, np.float64)


@inline
def _place(key: Word, row: int, width: int) -> tuple[Word, int]:
    """The bucket and the sign, from the low bits of the key: the high ones choose its levels."""
    bits = key if row == 0 else key >> u64(17) if row == 1 else key ^ key >> u64(17)
    return u64(row * width) + (bits >> u64(1) & u64(width - 1)), 1 - 2 * signed(bits & u64(1))


@kernel
def add(buckets: MutI64, keys: U64, weights: I64) -> None:
    width = len(buckets) // ROWS
    for i in range(len(keys)):
        for row in range(ROWS):
            at, sign = _place(keys[i], row, width)
            buckets[at] += sign * (weights[i] if len(weights) else 1)


@kernel
def _read(buckets: I64, keys: U64) -> F64:
    readings = np.empty(ROWS * len(keys), np.float64)
    for i in range(len(keys)):
        for row in range(ROWS):
            at, sign = _place(keys[i], row, len(buckets) // ROWS)
            readings[ROWS * i + row] = sign * buckets[at]
    return readings
