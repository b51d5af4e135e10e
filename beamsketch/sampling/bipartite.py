"""Do the vertices fall into two sides, with no edge inside either?

Both methods look for an odd cycle among some of the edges, so neither can reject a bipartite graph. Each
tries smaller samples first, which is how a graph far from bipartite is rejected after few probes.

The dense method is from Goldreich, Goldwasser and Ron, "Property Testing and Its Connection to Learning and
Approximation" (1998). The walks are from Goldreich and Ron, "A Sublinear Bipartiteness Tester for Bounded
Degree Graphs" (1999).
"""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch.sampling.finding import Finding, Settings, percent
from beamsketch.sampling.graph import Graph
from beamsketch.sampling.odd_cycle import odd_cycle, odd_cycle_in_lists

_GROWTH = 4  # Each sample is this many times the one before, so all the early ones cost a third of the last.
_EdgeSample = tuple[I64, I64, int]
"""The two ends of some edges, and the probes that found them."""


def check_bipartite(
    graph: Graph,
    *,
    method: Literal["dense", "walks"] | None = None,
    error: float = 0.01,
    confidence: float = 0.95,
    seed: int = 9001,
) -> Finding:
    """The witness is an odd `cycle` of vertices.

    `dense` rejects a graph of n vertices from which more than error * n^2 edges must go. `walks` rejects one
    from which more than the share `error` of the edges must go, if random walks mix quickly on it. With no
    `method`, the graph's density decides, and the whole graph is read where sampling would read more.
    """
    settings = Settings(error, confidence, seed)
    if method not in (None, "dense", "walks"):
        raise ValueError(f"method must be 'dense' or 'walks', not {method!r}")
    vertices, edges = graph.vertex_count, graph.edge_count
    samples: Iterator[_EdgeSample]
    # Removing half of the edges makes any graph bipartite, so on a sparser one the dense test says nothing.
    if method == "dense" or (method is None and settings.error * vertices**2 < edges / 2):
        size = dense_sample_size(settings)
        complete = size < vertices
        samples = (
            _induced_edges(graph, count, settings) for count in _sample_sizes(size) if count < vertices
        )
        meaning = dense_meaning(settings)
    else:
        walks, steps = _walks_needed(edges, settings), 8 * max(vertices.bit_length(), 1)
        most = math.inf if method else 2 * edges / steps
        complete = 0 < walks <= most
        samples = _walked_edges(graph, walks, most, steps, settings)
        meaning = (
            f"{settings.at_confidence}, removing at most {percent(settings.error)} of the edges makes it "
            f"bipartite, provided that a random walk of {steps} steps mixes over the whole graph. "
            "That is not proof."
        )
    probes = 0
    cycle: list[int] = []
    for one, other, cost in samples:
        probes += cost
        if cycle := odd_cycle(one, other):
            break
    if not cycle and not complete:
        probes += 2 * edges
        cycle = _search_whole(graph)
        meaning = "Bipartite. Every edge was read, since sampling would have read more."
    return cycle_finding([graph._name(vertex) for vertex in cycle], meaning, probes)


def cycle_finding(cycle: list[Any], if_none: str, probes: int) -> Finding:
    if not cycle:
        return Finding("pass", if_none, probes)
    return Finding(
        "reject", f"Not bipartite: it has a cycle of {len(cycle):,} edges.", probes, {"cycle": cycle}
    )


def dense_sample_size(settings: Settings) -> int:
    """The vertices that Goldreich, Goldwasser and Ron's argument needs, with e for the error.

    The first t have a neighbour at all but e n / 4 of the vertices of degree e n / 4 or more, unless Markov's
    inequality fails, at half the risk. Each of their 2^t colourings thus forces the colours at both ends of
    all but e n^2 / 2 edges, and leaves as many wrong. A random pair of vertices is one of those with a chance
    of e, and the pairs that follow are enough to refute all the colourings, at the other half of the risk.
    """
    error, risk = settings.error, settings.risk
    first = math.ceil(4 / error * math.log(8 / (error * risk)))
    return first + 2 * math.ceil((first * math.log(2) + math.log(2 / risk)) / error)


def dense_meaning(settings: Settings) -> str:
    return (
        f"{settings.at_confidence}, removing at most {settings.error:g} * n^2 edges makes it bipartite, "
        "where n counts the vertices. That is not proof."
    )


def _sample_sizes(full: int) -> list[int]:
    sizes = [full]
    while sizes[-1] >= 8 * _GROWTH:
        sizes.append(sizes[-1] // _GROWTH)
    return sizes[::-1]


def _induced_edges(graph: Graph, size: int, settings: Settings) -> _EdgeSample:
    chosen = np.sort(settings.random.choice(graph.vertex_count, size, replace=False))
    found, probes = [], 0
    for at, vertex in enumerate(chosen.tolist()):
        later, listed = chosen[at + 1 :], graph._neighbour_view(vertex)
        # The cost is a binary search for each later vertex, or the whole list if that is less.
        probes += min(len(later) * len(listed).bit_length(), len(listed))
        if len(listed):
            # With the list's own type, NumPy does not copy the list to search it.
            places = np.minimum(np.searchsorted(listed, later.astype(listed.dtype)), len(listed) - 1)
            found.append(later[listed[places] == later])
        else:
            found.append(later[:0])
    return np.repeat(chosen, list(map(len, found))), np.concatenate(found), probes


def _walks_needed(edges: int, settings: Settings) -> int:
    """Goldreich and Ron's argument for graphs on which a lazy walk mixes, so that it ends at each vertex with
    at least half its stationary chance.

    Colour each vertex by the likelier parity of the walks that end there. More than error * m edges get one
    colour at both ends. A walk ends at a given end of one, with that parity, and then crosses it, with a
    chance of 1 / 8m or more; two that cross it in opposite directions close an odd cycle. With a Poisson
    number of walks all these events are independent.
    """
    wrong = math.floor(settings.error * edges) + 1
    each_way = math.sqrt(-math.expm1(math.log(settings.risk) / wrong))
    return math.ceil(-8 * edges * math.log1p(-each_way))


def _walked_edges(
    graph: Graph, walks: int, most: float, steps: int, settings: Settings
) -> Iterator[_EdgeSample]:
    """The edges crossed by rounds of more and more random walks.

    The guarantee rests on the last round, whose walks share one start. Earlier rounds have many starts, to
    find odd cycles in other parts of a graph on which walks do not mix.
    """
    random = settings.random
    for planned in _sample_sizes(walks):
        if not 0 < planned <= most:
            return
        count = random.poisson(planned)
        # The far end of a random entry is a vertex drawn in proportion to its degree.
        starts = graph._entries(random.integers(2 * graph.edge_count, size=min(walks // planned, planned)))
        here = np.resize(starts, count)
        # A lazy walk rests at half of its steps, which need no probe. Then it crosses one more edge.
        moves = np.sort(random.binomial(steps, 0.5, count) + 1)
        tails, heads = [starts[:0]], [starts[:0]]
        for move in range(moves.max(initial=0)):
            here = here[len(here) - np.count_nonzero(moves > move) :]
            firsts, degrees = graph._list_ranges(here)
            graph._require(degrees.all())
            tails.append(here)
            here = graph._entries(firsts + random.integers(degrees))
            heads.append(here)
        yield np.concatenate(tails), np.concatenate(heads), len(starts) + int(moves.sum())


def _search_whole(graph: Graph) -> list[int]:
    graph._list_ranges(np.arange(graph.vertex_count))  # Validates every list: the kernel checks no bounds.
    return odd_cycle_in_lists(graph._arrays.starts, graph._entries(slice(None)))
