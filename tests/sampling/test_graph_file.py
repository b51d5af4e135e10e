import contextlib
import io
import itertools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._errors import DataError
from beamsketch.sampling import (
    Graph,
    _graph_file,
    check_bipartite,
    check_connected,
    estimate_independent_set,
    estimate_vertex_cover,
)

GOLDEN = Path(__file__).parents[1] / "golden" / "graph-v1"
EDGES = {
    "text": [("b", "é"), ("é", ""), ("", "b"), ("b", ""), ("z", "z"), ("b", "007")],
    "integers": [(5, 2**62), (2**62, -1), (-1, 5), (5, -1), (9, 9), (5, 7)],
}


def stored(graph):
    file = io.BytesIO()
    graph.write(file)
    return file.getvalue()


@pytest.mark.parametrize("kind", EDGES)
def test_the_golden_files_are_still_written_and_read(kind):
    path, edges = GOLDEN / f"{kind}.graph", EDGES[kind]
    assert stored(Graph.from_edges(edges)) == path.read_bytes()
    graph = Graph.open(path)
    assert (graph.vertex_count, graph.edge_count) == (5, 4)
    assert sorted(check_bipartite(graph).witness["cycle"]) == sorted(one for one, _ in edges[:3])
    assert check_connected(graph, edges[4][0], edges[0][0]).witness == {"component": [edges[4][0]]}


def test_every_changed_or_missing_byte_of_a_small_file_is_refused(tmp_path):
    whole = (GOLDEN / "text.graph").read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :]):
            (tmp_path / "g").write_bytes(damaged)
            with pytest.raises(DataError, match=r"damaged|not a graph file|Upgrade"):
                Graph.open(tmp_path / "g")


def test_damage_in_a_file_too_large_to_checksum_is_met_with_a_message(tmp_path, monkeypatch):
    monkeypatch.setattr(_graph_file, "_CHECKED_WHOLE", 0)
    whole = stored(Graph.from_edges(itertools.pairwise("abcdefgh")))
    checks = [
        check_bipartite,
        lambda graph: check_bipartite(graph, method="walks", error=1),
        estimate_vertex_cover,
        lambda graph: check_connected(graph, "a", "h", constant_memory=True, error=1),
        lambda graph: [check_connected(graph, *ends) for ends in ("ah", "ae", "dh")],
        estimate_independent_set,
    ]
    refused = [0] * len(checks)
    for at, flip in itertools.product(range(48, 48 + 9 * 8 + 14 * 4, 4), (1, 4, 128)):
        path = tmp_path / f"{at}-{flip}"
        path.write_bytes(whole[:at] + bytes([whole[at] ^ flip]) + whole[at + 1 :])
        for number, check in enumerate(checks):
            refused[number] += 1
            with contextlib.suppress(DataError):
                check(Graph.open(path))
                refused[number] -= 1
    assert min(refused) >= 32  # Every number with its high bit set is out of range.


def test_names_are_the_same_from_any_container():
    expected = stored(Graph.from_edges([(1, 2), (2, 3), (4, None)]))
    assert stored(Graph.from_columns(np.array([1, 2, 4], np.uint8), np.array([2.0, 3.0, np.nan]))) == expected
    assert stored(Graph.from_columns(pa.array([1, 2, 4]).dictionary_encode(), [2, 3, None])) == expected
    with pytest.raises(DataError, match="integers or by text"):
        Graph.from_edges([(1.5, 2)])


def test_the_constructor_names_the_ways_to_make_a_graph():
    with pytest.raises(TypeError, match=r"Graph\.from_edges"):
        Graph([(1, 2)])


def test_a_damaged_list_that_leads_into_another_component_is_no_odd_cycle(tmp_path, monkeypatch):
    monkeypatch.setattr(_graph_file, "_CHECKED_WHOLE", 0)
    sound, damaged = (np.array(lists, np.int32).tobytes() for lists in ([1, 0, 3, 2], [1, 0, 3, 1]))
    whole = stored(Graph.from_edges(["ab", "cd"]))
    assert sound in whole
    (tmp_path / "g").write_bytes(whole.replace(sound, damaged))
    assert check_bipartite(Graph.open(tmp_path / "g")).witness is None
