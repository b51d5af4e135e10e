"""For every registered sketch: a group's state in a table is what the class makes of the same rows."""

import pickle
from collections import Counter
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._values.column import offsets_of
from beamsketch._values.convert import to_values
from beamsketch.sketches import from_bytes
from beamsketch.sketches.table import concat_tables, empty_table, stored_rows_seen, table_from_stored
from tests.sketches.specimens import SPECIMENS, answers, class_of, default, empty, filled, sample
from tests.sketches.tables import (
    assert_same,
    integers,
    rows_of_sketches,
    rows_of_table,
    sketches_of,
    table_of,
)

pytestmark = pytest.mark.parametrize("kind", SPECIMENS)
SIZES = [0, 1, 2, 12, 0, 40, 300, 3000, 1]


def groups_for(kind, seed=0):
    return [sample(kind, size, seed + position) for position, size in enumerate(SIZES)]


def merged(kind, sketches):
    total = sketches[0].copy() if sketches else empty(kind)
    for sketch in sketches[1:]:
        total.merge(sketch)
    return total


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("make", [empty, default])
def test_a_state_is_the_sketch_of_its_rows(kind, make, interleaved):
    groups = groups_for(kind)
    table = table_of(make(kind), groups, rng=np.random.default_rng(0) if interleaved else None)
    assert_same(table, sketches_of(make(kind), groups))
    assert table.families() == to_values(groups[3]).families


@pytest.mark.parametrize("weighted", [False, True])
def test_weights_deletions_and_missing_values(kind, weighted):
    rng = np.random.default_rng(1)
    groups = [[None if rng.random() < 0.1 else value for value in group] for group in groups_for(kind)]
    weights = [rng.integers(0, 4, len(group)).tolist() for group in groups]
    if empty(kind)._takes_deletions:
        groups = [group + group[::3] for group in groups]
        weights = [each + [-weight for weight in each[::3]] for each in weights]
    groups, weights = [*groups, [None, None], sample(kind, 2)], [*weights, [0, 5], [0, 0]]
    weights = weights if weighted else None
    assert_same(table_of(empty(kind), groups, weights, rng), sketches_of(empty(kind), groups, weights))


@pytest.mark.parametrize("seed", range(3))
def test_any_split_and_merge(kind, seed):
    rng, groups = np.random.default_rng(seed), groups_for(kind, seed)
    cuts = [[0, *sorted(rng.integers(0, len(group) + 1, 3)), len(group)] for group in groups]
    shares = [[g[at[part] : at[part + 1]] for g, at in zip(groups, cuts, strict=True)] for part in range(4)]
    parts = concat_tables([pickle.loads(pickle.dumps(table_of(empty(kind), s, rng=rng))) for s in shares])
    sources = integers(g + len(groups) * part for g in range(len(groups)) for part in rng.permutation(4))
    halves = parts.combine(sources, np.arange(0, len(sources) + 1, 2))
    table = halves.combine(np.arange(len(halves)), np.arange(0, len(halves) + 1, 2))
    identical = empty(kind).merge_grade == "identical"
    assert_same(table, sketches_of(empty(kind), groups) if identical else table.sketches())
    for sketch, values in zip(table.sketches(), groups, strict=True):
        assert sketch.count == len(values)
        assert answers(kind, sketch, values)


def test_combining_is_merging_in_order(kind):
    groups = groups_for(kind)
    table, sketches = table_of(empty(kind), groups), sketches_of(empty(kind), groups)
    plan = [[], [7], [1, 2], [7, 7], [0, 4], [3, 7, 5], [7, 6, 1], [6, 5, 3, 3], [0, 7], [], [2]]
    combined = table.combine(integers(s for each in plan for s in each), offsets_of(integers(map(len, plan))))
    # Of three or more sources, a table may cut its counters back once, where the class does so for each.
    alike = [t for t, each in enumerate(plan) if len(each) <= 2 or empty(kind).merge_grade == "identical"]
    assert_same(combined.take(integers(alike)), [merged(kind, [sketches[s] for s in plan[t]]) for t in alike])
    for sketch, each in zip(combined.sketches(), plan, strict=True):
        values = [value for source in each for value in groups[source]]
        assert sketch.count == len(values)
        assert answers(kind, sketch, values)
    assert_same(table, sketches)


def test_taking_slicing_and_pickling(kind):
    groups = groups_for(kind)
    table, sketches = table_of(empty(kind), groups), sketches_of(empty(kind), groups)
    assert_same(table.take(integers([7, 0, 3, 7])), [sketches[at] for at in (7, 0, 3, 7)])
    assert_same(table.slice(3, 8).slice(2, 5), sketches[5:8])
    assert_same(table.slice(3, 8).take(integers([4, 0])), [sketches[7], sketches[3]])
    assert_same(concat_tables([table.slice(5, 9), table.slice(1, 4)]), sketches[5:] + sketches[1:4])
    assert_same(pickle.loads(pickle.dumps(table.slice(5, 8))), sketches[5:8])
    assert len(pickle.dumps(table.slice(1, 2))) <= len(pickle.dumps(table.take(integers([1]))))
    assert table.slice(1, 2).nbytes == table.sizes()[1] <= table.sizes()[7]


@pytest.mark.parametrize("size", [0, 3])
def test_empty_tables(kind, size):
    table = empty_table(empty(kind), size)
    assert_same(table, [empty(kind)] * size)
    assert_same(table.combine(integers([]), integers([0, 0])), [empty(kind)])
    assert_same(concat_tables([table, table]).take(integers([])), [])
    assert table.families() == len(table.candidates()[0]) == 0


@pytest.mark.parametrize("compress", [False, True])
def test_stored_states_are_read_back(kind, compress):
    groups = [[*group, None] for group in groups_for(kind)]
    sketches = sketches_of(empty(kind), groups)
    stored = table_of(empty(kind), groups).to_stored(compress=compress)
    assert [from_bytes(each).estimate() for each in stored.to_pylist()] == [s.estimate() for s in sketches]
    assert_same(table_from_stored(stored), sketches)
    assert_same(table_from_stored(pa.array([s.to_bytes() for s in sketches]).slice(2)), sketches[2:])
    assert stored_rows_seen(stored).tolist() == list(map(len, groups))


def test_datasketches_are_those_of_the_class(kind):
    groups = groups_for(kind)
    exported = table_of(default(kind), groups).to_datasketches()
    if hasattr(class_of(kind), "to_datasketches"):
        assert exported.to_pylist() == [s.to_datasketches() for s in sketches_of(default(kind), groups)]
    else:
        assert exported is None


def test_a_recount_settles_what_it_settles_in_the_class(kind):
    groups = groups_for(kind)
    table = table_of(empty(kind), groups)
    fingerprints, bounds = table.candidates()
    counts, settled = [], []
    for sketch, values, (start, stop) in zip(table.sketches(), groups, pairwise(bounds), strict=True):
        assert fingerprints[start:stop].tolist() == sketch._recount_candidates().tolist()
        truth = Counter(to_values(values).fingerprints(sketch._seed).tolist())
        counts += [truth[fingerprint] for fingerprint in fingerprints[start:stop].tolist()]
        settled.append(sketch._recounted(integers(counts[start:stop])) if stop > start else sketch)
    assert rows_of_table(table.recounted(integers(counts))) == rows_of_sketches(settled)


def test_weights_are_refused_as_the_class_refuses_them(kind):
    values = sample(kind, 2)
    with pytest.raises(OverflowError, match=f"{class_of(kind).__name__} add up to more than 2\\^63"):
        table_of(empty(kind), [values], [[2**62, 2**62]])
    table = table_of(empty(kind), [values[:1], values[:1], values[:1]], [[2**62], [2**62 - 1], [1]])
    assert table.combine(integers([0, 1]), integers([0, 2])).sketches()[0].count == 2**63 - 1
    with pytest.raises(OverflowError, match=f"{class_of(kind).__name__} add up to more than 2\\^63"):
        table.combine(integers([0, 1, 2]), integers([0, 3]))
    if not empty(kind)._takes_deletions:
        with pytest.raises(ValueError, match=f"{kind}.*negative"):
            table_of(empty(kind), [values], [[1, -1]])


def test_states_that_do_not_fit_are_both_named(kind):
    ours, theirs = filled(kind, sample(kind, 5)), class_of(kind)(**SPECIMENS[kind].small, seed=7)
    joined = concat_tables([table_of(empty(kind), [sample(kind, 5)]), empty_table(theirs, 1)])
    for table in (joined, table_from_stored(joined.to_stored())):
        assert_same(table, [ours, theirs])
        with pytest.raises(ValueError, match="differ in seed"):
            table.combine(integers([0, 1]), integers([0, 2]))
