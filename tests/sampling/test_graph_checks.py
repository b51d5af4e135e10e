import networkx as nx
import numpy as np
import pytest

from beamsketch._errors import UsageError
from beamsketch.sampling import Graph, check_bipartite, check_connected, estimate_vertex_cover
from beamsketch.sampling.finding import Settings
from beamsketch.sampling.walks import Walks
from tests.sampling.truth import allowed_misses, assert_odd_cycle, coauthors, graph_of, smallest_cover


def blown_up_cycle(length, part):
    """Each vertex of a cycle becomes `part` vertices. If it is odd, part^2 edges must go."""
    one, other = np.divmod(np.arange(length * part * part), part)
    other += (one // part + 1) % length * part
    return Graph.from_columns(one, other), lambda a, b: (a // part - b // part) % length in (1, length - 1)


def random_matchings(size, classes):
    """A sparse expander whose edges lead from each class of vertices to the next, round a cycle."""
    rng = np.random.default_rng(0)
    part = size // classes
    one = np.tile(np.arange(part * classes), 2)
    other = (one // part + 1) % classes * part + np.concatenate(
        [rng.permutation(part) for _ in range(2 * classes)]
    )
    return one, other


@pytest.mark.parametrize("method", [None, "dense", "walks"])
def test_bipartite_graphs_are_never_rejected(method):
    for reference in (nx.grid_2d_graph(12, 12), nx.cycle_graph(100), nx.complete_bipartite_graph(20, 30)):
        graph = graph_of(nx.convert_node_labels_to_integers(reference))
        assert all(check_bipartite(graph, method=method, error=0.3, seed=seed).passed for seed in range(10))
    for empty in ([], [(1, 1)], [(1, None)]):
        assert check_bipartite(Graph.from_edges(empty), method=method).passed


def test_small_graphs_are_answered_exactly():
    for reference in nx.graph_atlas_g()[1:209]:
        finding = check_bipartite(graph_of(reference))
        assert finding.passed == nx.is_bipartite(reference)
        if not finding.passed:
            assert_odd_cycle(finding, reference.has_edge)


@pytest.mark.parametrize("length", [3, 5, 7])
def test_dense_graphs_with_only_long_odd_cycles_are_rejected_from_a_few_vertices(length):
    graph, has_edge = blown_up_cycle(length, 1400 // length)
    for seed in range(30):
        finding = check_bipartite(graph, method="dense", error=0.99 / length**2, seed=seed)
        assert_odd_cycle(finding, has_edge)
        assert finding.probes < graph.edge_count / 4


def test_a_dense_pass_reads_part_of_the_graph():
    graph, _ = blown_up_cycle(4, 500)
    finding = check_bipartite(graph, method="dense", error=0.4)
    assert finding.passed
    assert "not proof" in finding.meaning
    assert finding.probes < graph.edge_count


def test_walks_reject_a_sparse_graph_with_only_long_odd_cycles():
    # Every edge lies on as many closed walks of 5 as any other, so a fifth of them must go.
    one, other = random_matchings(100_000, 5)
    graph, edges = Graph.from_columns(one, other), set(zip(one.tolist(), other.tolist(), strict=True))
    for seed in range(30):
        finding = check_bipartite(graph, method="walks", error=0.15, seed=seed)
        assert_odd_cycle(finding, lambda a, b: (a, b) in edges or (b, a) in edges)
        assert finding.probes < graph.edge_count / 4


def test_walks_find_the_odd_part_of_a_graph_that_does_not_mix():
    reference = nx.disjoint_union_all([nx.cycle_graph(2000), *[nx.cycle_graph(9)] * 100])
    for seed in range(10):
        assert_odd_cycle(check_bipartite(graph_of(reference), method="walks", seed=seed), reference.has_edge)


def test_walks_reject_many_long_odd_cycles():
    one = np.arange(99_000)
    graph = Graph.from_columns(one, one // 99 * 99 + (one + 1) % 99)
    findings = [check_bipartite(graph, method="walks", seed=seed) for seed in range(10)]
    assert [len(finding.witness["cycle"]) for finding in findings] == [99] * 10
    assert sum(finding.probes < graph.edge_count for finding in findings) >= 5
    # The full test finds them too, without the early rounds and the full read.
    walks = Walks(graph, Settings(0.01, 0.95, 0))
    walks.per_start = 20
    one, other, _ = next(walks.full_test())
    assert len(nx.find_cycle(nx.Graph(zip(one.tolist(), other.tolist(), strict=True)))) == 99


def test_the_probes_of_a_pass_by_walks_grow_about_as_the_square_root():
    small, large = (
        check_bipartite(blown_up_cycle(4, part)[0], method="walks", error=1, confidence=0.5)
        for part in (300, 600)
    )
    assert "provided that" in small.meaning
    assert "provided that" in large.meaning
    assert 1.7 < large.probes / small.probes < 2.7  # For four times the edges.


@pytest.mark.parametrize("method", [None, "dense", "walks"])
@pytest.mark.parametrize("error", [0.01, 0.2, 0.3, 0.4, 1])
def test_no_method_reads_much_more_than_the_whole_graph(method, error):
    for graph in (blown_up_cycle(4, 75)[0], Graph.from_columns(*random_matchings(1200, 2))):
        finding = check_bipartite(graph, method=method, error=error)
        assert finding.passed
        assert finding.probes <= 1.25 * 2 * graph.edge_count


def test_the_cover_of_small_graphs_against_the_smallest():
    for seed in range(40):
        reference = nx.gnm_random_graph(16, seed, seed=seed)
        estimates, best = (
            estimate_vertex_cover(graph_of(reference), seed=seed).estimates,
            smallest_cover(reference),
        )
        assert estimates["cover"].lower <= best <= estimates["cover"].value <= 2 * best
        assert estimates["matching"].exact
        assert 2 * estimates["matching"].value == estimates["cover"].value


@pytest.mark.parametrize(
    ("piece", "best"),
    # Triangles and cliques leave no room below; single edges and stars none above.
    [(nx.complete_graph(3), 2), (nx.complete_graph(5), 4), (nx.path_graph(2), 1), (nx.star_graph(9), 1)],
    ids=["triangles", "cliques", "edges", "stars"],
)
def test_the_sampled_cover_holds_its_bounds(piece, best):
    copies = 3000
    ends = (np.array(piece.edges) + len(piece) * np.arange(copies)[:, None, None]).reshape(-1, 2)
    graph, best = Graph.from_columns(*ends.T), best * copies
    findings = [estimate_vertex_cover(graph, error=0.15, seed=seed) for seed in range(40)]
    covers = [finding.estimates["cover"] for finding in findings]
    held = [c.lower <= best <= c.value <= 2 * best + 0.15 * graph.vertex_count for c in covers]
    assert held.count(False) <= allowed_misses(40)
    assert max(finding.probes for finding in findings) < graph.edge_count


def test_the_coauthors(shared_data):
    reference = coauthors(shared_data)
    graph = graph_of(reference)
    assert (graph.vertex_count, graph.edge_count) == (5242, reference.number_of_edges())
    assert_odd_cycle(check_bipartite(graph), reference.has_edge)
    parts = sorted(map(sorted, nx.connected_components(reference)), key=len)
    for seed, part in enumerate(parts[-30:-1]):
        assert check_connected(graph, parts[-1][seed], parts[-1][-1 - seed], seed=seed).passed
        assert check_connected(graph, parts[-1][seed], part[0], seed=seed).witness == {"component": part}


@pytest.mark.parametrize(
    "reference", [nx.lollipop_graph(40, 20), nx.path_graph(60)], ids=["lollipop", "path"]
)
def test_the_walk_arrives_on_the_slowest_graphs(reference):
    graph = graph_of(reference)
    findings = [
        check_connected(graph, 0, 59, constant_memory=True, error=1, seed=seed) for seed in range(100)
    ]
    assert all("a walk arrived" in finding.meaning for finding in findings)


def test_the_walk_spends_its_stated_budget_between_large_components():
    graph = graph_of(nx.disjoint_union(nx.cycle_graph(30), nx.cycle_graph(30)))
    budget = 3 * 19_246  # ceil(ln 20) stretches of e * 2 * 60 * 59 steps.
    finding = check_connected(graph, 0, 45, constant_memory=True, error=1)
    assert (finding.verdict, finding.probes) == ("reject", budget + 60 + 58)
    assert finding.witness == check_connected(graph, 0, 45).witness == {"component": list(range(30))}
    cut_short = check_connected(graph, 0, 45, constant_memory=True, error=1, steps=budget - 1)
    assert (cut_short.verdict, cut_short.witness) == ("undecided", None)
    assert f"full budget of {budget:,}" in cut_short.meaning


def test_an_unlucky_walk_does_not_reject_a_connected_graph():
    graph = graph_of(nx.path_graph(12))
    findings = [
        check_connected(graph, 0, 11, constant_memory=True, error=1, confidence=0.5, seed=seed)
        for seed in range(4000)
    ]
    assert any("a search found a path" in finding.meaning for finding in findings)
    assert all(finding.passed for finding in findings)


def test_two_large_components_are_told_apart_within_one_read():
    graph = graph_of(nx.disjoint_union(*(nx.random_regular_graph(10, 2000, seed) for seed in (0, 1))))
    finding = check_connected(graph, 5, 2005)
    assert finding.witness == {"component": list(range(2000))}
    assert finding.probes <= 2 * graph.edge_count
    assert check_connected(graph, 5, 1999).probes < graph.edge_count / 10
    assert check_connected(graph, 5, 2005, constant_memory=True, steps=10**5).verdict == "undecided"


def test_the_search_against_the_components_of_random_graphs():
    for seed in range(20):
        reference = nx.gnm_random_graph(40, 10 + 2 * seed, seed=seed)
        graph = graph_of(reference)
        for end in reference:
            finding = check_connected(graph, seed, end)
            assert finding.passed == nx.has_path(reference, seed, end)
            assert finding.probes <= 2 * graph.edge_count
            parts = [sorted(nx.node_connected_component(reference, vertex)) for vertex in (seed, end)]
            assert finding.passed or finding.witness["component"] in parts


@pytest.mark.parametrize("constant_memory", [False, True])
def test_the_ends_of_a_path(constant_memory):
    graph = Graph.from_edges([("a", "b"), ("c", None)])
    assert check_connected(graph, "c", "c", constant_memory=constant_memory).passed
    assert check_connected(graph, "c", "a", constant_memory=constant_memory, error=1).witness == {
        "component": ["c"]
    }
    with pytest.raises(UsageError, match="no vertex 'd'"):
        check_connected(graph, "a", "d")
