"""Set operations against Python's sets, and the exchange with Apache DataSketches."""

import random

import datasketches
import numpy as np
import pytest
from scipy import stats

from beamsketch.sketches import DistinctCount, ThetaSketch, byte_format, from_bytes
from beamsketch.sketches.estimate import exactly
from beamsketch.sketches.sets.hash_sample import population_limits


def sketch_of(values, *arguments, **parameters):
    sketch = ThetaSketch(*arguments, **parameters)
    sketch.update(values)
    return sketch


def measures(a, b):
    sets = a.union(b), a.intersection(b), a.difference(b), b.difference(a)
    return [*(each.estimate() for each in sets), a.jaccard(b)]


def truths(a, b):
    return [len(a | b), len(a & b), len(a - b), len(b - a), len(a & b) / len(a | b) if a | b else 1]


@pytest.mark.parametrize(("a", "b"), [("abc", "bcde"), ("", "ab"), ("", ""), ("ab", "ab")])
def test_small_sets_are_exact_and_untouched(a, b):
    ours, theirs = ThetaSketch(), ThetaSketch()
    for sketch, letters in ((ours, a), (theirs, b)):
        for letter in letters:
            sketch.add(letter)
    assert measures(ours, theirs) == list(map(exactly, truths(set(a), set(b))))
    assert (ours.estimate().value, theirs.estimate().value) == (len(a), len(b))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (range(8000), range(4000, 12_000)),
        (range(8000), range(7960, 16_000)),
        (range(8000), range(8000, 16_000)),
        (range(8000), range(100)),
        (range(260), range(5, 270)),
    ],
)
def test_the_bounds_hold(a, b):
    held, expected = np.zeros(5), truths(set(a), set(b))
    a, b = np.array(a), np.array(b)
    for seed in range(200):
        answers = measures(sketch_of(a, 256, seed=seed), sketch_of(b, 256, seed=seed))
        held += [each.lower <= truth <= each.upper for each, truth in zip(answers, expected, strict=True)]
    assert held.min() >= 184


def test_an_empty_set_meets_a_large_one_exactly():
    large = sketch_of(range(1000), 16)
    assert ThetaSketch().intersection(large).estimate() == ThetaSketch().jaccard(large) == exactly(0)
    assert ThetaSketch().difference(large).estimate() == exactly(0)
    unknown = from_bytes(large.difference(large).to_bytes()).estimate()
    assert (unknown.value, unknown.exact) == (0, False)
    assert unknown.upper > 0


def test_capacities_merge_at_the_lower():
    merged = sketch_of(range(5000), 1024).union(sketch_of(range(5000, 9000), 64))
    assert merged.to_bytes() == sketch_of(range(9000), 64).to_bytes()


@pytest.mark.parametrize("other", [ThetaSketch(seed=1), DistinctCount()])
@pytest.mark.parametrize("operation", ["union", "intersection", "difference", "jaccard"])
def test_sketches_that_do_not_fit_are_not_compared(operation, other):
    with pytest.raises(ValueError, match="do not fit"):
        getattr(ThetaSketch(), operation)(other)


def theirs_of(values):
    sketch = datasketches.update_theta_sketch(12)
    for value in values:
        sketch.update(value)
    sketch.trim()
    return sketch


@pytest.mark.parametrize("size", [0, 1, 2, 1000, 30_000])
@pytest.mark.parametrize("value_of", [int, "user {}".format])
def test_the_bytes_are_those_of_datasketches(size, value_of):
    values = list(map(value_of, range(size)))
    ours, theirs = sketch_of(values, 4096), theirs_of(values)
    assert ours.to_datasketches() == theirs.compact().serialize()
    for data in (theirs.compact(ordered=False).serialize(), theirs.compact().serialize(compress=True)):
        imported = ThetaSketch.from_datasketches(data)
        assert imported.estimate() == ours.estimate()
        assert imported.difference(ours).estimate().value == 0


def test_datasketches_reads_an_intersection():
    both = sketch_of(range(30_000), 4096).intersection(sketch_of(range(20_000, 50_000), 4096))
    operation = datasketches.theta_intersection()
    operation.update(theirs_of(range(30_000)))
    operation.update(theirs_of(range(20_000, 50_000)))
    assert both.to_datasketches() == operation.get_result().serialize()


def test_sketches_written_by_java(shared_data):
    paths = sorted((shared_data / "datasketches").glob("theta*_n[0-9]*"))
    assert len(paths) == 7
    for path in paths:
        size = int(path.stem.split("_")[-2][1:])
        imported = ThetaSketch.from_datasketches(path.read_bytes())
        answer = imported.estimate()
        assert answer.lower <= size <= answer.upper
        assert answer.exact == (size <= 1000)
        assert imported.jaccard(sketch_of(np.arange(size))).value == 1
    hollow = (shared_data / "datasketches" / "theta_non_empty_no_entries_java.sk").read_bytes()
    assert not ThetaSketch.from_datasketches(hollow).estimate().exact


def test_other_bytes_are_refused():
    with pytest.raises(ValueError, match="not a compact Theta"):
        ThetaSketch.from_datasketches(DistinctCount().to_datasketches())
    foreign = datasketches.update_theta_sketch(12, seed=1)
    foreign.update(1)
    with pytest.raises(ValueError, match="seed"):
        ThetaSketch.from_datasketches(foreign.compact().serialize())
    with pytest.raises(ValueError, match="seed"):
        ThetaSketch(seed=1).to_datasketches()


@pytest.mark.parametrize("compress", [False, True])
def test_damaged_bytes_are_refused_or_usable(compress):
    data, rng, outcomes = theirs_of(range(20)).compact().serialize(compress), random.Random(0), set()
    for size in range(len(data)):
        with pytest.raises(ValueError, match="cut off"):
            ThetaSketch.from_datasketches(data[:size])
    for _ in range(1000):
        at = rng.randrange(32)
        try:
            sketch = ThetaSketch.from_datasketches(data[:at] + rng.randbytes(1) + data[at + 1 :])
        except ValueError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert from_bytes(sketch.to_bytes()).estimate() == sketch.estimate()
    assert outcomes == {"refused", "read"}


def test_a_result_is_no_larger_than_an_exact_set_that_contains_it():
    small, large = sketch_of(range(-5, 5), 64), sketch_of(np.arange(100_000), 64)
    both, only = small.intersection(large), small.difference(large)
    for result in (both, large.intersection(small), only, both.intersection(large), only.difference(both)):
        for twin in (result, result.copy(), from_bytes(result.to_bytes())):
            answer = twin.estimate()
            assert (answer.lower, answer.upper, answer.exact) == (0, 10, False)
    assert both.union(only).estimate().upper == 20
    assert small.jaccard(large).upper < 10 / 60_000
    either = both.union(sketch_of(range(-9, -6), 64)).estimate()
    assert (either.lower, either.upper) == (3, 13)
    both.update(range(200_000, 200_100))
    assert both.estimate().upper == 110
    assert both.union(large).estimate().lower > 60_000


def test_the_parts_of_an_exact_set_add_up_to_it():
    small, large = sketch_of(range(-300, 700), 1024), sketch_of(np.arange(10_000), 1024)
    both, only = small.intersection(large).estimate(), small.difference(large).estimate()
    assert both.value + only.value == 1000
    assert both.lower <= 700 <= both.upper < both.lower + 200
    inside = sketch_of(range(1000), 1024).intersection(large).estimate()
    assert 950 < inside.lower < inside.value == inside.upper == 1000


def test_limits_that_contradict_the_hashes_are_refused_or_usable():
    result = sketch_of(range(-30, 30), 64).intersection(sketch_of(range(200), 64))
    (header, body), rng, outcomes = byte_format.unseal(result.to_bytes()), random.Random(0), set()
    for _ in range(1000):
        at = rng.randrange(40)
        try:
            sketch = from_bytes(byte_format.seal(header, body[:at] + rng.randbytes(1) + body[at + 1 :], 256))
        except ValueError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            answer = sketch.estimate()
            assert answer.lower <= answer.value <= answer.upper
    assert outcomes == {"refused", "read"}


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
@pytest.mark.parametrize(("drawn", "size"), [(1, 10), (8, 1000), (30, 31), (100, 130), (200, 2000)])
def test_the_limits_of_a_population_hold_by_the_hypergeometric_distribution(drawn, size, confidence):
    hits, having = np.arange(drawn + 1), np.unique(np.linspace(0, size, 150).astype(int))[:, None]
    fewest, most = np.array([population_limits(int(n), drawn, size, confidence) for n in hits]).T
    chances = np.exp(stats.hypergeom.logpmf(hits, size, having, drawn))
    assert (chances * ((fewest <= having) & (having <= most))).sum(axis=1).min() >= confidence
