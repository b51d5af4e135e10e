"""Sums and means, against arithmetic on fractions."""

import datetime as dt
import math
import random
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._values.convert import to_values
from beamsketch.sketches import Mean, Sum, from_bytes
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.table import state_builder
from tests.sketches.tables import assert_same, sketches_of, table_of

DRAWS = {
    "small integers": lambda rng: rng.randint(-9, 99),
    "words": lambda rng: rng.randint(-(2**63), 2**63 - 1),
    "huge integers": lambda rng: rng.randint(-(10**40), 10**40) << rng.randint(0, 200),
    "prices": lambda rng: Decimal(f"{rng.randint(-999, 99999)}e-2"),
    "decimals": lambda rng: Decimal(
        f"{rng.randint(-(10**20), 10**20) >> rng.randint(0, 64)}e{rng.randint(-40, 9)}"
    ),
    "floats": lambda rng: rng.gauss(0, 1) * 10 ** rng.randint(-3, 20),
    "any floats": lambda rng: math.ldexp(rng.uniform(-1, 1), rng.randint(-1080, 900)),
    "tiny floats": lambda rng: rng.randint(-9, 9) * 5e-324,
}
DRAWS["mixed"] = lambda rng: rng.choice(list(DRAWS.values()))(rng)


def value_of(sketch_class, values, weights=None):
    sketch = sketch_class()
    sketch.update(values, weights)
    return from_bytes(sketch.to_bytes()).estimate().value


@pytest.mark.parametrize("most_weight", [None, 3, 2**56])
@pytest.mark.parametrize("name", DRAWS)
def test_the_class_and_the_table_give_the_exact_answer(name, most_weight):
    rng = random.Random(0)
    groups = [[DRAWS[name](rng) for _ in range(rng.choice([1, 2, 3, 40]))] for _ in range(40)]
    weights = [[rng.randint(-most_weight, most_weight) or 1 if most_weight else 1 for _ in g] for g in groups]
    given = weights if most_weight else None
    sums, means = sketches_of(Sum(), groups, given), sketches_of(Mean(), groups, given)
    for values, own, total, mean in zip(groups, weights, sums, means, strict=True):
        truth = sum(Fraction(value) * weight for value, weight in zip(values, own, strict=True))
        has_floats = any(isinstance(value, float) and (value % 1 or abs(value) >= 2**53) for value in values)
        assert Fraction(total.estimate().value) == (float(truth) if has_floats else truth)
        assert mean.estimate().value == (float(truth / sum(own)) if sum(own) else None)
    for sketches in (sums, means):
        table = table_of(sketches[0]._blank(), groups, given, np.random.default_rng(0))
        assert_same(table, sketches)
        together = sketches_of(
            table.empty, [[v for g in groups[:3] for v in g]], given and [[w for g in given[:3] for w in g]]
        )
        assert_same(table.combine(np.arange(3), np.array([0, 3])), together)


@pytest.mark.parametrize(
    ("values", "total"),
    [
        ([0.1] * 10, 1.0),
        ([1e16, 1.0], 1e16),
        ([1e100, 1.0, -1e100], 1.0),
        ([1.7e308, 1.7e308, -1.7e308], 1.7e308),
        ([1.7e308, 1.7e308], math.inf),
        ([2**63 - 1] * 3, 3 * (2**63 - 1)),
        ([2**64, 1], 2**64 + 1),
        ([10**400, 1], 10**400 + 1),
        (np.array([2**64 - 1] * 2, np.uint64), 2**65 - 2),
        ([Decimal("0.1"), Decimal("0.20")], Decimal("0.3")),
        ([Decimal("1e20"), Decimal("0.5")], Decimal("100000000000000000000.5")),
        (pa.array([Decimal("9" * 36 + ".99")] * 2 + [None]), Decimal("1" + "9" * 36 + ".98")),
        ([True, True, False], 2),
        ([3, -3], 0),
        ([None, math.nan], None),
    ],
)
def test_the_type_and_the_digits_of_a_sum(values, total):
    assert repr(value_of(Sum, values)) == repr(total)


@pytest.mark.parametrize("sketch_class", [Sum, Mean])
def test_infinities_win_contradict_each_other_and_can_be_deleted(sketch_class):
    groups = [[math.inf, 1], [-math.inf, 1], [math.inf, -math.inf], [math.inf, 2, math.inf], [math.inf, 1]]
    weights = [[1, 1], [1, 1], [1, 1], [1, 1, -1], [-1, 5]]
    sketches = sketches_of(sketch_class(), groups, weights)
    assert [repr(each.estimate().value) for each in sketches] == ["inf", "-inf", "nan", "2.0", "-inf"]
    assert_same(table_of(sketch_class(), groups, weights), sketches)


def test_only_sums_that_a_float_does_not_spell_have_digits():
    groups = [
        [Decimal("19.99")],
        [2**53],
        [2**53, 1],
        [Decimal("1234567890123456.78")],
        [-(10**400)],
        [0.1, 0.2],
    ]
    answers = table_of(Sum(), groups).answers()
    assert {row: each[0] for row, each in answers.digits.items()} == {
        2: 2**53 + 1,
        3: groups[3][0],
        4: -(10**400),
    }
    assert answers.exact.tolist() == [True, True, False, False, False, True]


def test_batches_of_wide_decimals_keep_their_own_digits():
    builder, batches = state_builder(Sum()), [["1" * 30, "2"], ["3" * 25 + ".5", "4" * 22]]
    for batch in batches:
        builder.add(to_values(pa.array(map(Decimal, batch), pa.decimal128(38, 4))), UNWEIGHTED)
    sketches = builder.build(np.array([0, 2, 1, 3]), np.array([0, 2, 4])).sketches()
    assert [str(each.estimate().value) for each in sketches] == ["1" * 5 + "4" * 25 + ".5", "4" * 21 + "6"]


@pytest.mark.parametrize("bad", ["7", b"7", dt.date(2020, 1, 1), (1, 2)])
def test_what_is_no_number_is_refused_by_name(bad):
    sketch = Sum()
    for attempt in (
        lambda: sketch.update([1, bad]),
        lambda: sketch.add(bad),
        lambda: table_of(sketch, [[bad]]),
    ):
        with pytest.raises(TypeError, match="is not a number"):
            attempt()
    assert sketch.count == 0


def test_decimals_added_one_by_one_and_one_that_is_too_long():
    sketch = Sum()
    sketch.add(Decimal("0.1"))
    for too_long in ("1e4000", "0." + "1" * 4001):
        with pytest.raises(ValueError, match="more than 4000"):
            sketch.add(Decimal(too_long))
    sketch.add(Decimal("0.2"))
    assert sketch.estimate().value == Decimal("0.3")
