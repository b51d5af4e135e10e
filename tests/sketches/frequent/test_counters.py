"""Heavy hitters and majority. Their bounds are certain, so one miss in any trial is a failure."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamsketch.sketches import HeavyHitters, Majority


def merged(make, shards):
    total = make()
    for shard in shards:
        part = make()
        part.update(list(shard))
        total.merge(part)
    return total


def top(sketch):
    return [(each.item, each.value) for each in sketch.estimate()]


def reference(shards, capacity):
    """Misra-Gries as in the paper: add the counters, subtract the (capacity + 1)th largest, drop the rest."""

    def cut(counters):
        ordered = sorted(counters.values(), reverse=True)
        floor = ordered[capacity] if len(ordered) > capacity else 0
        return Counter({item: count - floor for item, count in counters.items() if count > floor})

    total = Counter()
    for shard in shards:
        total = cut(total + cut(Counter(shard)))
    return total


shards = st.lists(st.lists(st.integers(0, 9), max_size=30), max_size=5)


@given(shards, st.integers(1, 6))
def test_counters_equal_the_reference(shards, capacity):
    sketch = merged(lambda: HeavyHitters(k=1, capacity=capacity), shards)
    held = zip(sketch._plus.items.decode(), sketch._plus.counters.tolist(), strict=True)
    assert +Counter(dict(held)) == reference(shards, capacity)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("order", ["shuffled", "heavy last", "heavy first"])
def test_bounds_are_certain_and_no_heavy_item_is_missed(seed, order):
    rng = np.random.default_rng(seed)
    values, weights = rng.zipf(1.1, 60_000) % 30_000, rng.integers(0, 10, 60_000) ** (seed % 3 * 4)
    if order != "shuffled":
        values = np.sort(values)[:: 1 if order == "heavy first" else -1]
    truth = np.bincount(values, weights).astype(np.int64)
    sketch = HeavyHitters(share=0.01, capacity=100)
    for rows in np.array_split(np.arange(60_000), seed + 1):
        part = HeavyHitters(share=0.01, capacity=100)
        part.update(values[rows], weights[rows])
        sketch.merge(part)
    for each in sketch.estimate():
        assert each.lower <= each.value <= truth[each.item] <= each.upper <= each.lower + sketch.count / 101
        assert each.exact == (each.lower == each.upper)
    assert {each.item for each in sketch.estimate()} >= set(np.flatnonzero(100 * truth >= truth.sum()))


def test_partials_are_not_cut_to_k():
    assert top(merged(lambda: HeavyHitters(k=1), ["aaaxx", "bbbxx"])) == [("x", 4)]


def test_largest_first_and_ties_by_item():
    sketch = merged(lambda: HeavyHitters(k=5), [["b", "z", "z", 10, "a", 9, "c"]])
    assert top(sketch) == [("z", 2), (9, 1), (10, 1), ("a", 1), ("b", 1)]


def test_exact_while_the_values_fit():
    values = np.random.default_rng(0).integers(0, 1024, 100_000)
    estimates = merged(lambda: HeavyHitters(k=100), np.array_split(values, 3)).estimate()
    assert all(each.exact for each in estimates)
    expected = sorted(Counter(values.tolist()).items(), key=lambda pair: (-pair[1], pair[0]))[:100]
    assert [(each.item, each.value) for each in estimates] == expected


@pytest.mark.parametrize(("share", "count", "total"), [(0.1, 3, 30), (0.07, 7, 100), (1, 4, 4)])
def test_exactly_the_share_is_enough(share, count, total):
    values = ["a"] * count + list(range(total - count))
    assert top(merged(lambda: HeavyHitters(share=share), [values])) == [("a", count)]
    assert top(merged(lambda: HeavyHitters(share=share), [[*values, -1]])) == []


@pytest.mark.parametrize("capacity", [1, 256])
@pytest.mark.parametrize("order", list(itertools.permutations(["aaa", "aaa", "bbbb"])))
def test_the_majority_survives_any_order_of_merging(capacity, order):
    answer = merged(lambda: Majority(capacity), order).estimate()
    assert answer.item == "a"
    assert answer.verdict in (("yes", "unknown") if capacity == 1 else ("yes",))


@pytest.mark.parametrize("capacity", [1, 2])
def test_no_verdict_is_wrong_on_any_short_stream(capacity):
    verdicts = Counter()
    for stream in itertools.chain.from_iterable(itertools.product("abc", repeat=size) for size in range(7)):
        counts = Counter(stream)
        winners = [item for item, count in counts.items() if 2 * count > len(stream)]
        for shards in (stream, [stream[:2], stream[2:]]):
            answer = merged(lambda: Majority(capacity), shards).estimate()
            assert answer.lower <= counts[answer.item] <= answer.upper
            assert answer.verdict != ("no" if winners else "yes")
            assert winners in ([], [answer.item])
            verdicts[answer.verdict] += 1
    assert set(verdicts) == {"yes", "no", "unknown"}


def test_exactly_half_is_no_majority():
    assert merged(Majority, ["aabc"]).estimate().verdict == "no"
    assert merged(Majority, ["aabca"]).estimate().verdict == "yes"
    assert (Majority().estimate().verdict, Majority().estimate().item) == ("no", None)


@pytest.mark.parametrize(("share", "verdict"), [(0.49, "no"), (0.51, "yes")])
def test_the_default_decides_close_cases_among_many_values(share, verdict):
    values = np.arange(100_000)
    values[int((1 - share) * 100_000) :] = -1
    answer = merged(Majority, np.array_split(values, 7)).estimate()
    assert (answer.item, answer.verdict) == (-1, verdict)
