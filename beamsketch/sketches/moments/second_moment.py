"""How skewed were the values? F2 is the sum of their squared frequencies: the size of the join with itself.

The estimator of Alon, Matias and Szegedy (1996) in its bucketed form, CountSketch (Charikar, Chen and
Farach-Colton, "Finding Frequent Items in Data Streams", 2002). Each row adds a value's weight, under a 4-wise
independent sign, to one of its counters. A row's sum of squares has mean F2 and variance at most
2 F2^2 / width, and the answer is the median of the rows.

Guarantee: exact up to a quarter as many values as it has counters (4,433 by default). Beyond that, within
`error` times F2 at `confidence`, by Chebyshev's inequality: it holds for any data, and is loose for most.
So the bounds are narrowed to what the counters show of the noise (collision_noise.py).
Size: 16 bytes a value while exact, then about 44 / error^2 counters of 8 bytes at 95%: 142 KB by default.
Merge grade: identical. Weights may be negative.
"""

import functools
import math
from typing import Any, Self

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutI64
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import UNWEIGHTED, CostAndAccuracy, Sketch, register
from beamsketch.sketches.decimal_weights import scaled_estimate
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS, tally
from beamsketch.sketches.moments import collision_noise
from beamsketch.sketches.moments.count_sketch import add_keys, row_coefficients

_EXACT, _COUNTERS = range(2)
_FREQUENCY_RISK = 0.4
"""The share of 1 - confidence that `frequency` uses. Its argument is exact for fully random hashes, so the
rest is a reserve for hashes that are only 4-wise independent."""


@register
class SecondMoment(Sketch[Estimate]):
    """F2, within the relative `error` (0.005 to 0.5) at `confidence`. Also frequencies and join sizes."""

    kind = "f2"
    merge_grade = "identical"
    _title = "Skew of {column}, as the sum of its squared frequencies{weighted}"
    _question = "How skewed? The sum of squared frequencies."
    _weight_power = 2
    _takes_deletions = True

    def __init__(self, error: float = 0.05, *, confidence: float = 0.95, seed: int = DEFAULT_SEED) -> None:
        self._error = parameter_checks.real("error", error, 0.005, 0.5)
        self._confidence = parameter_checks.confidence(confidence)
        self._depth, self._width = _shape(self._error, self._confidence)
        super().__init__(seed)

    def frequency(self, value: Any) -> Estimate:
        """The total weight of one value, within about `error` times the square root of F2."""
        answer: Estimate = scaled_estimate(self._frequency(value), self._weight_decimals)
        return answer

    def inner_product(self, other: "SecondMoment") -> Estimate:
        """The sum over values of their frequency here times that in `other`: the size of their join."""
        return self._in_user_units(self._inner_product(other))

    def _frequency(self, value: Any) -> Estimate:
        self._flush()
        column = to_values([value])
        if column.present() is not None:
            raise ValueError("a missing value has no frequency; `nulls` counts those")
        key = column.fingerprints(self._seed)
        if self._counters is None:
            return exactly(int(self._counts[self._keys == key[0]].sum()))
        own, rows = (
            each.reshape(self._depth, -1) for each in (self._spread(key, UNWEIGHTED), self._counters)
        )
        readings = (own * rows).sum(axis=1).tolist()
        # The noise in the value's own counter is distributed like the row's other counters, with a random
        # sign. So it is above the k-th largest of those in size with probability k / (2 x width).
        chance = _row_failure(self._depth, _FREQUENCY_RISK * (1 - self._confidence) / 2)
        rank = max(int(2 * chance * self._width), 1)
        noises = np.partition(np.abs(rows) * (own == 0), -rank)[:, -rank].tolist()
        value, lower, upper = (
            _median([reading + side * noise for reading, noise in zip(readings, noises, strict=True)])
            for side in (0, -1, 1)
        )
        return _clipped(value, lower, upper, -self._removed, self._added)

    def _inner_product(self, other: "SecondMoment") -> Estimate:
        if not isinstance(other, Sketch):
            raise TypeError(f"expected a SecondMoment, not {type(other).__name__}")
        self._require_fit(other)
        self._flush()
        other = other.copy()
        other._flush()
        if self._counters is None and other._counters is None:
            _, ours, theirs = np.intersect1d(self._keys, other._keys, assume_unique=True, return_indices=True)
            return exactly(_dot(self._counts[ours], other._counts[theirs]))
        counters = self._as_counters(), other._as_counters()
        products = self._row_products(*counters)
        noise = math.ceil(collision_noise.product_noise(*counters, self._width, self._row_chance()))
        least = -(self._added * other._removed + self._removed * other._added)
        most = self._added * other._added + self._removed * other._removed
        return _clipped(_median(products), min(products) - noise, max(products) + noise, least, most)

    def _settings(self) -> dict[str, Any]:
        return {"error": self._error, "confidence": self._confidence}

    def _clear(self) -> None:
        self._keys, self._counts = NO_KEYS, NO_COUNTS
        self._counters: MutI64 | None = None

    def _exact_limit(self) -> int:
        return min(self._depth * self._width // 4, 1 << 16)

    def _absorb(self, values: Values, weights: I64) -> None:
        self._absorb_keys(values.fingerprints(self._seed), weights)

    def _absorb_keys(self, keys: U64, weights: I64) -> None:
        if self._counters is None:
            limit = self._exact_limit()
            union, counts = tally(self._keys, self._counts, keys, weights, limit)
            if len(union) <= limit:
                self._keys, self._counts = union, counts
                return
        add_keys(self._to_counters(), self._width, row_coefficients(self._seed, self._depth), keys, weights)

    def _spread(self, keys: U64, weights: I64) -> MutI64:
        counters = np.zeros(self._depth * self._width, np.int64)
        add_keys(counters, self._width, row_coefficients(self._seed, self._depth), keys, weights)
        return counters

    def _as_counters(self) -> MutI64:
        return self._spread(self._keys, self._counts) if self._counters is None else self._counters

    def _to_counters(self) -> MutI64:
        self._counters = self._as_counters()
        self._keys, self._counts = NO_KEYS, NO_COUNTS
        return self._counters

    def _merge(self, other: Self) -> None:
        if other._counters is None:
            self._absorb_keys(other._keys, other._counts)
        else:
            counters = self._to_counters()
            counters += other._counters

    def _row_products(self, ours: I64, theirs: I64) -> list[int]:
        rows = zip(ours.reshape(self._depth, -1), theirs.reshape(self._depth, -1), strict=True)
        return [_dot(a, b) for a, b in rows]

    def _row_chance(self) -> float:
        return collision_noise.row_chance(self._depth, self._confidence)

    def _promise(self) -> CostAndAccuracy:
        within = parameter_checks.within(self._error, self._confidence)
        answer = f"exact up to {self._exact_limit():,} values, then {within}"
        return CostAndAccuracy(8 * self._depth * self._width, answer)

    def _estimate(self) -> Estimate:
        if self._counters is None:
            return exactly(_dot(self._counts, self._counts))
        rows = self._row_products(self._counters, self._counters)
        # A whole number is at most its square, so F2 is at least the total weight.
        least, most = abs(self._added - self._removed), self._added**2 + self._removed**2
        value = min(max(_median(rows), least), most)
        slack = collision_noise.relative_square_noise(self._counters, self._width, self._row_chance())
        lower = min(rows) - math.ceil(min(rows) * (slack / (1 + slack)))
        upper = max(rows) + math.ceil(max(rows) * (slack / (1 - slack)))
        lower = max(lower, math.floor(value / (1 + self._error)))
        upper = min(upper, math.ceil(value / (1 - self._error)))
        return _clipped(value, lower, upper, least, most)

    def _estimate_from_counts(self, counts: dict[Any, int]) -> Estimate:
        return exactly(sum([count * count for count in counts.values()]))

    def _write(self) -> bytes:
        if self._counters is not None:
            return byte_format.pack_numbers(_COUNTERS) + byte_format.pack_integers(self._counters)
        order = np.argsort(self._keys)
        head = byte_format.pack_numbers(_EXACT, len(order))
        return head + self._keys[order].tobytes() + byte_format.pack_integers(self._counts[order])

    def _read(self, reader: byte_format.Reader) -> None:
        if reader.number(_COUNTERS) == _COUNTERS:
            self._counters = reader.integers(self._depth * self._width)
        else:
            self._keys = reader.ascending_words(reader.number(self._exact_limit()))
            self._counts = reader.integers(len(self._keys))

    def _state_bytes(self) -> int:
        return 16 * len(self._keys) if self._counters is None else self._counters.nbytes


def _median(numbers: list[int]) -> int:
    return sorted(numbers)[len(numbers) // 2]


def _clipped(value: int, lower: int, upper: int, least: int, most: int) -> Estimate:
    """An estimate of a number that is certain to lie from `least` to `most`."""
    value, lower, upper = (min(max(number, least), most) for number in (value, lower, upper))
    return Estimate(value, lower, upper, least == most == 0)


def _dot(a: I64, b: I64) -> int:
    """Exactly, also beyond 64 bits."""
    if np.einsum("i,i", np.abs(a), np.abs(b), dtype=np.float64) < 2.0**62:
        return int(np.dot(a, b))
    return sum(x * y for x, y in zip(a.tolist(), b.tolist(), strict=True))


@functools.lru_cache(maxsize=256)
def _row_failure(depth: int, failure: float) -> float:
    """How often one row may be wrong, if their median may be wrong with probability `failure`.

    It is a multiple of 2^-20, so that rounding on another machine cannot change the shape of a sketch.
    """
    low, high = 0.0, 0.5
    for _ in range(19):
        p = (low + high) / 2
        most_wrong = sum(
            math.comb(depth, n) * p**n * (1 - p) ** (depth - n) for n in range(depth // 2 + 1, depth + 1)
        )
        low, high = (p, high) if most_wrong <= failure else (low, p)
    return low


@functools.lru_cache(maxsize=256)
def _shape(error: float, confidence: float) -> tuple[int, int]:
    """The depth and width with the fewest counters. Stored sketches depend on this function.

    One row would be smaller at 95%, but would be far off whenever two heavy values share a counter.
    """
    shapes = [
        (depth, math.ceil(2 / (error * error * _row_failure(depth, 1 - confidence))))
        for depth in range(3, 41, 2)
    ]
    return min(shapes, key=math.prod)
