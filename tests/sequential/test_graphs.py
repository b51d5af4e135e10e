import math
import random

import networkx as nx
import pytest

from beamsketch.sequential import GreedyMatching, Spanner
from tests.sampling.truth import coauthors, smallest_cover


def shuffled(reference, seed):
    return random.Random(seed).sample(list(reference.edges), reference.number_of_edges())


@pytest.mark.parametrize("k", [1, 2, 3])
def test_an_edge_is_kept_exactly_if_its_ends_are_far_apart(k):
    for seed in range(15):
        spanner, kept = Spanner(k), nx.empty_graph(30)
        for one, other in shuffled(nx.gnm_random_graph(30, 30 + 10 * seed, seed=seed), seed):
            far = other not in nx.single_source_shortest_path_length(kept, one, 2 * k - 1)
            assert spanner.add((one, other)) == far
            if far:
                kept.add_edge(one, other)


def assert_spans(reference, k, edges):
    spanner = Spanner(k)
    spanner.update(edges)
    kept = nx.Graph(spanner.edges)
    assert all(reference.has_edge(*edge) for edge in spanner.edges)
    assert len(spanner.edges) <= len(reference) ** (1 + 1 / k) + len(reference)
    assert all(nx.shortest_path_length(kept, *edge) <= 2 * k - 1 for edge in reference.edges)
    draw = random.Random(k)
    for one in draw.sample(list(kept), 5):
        truth, along = (nx.single_source_shortest_path_length(graph, one) for graph in (reference, kept))
        for other in draw.sample(list(kept), 40):
            found, steps = spanner.distance(one, other), truth.get(other, math.inf)
            assert found.value == along.get(other, math.inf)
            assert found.lower <= steps <= found.upper <= (2 * k - 1) * steps
    return len(spanner.edges)


@pytest.mark.parametrize("k", [2, 3])
def test_a_spanner_of_the_coauthors(shared_data, k):
    reference = coauthors(shared_data)
    assert assert_spans(reference, k, shuffled(reference, k)) < 0.6 * reference.number_of_edges()


@pytest.mark.parametrize("k", [2, 3])
def test_a_spanner_of_a_dense_graph(k):
    reference = nx.gnp_random_graph(200, 0.6, seed=k)
    assert assert_spans(reference, k, shuffled(reference, k)) < 0.15 * reference.number_of_edges()


def test_the_matching_is_maximal_and_its_cover_within_twice_the_smallest():
    for seed in range(60):
        reference, matching = nx.gnm_random_graph(16, seed, seed=seed), GreedyMatching()
        matching.update(shuffled(reference, seed))
        assert nx.is_maximal_matching(reference, set(matching.edges))
        assert 2 * len(matching.edges) >= len(nx.max_weight_matching(reference))
        assert all(matching.cover & set(edge) for edge in reference.edges)
        assert len(matching.cover) <= 2 * smallest_cover(reference)


def test_the_matching_follows_the_order():
    matching = GreedyMatching()
    assert [matching.add(edge) for edge in [(2, 3), (1, 2), (3, 4)]] == [True, False, False]
    assert (matching.edges, matching.cover) == ([(2, 3)], {2, 3})


@pytest.mark.parametrize("algorithm", [Spanner(2), GreedyMatching()], ids=["spanner", "matching"])
def test_what_is_not_an_edge(algorithm):
    assert not any(algorithm.add(edge) for edge in [(1, 1.0), (None, 2), (2, math.nan)])
    for wrong in ("ab", (1, 2, 3), (1, [2])):
        with pytest.raises(TypeError, match=r"a pair of vertices|unhashable"):
            algorithm.add(wrong)
    assert algorithm.edges == []
