"""The verdicts and bounds of top lists and majorities against exact counts, with and without deletions."""

import copy
import dataclasses
import itertools
import pickle
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamsketch._values.column import offsets_of
from beamsketch._values.convert import to_values
from beamsketch.sketches import HeavyHitters, ItemEstimate, Majority, byte_format, from_bytes
from beamsketch.sketches.packed_table import PackedTable
from beamsketch.sketches.table import table_from_stored
from tests.sketches.frequent.truth import check_majority, check_top, net_counts
from tests.sketches.tables import assert_same, integers, rows_of_table, sketches_of, table_of

QUESTIONS = [
    lambda **options: HeavyHitters(1, capacity=1, **options),
    lambda **options: HeavyHitters(2, capacity=4, **options),
    lambda **options: HeavyHitters(3, capacity=3, **options),
    lambda **options: HeavyHitters(share=0.3, capacity=3, **options),
    lambda **options: HeavyHitters(share=1, capacity=1, **options),
    lambda **options: Majority(1, **options),
    lambda **options: Majority(3, **options),
]


def counted(empty, rows):
    sketch = empty.copy()
    sketch.update([value for value, _ in rows], [weight for _, weight in rows])
    return sketch


def check(empty, rows, counts):
    """`rows` are the item, lower bound, upper bound and verdict of each result row."""
    if isinstance(empty, Majority):
        check_majority(*rows, counts)
    else:
        check_top(rows, counts, k=empty._k, share=empty._share and Fraction(str(empty._share)))


def listed(table, state):
    answers = table.answers()
    items = [None] * len(answers.states) if answers.items is None else answers.items.decode()
    rows = zip(items, rows_of_table(table), strict=True)
    return [(item, row[3], row[4], row[6]) for item, row in rows if row[0] == state]


def verified(table, groups):
    """What `--verify` does, given the rows of each state."""
    states, capacities = table.outgrown()
    if len(states):
        halves = [groups[state][half::2] for state in states for half in (0, 1)]
        larger = table_for(table.with_capacity(int(capacities.max())), halves)
        table = table.resketched(
            states, larger.combine(np.arange(len(halves)), 2 * np.arange(len(states) + 1))
        )
    fingerprints, bounds = table.candidates()
    counts = []
    for rows, (start, stop) in zip(groups, itertools.pairwise(bounds), strict=True):
        truth = net_counts(rows)
        keys = to_values(list(truth)).fingerprints(table.empty._seed).tolist()
        counts += map(dict(zip(keys, truth.values(), strict=True)).get, fingerprints[start:stop].tolist())
    return table.recounted(integers(counts))


def table_for(empty, groups):
    return table_of(empty, *([[row[part] for row in rows] for rows in groups] for part in (0, 1)))


@settings(max_examples=150)
@given(
    st.sampled_from(QUESTIONS),
    st.booleans(),
    st.lists(st.lists(st.tuples(st.integers(0, 8), st.integers(-4, 6)), max_size=14), min_size=1, max_size=4),
)
def test_no_bound_or_verdict_is_wrong_under_any_interleaving(question, deletions, shards):
    empty = question(deletions=deletions)
    shards = [[(value, weight if deletions else abs(weight)) for value, weight in rows] for rows in shards]
    rows = [row for shard in shards for row in shard]
    sketch = empty.copy()
    for shard in shards:
        sketch.merge(from_bytes(counted(empty, shard).to_bytes()))
    check(empty, [(e.item, e.lower, e.upper, e.verdict) for e in answers_of(sketch)], net_counts(rows))
    assert_same(table_from_stored(pa.array([sketch.to_bytes()])), [sketch])
    table = table_for(empty, shards).combine(np.arange(len(shards)), integers([0, len(shards)]))
    check(empty, listed(table, 0), net_counts(rows))


def answers_of(sketch):
    answer = sketch.estimate()
    return answer if isinstance(answer, list) else [answer]


# Only Python can order decimals, so their ties take another path through a table.
@pytest.mark.parametrize(
    "name", [int, lambda number: Decimal(number) + Decimal("0.1")], ids=["int", "decimal"]
)
@pytest.mark.parametrize("deletions", [False, True])
@pytest.mark.parametrize("question", QUESTIONS)
def test_a_larger_sketch_and_a_recount_give_the_exact_answer(question, deletions, name):
    rng, empty = np.random.default_rng(0), question(deletions=deletions)
    groups = [
        [(name(int(rng.zipf(1.3) % 15)), int(rng.integers(-3 * deletions, 5))) for _ in range(size)]
        for size in range(60)
    ]
    shards = [rows[shard::3] for rows in groups for shard in range(3)]
    table = table_for(empty, shards).combine(np.arange(180), offsets_of(np.full(60, 3)))
    assert_same(table, table.sketches())
    assert any(sketch._plus.floor for sketch in table.sketches())
    proven = rows_of_table(verified(table, groups))
    exact = rows_of_table(table_for(empty._resized(15, deletions=deletions), groups))
    if isinstance(empty, Majority):  # Where no value has the majority, the item need not be the leader.
        proven, exact = ([row if row[6] == "yes" else row[6] for row in rows] for rows in (proven, exact))
    assert proven == exact


@pytest.mark.parametrize("name", [int, lambda number: Decimal(number) / 10], ids=["int", "decimal"])
@pytest.mark.parametrize("deletions", [False, True])
def test_the_capacity_that_a_table_names_settles_its_list(deletions, name):
    rng = np.random.default_rng(1)
    shards = [
        [(name(int(rng.integers(40))), int(rng.choice([1, 1 - 2 * deletions]))) for _ in range(size)]
        for size in range(40)
    ]

    def merged(capacity):
        table = table_for(HeavyHitters(2, capacity=capacity, deletions=deletions), shards)
        return table.combine(np.arange(40), np.arange(0, 41, 2))

    answers = merged(4).answers()
    unknown = [any(e.verdict == "unknown" for e in sketch.estimate()) for sketch in merged(4).sketches()]
    assert answers.states[list(answers.unproven)].tolist() == np.flatnonzero(unknown).tolist() != []
    for row, capacity in answers.unproven.items():
        assert all(e.verdict == "yes" for e in merged(capacity).sketches()[answers.states[row]].estimate())


def test_exact_counts_in_a_list_that_lacks_the_winner_are_not_proven():
    sketch = HeavyHitters(2, capacity=4)
    sketch.update(["a"] * 10 + ["b"] * 10)
    for start in range(0, 24, 4):
        sketch.update([*range(start, start + 4), "winner"])
    sketch.update(["winner"] * 6)
    assert [(e.item, e.value, e.exact, e.verdict) for e in sketch.estimate()] == [
        ("a", 10, True, "unknown"),
        ("b", 10, True, "unknown"),
    ]


def test_a_clear_leader_is_proven_although_its_count_is_not_exact():
    sketch = HeavyHitters(2, capacity=4)
    sketch.update(list(range(20)))
    sketch.update(["leader"] * 50)
    (leader, _) = sketch.estimate()
    assert (leader.item, leader.exact, leader.verdict) == ("leader", False, "yes")


def signed(empty, **weights):
    return counted(empty, list(weights.items())).estimate()


def test_returns_are_taken_off_in_any_order():
    for rows in itertools.permutations([("pen", 10), ("cup", 4), ("pen", -9)]):
        answer = counted(HeavyHitters(deletions=True), rows).estimate()
        assert [(e.item, e.value, e.exact, e.verdict) for e in answer] == [
            ("cup", 4, True, "yes"),
            ("pen", 1, True, "yes"),
        ]


def test_a_value_that_is_gone_or_negative_is_not_listed():
    rows = [("gone", 5), ("gone", -5), ("owed", 1), ("owed", -3), ("kept", 1)]
    assert [e.item for e in counted(HeavyHitters(deletions=True), rows).estimate()] == ["kept"]


def test_shares_are_of_the_net_total_and_need_it_to_be_positive():
    half = HeavyHitters(share=0.5, deletions=True)
    assert [e.item for e in signed(half, a=5, b=4, c=1, d=-6)] == ["a", "b"]
    assert signed(half, a=5, d=-5) == signed(half, a=5, d=-6) == []
    majority = Majority(deletions=True)
    assert dataclasses.astuple(signed(majority, a=4, b=5, d=-6))[-2:] == ("b", "yes")
    assert dataclasses.astuple(signed(majority, a=5, d=-5))[-2:] == ("a", "no")


@pytest.mark.parametrize("question", [{"k": 2}, {"share": 0.5}])
def test_a_list_that_is_empty_but_unproven_says_so(question):
    sketch = HeavyHitters(**question, capacity=2, deletions=True)
    sketch.update(["a", "b", "dropped"], [9, 9, 3])
    sketch.update(["a", "b"], [-9, -9])
    assert [(e.item, e.lower, e.upper, e.verdict) for e in sketch.estimate()] == [(None, 0, 3, "unknown")]


def test_the_verdict_survives_copies_and_is_no_field():
    (estimate,) = counted(HeavyHitters(), [("a", 2)]).estimate()
    plain = ItemEstimate(2, 2, 2, True, "a")
    pickles = [pickle.loads(pickle.dumps(estimate, protocol)) for protocol in range(6)]
    for twin in (estimate, copy.copy(estimate), copy.deepcopy(estimate), *pickles):
        assert twin.verdict == "yes"
        assert (type(twin), twin, hash(twin), repr(twin)) == (ItemEstimate, plain, hash(plain), repr(plain))
        assert dataclasses.astuple(twin) == tuple(vars(twin).values()) == (2, 2, 2, True, "a")
    released = Path(__file__).parents[2] / "golden" / "pickles-v1" / "item-estimates.pickle"
    assert {each.verdict for each in pickle.loads(released.read_bytes())} == {"unknown"}


def test_without_deletions_the_header_and_the_name_are_as_released():
    assert byte_format.unseal(HeavyHitters().to_bytes())[0] == b'["top",9001,10,null,1024]'
    assert repr(Majority()) == "Majority(seed=9001, capacity=256)"
    with pytest.raises(ValueError, match="differ in deletions"):
        Majority().merge(Majority(deletions=True))


@pytest.mark.parametrize("weight", [1, -1])
@pytest.mark.parametrize("kind", [HeavyHitters, Majority])
def test_a_stored_state_that_lists_an_item_twice_is_refused(kind, weight):
    sketch = counted(kind(deletions=weight < 0), [("first", weight), ("other", weight)])
    header, body = byte_format.unseal(sketch.to_bytes())
    forged = byte_format.seal(header, body.replace(b"other", b"first"), 256)
    assert isinstance(table_from_stored(pa.array([sketch.to_bytes()] * 2)), PackedTable)
    for read in (from_bytes, lambda data: table_from_stored(pa.array([sketch.to_bytes(), data]))):
        with pytest.raises(ValueError, match="lists an item twice"):
            read(forged)


def test_net_counts_beyond_floats_keep_every_digit():
    groups, weights = [["a", "b", "c", "d"]], [[2**60 + 1, 1, -(2**60) - 3, -(2**60) - 5]]
    empty = HeavyHitters(1, capacity=1, deletions=True)
    assert_same(table_of(empty, groups, weights), sketches_of(empty, groups, weights))
