"""The answers of tables whose weights have decimal places, where floats cannot hold them."""

import math
from decimal import Decimal

import pytest

from beamsketch.sketches import Count, FrequencyMoment, HeavyHitters, SecondMoment, Sum
from beamsketch.sketches.decimal_weights import answers_of
from tests.sketches.tables import table_of

CENTS = 2**55 + 1


def numbers_for(sketch, values, cents):
    """The value and the bounds of the first result row."""
    answers = answers_of(table_of(sketch._with_weight_decimals(2), [values], [cents]))
    return (
        answers.digits[0][:3]
        if 0 in answers.digits
        else (answers.value[0], answers.lower[0], answers.upper[0])
    )


@pytest.mark.parametrize(
    ("sketch", "value", "cents", "expected"),
    [
        (Count(), 1, CENTS, f"{CENTS}e-2"),
        (HeavyHitters(1), 1, CENTS, f"{CENTS}e-2"),
        (SecondMoment(), 1, CENTS, f"{CENTS**2}e-4"),
        (Sum(), 3, CENTS, f"{3 * CENTS}e-2"),
        (Sum(), Decimal("0.3333333333333333"), 1999, f"{3333333333333333 * 1999}e-18"),
    ],
)
def test_a_long_answer_is_scaled_once_and_keeps_its_digits(sketch, value, cents, expected):
    assert numbers_for(sketch, [value], [cents]) == (Decimal(expected),) * 3


def test_a_moment_beyond_the_range_of_floats_is_null():
    assert math.isnan(numbers_for(FrequencyMoment(200), [1], [10**6])[0])


def test_the_bounds_of_a_large_second_moment_hold():
    _, lower, upper = numbers_for(SecondMoment(0.5), list(range(1000)), [10**7] * 1000)
    assert lower < 1000 * (10**5) ** 2 < upper
