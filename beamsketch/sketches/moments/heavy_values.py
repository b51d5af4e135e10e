"""A CountSketch that finds heavy values without being told which to look for.

Misra-Gries counters keep a value only if it has 1 / capacity of the total weight. A high moment can be
dominated by a far lighter value, which is large only compared with the square root of F2. This sketch is
linear, so it sees such a value however thinly it was spread over shards.

A value's bucket in the third row is the XOR of its buckets in the first two, and its sign is the product of
their signs. So three large buckets that are related in this way are taken for one value, whose count can be
read although its key is unknown. Such a value is called a spike here.
"""

import math
from typing import NamedTuple

import numpy as np

from beamsketch._kernels.jit import F64, I64, U64, MutI64, Word, inline, kernel, signed, u64

ROWS = 3
_SECOND_ROW_SHIFT = 17
_SPIKE_SIGMAS = 3
"""All three buckets of a spike exceed this many standard deviations of a bucket."""
_CANDIDATES = 64
"""How many of the largest buckets of a row are paired up. Among more, most matches are coincidences."""
_MAX_COINCIDENCE = 0.01


class Spikes(NamedTuple):
    addresses: U64
    """The bits of each one's key that choose its buckets and signs."""
    counts: I64
    coincidences: F64
    """For each, about the chance that three unrelated buckets of its size would line up."""


def addresses(keys: U64, buckets: I64) -> U64:
    """The bits of each key that choose its buckets and signs."""
    one_row = 2 * len(buckets) // ROWS - 1
    return keys & u64(one_row | one_row << _SECOND_ROW_SHIFT)


def read(buckets: I64, keys: U64) -> I64:
    """For each key, the median of its three buckets: its count plus noise."""
    first, second, third = _read(buckets, keys).reshape(-1, ROWS).T
    median: I64 = np.clip(third, np.minimum(first, second), np.maximum(first, second))
    return median


def noise_limit(buckets: I64, failure: float) -> int:
    """The noise by which `read` is too high, or too low, with probability at most `failure`.

    The noise in a key's bucket is distributed like any other bucket, with a random sign. If it passes the
    limit with probability q in one row, it does so in two of the three with at most 3 q^2.
    """
    beyond = int(2 * math.sqrt(failure / 3) * len(buckets))
    return int(np.partition(np.abs(buckets), -1 - beyond)[-1 - beyond])


def largest_count(buckets: I64, failure: float) -> int:
    """A count that the heaviest value in the buckets exceeds with probability at most `failure`."""
    tallest = np.sort(np.abs(buckets).reshape(ROWS, -1).max(axis=1))
    return int(tallest[1]) + noise_limit(buckets, failure)


def sum_of_squares(buckets: I64, z: float) -> tuple[float, float]:
    """The sum of the squared counts in the buckets, and its variance if it is `z` deviations too low."""
    rows = np.square(buckets, dtype=np.float64).reshape(ROWS, -1).sum(axis=1)
    relative = math.sqrt(2 / len(buckets))
    usual = rows.mean() * relative / (1 - z * relative)
    # The rows differ by more than usual where two heavy values share a bucket in one of them.
    return float(rows.mean()), float(max(usual**2, rows.var(ddof=1) / ROWS))


def find_spikes(buckets: I64) -> Spikes:
    """The values that stand out in all three rows, and that no other match of buckets could explain."""
    rows = buckets.reshape(ROWS, -1)
    sizes, width = np.abs(rows), rows.shape[1]
    is_large = sizes > _SPIKE_SIGMAS * math.sqrt(np.square(buckets, dtype=np.float64).mean())
    large = [np.flatnonzero(row) for row in is_large]
    tallest = (large[row][np.argsort(-sizes[row, large[row]], kind="stable")[:_CANDIDATES]] for row in (0, 1))
    first, second = (grid.ravel() for grid in np.meshgrid(*tallest))
    places, each_row = np.stack([first, second, first ^ second]), np.arange(ROWS)[:, None]
    places = places[:, is_large[2, places[2]] & (np.sign(rows[each_row, places]).prod(axis=0) > 0)]
    places = places[:, np.all([np.bincount(row)[row] == 1 for row in places], axis=0)]

    # Coincidences are made of the large buckets that no spike explains. Three of them line up, signs
    # included, with probability 1 / (2 x width).
    is_large[each_row, places] = False
    smallest, counts, _ = np.sort(sizes[each_row, places], axis=0)
    rivals = [1.0 + (sizes[row, is_large[row]] >= smallest[:, None]).sum(axis=1) for row in range(ROWS)]
    coincidences = np.prod(rivals, axis=0) / (2 * width)
    bits = (2 * places + (rows[each_row, places] < 0)).astype(np.uint64)
    kept = coincidences <= _MAX_COINCIDENCE
    return Spikes((bits[0] | bits[1] << u64(_SECOND_ROW_SHIFT))[kept], counts[kept], coincidences[kept])


@inline
def _place(key: Word, row: int, width: int) -> tuple[Word, int]:
    """The bucket and the sign, from the low bits of the key: the high ones choose its levels."""
    shifted = key >> u64(_SECOND_ROW_SHIFT)
    bits = key if row == 0 else shifted if row == 1 else key ^ shifted
    return u64(row * width) + (bits >> u64(1) & u64(width - 1)), 1 - 2 * signed(bits & u64(1))


@kernel
def add(buckets: MutI64, keys: U64, weights: I64) -> None:
    width = len(buckets) // ROWS
    for i in range(len(keys)):
        for row in range(ROWS):
            at, sign = _place(keys[i], row, width)
            buckets[at] += sign * (weights[i] if len(weights) else 1)


@kernel
def _read(buckets: I64, keys: U64) -> I64:
    readings = np.empty(ROWS * len(keys), np.int64)
    for i in range(len(keys)):
        for row in range(ROWS):
            at, sign = _place(keys[i], row, len(buckets) // ROWS)
            readings[ROWS * i + row] = sign * buckets[at]
    return readings
