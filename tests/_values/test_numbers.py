"""Columns of floats and decimals are encoded in bulk, exactly as their values are one by one."""

import random
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._values import encoding
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values
from beamsketch._values.limbs import IS_EXACT
from beamsketch._values.numbers import Numbers

DECIMAL_TYPES = [
    *(pa.decimal32(9, 2), pa.decimal64(18, 5), pa.decimal128(38, 0), pa.decimal128(38, 2)),
    *(pa.decimal128(38, 9), pa.decimal128(38, 18), pa.decimal128(38, 30), pa.decimal128(20, -3)),
    *(pa.decimal256(76, 10), pa.decimal256(76, 70)),
]


def decimals_of(kind):
    """Of every length, with many that an integer or a float equals, and those at the ends of a word."""
    rng, unit = random.Random(0), 10 ** max(kind.scale, 0)
    digits = [
        (2**bits + step) * scale
        for bits in (32, 53, 63, 64, 70)
        for step in (-1, 0, 1)
        for scale in (1, unit)
    ]
    for _ in range(400):
        number = rng.randrange(10 ** rng.randint(1, kind.precision))
        digits += (
            number,
            number * unit,
            number * unit >> rng.randint(1, 12),
            number * 10 ** rng.randint(1, 20),
        )
    held = [0, *(sign * number for number in digits if number < 10**kind.precision for sign in (1, -1))]
    return [Decimal(f"{number}e{-kind.scale}") for number in held]


def encoded(values):
    entries = values.compact()
    return [
        (tag, payload if tag else b"") for tag, payload in zip(entries.tags, entries.payloads(), strict=True)
    ]


@pytest.mark.parametrize("kind", DECIMAL_TYPES, ids=str)
def test_decimals_are_encoded_as_they_are_one_by_one(kind):
    decimals = [None, *decimals_of(kind), None]
    values = to_values(pa.array(decimals, kind).slice(1))
    assert encoded(values) == [encoding.encode(each)[:2] for each in decimals[1:]]


@pytest.mark.parametrize("kind", DECIMAL_TYPES, ids=str)
def test_decimals_round_to_the_nearest_float(kind):
    decimals = decimals_of(kind)
    for column in (pa.array(decimals, kind), decimals):
        floats, fits = to_values(column).numbers().rounded()
        assert floats.tolist() == list(map(float, decimals))
        assert (fits & IS_EXACT > 0).tolist() == [
            Fraction(float(each)) == Fraction(each) for each in decimals
        ]


def test_rounding_at_the_ends_of_the_floats():
    ties = 2**1024 - 2**970, Fraction(1, 2**1075), Fraction(3, 2**1075), 2**53 + 1, 2**80 + 2**27
    texts = [f"{int(tie * 10**1100) + step}e-1100" for tie in ties for step in (-1, 0, 1)]
    floats, _ = to_values(list(map(Decimal, texts))).numbers().rounded()
    assert floats.tolist() == list(map(float, texts))


@pytest.mark.parametrize("pick", [lambda v: v.take(np.array([2, 0, 1])), lambda v: v.slice(0, 3)])
def test_a_whole_float_stays_a_float_however_it_comes(pick):
    floats = [1e16, None, 0.5]
    columns = [floats, pa.array(floats), pa.array(floats).dictionary_encode(), [np.float64(1e16), None, 0.5]]
    numbers = [pick(to_values(column)).numbers() for column in columns]
    assert all(sorted(each.words[each.forms > 0].view(np.float64)) == [0.5, 1e16] for each in numbers)


def test_floats_integers_and_decimals_in_one_column():
    parts = [
        [1e308, 3.0, None, -np.inf, 0.1, 2.0**63],
        [7, -(2**63)],
        [Decimal("0.1"), Decimal("1" * 30)],
        [Decimal("2" * 30)],
    ]
    numbers = Numbers.concat([to_values(pa.array(part)).numbers() for part in parts])
    assert encoded(Values.of_numbers(numbers)) == [
        encoding.encode(each)[:2] for part in parts for each in part
    ]
