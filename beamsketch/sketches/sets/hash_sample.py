"""A sample of the distinct values with their exact counts: those whose hashes are the least.

Whether a value is in the sample depends on its hash alone, so every shard keeps it from its first row on,
and the sample is the same under any split and merge order. This is the "k minimum values" sample of
Bar-Yossef and others, "Counting Distinct Elements in a Data Stream" (2002).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beamsketch._kernels.jit import I64, U64, kernel, u64
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS, tally

EVERYTHING = 2**63 - 1
"""The `theta` of a sample that has left nothing out. Keys are hashes of 63 bits."""
MAX_CAPACITY = 1 << 22  # At 16 bytes a key, 64 MiB.


class Sample(NamedTuple):
    """All the keys below `theta`, ascending. Never changed, so sketches may share one."""

    keys: U64 = NO_KEYS
    counts: I64 = NO_COUNTS
    theta: int = EVERYTHING

    @property
    def rate(self) -> float:
        return self.theta / EVERYTHING

    def below(self, theta: int) -> "Sample":
        if theta >= self.theta:
            return self
        size = int(self.keys.searchsorted(u64(theta)))
        return Sample(self.keys[:size].copy(), self.counts[:size].copy(), theta)

    def cut(self, capacity: int) -> "Sample":
        return self if len(self.keys) <= capacity else self.below(int(self.keys[capacity]))

    def plus(self, keys: U64, weights: I64) -> "Sample":
        """The sample after more rows, given in any order. The caller cuts it to its capacity."""
        rows = rows_below(keys, u64(self.theta))
        if not len(rows):
            return self
        weights = weights[rows] if len(weights) else weights
        keys, counts = tally(NO_KEYS, NO_COUNTS, keys[rows], weights, len(rows))
        order = order_of_hashes(keys)
        return Sample(*_merge_sorted(self.keys, self.counts, keys[order], counts[order]), self.theta)

    def union(self, other: "Sample") -> "Sample":
        ours, theirs = self.below(other.theta), other.below(self.theta)
        return Sample(*_merge_sorted(ours.keys, ours.counts, theirs.keys, theirs.counts), ours.theta)

    def scale_up(self, hits: int, confidence: float) -> Estimate:
        """How many of all the distinct values have a property, if `hits` of those in the sample do."""
        if self.theta == EVERYTHING:
            return exactly(hits)
        rate, value = self.rate, hits / self.rate
        lower = _confidence_limit(
            lambda size: log_likelihood_ratio(hits - 1, size, rate), (hits - 1) / rate, hits, confidence
        )
        far = (hits + 100) * 4 / rate  # Beyond the upper bound at any confidence that is allowed.
        upper = _confidence_limit(
            lambda size: log_likelihood_ratio(hits + 1, size, rate), (hits + 1) / rate, far, confidence
        )
        return Estimate(round(value), max(math.floor(lower), hits), math.ceil(upper), False)


def accuracy(hits: float, confidence: float) -> str:
    """In words, the accuracy of a number that is scaled up from so many sampled values."""
    error = parameter_checks.z_score(confidence) / math.sqrt(hits)
    # Beyond this the hits are too few for the normal approximation.
    return parameter_checks.within(error, confidence) if error <= 0.5 else "only wide bounds"


def population_limits(hits: int, drawn: int, size: int, confidence: float) -> tuple[float, float]:
    """How many of `size` things have a property, if `hits` of `drawn` do, drawn without replacement."""

    def limit(seen: int, certain: int) -> float:
        def ratio_at(having: float) -> float:
            return log_likelihood_ratio(seen, having, rate) + log_likelihood_ratio(
                drawn - seen, size - having, rate
            )

        return _confidence_limit(ratio_at, min(max(seen / rate, fewest), most), certain, confidence)

    rate, fewest, most = drawn / size, hits, size - (drawn - hits)
    return limit(hits - 1, fewest) if hits > 1 else fewest, limit(
        hits + 1, most
    ) if hits + 1 < drawn else most


def log_likelihood_ratio(hits: float, trials: float, chance: float) -> float:
    """The log-likelihood ratio of a binomial outcome.

    The root of twice this is close to a standard normal even for a handful of hits, and moving `hits`
    outward by one puts the error on the safe side.
    """
    sides = ((hits, trials * chance), (trials - hits, trials * (1 - chance)))
    return sum(seen * math.log(seen / max(mean, 1e-300)) for seen, mean in sides if seen > 0)


def _confidence_limit(
    ratio_at: Callable[[float], float], inside: float, outside: float, confidence: float
) -> float:
    """The point between `inside` and `outside` at which the log-likelihood ratio reaches z^2 / 2."""
    if inside <= 0:
        return outside
    return bisect_to_limit(ratio_at, parameter_checks.z_score(confidence) ** 2 / 2, inside, outside)


def bisect_to_limit(rising: Callable[[float], float], limit: float, inside: float, outside: float) -> float:
    """By bisection, a point just past where a function that rises from `inside` to `outside` hits `limit`."""
    for _ in range(40):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if rising(middle) < limit else (inside, middle)
    return outside


def add_counts(keys: U64, counts: I64, new_keys: U64, weights: I64) -> tuple[U64, I64]:
    """Ascending keys with their counts, after more rows in any order. Empty weights stand for ones."""
    if not len(weights):
        return _merge_sorted(keys, counts, np.sort(new_keys), weights)
    order = np.argsort(new_keys)
    return _merge_sorted(keys, counts, new_keys[order], weights[order])


def pack_theta(sample: Sample) -> bytes:
    return byte_format.pack_numbers(EVERYTHING - sample.theta, len(sample.keys))


def read_theta(reader: byte_format.Reader, capacity: int) -> tuple[int, int]:
    """Theta and the number of keys."""
    return EVERYTHING - reader.number(EVERYTHING - 1), reader.number(capacity)


def checked(sample: Sample, total: int) -> Sample:
    """Raises ValueError unless a sample from bytes is sound, with counts adding up to at most `total`."""
    keys, counts, theta = sample
    if len(keys) and (keys[-1] >= theta or not byte_format.ascends(keys)):
        raise byte_format.damaged("its hashes are out of order or above its threshold")
    if len(keys) and (counts.min() < 1 or sum(counts.tolist()) > total):
        raise byte_format.damaged("its counts contradict its total")
    return sample


@kernel
def rows_below(keys: U64, theta: np.uint64) -> I64:
    rows = np.empty(len(keys) + 1, np.int64)
    size = 0
    for i in range(len(keys)):
        rows[size] = i
        size += keys[i] < theta
    return rows[:size]


@kernel
def order_of_hashes(keys: U64) -> I64:
    """Like `argsort`, in linear time: different hashes are spread evenly, so few share a bucket."""
    top = u64(1)
    for key in keys:
        top = max(top, key)
    per_key = len(keys) / float(top)
    starts = np.zeros(len(keys) + 3, np.int64)
    for key in keys:
        starts[int(float(key) * per_key) + 1] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    order = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        bucket = int(float(keys[row]) * per_key)
        order[starts[bucket]] = row
        starts[bucket] += 1
    for place in range(1, len(keys)):
        row, at = order[place], place
        while at and keys[order[at - 1]] > keys[row]:
            order[at] = order[at - 1]
            at -= 1
        order[at] = row
    return order


@kernel
def _merge_sorted(keys: U64, counts: I64, new_keys: U64, weights: I64) -> tuple[U64, I64]:
    """Merges two ascending lists of keys and sums their counts. New keys may repeat. Zero sums stay."""
    merged = np.empty(len(keys) + len(new_keys), np.uint64)
    sums = np.empty(len(merged), np.int64)
    old = size = 0
    for new in range(len(new_keys)):
        while old < len(keys) and keys[old] <= new_keys[new]:
            merged[size], sums[size] = keys[old], counts[old]
            old, size = old + 1, size + 1
        if size == 0 or merged[size - 1] != new_keys[new]:
            merged[size], sums[size] = new_keys[new], 0
            size += 1
        sums[size - 1] += weights[new] if len(weights) else 1
    for rest in range(old, len(keys)):
        merged[size], sums[size] = keys[rest], counts[rest]
        size += 1
    return merged[:size].copy(), sums[:size].copy()
