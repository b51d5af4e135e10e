"""The maximal independent set and the maximal matching, against networkx and plain Python."""

import itertools
import random

import networkx as nx
import numpy as np
import pytest

from beamsketch._errors import UsageError
from beamsketch.sampling import (
    Graph,
    MaximalIndependentSet,
    MaximalMatching,
    estimate_independent_set,
    estimate_vertex_cover,
)
from tests.sampling.truth import allowed_misses, graph_of

GRAPHS = [
    nx.empty_graph(0),
    nx.empty_graph(3),
    nx.star_graph(30),
    nx.complete_graph(12),
    nx.relabel_nodes(nx.path_graph(50), lambda vertex: f"é{vertex}"),
    *(nx.gnm_random_graph(60, 30 + 20 * seed, seed=seed) for seed in range(15)),
]


def shuffled(items, seed):
    return random.Random(seed).sample(list(items), len(items))


def plain_rounds(conflicts, rank):
    """Luby's rounds on a networkx graph."""
    conflicts, rounds = conflicts.copy(), []
    while conflicts:
        kept = {one for one in conflicts if all(rank[one] < rank[other] for other in conflicts[one])}
        conflicts.remove_nodes_from(kept.union(*(conflicts[one] for one in kept)))
        rounds.append(kept)
    return rounds


@pytest.mark.parametrize(("seed", "reference"), list(enumerate(GRAPHS)))
def test_the_three_ways_give_one_independent_set(seed, reference):
    members = MaximalIndependentSet(graph_of(reference), seed=seed)
    expected, rank = [], {vertex: members.rank(vertex) for vertex in reference}
    for vertex in sorted(reference, key=rank.get):
        if not any(other in expected for other in reference[vertex]):
            expected.append(vertex)
    assert {vertex for vertex in shuffled(reference, seed) if vertex in members} == set(expected)
    assert members.probes <= 2 * len(reference.edges)
    assert members.greedy() == expected
    assert list(map(set, members.rounds())) == plain_rounds(reference, rank)
    assert sorted(itertools.chain(*members.rounds())) == sorted(expected)
    assert nx.is_dominating_set(reference, expected)
    estimate = estimate_independent_set(graph_of(reference), seed=seed).estimates["independent_set"]
    assert (estimate.value, estimate.exact) == (len(expected), True)


@pytest.mark.parametrize(("seed", "reference"), list(enumerate(GRAPHS)))
def test_the_three_ways_give_one_matching(seed, reference):
    matching = MaximalMatching(graph_of(reference), seed=seed)
    rank = {tuple(sorted(edge)): matching.rank(edge) for edge in reference.edges}
    expected, partners = [], {}
    for one, other in sorted(rank, key=rank.get):
        if one not in partners and other not in partners:
            expected.append((one, other))
            partners |= {one: other, other: one}
    assert {edge for edge in shuffled(rank, seed) if edge[::-1] in matching} == set(expected)
    assert all(matching.partner(vertex) == partners.get(vertex) for vertex in reference)
    assert matching.probes <= 2 * len(rank)
    assert matching.greedy() == expected
    touching = nx.relabel_nodes(nx.line_graph(reference), lambda edge: tuple(sorted(edge)))
    assert list(map(set, matching.rounds())) == plain_rounds(touching, rank)
    assert nx.is_maximal_matching(reference, set(expected))
    assert estimate_vertex_cover(graph_of(reference), seed=seed).estimates["matching"].value == len(expected)


def test_every_order_of_ranks_is_about_as_likely():
    graph = graph_of(nx.empty_graph(3))
    orders = [MaximalIndependentSet(graph, seed=seed).greedy() for seed in range(1200)]
    assert all(150 < orders.count(list(order)) < 250 for order in itertools.permutations(range(3)))


def test_the_oracles_follow_a_chain_of_any_length():
    class Falling:
        def of(self, key):
            return -key

    graph = Graph.from_edges(itertools.pairwise(range(20_001)))
    members, matching = MaximalIndependentSet(graph), MaximalMatching(graph)
    members._ranks = matching._ranks = Falling()
    assert 0 in members
    assert matching.partner(0) is None
    assert members.probes == matching.probes == 40_000


def test_the_sampled_size_holds_its_bounds_after_few_probes():
    graph = Graph.from_columns(*np.random.default_rng(0).integers(20_000, size=(2, 40_000)))
    misses = 0
    for seed in range(40):
        finding = estimate_independent_set(graph, error=0.1, seed=seed)
        size = finding.estimates["independent_set"]
        misses += not size.lower <= len(MaximalIndependentSet(graph, seed=seed).greedy()) <= size.upper
        assert size.upper - size.lower <= 0.2 * graph.vertex_count + 2
        assert finding.probes < graph.edge_count / 10
    assert misses <= allowed_misses(40)


def test_wrong_questions_are_named():
    graph = Graph.from_edges(["ab"])
    with pytest.raises(UsageError, match="no vertex 'c'"):
        assert "c" in MaximalIndependentSet(graph)
    with pytest.raises(TypeError, match="an edge is a pair"):
        assert "a" in MaximalMatching(graph)
