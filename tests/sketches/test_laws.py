"""What every registered sketch must do."""

import copy
import pickle
import random
import tracemalloc

import pytest

from beamsketch import sketches, transforms
from beamsketch.sketches import from_bytes
from beamsketch.sketches.base import _CHUNK_ROWS, KINDS
from tests.sketches.specimens import SPECIMENS, answers, class_of, default, empty, filled, sample

pytestmark = pytest.mark.parametrize("kind", dict.fromkeys([*KINDS, *SPECIMENS]))
sizes = pytest.mark.parametrize("size", [0, 1, 12, 3000])


def assert_alike(kind, sketch, reference, values):
    assert sketch.count == reference.count == len(values)
    assert answers(kind, sketch, values)
    if sketch.merge_grade == "identical":
        assert sketch.to_bytes() == reference.to_bytes()


def test_it_is_exported_with_a_combine_fn(kind):
    name = class_of(kind).__name__
    assert kind in SPECIMENS
    assert name in sketches.__all__
    combine_fn = getattr(transforms, f"{name}Fn")(**SPECIMENS[kind].small, output="sketch")
    assert repr(combine_fn.extract_output(combine_fn.create_accumulator())) == repr(empty(kind))


@sizes
@pytest.mark.parametrize("seed", range(5))
def test_any_split_and_merge_tree(kind, size, seed):
    values, rng = sample(kind, size, seed), random.Random(seed)
    cuts = sorted(rng.randint(0, size) for _ in range(rng.randint(1, 12)))
    shuffled = rng.sample(values, size)
    parts = [filled(kind, shuffled[a:b]) for a, b in zip([0, *cuts], [*cuts, size], strict=True)]
    while len(parts) > 1:
        other = parts.pop(rng.randrange(len(parts)))
        rng.choice(parts).merge(from_bytes(other.to_bytes()) if rng.random() < 0.5 else other)
    assert_alike(kind, parts[0], filled(kind, values), values)


@sizes
def test_empty_is_the_identity(kind, size):
    sketch = filled(kind, sample(kind, size))
    before = sketch.to_bytes()
    left = empty(kind)
    left.merge(sketch)
    sketch.merge(empty(kind))
    assert left.to_bytes() == sketch.to_bytes() == before


@sizes
@pytest.mark.parametrize("own_size", [0, 3000])
def test_a_merge_leaves_its_argument_alone(kind, size, own_size):
    ours, theirs = filled(kind, sample(kind, own_size, 1)), filled(kind, sample(kind, size, 2))
    before = theirs.to_bytes()
    ours.merge(theirs)
    ours.update(sample(kind, 3000, 3))
    assert theirs.to_bytes() == before
    merged = ours.to_bytes()
    theirs.update(sample(kind, 3000, 4))
    assert ours.to_bytes() == merged


def test_a_merge_takes_values_that_add_held_back_without_moving_them(kind):
    ours, theirs, values = empty(kind), empty(kind), sample(kind, 50)
    for value in values:
        theirs.add(value)
    waiting = list(theirs._pending)
    ours.merge(theirs)
    assert theirs._pending == waiting
    assert ours.count == theirs.count == 50


@sizes
def test_merging_with_itself_counts_twice(kind, size):
    values = sample(kind, size)
    sketch = filled(kind, values)
    sketch.merge(sketch)
    assert_alike(kind, sketch, filled(kind, values * 2), values * 2)


@sizes
@pytest.mark.parametrize(
    "clone",
    [lambda s: from_bytes(s.to_bytes()), lambda s: pickle.loads(pickle.dumps(s)), copy.copy, copy.deepcopy],
)
def test_round_trip(kind, size, clone):
    sketch = filled(kind, [*sample(kind, size), None])
    before = sketch.to_bytes()
    twin = clone(sketch)
    assert (type(twin), repr(twin), twin.count, twin.nulls) == (type(sketch), repr(sketch), size, 1)
    assert twin.estimate() == sketch.estimate()
    assert twin.to_bytes() == before
    more = sample(kind, 500, 9)
    twin.update(more)
    assert sketch.to_bytes() == before
    sketch.update(more)
    assert twin.estimate() == sketch.estimate()


def test_a_pickle_is_the_stored_bytes(kind):
    sketch = filled(kind, sample(kind, 100))
    assert sketch.to_bytes() in pickle.dumps(sketch)


@pytest.mark.parametrize("size", [12, 5000])
def test_one_by_one_equals_bulk(kind, size):
    values, sketch = sample(kind, size), empty(kind)
    for value in values:
        sketch.add(value)
    assert_alike(kind, sketch, filled(kind, values), values)


def test_an_update_longer_than_a_chunk(kind):
    values = sample(kind, 2 * _CHUNK_ROWS + 500)  # Up to two chunks are taken whole.
    weights = [2] * 500 + [1] * (len(values) - 500)
    pieces = filled(kind, values[:500])
    for start in range(0, len(values), 5000):
        pieces.update(values[start : start + 5000])
    assert_alike(kind, filled(kind, values, weights), pieces, values + values[:500])


@sizes
def test_a_weight_is_a_repeat(kind, size):
    values = sample(kind, size)
    weights = [position % 4 for position in range(size)]
    repeated = [value for value, weight in zip(values, weights, strict=True) for _ in range(weight)]
    assert_alike(kind, filled(kind, values, weights), filled(kind, repeated), repeated)


def test_missing_values_are_skipped_and_counted(kind):
    values = sample(kind, 5)
    sketch = filled(kind, [None, *values, float("nan")])
    sketch.add(None)
    assert (sketch.count, sketch.nulls) == (5, 3)
    assert sketch.estimate() == filled(kind, values).estimate()


@pytest.mark.parametrize(
    ("last", "weights", "error", "cause"),
    [
        (object(), None, TypeError, "type object"),
        (None, [1, 1.5, 1], ValueError, "whole number, not 1.5"),
        (None, [1, None, 1], ValueError, "whole number, not None"),
        (None, [1, 1], ValueError, "3 values need 3 weights"),
        (None, [2**63, 1, 1], OverflowError, "2\\^63"),
        (None, [2**62, 2**62, 1], OverflowError, "2\\^63"),
    ],
)
def test_a_rejected_update_changes_nothing(kind, last, weights, error, cause):
    sketch = filled(kind, sample(kind, 100))
    before = sketch.to_bytes()
    with pytest.raises(error, match=cause):
        sketch.update([*sample(kind, 2), last], weights)
    assert sketch.to_bytes() == before


def test_a_negative_weight_deletes_or_is_refused_by_name(kind):
    values = sample(kind, 3000)
    sketch = filled(kind, values)
    if sketch._takes_deletions:
        sketch.update(values[1000:], [-1] * 2000)
        assert sketch.count == 1000
        assert answers(kind, sketch, values[:1000], deleted=values[1000:])
    else:
        with pytest.raises(ValueError, match=f"{kind}.*negative"):
            sketch.add(values[0], -1)
        assert sketch.count == 3000


def test_counters_do_not_wrap(kind):
    (value,) = sample(kind, 1)
    sketch = filled(kind, [value], [2**32 - 1])
    sketch.add(value)
    assert sketch.count == 2**32
    sketch.add(value, 2**63 - 1 - 2**32)
    before = sketch.to_bytes()
    assert from_bytes(before).count == 2**63 - 1
    with pytest.raises(OverflowError, match="add up to more than"):
        sketch.add(value)
    with pytest.raises(OverflowError, match="add up to more than"):
        sketch.merge(filled(kind, [value]))
    assert sketch.to_bytes() == before


def test_sketches_that_do_not_fit_are_both_named(kind):
    sketch = filled(kind, sample(kind, 10))
    before = sketch.to_bytes()
    other_seed = class_of(kind)(**SPECIMENS[kind].small, seed=7)
    for other in (other_seed, *(empty(other) for other in SPECIMENS if other != kind)):
        with pytest.raises(ValueError, match="do not fit") as raised:
            sketch.merge(other)
        assert repr(sketch) in str(raised.value)
        assert repr(other) in str(raised.value)
    assert sketch.to_bytes() == before


def test_memory_follows_the_content(kind):
    values = sample(kind, 300)
    default(kind).update(values[:1])
    tracemalloc.start()
    held = [default(kind) for _ in values]
    for sketch, value in zip(held, values, strict=True):
        sketch.update([value])
    allocated = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert allocated < 4000 * len(held)
    assert len(held[0].to_bytes()) < 150
