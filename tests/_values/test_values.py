"""Values that are equal in Python are one value, whatever holds them."""

import datetime as dt
import struct
import uuid
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamsketch.sketches import DistinctCount, HeavyHitters, SecondMoment


def state(column, weights=None):
    sketch = SecondMoment()
    sketch.update(column, weights)
    return sketch.to_bytes()


def distinct(*columns):
    total = DistinctCount()
    for column in columns:
        part = DistinctCount()
        part.update(column)
        total.merge(part)
    assert total.estimate().exact
    return total.estimate().value


@pytest.mark.parametrize(
    "equal",
    [
        [0.0, -0.0, 0, False, Decimal("-0.00")],
        [1, 1.0, True, np.int32(1), np.float32(1), np.True_, Decimal("1.000"), np.uint8(1)],
        [1.5, np.float16(1.5), Decimal("1.50")],
        [Decimal("0.1"), Decimal("0.100")],
        [2**63, 2.0**63, np.uint64(2**63)],
        [2**100, 2.0**100, Decimal(2**100)],
        [10**30 + 1, Decimal(10**30 + 1)],
        [(1, "a"), (1.0, "a"), (True, np.str_("a"))],
        [dt.datetime(2020, 1, 1), np.datetime64("2020-01-01T00:00", "ns"), pd.Timestamp("2020-01-01")],
        [dt.datetime(2020, 1, 1, tzinfo=dt.UTC), dt.datetime.fromisoformat("2020-01-01T01:00+01:00")],
    ],
)
def test_equal_values_are_one(equal):
    assert distinct(equal) == distinct(*([value] for value in equal)) == 1


@pytest.mark.parametrize(
    "unequal",
    [
        [2**63, 2**63 + 1, -(2**63)],
        [2**64 - 1, -1, 2**64, 2**64 + 1, 0],
        [2**53 + 1, 2.0**53],
        [("ab", "c"), ("a", "bc"), ("abc", ""), "abc", ("abc",), (("ab", "c"),)],
        [1, "1", b"1", "", b"", ()],
        ["abcdefgh", struct.unpack("<q", b"abcdefgh")[0], struct.unpack("<d", b"abcdefgh")[0], b"abcdefgh"],
        [1.5, struct.unpack("<q", struct.pack("<d", 1.5))[0]],
        [0.1, Decimal("0.1"), np.float32(0.1)],
        [
            0,
            dt.date(1970, 1, 1),
            dt.datetime(1970, 1, 1),
            dt.datetime(1970, 1, 1, tzinfo=dt.UTC),
            dt.time(),
            dt.timedelta(),
        ],
        ["a", "a\0", "\ud800", "é", "e\u0301"],
    ],
)
def test_unequal_values_are_not(unequal):
    assert distinct(unequal) == len(unequal)
    assert _filled(SecondMoment(), unequal).estimate().value == len(unequal)


def _filled(sketch, column):
    sketch.update(column)
    return sketch


scalars = st.one_of(
    st.integers(-3, 3),
    st.integers(),
    st.floats(allow_nan=False),
    st.booleans(),
    st.text(max_size=3),
    st.binary(max_size=3),
    st.decimals(allow_nan=False),
    st.dates(),
    st.datetimes(timezones=st.sampled_from([None, dt.UTC])),
    st.times(),
    st.timedeltas(dt.timedelta(days=-(10**6)), dt.timedelta(days=10**6)),
    st.uuids(),
)


@given(st.lists(scalars | st.tuples(scalars, scalars), max_size=30))
def test_counts_and_items_equal_pythons(values):
    values += values[::2]
    top = _filled(HeavyHitters(k=100), values).estimate()
    assert {each.item: each.value for each in top} == Counter(values)
    assert distinct(values) == len(set(values))


def test_integers_of_different_widths_merge():
    assert distinct(np.array([1, 2, 3], np.int32), np.array([1, 2, 3], np.int64), pa.array([1.0, 2, 3])) == 3


TIMES = [dt.datetime(1969, 12, 31, 23, 59, 59), None, dt.datetime(2020, 2, 29)]
ARROW = [
    *(
        (kind, [3, None, 0, 100, 3])
        for kind in ("int8", "uint8", "int16", "uint32", "int64", "uint64", "float32")
    ),
    ("uint64", [2**64 - 1, None, 2**63, 5]),
    ("float64", [1.5, None, float("nan"), -0.0, float("inf"), 1e19, 1e300, -(2.0**63)]),
    ("bool", [True, None, False, True] * 5),
    *((kind, ["a", None, "", "é" * 20, "a"]) for kind in ("string", "large_string", pa.string_view())),
    *(
        (kind, [b"ab", None, b"\xff\0"])
        for kind in ("binary", "large_binary", pa.binary(2), pa.binary_view())
    ),
    *((pa.timestamp(unit), TIMES) for unit in ("s", "ms", "us", "ns")),
    (pa.timestamp("ms", "Asia/Tokyo"), [time and time.replace(tzinfo=dt.UTC) for time in TIMES]),
    *((kind, [time and time.date() for time in TIMES]) for kind in ("date32", "date64")),
    *((kind, [dt.time(1, 2, 3), None, dt.time()]) for kind in (pa.time32("s"), pa.time64("ns"))),
    (pa.duration("ms"), [dt.timedelta(seconds=-5), None, dt.timedelta(days=3)]),
    (pa.decimal128(10, 2), [Decimal("1.00"), None, Decimal("0.10"), Decimal("2.50")]),
    (pa.uuid(), [uuid.UUID(int=5), None, uuid.UUID(int=6)]),
    ("null", [None, None]),
]


@pytest.mark.parametrize(("kind", "values"), ARROW, ids=[str(kind) for kind, _ in ARROW])
def test_every_arrow_type_and_encoding_equals_a_list(kind, values):
    array = pa.array([getattr(value, "bytes", value) for value in values * 2], kind)  # For UUIDs.
    assert state(array) == state(pa.chunked_array([array[:1], array[1:1], array[1:]])) == state(values * 2)
    assert state(array[1:-1]) == state((values * 2)[1:-1])
    assert state(array[:0]) == state([])
    indices = [len(values) - 1, None, 0, 1, 0] * 5
    picked = [None if at is None else values[at] for at in indices]
    encoded = pa.DictionaryArray.from_arrays(pa.array(indices, pa.int8()), array)
    assert state(encoded) == state(picked)
    assert state(encoded[2:4]) == state(picked[2:4])


def test_run_ends_and_structs():
    texts = ["a", "a", None, "b", "b", "b"]
    assert state(pc.run_end_encode(pa.array(texts))[1:5]) == state(texts[1:5])
    pairs = pa.StructArray.from_arrays([pa.array(texts), pa.array([1.0, 2, 3, None, 5, 5])], ["x", "y"])
    assert state(pairs) == state([("a", 1), ("a", 2), None, None, ("b", 5), ("b", 5)])


@pytest.mark.parametrize(
    ("column", "values"),
    [
        (np.arange(10)[::3], [0, 3, 6, 9]),
        (np.array([1, 2], ">i4"), [1, 2]),
        (np.array(["a", "é"]), ["a", "é"]),
        (np.array([1, "1", None], object), [1, "1", None]),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), [1, None, 3]),
        (np.array(["2020-01-01", "NaT"], "M8[D]"), [dt.date(2020, 1, 1), None]),
        (np.array([1, "NaT"], "M8[ns]"), [pd.Timestamp(1), pd.NaT]),
        (pd.Series([1, None, 3], dtype="Int64"), [1, pd.NA, 3]),
        (pd.Series([1.0, np.nan]), [1, None]),
        (pd.Series(["a", None]), ["a", None]),
        (pd.Series(["a", 1], dtype=object), ["a", 1]),
        (pd.Series(["a", "b", None], dtype="category"), ["a", "b", None]),
        (pl.Series(["a", None, "b"]), ["a", None, "b"]),
        (pl.Series(["a", None], dtype=pl.Categorical), ["a", None]),
        (pl.Series([2**62 + 1, None]), [2**62 + 1, None]),
        (range(3), [0, 1, 2]),
    ],
)
def test_other_containers_equal_a_list(column, values):
    assert state(column) == state(values)


@pytest.mark.parametrize(
    "weights",
    [
        np.array([2, 3], np.uint8),
        np.array([2.0, 3.0]),
        pa.array([2, 3]),
        pd.Series([2, 3]),
        pl.Series([2, 3]),
    ],
)
def test_weights_in_any_container(weights):
    assert state(["a", "b"], weights) == state(list("aabbb"))


def test_a_list_with_text_too_long_for_a_length_of_one_byte():
    texts = ["a" * 255, "a" * 256, ""]
    assert state(texts) == state(pa.array(texts))


def test_the_input_is_not_changed():
    column = np.array([1.0, 2.5])
    state(column)
    assert column.tolist() == [1.0, 2.5]


def test_the_empty_string_is_a_value_and_none_is_not():
    assert (distinct([None]), distinct([""])) == (0, 1)


@pytest.mark.parametrize("column", ["abc", {"a": 2}, 5, [[1]], [{"a": 1}], pa.array([[1]]), np.zeros((2, 2))])
def test_what_is_not_a_column_of_values_is_refused(column):
    with pytest.raises(TypeError, match=r"expected|cannot count"):
        state(column)


def test_damaged_arrow_arrays_never_reach_a_kernel():
    offsets = pa.py_buffer(np.array([0, 900, 2], np.int32))
    with pytest.raises(ValueError, match="offsets"):
        state(pa.Array.from_buffers(pa.string(), 2, [None, offsets, pa.py_buffer(b"ab")]))
    with pytest.raises(ValueError, match="outside its dictionary"):
        state(pa.DictionaryArray.from_arrays(pa.array([0, 7]), pa.array(["a"]), safe=False))
