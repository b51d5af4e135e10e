"""Quantiles, against NumPy's, and their stored state against a slow histogram."""

import math
import struct
from collections import Counter
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from beamsketch.sketches import Quantiles, byte_format, from_bytes
from beamsketch.sketches.table import table_from_stored
from tests.sketches.tables import assert_same, sketches_of, table_of

Q = [0, 0.001, 0.07, *np.linspace(0.1, 0.9, 9).tolist(), 0.99, 0.9999, 1]
SHAPES = {
    "nine decades": lambda rng, size: 10 ** rng.uniform(-3, 6, size),
    "both signs": lambda rng, size: 10 ** rng.uniform(-3, 6, size) * rng.choice([-1, 0, 1], size),
    "latitudes": lambda rng, size: rng.uniform(40.5, 40.9, size),
    "whole": lambda rng, size: np.floor(rng.lognormal(5, 4, size)),
    "crowded": lambda rng, size: np.where(rng.random(size) < 0.02, 1e-300, rng.uniform(1, 1.001, size)),
    "ascending": lambda rng, size: np.sort(rng.normal(0, 1, size)),
    "any bits": lambda rng, size: np.nan_to_num(
        rng.integers(-(2**63), 2**63, size).view(float), posinf=np.inf
    ),
}


def filled(values, weights=None, **parameters):
    sketch = Quantiles(**parameters)
    sketch.update(values, weights)
    return sketch


def worst_error(sketch, values):
    """Also checks the bounds."""
    errors = [0]
    for answer, truth in zip(sketch.estimate(Q), np.quantile(values, Q, method="inverted_cdf"), strict=True):
        assert answer.lower <= truth <= answer.upper
        assert answer.lower <= answer.value <= answer.upper
        assert answer.exact == (answer.lower == answer.upper)
        errors.append(0 if answer.value == truth else abs(answer.value / truth - 1))
    return max(errors)


@pytest.mark.parametrize(
    ("shape", "error"),
    [("nine decades", 0.004), ("both signs", 0.004), ("latitudes", 1e-6), ("whole", 0.002)],
)
def test_the_error_and_the_size_by_default(shape, error):
    values = SHAPES[shape](np.random.default_rng(0), 300_000)
    sketch = filled(values)
    assert 0 < worst_error(sketch, values) < error
    heavy = filled(values, np.full(len(values), 100_000 if shape == "nine decades" else 50))
    assert worst_error(heavy, values) < 0.004
    assert max(len(each._seal(10**9)) for each in (sketch, heavy)) <= 20_000


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [1, 2, 100, 980])
def test_it_is_exact_for_few_different_values_whatever_their_weights(shape, size):
    rng = np.random.default_rng(size)
    values = rng.choice(SHAPES[shape](rng, size), 3 * size)
    assert worst_error(filled(values), values) == 0
    assert all(each.exact for each in filled(values, np.full(3 * size, 2**51)).estimate(Q))


def slow_buckets(values, budget):
    """The shift and the bytes of the buckets, as docs/sketch-format.md defines them."""
    keys = [int(math.copysign(1, v)) * struct.unpack("q", struct.pack("d", abs(v)))[0] for v in values]
    shift = min(62, *((key & -key).bit_length() - 1 for key in keys if key))
    while True:
        counts = sorted(Counter(-(-key >> shift) if key > 0 else key >> shift for key in keys).items())
        numbers, previous = [], counts[0][0] - 1
        for bucket, count in counts:
            gap, previous = bucket - previous - 1, bucket
            numbers += [2 * count + 1, gap] if gap else [2 * count]
        if len(packed := byte_format.pack_numbers(*numbers)) <= budget:
            return shift, packed
        shift += 1


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("max_bytes", [500, 1500])
def test_any_split_gives_the_finest_histogram_that_fits(shape, max_bytes):
    rng = np.random.default_rng(1)
    values = SHAPES[shape](rng, 4000)
    whole = filled(values, max_bytes=max_bytes)
    worst_error(whole, values)
    shift, packed = slow_buckets(values.tolist(), max_bytes - 400)
    assert byte_format.Reader(whole._state).number() >> 3 == shift
    assert whole._state.endswith(packed)
    merged = Quantiles()
    for part in np.split(values, np.sort(rng.integers(0, 4000, 30))):
        merged.merge(filled(part, max_bytes=int(rng.choice([max_bytes, 3000]))))
    assert merged.to_bytes() == whole.to_bytes() == from_bytes(whole.to_bytes()).to_bytes()


def test_small_whole_numbers_stay_exact_beside_a_long_tail():
    values = np.concatenate([np.arange(100).repeat(1000), np.arange(10**6, 10**9, 20_001)])
    assert filled(values).quantile(0.1) == filled([14]).quantile(0.1)


def test_zeros_and_infinities():
    answers = filled([-math.inf, -0.0, 0, math.inf]).estimate([0, 0.5, 0.75, 1])
    assert [(repr(each.value), each.exact) for each in answers] == [
        (v, True) for v in ("-inf", "0.0", "0.0", "inf")
    ]


@pytest.mark.parametrize("value", [2**53 + 1, -(10**30) - 1, 10**400, Decimal("0.12345678901234567891")])
def test_a_number_that_no_float_holds_is_still_within_the_bounds(value):
    answer = filled([value]).quantile(0.5)
    assert answer.lower < value < answer.upper
    assert not answer.exact


def test_a_short_decimal_is_its_float():
    prices = [Decimal("19.99"), Decimal("5"), Decimal("0.1")]
    columns = prices, pa.array(prices), pa.array(prices, pa.decimal128(38, 25)), [19.99, 5, 0.1]
    assert len({filled(column).to_bytes() for column in columns}) == 1


def test_the_quantiles_of_a_merge_are_those_of_both():
    a, b = filled([1, 2], q=[0.9, 0.5]), filled([3, 4], q=0.25)
    assert [each.item for each in a.estimate()] == [0.9, 0.5]
    other_way = b.copy()
    other_way.merge(a)
    a.merge(b)
    assert [(each.item, each.value) for each in a.estimate()] == [(0.25, 1), (0.5, 2), (0.9, 4)]
    assert a.to_bytes() == other_way.to_bytes()


def test_a_thousand_quantiles_are_stored_and_opened_in_bulk():
    empty, groups = Quantiles(np.linspace(0, 1, 1001)), [[1, 2, 3], [], [4.5]]
    table = table_from_stored(table_of(empty, groups).to_stored())
    assert type(table).__name__ == "QuantilesTable"
    assert_same(table, sketches_of(empty, groups))


@pytest.mark.parametrize("q", [-0.1, 50, [0.5, 99], [], "0.5", math.nan, np.linspace(0, 1, 1002)])
def test_a_wrong_q_is_refused(q):
    with pytest.raises(ValueError, match=r"^q must"):
        Quantiles(q)
    with pytest.raises(ValueError, match=r"^q must"):
        Quantiles().estimate(q)
