"""A CountSketch that finds heavy values without being told which to look for.

Counters hold a value that has 1 / capacity of the total weight. A high moment can be ruled by a far lighter
one, which stands out only against the root of F2. This sketch is linear, so it sees such a value however
thinly it was spread over shards. A value's bucket in the third row is the XOR of those in the first two,
and its sign their product: three buckets that stand out and agree in this way are one value.
"""

from typing import NamedTuple

import numpy as np

from beamsketch._kernels.jit import F64, I64, U64, MutI64, Word, inline, kernel, signed, u64

ROWS = 3
_STANDS_OUT, _SURE = 3, 4
"""In standard deviations of a bucket: what each of a value's three must reach, and what their median must."""


class Residue(NamedTuple):
    """What is left in the buckets once the counts that are known have been taken out."""

    counts: F64
    """Those counts, with what the buckets add to the ones that were clearly too low."""
    spikes: F64
    """The counts of heavy values that were not known at all."""
    visible: float
    """A value with this count is either among the spikes, or known."""
    hidden: float
    """No value has more than about this left unaccounted for."""
    noise: float


def examine(buckets: I64, keys: U64, counts: I64, room: F64, unsampled: I64) -> Residue:
    """Each key occurred from `counts` to `counts` + `room` times. `unsampled` were known without sampling."""
    rest = buckets.copy()
    add(rest, keys, -unsampled)
    # What counts as heavy must not depend on which values the sample took, or the sum would be biased.
    unit = _noise(rest)
    add(rest, keys, unsampled - counts)
    noise = _noise(rest)
    readings = _read(rest, keys).reshape(-1, ROWS)
    extra = np.minimum(np.median(readings, axis=1), room)
    # Among thousands of light values a few read high by chance, so only a heavy one is believed readily.
    believed = np.where(counts >= _SURE * unit, extra > 1.5 * noise, extra > _SURE * noise)
    extra = np.where(believed & (readings.min(axis=1) > 0), extra, 0)
    add(rest, keys, -np.minimum(extra, 2.0**62).astype(np.int64))
    rows = rest.reshape(ROWS, -1).astype(np.float64)
    spikes = _take_spikes(rows, unit)
    hidden = float(np.median(np.abs(rows).max(axis=1))) + 2 * _noise(rows)
    return Residue(counts.astype(np.float64) + extra, spikes, _SURE * unit, hidden, noise)


def _noise(buckets: I64 | F64) -> float:
    return float(np.sqrt(np.mean(np.square(buckets, dtype=np.float64))))


def _take_spikes(rows: F64, noise: float) -> F64:
    """Empties the buckets of each heavy value, and gives the counts."""
    bar = _STANDS_OUT * noise
    # Of a larger number, the rest could only be matched up by chance.
    tallest = (np.argsort(-np.abs(row), kind="stable")[:256] for row in rows[:2])
    first, second = (grid.ravel() for grid in np.meshgrid(*tallest))
    places = np.stack([first, second, first ^ second], axis=1)
    places = places[(np.abs(rows[np.arange(ROWS), places]) > bar).all(axis=1)]
    spreads = np.ptp(np.abs(rows[np.arange(ROWS), places]), axis=1)
    spikes = []
    for place in places[np.argsort(spreads, kind="stable")].tolist():
        three = [float(row[at]) for row, at in zip(rows, place, strict=True)]
        _, middle, _ = sizes = sorted(map(abs, three))
        if three[0] * three[1] * three[2] > 0 and middle > _SURE * noise:
            # The mean is the more exact, unless one of the buckets holds a second heavy value.
            spikes.append(sum(sizes) / ROWS if sizes[2] - sizes[0] < _SURE * noise else middle)
            rows[np.arange(ROWS), place] = 0
    return np.array(spikes, np.float64)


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
