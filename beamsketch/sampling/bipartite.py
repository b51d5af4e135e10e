"""Do the vertices fall into two sides, with no edge inside either?

Both methods look for an odd cycle among some of the edges, so neither can reject a bipartite graph. Each
tries smaller samples first, which is how a graph far from bipartite is rejected after few probes.

The dense method is from Goldreich, Goldwasser and Ron, "Property Testing and Its Connection to Learning and
Approximation" (1998). The other method is in walks.py.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from beamsketch.sampling.finding import Finding, Settings, percent
from beamsketch.sampling.graph import Graph
from beamsketch.sampling.odd_cycle import odd_cycle, odd_cycle_in_lists
from beamsketch.sampling.walks import EdgeSample, Walks

_GROWTH = 4  # Each sample is this many times the one before, so all the early ones cost a third of the last.
_EARLY_SHARE = 0.2  # The share of a full read that may go to samples which can only reject.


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
    from which more than the share `error` of the edges must go, if random walks mix on each component. With
    no `method`, the graph's density decides. The whole graph is read where sampling would read more.
    """
    settings = Settings(error, confidence, seed)
    if method not in (None, "dense", "walks"):
        raise ValueError(f"method must be 'dense' or 'walks', not {method!r}")
    vertices, edges = graph.vertex_count, graph.edge_count
    samples: Iterator[EdgeSample]
    # Removing half of the edges makes any graph bipartite, so on a sparser one the dense test says nothing.
    if method == "dense" or (method is None and settings.error * vertices**2 < edges / 2):
        sizes = _sample_sizes(dense_sample_size(settings))
        # A sample reads at most the lists of its own vertices.
        if not (complete := sum(sizes) < vertices):
            sizes = [size for at, size in enumerate(sizes) if sum(sizes[: at + 1]) <= _EARLY_SHARE * vertices]
        samples = (_induced_edges(graph, size, settings) for size in sizes)
        meaning = dense_meaning(settings)
    else:
        walks = Walks(graph, settings)
        samples = walks.early_rounds(_EARLY_SHARE * min(walks.probes, 2 * edges))
        if complete := (1 + _EARLY_SHARE) * walks.probes < 2 * edges:
            samples = itertools.chain(samples, walks.full_test())
        meaning = (
            f"{settings.at_confidence}, removing at most {percent(settings.error)} of the edges makes it "
            f"bipartite, provided that a random walk of {walks.steps:,} steps mixes over each component. "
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
        cycle = odd_cycle_in_lists(*graph._lists())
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


def _induced_edges(graph: Graph, size: int, settings: Settings) -> EdgeSample:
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
