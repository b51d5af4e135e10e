"""Frequency moments and entropy, against sums over the exact counts."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from beamsketch.sketches import Entropy, FrequencyMoment
from beamsketch.sketches.estimate import exactly

DISTINCT = 20_000
RNG = np.random.default_rng(0)
FREQUENCIES = {
    "zipf": np.maximum(DISTINCT / np.arange(1, DISTINCT + 1) ** 1.1, 1).astype(int),
    "uniform": RNG.poisson(5, DISTINCT) + 1,
    "all once": np.ones(DISTINCT, int),
    "log-normal": np.ceil(RNG.lognormal(0, 1.5, DISTINCT)).astype(int),
    "more heavy values than counters": np.r_[[100] * 400, [1] * DISTINCT],
    "a few just too light to see": np.r_[[25] * 10, [3] * DISTINCT],
    "one giant": np.r_[100_000, [1] * DISTINCT],
}


def merged(empty, shards):
    total = empty.copy()
    for shard in shards:
        part = empty.copy()
        part.update(*shard)
        total.merge(part)
    return total


def dealt(frequencies, shards=4):
    """Values and weights, with each value's rows spread over the shards at random."""
    weights = np.random.default_rng(1).multinomial(frequencies, [1 / shards] * shards)
    order = np.random.default_rng(2).permutation(len(frequencies))
    return [(order, weights[order, shard]) for shard in range(shards)]


@pytest.mark.parametrize("shape", FREQUENCIES)
@pytest.mark.parametrize("p", [0.5, 1.5, 3, 4, "entropy"])
def test_the_bounds_hold_and_the_value_is_unbiased(shape, p):
    frequencies = FREQUENCIES[shape]
    shards = dealt(frequencies)
    if p == "entropy":
        truth = stats.entropy(frequencies, base=2)
        empties = [Entropy(1536, seed=seed) for seed in range(20)]
    else:
        truth = math.fsum(float(f) ** p for f in frequencies)
        empties = [FrequencyMoment(p, capacity=1536, seed=seed) for seed in range(20)]
    answers = [merged(empty, shards).estimate() for empty in empties]
    assert sum(each.lower <= truth <= each.upper for each in answers) >= 18
    assert not any(each.exact for each in answers)
    errors = np.array([each.value / truth - 1 for each in answers])
    if shape in ("zipf", "uniform"):
        assert np.abs(errors).max() < (0.1 / truth if p == "entropy" else 0.1)
        assert np.median([each.lower for each in answers]) > 0.85 * truth
    if shape != "a few just too light to see":
        assert abs(errors.mean()) < 0.01 + 3 * errors.std() / math.sqrt(len(errors))


@pytest.mark.parametrize("seed", range(3))
def test_a_value_that_is_heavy_overall_and_in_no_shard_is_kept(seed):
    # In each of 64 shards it is the lightest of 3,001 values, of which the counters hold 2,048.
    shards = [(np.r_[3000 * n + np.arange(3000), -1], np.r_[[12] * 3000, 11]) for n in range(64)]
    sketch = merged(FrequencyMoment(4, seed=seed), shards)
    truth = 64 * 3000 * 12**4 + (64 * 11) ** 4
    answer = sketch.estimate()
    assert answer.lower <= truth <= answer.upper
    # Its count is read through the noise of the others. Lost, it would take 98% of the moment with it.
    assert 0.5 < answer.value / truth < 2


def test_a_value_that_the_counters_of_every_shard_drop_can_rule_the_moment():
    shards = [(np.r_[-1, 400 * n + np.arange(400)], np.r_[9, [10] * 400]) for n in range(400)]
    truth = 400 * 400 * 10**3 + (400 * 9) ** 3
    answers = [merged(FrequencyMoment(3, capacity=1536, seed=seed), shards).estimate() for seed in range(5)]
    assert all(each.lower <= truth <= each.upper for each in answers)
    assert np.median([abs(each.value / truth - 1) for each in answers]) < 0.15


@pytest.mark.parametrize("p", [0.5, 2.5])
@pytest.mark.parametrize("distinct", [193, 200, 260, 760, 780, 3060, 3100])
def test_no_bias_where_a_level_is_added(p, distinct):
    frequencies = FREQUENCIES["uniform"][:distinct]
    truth, shards = (frequencies**p).sum(), dealt(frequencies, 2)
    answers = [merged(FrequencyMoment(p, capacity=192, seed=seed), shards).estimate() for seed in range(100)]
    errors = np.array([each.value / truth - 1 for each in answers])
    assert abs(errors.mean()) < 0.002 + 3 * stats.sem(errors)
    assert sum(each.lower <= truth <= each.upper for each in answers) >= 91


def test_it_is_exact_up_to_its_capacity_and_no_further():
    values = [*range(192), *[7] * 1000, *[8] * 30]
    counts = list(Counter(values).values())
    sketches = FrequencyMoment(9, capacity=192), FrequencyMoment(0.25, capacity=192), Entropy(192)
    for sketch in sketches:
        sketch.update(values)
    assert sketches[0].estimate() == exactly(sum(n**9 for n in counts))
    assert sketches[1].estimate().value == pytest.approx(sum(n**0.25 for n in counts), rel=1e-12)
    assert sketches[2].estimate().value == pytest.approx(stats.entropy(counts, base=2), rel=1e-12)
    for sketch in sketches:
        assert sketch.estimate().exact
        sketch.add(-1)
        assert not sketch.estimate().exact


@pytest.mark.parametrize("distinct", [10, 1000])
@pytest.mark.parametrize("p", [1e-300, 1, 100, 1e300])
def test_extreme_powers(p, distinct):
    sketch = FrequencyMoment(p, capacity=192)
    sketch.update(range(distinct), [1000] + [1] * (distinct - 1))
    answer = sketch.estimate()
    truth = math.inf if p > 100 else 1000.0**p + distinct - 1
    assert answer.value == pytest.approx(truth, rel=0.01)
    assert answer.lower <= truth * (1 + 1e-12)
    assert answer.upper >= truth * (1 - 1e-12)


@pytest.mark.parametrize("p", [0, -1, math.inf, math.nan, "3", None])
def test_p_must_be_above_zero(p):
    with pytest.raises(ValueError, match="p must be a number above 0"):
        FrequencyMoment(p)


def test_a_million_values_fit_512_kb():
    sketch = FrequencyMoment(3)
    sketch.update(np.arange(1_000_000))
    assert len(sketch.to_bytes()) < sketch._state_bytes() <= 512_000


@pytest.mark.parametrize("giant", [10**13, 2**62])
@pytest.mark.parametrize("p", [0.01, 0.5])
def test_the_bounds_allow_for_the_rounding_of_a_vast_weight(p, giant):
    sketch = FrequencyMoment(p, capacity=192)
    sketch.update(range(3001), [giant] + [1] * 3000)
    answer = sketch.estimate()
    assert answer.lower <= giant**p + 3000 <= answer.upper


@pytest.mark.parametrize("distinct", [193, 3000])
def test_the_entropy_of_values_that_all_differ_is_not_bounded_to_the_last_digit(distinct):
    sketch = Entropy(192)
    sketch.update(range(distinct))
    answer = sketch.estimate()
    assert answer.lower < math.log2(distinct) < answer.upper < answer.lower + 1e-6
    assert {type(answer.lower), type(answer.upper)} == {float}


def test_a_large_power_is_at_least_that_of_a_count_that_is_known():
    sketch = FrequencyMoment(1000, capacity=192)
    sketch.update(np.arange(20_000), np.full(20_000, 2))
    answer = sketch.estimate()
    assert answer.value >= answer.lower > 2.0**999


def test_counts_that_were_exact_in_the_sample_stay_exact_in_the_first_level():
    frequencies = FREQUENCIES["zipf"]
    sketch = FrequencyMoment(3, capacity=1536)
    sketch.update(np.arange(DISTINCT)[::-1], frequencies[::-1])
    answer = sketch.estimate()
    assert answer.lower <= sum(int(f) ** 3 for f in frequencies) <= answer.upper < answer.lower * (1 + 1e-6)


@pytest.mark.parametrize("confidence", [0.5, 0.999999])
@pytest.mark.parametrize("p", [0.1, 10])
def test_the_bounds_hold_at_the_ends_of_the_range_of_confidence(p, confidence):
    shards = dealt(frequencies := FREQUENCIES["uniform"][:3000])
    truth = math.fsum(float(f) ** p for f in frequencies)
    empties = (FrequencyMoment(p, capacity=192, confidence=confidence, seed=seed) for seed in range(30))
    answers = [merged(empty, shards).estimate() for empty in empties]
    assert sum(each.lower <= truth <= each.upper for each in answers) >= 30 * confidence
