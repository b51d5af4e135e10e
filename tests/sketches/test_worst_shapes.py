"""The shapes on which the search in benchmarks/bounds found bounds to fail, or to come closest to failing."""

import statistics

import pytest

from beamsketch.sketches.estimate import Estimate
from benchmarks.bounds import cases, shapes
from benchmarks.bounds.cases import Case
from benchmarks.bounds.search import measure, search
from benchmarks.bounds.shapes import levels


def assert_holds(case, seeds):
    outcomes = measure(case, range(seeds))
    for name, outcome in outcomes.items():
        assert outcome.chance > 0.01, (name, outcome)
    return outcomes


@pytest.mark.parametrize("heavy", [2150, 2200])
def test_a_level_that_just_overflows_at_the_default_capacity(heavy):
    counts = levels((60_000, 1), (heavy, 1000))
    outcomes = assert_holds(cases.level_case("", counts, shapes.shuffled(counts), 12_288), 15)
    assert max(outcome.relative for outcome in outcomes.values()) < 0.02


@pytest.mark.parametrize(
    ("counts", "arrival"),
    [
        (levels((7680, 1), (259, 1000)), shapes.periodic),
        (levels((7680, 1), (268, 1000)), shapes.ascending),
        (levels((7680, 1), (512, 1000)), shapes.descending),
        (levels((7680, 1), (1536, 10)), shapes.descending),
        (levels((7680, 1), (512, 100), (5, 10_000)), shapes.sharded),
    ],
)
def test_moments_and_entropy(counts, arrival):
    outcomes = assert_holds(cases.level_case("", counts, arrival(counts), 1536), 25)
    assert outcomes["entropy"].relative < 0.01
    assert outcomes["moment, p = 3"].relative < 0.05


def test_more_spikes_than_the_buckets_can_tell_apart():
    assert_holds(cases.level_case("", *shapes.thinly_spread(32, 300, 60), 1536), 20)


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
@pytest.mark.parametrize(
    "counts", [shapes.zipf(900), levels((45, 1), (12, 100), (2, 6000)), levels((225, 1), (7, 1000))]
)
def test_f2_with_the_fewest_counters(counts, confidence):
    assert_holds(cases.f2_case("", counts, 0.5, confidence), 100)


def test_the_widths_of_f2_and_its_queries_follow_the_data():
    data = shapes.poisson(1000), shapes.zipf(3000), shapes.log_normal(2000)
    outcomes = [assert_holds(cases.f2_case("", counts, 0.2), 100) for counts in data]
    for name, target in [("f2", 2), ("frequency of the heaviest", 4), ("inner_product", 4)]:
        assert statistics.median(each[name].width for each in outcomes) <= target


@pytest.mark.parametrize("sizes", [(10, 5000, 5), (250, 5000, 125), (600, 5000, 588), (257, 260, 129)])
def test_sets_of_which_one_is_known_better(sizes):
    outcomes = assert_holds(cases.set_case(256, *sizes), 100)
    assert statistics.median(each.width for each in outcomes.values() if each.width) <= 2


def test_the_search_notices_bounds_that_fail_and_measures_width():
    def answers(seed):
        error = seed % 10 - 4.5
        return [Estimate(100 + error, 100 + error - half, 100 + error + half, False) for half in (4, 9)]

    found = search([Case("ten errors in turn", {"narrow": 100, "wide": 100}, answers)], 20)
    (narrow,), (wide,) = found["narrow"], found["wide"]
    assert (narrow.held, narrow.seeds, wide.held, wide.width) == (80, 100, 100, 2)
    assert narrow.chance < 1e-6
