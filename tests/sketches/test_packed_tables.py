"""The tables that keep their states in flat arrays, at the edges of their kernels."""

import datetime as dt
import pickle
import sys
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._values.convert import to_values
from beamsketch.sketches import Count, DistinctCount, HeavyHitters, Majority, SecondMoment, byte_format
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.frequent.counter_sketch import CounterSketch
from beamsketch.sketches.object_table import ObjectTable
from beamsketch.sketches.packed_table import PackedTable
from beamsketch.sketches.table import concat_tables, state_builder, stored_rows_seen, table_from_stored
from tests.sketches.specimens import default, empty
from tests.sketches.tables import assert_same, integers, rows_of_table, sketches_of, table_of

packed_kinds = pytest.mark.parametrize(
    "kind", ["count", "distinct", "top", "majority", "top-deletions", "majority-deletions", "f2"]
)

NOON = dt.datetime(2024, 5, 1, 12)
ORDINARY = {
    "text": ["", "a", "a\0", "ab", "b", "Z", "é", "ée", "\ud800", "\uffff", "😀", "x" * 200, "x" * 200 + "é"],
    "integers": [0, True, -1, 255, 256, -256, 2**63 - 1, -(2**63), 2**63, 2**64 - 1, 2**53, 2**53 + 1],
    "floats": [0.5, -0.5, 3, 2.5, -7, 1e300, -1e300, float("inf"), -float("inf"), 2**60, 5e-324, 2**63],
    "bytes": [b"", b"\xff", b"\x00", b"a", b"a\x00", b"\x80" * 40],
    "uuids": [uuid.UUID(int=number) for number in (1, 256, 2**127, 2**64)],
    "dates": [dt.date.min, dt.date.max, dt.date(1969, 12, 31), dt.date(1970, 1, 2)],
    "datetimes": [NOON, dt.datetime.min, dt.datetime.max, np.datetime64(1, "ns"), np.datetime64(-1, "ns")],
    "instants": [moment.replace(tzinfo=dt.UTC) for moment in (NOON, dt.datetime(1900, 1, 1))],
    "times": [dt.time.min, dt.time.max, dt.time(12)],
    "durations": [dt.timedelta(0), dt.timedelta(-1), dt.timedelta(days=9), np.timedelta64(5, "ns")],
    "tuples": [(), (1,), (1, "b"), (1, "ab"), (256, "a"), (0.5, 2), ("a", (1, 2)), ("a", (1,), 0), ("a", 1)],
}
ORDINARY["all"] = [value for values in ORDINARY.values() for value in values]
EXOTIC = {
    "decimals": [Decimal("0.1"), Decimal("10.1"), Decimal("9.1"), 0.1, 5, 10**30 + 1, -(10**30) - 1],
    "rounded": [2**64 - 1, 2.0**64],
    "far dates": [np.datetime64(10**7, "D"), dt.date.max, NOON, np.datetime64(2**62, "us"), dt.time.min],
    "tuples of decimals": [(1, Decimal("10.1")), (1, Decimal("9.1")), (1, 9.5)],
}


def lines_of_python(work):
    lines = 0

    def trace(frame, event, argument):
        nonlocal lines
        lines += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(before)
    return lines


@packed_kinds
@pytest.mark.parametrize("name", [*ORDINARY, *EXOTIC])
def test_every_type_of_value(kind, name):
    values = {**ORDINARY, **EXOTIC}[name]
    make = HeavyHitters(100) if kind == "top" else default(kind)
    groups = [values, values[::-1], values + values[::2]]
    table, sketches = table_of(make, groups), sketches_of(make, groups)
    for sketch in sketches:
        sketch._families = table.families()
    assert_same(table, sketches)
    sketches[0].merge(sketches[2])
    assert_same(table.combine(integers([0, 2]), integers([0, 2])), sketches[:1])
    assert isinstance(table_from_stored(table.to_stored()), PackedTable)


def as_objects(table):
    return ObjectTable(table.empty, table.sketches())


@pytest.mark.parametrize("name", ORDINARY)
def test_kernels_order_every_pair_of_ordinary_items(name, monkeypatch):
    pairs = [[a, b] for a in ORDINARY[name] for b in ORDINARY[name]]
    table = table_of(HeavyHitters(1), pairs)
    expected = rows_of_table(as_objects(table))
    monkeypatch.delattr(CounterSketch, "_with_net_counts")  # So that no tie can be left to Python.
    assert rows_of_table(table) == expected


def test_text_that_is_not_utf8_is_ordered_as_it_is_shown():
    payloads = [
        b"a",
        b"\xff",
        b"\xc0\x80",
        b"\xe2\x82",
        "€".encode(),
        b"\xf4\x90\x80\x80",
        b"\xe2\x82a",
        b"A",
    ]
    pairs = [each for a in payloads for b in payloads for each in (a, b)]
    column = pa.array(pairs, pa.binary()).view(pa.string())
    builder = state_builder(HeavyHitters(1))
    builder.add(to_values(column), UNWEIGHTED)
    table = builder.build(None, np.arange(0, len(pairs) + 1, 2))
    for state, sketch in enumerate(table.sketches()):
        assert table.slice(state, state + 1).answers().items.decode() == [sketch.estimate()[0].item]


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (DistinctCount(4), 8),
        (DistinctCount(), 1024),
        (DistinctCount(22), 2**16),
        (DistinctCount(12), 128),  # Where a number takes a second byte.
        (SecondMoment(0.5), SecondMoment(0.5)._exact_limit()),
        (SecondMoment(), 4433),
        (HeavyHitters(3, capacity=5), 5),
        (HeavyHitters(), 1024),
        (HeavyHitters(), 4097),  # Where the counters are first cut back.
        (Majority(1), 1),
    ],
    ids=repr,
)
def test_both_sides_of_each_change_of_form(make, limit):
    sizes = [limit - 1, limit, limit + 1]
    groups = [np.arange(size).tolist() + [0] * (size > 0) for size in sizes]
    table, sketches = table_of(make, groups), sketches_of(make, groups)
    assert_same(table, sketches)
    assert_same(table_from_stored(table.to_stored()), sketches)
    halves = [half for size in sizes for half in (list(range(size // 2 + 1)), list(range(size // 2, size)))]
    sketches = sketches_of(make, halves)
    for first, second in zip(sketches[::2], sketches[1::2], strict=True):
        first.merge(second)
    assert_same(table_of(make, halves).combine(np.arange(6), integers([0, 2, 4, 6])), sketches[::2])
    if isinstance(make, DistinctCount):
        assert table.to_datasketches().to_pylist() == [s.to_datasketches() for s in table.sketches()]


@packed_kinds
@pytest.mark.parametrize("bits", [7, 8, 20, 26, 27, 31, 32, 52, 53, 54])
def test_weights_of_any_size_keep_every_digit(kind, bits):
    groups = [["a"], ["a", "b", "a"], [f"v{number}" for number in range(200)]]
    sign = -1 if empty(kind)._takes_deletions else 1
    weights = [[sign * (2**bits + 1)], [2**bits, 2**bits + 3, 1], [2**bits + number for number in range(200)]]
    table, sketches = table_of(empty(kind), groups, weights), sketches_of(empty(kind), groups, weights)
    assert_same(table, sketches)
    sketches[1].merge(sketches[2])
    assert_same(table.combine(integers([1, 2]), integers([0, 2])), sketches[1:2])
    assert_same(table_from_stored(table.to_stored()), table.sketches())


def test_f2_beyond_64_bits():
    answers = table_of(SecondMoment(), [["a", "b"]], [[2**62, 1 - 2**62]]).answers()
    assert answers.digits == {0: (*[2**124 + (2**62 - 1) ** 2] * 3, True)}
    assert not answers.exact[0]


@pytest.mark.parametrize("share", [0.1, 1 / 3, 1.2345678901234567e-3, 1.0])
@pytest.mark.parametrize("scale", [1, 2**52])
def test_a_share_is_taken_as_written(share, scale):
    rng = np.random.default_rng(0)
    groups = [["a"] * 3 + ["b"] * 27, list(range(30)), [], (rng.zipf(1.5, 1500) % 2000).tolist()]
    make, weights = (
        HeavyHitters(share=share, capacity=max(int(1 / share), 12)),
        [[scale] * len(g) for g in groups],
    )
    table, sketches = table_of(make, groups, weights), sketches_of(make, groups, weights)
    assert_same(table, sketches)
    assert table.candidates()[0].tolist() == [
        key for sketch in sketches for key in sketch._recount_candidates().tolist()
    ]


def test_majority_gives_all_three_verdicts():
    rng = np.random.default_rng(0)
    groups = [rng.choice(3, size // 2, p=[0.48, 0.42, 0.1]).tolist() for size in range(400)]
    table = table_of(Majority(1), groups).combine(np.arange(400), np.arange(0, 401, 2))
    sketches = sketches_of(Majority(1), groups)
    for first, second in zip(sketches[::2], sketches[1::2], strict=True):
        first.merge(second)
    assert_same(table, sketches[::2])
    assert set(table.answers().verdicts.to_pylist()) == {"yes", "no", "unknown"}


@pytest.mark.parametrize(
    "make", [HeavyHitters(3, capacity=6), HeavyHitters(share=0.1, capacity=10), Majority(3)], ids=repr
)
def test_a_recount_makes_merged_counts_exact(make):
    groups = (np.random.default_rng(0).zipf(1.2, (120, 30)) % 20).tolist()
    table = table_of(make, groups).combine(np.arange(120), np.arange(0, 121, 3))
    fingerprints, bounds = table.candidates()
    assert 0 < np.count_nonzero(np.diff(bounds)) < len(table)
    assert [each.tolist() for each in as_objects(table).candidates()] == [
        fingerprints.tolist(),
        bounds.tolist(),
    ]
    rows = to_values(np.ravel(groups)).fingerprints(make._seed).reshape(40, 90)
    counts = (rows[np.repeat(np.arange(40), np.diff(bounds))] == fingerprints[:, None]).sum(axis=1)
    assert not table.answers().exact.all()
    assert table.recounted(counts).answers().exact.all()
    assert rows_of_table(table.recounted(counts)) == rows_of_table(as_objects(table).recounted(counts))
    with pytest.raises(ValueError, match="other counts than the first"):
        table.recounted(np.full(len(fingerprints), 100))


@packed_kinds
@pytest.mark.parametrize("rows_per_group", [3, 3000])
def test_dictionaries_and_plain_columns_in_one_builder(kind, rows_per_group):
    rng = np.random.default_rng(0)
    values = [None if number == 3 else f"v{number}" for number in (rng.zipf(1.3, 9000) % 500).tolist()]
    order, bounds = rng.permutation(9000), np.arange(0, 9001, rows_per_group)
    builder = state_builder(empty(kind))
    for _ in range(2):  # A builder can be used again.
        builder.add(to_values(pa.array(values[:4000]).dictionary_encode()), UNWEIGHTED)
        builder.add(to_values(pa.array(values).slice(4000, 3000)), np.ones(3000, np.int64))
        builder.add(to_values(values[7000:]), UNWEIGHTED)
        table = builder.build(order, bounds).slice(0, 50)
    groups = [[values[row] for row in rows] for rows in order.reshape(-1, rows_per_group)[:50]]
    assert_same(table, sketches_of(empty(kind), groups))


@pytest.mark.parametrize("kind", ["count", "distinct", "top", "f2", "set"])
def test_a_state_has_the_families_of_its_own_batches(kind):
    builder = state_builder(empty(kind))
    for column in (["a", "b"], [1, None], [(1,) * 14 + (NOON,)]):
        builder.add(to_values(column), UNWEIGHTED)
    table = builder.build(integers([0, 1, 2, 3, 4]), integers([0, 1, 3, 4, 5]))
    families = [2, 3, 0, to_values([(1,) * 14 + (NOON,)]).families]
    assert [table.slice(state, state + 1).families() for state in range(4)] == families
    assert table_from_stored(table.to_stored()).families() == 3 | families[3]


def test_registers_from_datasketches_and_other_precisions_merge_as_in_the_class():
    groups = [list(range(5000)), list(range(4000, 9000)), [1, 2]]
    sketches = sketches_of(DistinctCount(10), groups)
    sketches[0] = DistinctCount.from_datasketches(sketches[0].to_datasketches())
    table = table_from_stored(pa.array([sketch.to_bytes() for sketch in sketches]))
    assert isinstance(table, PackedTable)
    table = concat_tables([table.combine(integers([1, 0, 2, 0]), integers([0, 2, 4])), table])
    sketches[1].merge(sketches[0])
    sketches[2].merge(sketches[0])
    assert_same(table.slice(0, 3), [sketches[1], sketches[2], sketches[0]])
    mixed = concat_tables([table_of(DistinctCount(precision), groups[:1]) for precision in (12, 8)])
    assert [sketch.precision for sketch in mixed.sketches()] == [12, 8]
    twice = sketches_of(DistinctCount(8), [groups[0] * 2])
    assert_same(mixed.combine(integers([0, 1]), integers([0, 2])), twice)


def test_a_state_beyond_the_limit_is_refused_as_the_class_refuses_it(monkeypatch):
    table = table_of(HeavyHitters(), [["a"], ["x" * 2000]])
    monkeypatch.setattr(byte_format, "MAX_BODY", 1000)
    with pytest.raises(ValueError, match="has 2,014 bytes, more than the limit of 1,000"):
        table.to_stored()


def test_positions_that_are_not_there_never_reach_a_kernel():
    table = table_of(Count(), [[1], [2]])
    for wrong in (
        lambda: table.take(integers([2])),
        lambda: table.take(integers([-1])),
        lambda: table.combine(integers([0, 1]), integers([0, 3])),
        lambda: table.combine(integers([0, 1]), integers([0, 2, 1])),
        lambda: state_builder(Count()).build(None, integers([0, 1])),
    ):
        with pytest.raises(IndexError):
            wrong()


@pytest.mark.parametrize("kind", [*packed_kinds.args[1], "sum", "mean", "min", "max", "quantiles"])
def test_no_python_runs_for_each_group(kind):
    def lines_for(groups):
        column = pa.array(np.arange(20 * groups) % 1000)
        if default(kind)._reads != "values":
            column = column.cast(pa.decimal128(38, 0)).view(pa.decimal128(38, 2))
        values = to_values(column)

        def work():
            builder = state_builder(default(kind))
            builder.add(values, UNWEIGHTED)
            table = builder.build(np.arange(20 * groups), np.arange(0, 20 * groups + 1, 10))
            table = pickle.loads(pickle.dumps(concat_tables([table, table])))
            table = table.combine(np.arange(2 * groups), np.arange(0, 2 * groups + 1, 2))
            stored = table.to_stored()
            table_from_stored(stored).recounted(table.candidates()[0].view(np.int64)).answers()
            stored_rows_seen(stored)
            table.to_datasketches()

        work()
        return lines_of_python(work)

    assert lines_for(5000) < lines_for(50) + 500


def test_a_million_groups():
    size = 1_000_000
    values = np.random.default_rng(0).integers(0, 3, (size, 2))
    builder = state_builder(DistinctCount())
    builder.add(to_values(values.ravel()), UNWEIGHTED)
    table = builder.build(None, np.arange(2 * size + 1)).combine(np.arange(2 * size), 2 * np.arange(size + 1))
    assert np.array_equal(table.answers().value, 1 + (values[:, 0] != values[:, 1]))
    assert table.nbytes < 32 * size
