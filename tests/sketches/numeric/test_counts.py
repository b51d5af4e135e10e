"""The exact count and Morris's counter."""

import numpy as np
import pytest

from beamsketch.sketches import Count, MorrisCounter
from beamsketch.sketches.estimate import exactly


def test_the_count_is_the_exact_sum_beyond_what_a_float_holds():
    weights = np.random.default_rng(0).integers(-(2**50), 2**52, 2000).tolist()
    total = Count()
    for start in range(0, 2000, 100):
        shard = Count()
        shard.update([*range(99), None], weights[start : start + 100])
        total.merge(shard)
    assert total.estimate() == exactly(sum(weights) - sum(weights[99::100]))


def test_a_morris_counter_is_exact_until_it_first_rounds():
    counter = MorrisCounter()
    counter.update(np.arange(2047))
    assert counter.estimate() == exactly(2047)
    counter.update([1, 2])
    assert not counter.estimate().exact


def one_by_one(seed):
    counter = MorrisCounter(0.3, seed=seed)
    for _ in range(300):
        counter.update(np.zeros(1, int), np.array([5]))
    return counter, 1500


def twins_in_a_chain(seed):
    """Shards with one seed and the same data all make the same error."""
    shard, total = MorrisCounter(0.3, seed=seed), MorrisCounter(0.3, seed=seed)
    for _ in range(20):
        shard.update(np.zeros(1, int), np.array([23]))
    for _ in range(200):
        total.merge(shard)
    return total, 20 * 23 * 200


def doubled(seed):
    counter = MorrisCounter(0.3, seed=seed)
    counter.add("a", 1001)
    for _ in range(40):
        counter.merge(counter)
    return counter, 1001 << 40


@pytest.mark.parametrize("build", [one_by_one, twins_in_a_chain, doubled])
def test_a_morris_counter_is_unbiased_and_its_bounds_hold(build):
    answers = [(counter.estimate(), truth) for counter, truth in map(build, range(200))]
    ratios = np.array([answer.value / truth for answer, truth in answers])
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / np.sqrt(len(ratios))
    assert sum(answer.lower <= truth <= answer.upper for answer, truth in answers) >= 190


def test_a_morris_register_grows_with_the_logarithm_of_the_logarithm():
    counter = MorrisCounter(0.5)
    counter.add("a", 2**63 - 1)
    assert counter._register.bit_length() == 10
    assert counter.estimate().value == pytest.approx(2**63, rel=1 / 16)
