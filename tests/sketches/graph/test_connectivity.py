"""Graph connectivity against NetworkX."""

import contextlib
import itertools
import random

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest

from beamsketch.sketches import GraphConnectivity, from_bytes
from beamsketch.sketches.estimate import exactly

SKETCHED = {"deletions": True, "edges_per_vertex": 0}
any_form = pytest.mark.parametrize(
    "form", [{}, {"deletions": True}, SKETCHED], ids=["forest", "list", "sketches"]
)


def merged(form, *shards):
    """Each shard is some edges and the weight of all of them."""
    total = GraphConnectivity(**form)
    for edges, weight in shards:
        part = GraphConnectivity(**form)
        part.update(edges, [weight] * len(edges))
        total.merge(from_bytes(part.to_bytes()))
    return total


def assert_same_graph(sketch, graph):
    assert sketch.estimate() == exactly(nx.number_connected_components(graph))
    assert set(map(frozenset, sketch.components())) == set(map(frozenset, nx.connected_components(graph)))
    forest = sketch.spanning_forest()
    assert len(forest) == len(graph) - sketch.estimate().value
    assert all(graph.has_edge(*edge) for edge in forest)
    assert not forest or nx.is_forest(nx.Graph(forest))


@any_form
def test_the_co_authorship_graph(shared_data, form):
    lines = (shared_data / "CA-GrQc.txt").read_text().splitlines()
    edges = [tuple(line.split()) for line in lines if not line.startswith("#")]
    graph, sketch = nx.Graph(edges), merged(form, (edges[::2], 1), (edges[1::2], 1))
    assert sketch.estimate() == exactly(355)
    assert len(sketch.components()[0]) == 4158
    if form:
        doomed = random.Random(0).sample(list(graph.edges), 7000)
        graph.remove_edges_from(doomed)
        sketch.update(
            doomed + [(b, a) for a, b in doomed if a != b],
            [-1] * (14_000 - nx.number_of_selfloops(nx.Graph(doomed))),
        )
    assert_same_graph(sketch, graph)


@pytest.mark.parametrize("edges_per_vertex", [0, 2, 400])
@pytest.mark.parametrize("seed", range(8))
def test_deletions_in_any_shard_and_order(edges_per_vertex, seed):
    rng, graph = random.Random(seed), nx.gnm_random_graph(80, 700, seed)
    edges = list(graph.edges)
    doomed, tail = rng.sample(edges, 640), [(80 + n, rng.randrange(200)) for n in range(100)]
    shards = [(edges[:400], 1), (edges[400:], 1), (doomed[:600], -1), ([(b, a) for a, b in doomed[600:]], -1)]
    rng.shuffle(shards)
    graph.remove_edges_from(doomed)
    graph.add_edges_from(edge for edge in tail if max(edge) >= 80)
    form = {"deletions": True, "edges_per_vertex": edges_per_vertex, "seed": seed}
    assert_same_graph(merged(form, *shards, (tail, 1)), graph)


@pytest.mark.parametrize("weight", [2, 2**40, 2**61 - 1])
def test_a_repeated_edge_does_not_delete_itself(weight):
    sketch = GraphConnectivity(**SKETCHED)
    sketch.update([("a", "b"), ("b", "a")], [weight - 1, 1])
    assert sketch.connected("a", "b")
    sketch.add(("a", "b"), 1 - weight)
    assert sketch.connected("a", "b")
    sketch.add(("a", "b"), -1)
    assert sketch.components() == [{"a"}, {"b"}]


def test_one_bridge_is_found_among_thousands_of_edges_that_cancel():
    everything = list(itertools.combinations(range(120), 2))
    across = [(a, b) for a, b in everything if a < 60 <= b]
    sketch = merged(SKETCHED, (everything, 1), (across[1:], -1))
    assert sketch.edge_leaving(range(60, 120)) == across[0][::-1]
    sketch.add(across[0], -1)
    assert sketch.edge_leaving(range(60)) is None
    assert sketch.estimate() == exactly(2)


def test_a_failed_sample_widens_the_bounds_and_gives_no_wrong_answer():
    graph = nx.disjoint_union_all([nx.cycle_graph(12), nx.cycle_graph(12), nx.path_graph(2)])
    failures = 0
    for seed in range(60):
        sketch = merged({**SKETCHED, "rounds": 1, "seed": seed}, (list(graph.edges), 1))
        answer = sketch.estimate()
        assert answer.lower <= 3 <= answer.upper
        assert answer.exact == (answer.lower == answer.upper)
        if not answer.exact:
            failures += 1
            with pytest.raises(RuntimeError, match="more rounds"):
                sketch.components()
        assert not sketch.connected(0, 24)
        for vertex in range(1, 24):
            with contextlib.suppress(RuntimeError):
                assert sketch.connected(0, vertex) == (vertex < 12)
            with contextlib.suppress(RuntimeError):
                assert (sketch.edge_leaving(range(vertex)) is None) == (vertex == 12)
    assert 10 < failures < 60


@any_form
def test_vertices_are_any_values(form):
    edges = [(1, "1"), (1.0, (2, "x")), (b"", ""), (2.5, 2.5), (None, 1)]
    sketch = merged(form, (edges, 1))
    assert_same_graph(sketch, nx.Graph(edges[:-1]))
    assert sketch.connected(True, (2, "x"))
    assert sketch.nulls == 1
    with pytest.raises(KeyError, match="stranger"):
        sketch.connected(1, "stranger")


@any_form
def test_edges_from_arrow(form):
    sketch = GraphConnectivity(**form)
    ends = pa.array(["a", "b", None, "d"]).dictionary_encode(), pa.array(["b", "c", "x", "e"])
    sketch.update(pa.StructArray.from_arrays(ends, ["from", "to"]))
    assert sketch.components() == [{"a", "b", "c"}, {"d", "e"}]


@pytest.mark.parametrize("bad", ["ab", 1, (), (1,), (1, 2, 3)])
def test_what_is_no_edge_is_refused_before_anything_changes(bad):
    sketch = GraphConnectivity()
    with pytest.raises(ValueError, match="a tuple of two vertices"):
        sketch.update([(1, 2), bad])
    with pytest.raises(ValueError, match="a tuple of two vertices"):
        sketch.add(bad)
    assert sketch.to_bytes() == GraphConnectivity().to_bytes()


def test_memory_stops_growing_with_the_edges():
    ends = zip(*itertools.combinations(range(500), 2), strict=True)
    edges = pa.StructArray.from_arrays([pa.array(side) for side in ends], ["a", "b"])
    forest, sketches = GraphConnectivity(), GraphConnectivity(deletions=True, rounds=5, edges_per_vertex=10)
    for sketch in (forest, sketches):
        sketch.update(edges)
        assert sketch.estimate() == exactly(1)
    assert forest._state_bytes() < 100 * 500
    assert sketches._state_bytes() < (5 * 672 + 250) * 500 < 16 * len(edges)


def test_the_promised_size_allows_for_a_list_beside_the_sketches():
    sketch, most = GraphConnectivity(deletions=True, rounds=1, edges_per_vertex=42), 0
    edges = [(a, b) for a in range(200) for b in range(a)]
    for part in np.array_split(np.random.default_rng(0).permutation(edges), 200):
        sketch.update(list(map(tuple, part.tolist())))
        most = max(most, sketch._state_bytes())
    promised = int(sketch._promise().plus.split()[3].replace(",", ""))
    assert promised / 2 < most / 200 <= promised
