"""Group ids and the Arrow form of keys, against dicts and against Arrow's own conversion."""

import datetime as dt
import functools
import operator
import uuid
from collections import defaultdict
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamsketch._engine.groups import group_rows
from beamsketch._engine.key_types import KeyTraits, key_array, text_array
from beamsketch._engine.labels import label_entries
from beamsketch._engine.results import as_text
from beamsketch._engine.windows import Whole
from beamsketch._values.convert import to_values
from beamsketch._values.murmur import DEFAULT_SEED

KEYS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-2, 2),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(max_size=2),
    st.sampled_from(["eight by", "eight bytes", "eight bytez", "seventeen bytes 1", "seventeen bytes 2"]),
    st.binary(max_size=9),
    st.dates(),
)


def members(grouping):
    return sorted(rows.tolist() for rows in np.split(grouping.members, grouping.bounds[1:-1]))


@given(st.lists(st.tuples(KEYS, KEYS), min_size=1, max_size=60))
def test_rows_share_a_group_exactly_where_their_keys_are_equal_in_python(rows):
    rows += rows[::2]
    expected = defaultdict(list)
    for at, key in enumerate(rows):
        expected[key].append(at)
    grouping = group_rows(
        [to_values(list(column)) for column in zip(*rows, strict=True)], None, None, len(rows), Whole()
    )
    assert members(grouping) == sorted(expected.values())
    assert set(zip(*(key.decode() for key in grouping.groups.keys), strict=True)) == set(expected)


@pytest.mark.parametrize("different", [1, 2047, 2048, 2049, 16_385, 200_000])
def test_the_table_of_labels_grows_without_losing_a_key(different):
    keys = np.random.default_rng(0).permutation(np.tile(np.arange(different) << 40, 2))
    for column in (keys, pa.array(keys).cast(pa.string())):
        labels = label_entries(to_values(column).entries).numbers
        assert (
            len(set(labels.tolist()))
            == len(set(zip(labels.tolist(), keys.tolist(), strict=True)))
            == different
        )


@pytest.mark.parametrize(
    "keys", [["a", "b"], ["12345678a", "12345678b"], ["a", "aa"], ["a", b"a"], ["", None]]
)
def test_keys_whose_hashes_collide_stay_apart(keys):
    entries = to_values([*keys, *keys]).compact()
    entries._hashes = DEFAULT_SEED, (np.zeros(4, np.uint64),) * 2
    first, second, *again = label_entries(entries).numbers.tolist()
    assert first != second
    assert again == [first, second]


MOMENT = dt.datetime(2024, 5, 6, 7, 8, 9)


@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        ([1, -5, None], pa.int64()),
        ([1, 2**64 - 1], pa.uint64()),
        ([-1, 2**64 - 1], pa.decimal128(20, 0)),
        ([1, 2.5, float("inf"), None], pa.float64()),
        ([2**53 + 1, 0.25], pa.decimal128(18, 2)),
        ([Decimal("0.1"), 0.125, 120], pa.decimal128(6, 3)),
        ([10**50 + 1, None], pa.decimal256(51, 0)),
        (["a", "", None, "é"], pa.string()),
        ([b"\xff", None], pa.binary()),
        ([uuid.UUID(int=7), None], pa.uuid()),
        ([MOMENT.date(), None], pa.date32()),
        ([MOMENT, None], pa.timestamp("us")),
        ([MOMENT.replace(tzinfo=dt.UTC), None], pa.timestamp("us", "UTC")),
        ([MOMENT.time(), None], pa.time64("us")),
        ([dt.timedelta(days=-3), None], pa.duration("us")),
        ([None, None], pa.string()),
    ],
)
def test_keys_keep_their_type_however_they_are_spread_over_workers(keys, kind):
    parts = [to_values([key]).compact() for key in keys]
    assert functools.reduce(operator.or_, map(KeyTraits.of, parts)).arrow_type(is_boolean=False) == kind
    for arrays in ([key_array(part, kind) for part in parts], [key_array(to_values(keys).compact(), kind)]):
        together = pa.chunked_array(arrays)
        together.validate(full=True)
        assert (together.type, together.to_pylist()) == (kind, keys)


def test_nanoseconds_beside_microseconds():
    keys = to_values(np.array([1, 2000], "M8[ns]")).compact()
    array = key_array(keys, KeyTraits.of(keys).arrow_type(is_boolean=False))
    assert array.equals(pa.array([1, 2000], pa.timestamp("ns")))


@pytest.mark.parametrize(
    "keys", [[1, "1"], [MOMENT, MOMENT.date()], [(1, "a")], [10**80 + 1], [0.1, 2**53 + 1, 1e-30]]
)
def test_keys_that_no_one_type_holds_become_text(keys):
    assert KeyTraits.of(to_values(keys).compact()).arrow_type(is_boolean=False) == pa.string()


@given(st.lists(st.one_of(KEYS, st.just("\ud800"), st.tuples(st.integers(), st.text())), min_size=1))
def test_items_are_spelt_as_one_at_a_time(items):
    entries = to_values(items).compact()
    assert text_array(entries).to_pylist() == [
        None if item is None else as_text(item) for item in entries.decode()
    ]
