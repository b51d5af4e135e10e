"""Missing and repeated ids, against counting them all."""

import itertools

import numpy as np
import pyarrow as pa
import pytest

from beamsketch.sketches import MissingElements, from_bytes
from beamsketch.sketches.base import _CHUNK_ROWS

both_codes = pytest.mark.parametrize("capacity", [20, 200])


def answer_for(counts, first, capacity, **parameters):
    """Id `first` + i comes `counts[i]` times."""
    sketch = MissingElements(first, first + len(counts) - 1, capacity=capacity, **parameters)
    sketch.update([first + i for i in range(len(counts))] if first else np.arange(len(counts)), counts)
    return from_bytes(sketch.to_bytes()).estimate()


def assert_right(answer, counts, first, capacity):
    counts = np.array(counts)
    missing = [first + i for i in np.flatnonzero(counts < 1).tolist()]
    duplicates = {first + i: counts[i] for i in np.flatnonzero(counts > 1).tolist()}
    assert answer.lower <= len(missing) <= answer.upper
    if len(missing) + len(duplicates) > capacity:
        assert (answer.verdict, answer.missing, answer.duplicates) == ("overflow", [], {})
    else:
        assert (answer.missing, answer.duplicates, answer.exact) == (missing, duplicates, True)
        assert answer.verdict == ("incomplete" if missing or duplicates else "complete")


@pytest.mark.parametrize("capacity", [1, 2, 3])
def test_every_stream_of_a_tiny_range(capacity):
    for counts in itertools.product([0, 1, 2], repeat=6):
        assert_right(answer_for(counts, -2, capacity), counts, -2, capacity)


@both_codes
@pytest.mark.parametrize("first", [0, -(2**63), -1000, 2**53 + 1, 2**63 - 1000, 2**64 - 2000])
@pytest.mark.parametrize("share", [0, 0.5, 1, 1.05, 4])
def test_ids_of_any_64_bits_up_to_the_capacity_and_beyond(capacity, first, share):
    rng, counts, faults = np.random.default_rng(1), np.ones(2000, int), int(share * capacity)
    counts[rng.choice(2000, faults, replace=False)] = rng.choice([0, 0, 2, 3, 2**50], faults)
    assert_right(answer_for(counts, first, capacity), counts, first, capacity)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("stride", [1, 2, 128, 137])
def test_the_table_takes_runs_and_strides(stride, seed):
    counts = np.ones(30_000, int)
    counts[: 200 * stride : stride] = 0
    assert_right(answer_for(counts, 0, 200, seed=seed), counts, 0, 200)


@pytest.mark.parametrize("outages", [1, 2, 5])
def test_outages_that_fill_a_large_table(outages):
    counts = np.ones(100_000, int)
    for start in range(7, 100_000, 100_000 // outages):
        counts[start : start + 4000 // outages] = 0
    assert_right(answer_for(counts, 0, 4000), counts, 0, 4000)


@pytest.mark.parametrize("faulty", [[0], [2], [3], [0, 2], [0, 0, 5]], ids=str)
@pytest.mark.parametrize(("run", "period"), [(10, 70), (5, 35), (20, 70), (8, 90), (50, 130), (2, 7)])
def test_periodic_faults_that_fill_the_table(run, period, faulty):
    counts = np.ones(1000 // run * period, int)
    counts[np.arange(len(counts)) % period < run] = np.resize(faulty, 1000)
    assert_right(answer_for(counts, 0, 1000), counts, 0, 1000)


@pytest.mark.parametrize("first", [-3000, 2**64 - 7000])
def test_periodic_faults_in_a_range_whose_residues_wrap(first):
    counts = (np.arange(7000) % 70 >= 10).astype(int)
    assert_right(answer_for(counts, first, 1000), counts, first, 1000)


def test_thousands_are_listed():
    counts = np.ones(300_000, int)
    counts[np.random.default_rng(0).choice(len(counts), 5000, replace=False)] = [0, 2] * 2500
    assert_right(answer_for(counts, 0, 5000), counts, 0, 5000)


@pytest.mark.parametrize("capacity", [1, 3])
def test_a_pattern_that_cancels_every_power_sum_is_an_overflow(capacity):
    thue_morse = [2 * (i.bit_count() % 2) for i in range(1024)]
    assert sum((count - 1) * i**9 for i, count in enumerate(thue_morse)) == 0
    assert answer_for(thue_morse, 0, capacity).verdict == "overflow"


@both_codes
@pytest.mark.parametrize("size", [3, 3000])
def test_a_vast_range_costs_nothing(capacity, size):
    sketch = MissingElements(0, 2**62, capacity=capacity)
    sketch.update(np.arange(size))
    assert sketch.estimate().lower == 2**62 + 1 - size
    sketch.add(2, 2**62)  # Now the total no longer gives it away.
    answer = sketch.estimate()
    assert answer.verdict == "overflow"
    assert answer.lower <= 2**62 + 1 - size <= answer.upper


def test_ids_with_one_residue_are_not_one_id():
    sketch = MissingElements()
    sketch.update([-1, 2**64 - 60])
    answer = sketch.estimate()
    assert answer.verdict == "overflow"
    assert answer.lower <= 2**64 - 60 <= answer.upper


@pytest.mark.parametrize(
    ("parameters", "ids", "missing"),
    [
        ({}, [7, 3, 4], [5, 6]),
        ({}, [], []),
        ({"first": 1}, [-4, 0, 0, 3], [1, 2]),
        ({"last": -1}, [-4, 0, 2**64 - 1], [-3, -2, -1]),
        ({"first": -1, "last": 1}, [-2, 2, 2, 0], [-1, 1]),
        ({"first": 1, "last": 2}, [], [1, 2]),
        ({}, ["007", 9.0, "10", None], [8]),
        ({}, ["-2", "-0", True], [-1]),
        ({}, pa.array([str(2**64 - 1), None, str(2**64 - 3)]).dictionary_encode(), [2**64 - 2]),
    ],
)
def test_the_range_and_the_spelling_of_ids(parameters, ids, missing):
    sketch = MissingElements(**parameters)
    sketch.update(ids)
    assert (sketch.estimate().missing, sketch.estimate().duplicates) == (missing, {})


@pytest.mark.parametrize(
    "bad", ["", "-", "1.0", " 1", "x", str(2**64), str(-(2**63) - 1), 1.5, 2**64, b"1", (1, 2)]
)
def test_what_is_no_id_is_refused_before_anything_changes(bad):
    sketch = MissingElements()
    with pytest.raises(ValueError, match="an id must be a whole number"):
        sketch.update([*range(2 * _CHUNK_ROWS), bad])  # Long enough to be taken in chunks.
    with pytest.raises(ValueError, match="an id must be a whole number"):
        sketch.add(bad)
    assert sketch.to_bytes() == MissingElements().to_bytes()


@both_codes
def test_deletions_mend_repeats_and_make_gaps(capacity):
    sketch = MissingElements(capacity=capacity)
    sketch.update(np.arange(3000), np.full(3000, 2))
    assert sketch.estimate().verdict == "overflow"
    sketch.update([*range(3000), 5, 9], [*[-1] * 3000, -1, -4])
    assert (sketch.estimate().missing, sketch.estimate().duplicates) == ([5, 9], {})


def test_the_range_must_not_run_backwards():
    with pytest.raises(ValueError, match="last must be a whole number from 5"):
        MissingElements(5, 4)


@both_codes
def test_an_overflow_says_when_repeats_caused_it(capacity):
    repeated, lost = MissingElements(capacity=capacity), MissingElements(capacity=capacity)
    repeated.update([*range(3000), *range(2000)])
    lost.update([0, 3000])
    assert f"Repeated ids used up the capacity of {capacity}" in str(repeated)
    assert str(lost).endswith("overflow")
