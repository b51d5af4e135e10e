"""The least and the greatest value, against Python's own order."""

import datetime as dt
import math
import random
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._values.convert import to_values
from beamsketch.sketches import Max, Min, byte_format, from_bytes
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.table import state_builder, table_from_stored
from tests.sketches.tables import assert_same, sketches_of, table_of

NUMBERS = [
    *(
        0,
        1,
        2**53 + 1,
        2**63 - 1,
        2**63 - 2,
        2**63,
        2**64 - 1,
        2**64,
        2**64 + 1,
        10**30 + 1,
        10**30 + 2,
        10**90,
    ),
    *(
        0.1,
        0.5,
        1e-300,
        1e300,
        math.inf,
        *map(Decimal, ("0.1", "0.10000000000000001", "0.11", "9.9", "10.1")),
    ),
    Decimal("1000000000000000000000000000001.5"),
]
POOLS = {
    "numbers": [*NUMBERS, *(each.copy_negate() if isinstance(each, Decimal) else -each for each in NUMBERS)],
    "text": ["", "a", "ab", "b", "B", "é", "\uffff", "😀", "a" * 40, "a" * 39 + "b"],
    "bytes": [b"", b"\0", b"\xff", b"a"],
    "dates": [dt.date(1969, 12, 31), dt.date(2020, 1, 1), dt.date(1, 1, 1)],
    "instants": [
        dt.datetime(2020, 1, 1, tzinfo=dt.UTC) + dt.timedelta(microseconds=n) for n in (-1, 0, 10**9)
    ],
    "durations": [dt.timedelta(seconds=n) for n in (-5, 0, 7)],
    "uuids": [uuid.UUID(int=n) for n in (1, 256, 2**127)],
}


@pytest.mark.parametrize(("sketch_class", "best"), [(Min, min), (Max, max)])
@pytest.mark.parametrize("name", POOLS)
def test_the_class_and_the_table_follow_pythons_order(name, sketch_class, best):
    rng = random.Random(0)
    groups = [rng.choices(POOLS[name], k=rng.randint(1, 3)) for _ in range(300 if name == "numbers" else 30)]
    sketches = sketches_of(sketch_class(), groups)
    assert [each.estimate().item for each in sketches] == list(map(best, groups))
    table = table_of(sketch_class(), groups, rng=np.random.default_rng(0))
    assert_same(table_from_stored(table.to_stored()), sketches)
    pairs = table.combine(np.arange(len(groups)), np.arange(0, len(groups) + 1, 2))
    assert_same(
        pairs, sketches_of(sketch_class(), [a + b for a, b in zip(groups[::2], groups[1::2], strict=True)])
    )


def test_a_number_is_the_estimate_and_anything_else_the_item():
    answers = table_of(Max(), [[1, 2.5], ["a"], [dt.date(2020, 1, 1)], [None], [Decimal("19.99")]]).answers()
    assert answers.items.decode() == [None, "a", dt.date(2020, 1, 1), None, None]
    np.testing.assert_array_equal(answers.value, [2.5, np.nan, np.nan, np.nan, 19.99])
    assert not answers.digits


def test_mixed_types_have_one_order():
    ascending = [
        True,
        1,
        2,
        dt.date(2020, 1, 1),
        dt.datetime(2020, 1, 1),
        np.datetime64("2020-01-01T00:00:00.000000001"),
    ]
    ascending += [dt.date(2020, 1, 2), dt.time(1), dt.timedelta(0), "0", b""]
    for low in range(len(ascending)):
        for high in range(low + 1, len(ascending)):
            pair = [ascending[high], ascending[low]]
            found = [
                sketches_of(empty, [each])[0].estimate().item
                for empty in (Max(), Min())
                for each in (pair, pair[::-1])
            ]
            assert list(map(repr, found)) == [repr(pair[0])] * 2 + [repr(pair[1])] * 2


def test_arrow_columns_and_zero_weights():
    sketch = Max()
    sketch.update(pa.array(["b", None, "z", "a"]).dictionary_encode(), [1, 1, 0, 1])
    assert (sketch.estimate().value, sketch.nulls) == ("b", 1)


@pytest.mark.parametrize(
    "kinds", [["f8", "f8"], [(38, 2), (38, 2)], [(38, 2), (38, 3)], [(38, 30), (9, 2)], ["f8", (9, 2)]]
)
def test_batches_of_floats_and_decimals(kinds):
    batches = [["-0.25", None, "1.10", "7", "-0"], ["-0.30", "1.09", None, "6.5", "-1"]]
    builder, rows = state_builder(Max()), []
    for texts, kind in zip(batches, kinds, strict=True):
        column = pa.array(texts).cast(pa.float64() if kind == "f8" else pa.decimal128(*kind))
        builder.add(to_values(column), UNWEIGHTED)
        rows += column.to_pylist()
    groups = [[0, 5], [1, 7], [2, 6], [3, 8], [4, 9]]
    table = builder.build(np.ravel(groups), np.arange(0, 11, 2))
    assert_same(table, sketches_of(Max(), [[rows[row] for row in group] for group in groups]))
    np.testing.assert_array_equal(table.answers().value, [-0.25, np.nan, 1.1, 7, 0])


def test_tuples_are_refused():
    with pytest.raises(TypeError, match="not tuples"):
        Min().add((1, 2))
    with pytest.raises(TypeError, match="not tuples"):
        table_of(Min(), [[(1, 2)]])


@pytest.mark.parametrize("state", [b"", b"\x02abc", b"\x07", b"\x091e5", b"\x08007", b"\x04" + b"\xff" * 8])
def test_a_malformed_value_is_refused(state):
    stored = byte_format.seal(b'["min",9001]', b"\1\0\0\1" + state, 256)
    with pytest.raises(ValueError, match="damaged"):
        from_bytes(stored)
    with pytest.raises(ValueError, match="damaged"):
        table_from_stored(pa.array([Min().to_bytes(), stored]))
