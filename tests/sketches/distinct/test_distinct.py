import math
import random

import datasketches
import mmh3
import numpy as np
import pytest

from beamsketch.sketches import DistinctCount
from beamsketch.sketches.distinct import ultraloglog


def counting(values, precision=14, **parameters):
    sketch = DistinctCount(precision, **parameters)
    sketch.update(values)
    return sketch


def reference_registers(numbers, precision):
    """Keeps every rank that each slot has seen, and only then packs the top three."""
    ranks = [set() for _ in range(2**precision)]
    for number in numbers:
        h1, h2 = mmh3.hash64(number.to_bytes(8, "little"), seed=9001, signed=False)
        ranks[h1 % 2**precision].add(min(64 - h2.bit_length(), 62) + 1)
    return [
        4 * max(seen) + 2 * (max(seen) - 1 in seen) + (max(seen) - 2 in seen) if seen else 0 for seen in ranks
    ]


@pytest.mark.parametrize(("size", "precision"), [(20, 4), (100, 8), (20_000, 8)])
def test_registers_equal_the_reference(size, precision):
    assert counting(range(size), precision)._registers.tolist() == reference_registers(range(size), precision)


def test_without_the_history_bits_they_are_datasketches_registers():
    theirs = datasketches.hll_sketch(10, datasketches.tgt_hll_type.HLL_8)
    for number in range(30_000):
        theirs.update(number)
    assert (counting(range(30_000), 10)._registers >> 2).tobytes() == theirs.serialize_updatable()[40:]


def test_the_union_of_any_two_registers_has_seen_the_ranks_of_both():
    def ranks(register):
        top = register >> 2
        return {top - below for below in range(3) if register and (register & 3 | 4) & 4 >> below}

    pairs = [(a, b) for a in (0, *range(4, 256)) for b in (0, *range(4, 256))]
    ours, theirs = np.array(pairs, np.uint8).T.copy()
    ultraloglog.fold(ours, theirs)
    for (a, b), union in zip(pairs, ours.tolist(), strict=True):
        assert ranks(union) == {rank for rank in ranks(a) | ranks(b) if rank > (max(a, b) >> 2) - 3}


def test_exact_while_small():
    sketch = DistinctCount()
    for size in range(1, 1025):
        sketch.update([size, size])
        assert sketch.estimate().value == size
        assert sketch.estimate().exact
    sketch.add(0)
    assert not sketch.estimate().exact


def assert_calibrated(estimates, truth, precision):
    """The margins are three standard errors of what so many trials can measure."""
    errors = np.array([estimate.value / truth - 1 for estimate in estimates])
    promised, trials = 0.8 / math.sqrt(2**precision), len(errors)
    assert math.sqrt(np.mean(errors**2)) <= promised * (1 + 3 / math.sqrt(2 * trials))
    assert abs(errors.mean()) <= 3 * promised / math.sqrt(trials) + 0.5 / truth
    held = np.mean([estimate.lower <= truth <= estimate.upper for estimate in estimates])
    assert held >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / trials)


def test_no_bias_at_any_size_up_to_twenty_times_the_registers():
    sketches = [DistinctCount(5, seed=seed) for seed in range(120)]
    for size in range(1, 20 * 32 + 1):
        for sketch in sketches:
            sketch.add(size)
        assert_calibrated([sketch.estimate() for sketch in sketches], size, 5)


@pytest.mark.parametrize("precision", [4, 8, 11, 14])
@pytest.mark.parametrize("load", [0.07, 0.5, 3, 20])
def test_bounds_hold_as_often_as_they_claim_after_a_merge(precision, load):
    size = max(int(load * 2**precision), 9)
    estimates = []
    for trial in range(300 if precision < 14 else 60):
        values = np.arange(trial * size, (trial + 1) * size)
        sketch = counting(values[: 2 * size // 3], precision)
        sketch.merge(counting(values[size // 3 :], precision + 1))
        estimates.append(sketch.estimate())
    assert_calibrated(estimates, size, precision)


@pytest.mark.parametrize("size", [10**6, 10**9, 10**15])
@pytest.mark.parametrize("precision", [4, 10])
def test_huge_sizes_on_registers_drawn_from_their_distribution(size, precision):
    rng, slots, estimates = np.random.default_rng(1), 2**precision, []
    chance = -np.expm1(-size / slots * 0.5 ** np.arange(1, 63))
    for _ in range(400):
        seen = np.pad(rng.random((slots, 62)) < chance, ((0, 0), (2, 0)))
        top, rows = 63 - np.argmax(seen[:, ::-1], axis=1), np.arange(slots)
        sketch = DistinctCount(precision)
        sketch._registers = (4 * (top - 1) + 2 * seen[rows, top - 1] + seen[rows, top - 2]).astype(np.uint8)
        estimates.append(sketch.estimate())
    assert_calibrated(estimates, size, precision)


def test_merging_into_a_lower_precision_loses_nothing():
    low = DistinctCount(12)
    low.merge(counting(range(20_000)))
    low.merge(counting(range(20_000, 40_000)))
    assert low.to_bytes() == counting(range(40_000), 12).to_bytes()
    assert low.estimate().value == pytest.approx(40_000, rel=0.04)


@pytest.mark.parametrize("step", [1, 30, 3000])
def test_order_of_merging_does_not_matter_across_precisions(step):
    parts = [counting(range(at * step, (at + 2) * step), 9 + at % 5) for at in range(10)]
    results = set()
    for seed in range(10):
        first, *rest = random.Random(seed).sample(parts, 10)
        merged = first.copy()
        for part in rest:
            merged.merge(part)
        results.add(merged.to_bytes())
    values = [value for at in range(10) for value in range(at * step, (at + 2) * step)]
    assert results == {counting(values, 9).to_bytes()}


@pytest.mark.parametrize("size", [128, 129, 5000, 100_000, 3_000_000])
def test_precision_11_is_stored_in_1200_bytes(size):
    assert len(counting(np.arange(size), 11).to_bytes()) <= 1200


def test_error_chooses_the_least_precision_that_meets_it():
    assert DistinctCount(error=0.01).precision == 15
    assert DistinctCount(error=0.0123).precision == 14
    assert DistinctCount(error=0.0123, confidence=0.99).precision == 15


def test_more_confidence_widens_the_bounds():
    loose, sure = (counting(range(5000), confidence=level).estimate() for level in (0.5, 0.999))
    assert sure.lower < loose.lower < loose.value == sure.value < loose.upper < sure.upper
