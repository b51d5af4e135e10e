"""A set of vertices with no edge inside it, to which no vertex can be added.

Give every vertex a random rank. A vertex is in the set exactly if no neighbour of lower rank is. That rule
defines one set, which can be found in three ways:

- Greedily, by taking the vertices in the order of their ranks.
- In parallel rounds, each of which keeps every vertex that ranks below all its remaining neighbours. See
  Luby, "A Simple Parallel Algorithm for the Maximal Independent Set Problem" (1986). Luby draws new ranks for
  each round. With fixed ranks O(log n) rounds still suffice: Fischer and Noever, "Tight Analysis of Parallel
  Randomized Greedy MIS" (2018).
- Locally, by following only the chains of falling rank from one vertex. See Nguyen and Onak, "Constant-Time
  Approximation Algorithms via Local Improvements" (2008). Asking the lowest neighbour first keeps the chains
  few: Yoshida, Yamamoto and Ito, "An Improved Constant-Time Approximation Algorithm for Maximum Matchings"
  (2009).
"""

import math
from functools import partial
from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutU8, kernel
from beamsketch.sampling.finding import Finding, Settings
from beamsketch.sampling.graph import Graph
from beamsketch.sampling.ranks import Ranks
from beamsketch.sketches import Estimate
from beamsketch.sketches.estimate import exactly
from beamsketch.sketches.sets.hash_sample import bisect_to_limit, log_likelihood_ratio


class MaximalIndependentSet:
    """The one maximal independent set that `seed` picks. It need not be the largest.

    `vertex in it` answers for one vertex from its surroundings, and `greedy` and `rounds` list the whole set.
    `probes` counts the entries of neighbour lists that were read so far.
    """

    def __init__(self, graph: Graph, *, seed: int = 9001) -> None:
        self.probes = 0
        self._graph = graph
        self._ranks = Ranks(seed)
        self._answers: dict[int, bool] = {}

    def rank(self, vertex: Any) -> int:
        """A number below 2^64 that no other vertex has."""
        return int(self._ranks.of(self._graph._vertex(vertex)))

    def greedy(self) -> list[Any]:
        """The vertices of the set, in the order of their ranks."""
        return self._graph._names(self._greedy())

    def rounds(self) -> list[list[Any]]:
        """The vertices that each of Luby's rounds keeps."""
        one, other = self._graph._edges()
        self.probes += 2 * self._graph.edge_count
        ranks = self._all_ranks()
        rising = ranks[one] < ranks[other]
        lower, higher = np.where(rising, one, other), np.where(rising, other, one)
        remaining, rounds = np.ones(len(ranks), np.bool_), []
        while remaining.any():
            kept = remaining.copy()
            kept[higher] = False
            rounds.append(self._graph._names(np.flatnonzero(kept)))
            remaining[kept] = remaining[higher[kept[lower]]] = False
            live = remaining[lower] & remaining[higher]
            lower, higher = lower[live], higher[live]
        return rounds

    def __contains__(self, vertex: Any) -> bool:
        return self._holds(self._graph._vertex(vertex))

    def _all_ranks(self) -> U64:
        return np.asarray(self._ranks.of(np.arange(self._graph.vertex_count, dtype=np.uint64)))

    def _greedy(self) -> I64:
        self.probes += 2 * self._graph.edge_count
        order = np.argsort(self._all_ranks())
        kept = np.ones(len(order), np.uint8)
        _drop_neighbours_in_order(*self._graph._lists(), order, kept)
        return np.asarray(order[kept[order] == 1])

    def _holds(self, vertex: int) -> bool:
        """Answers are remembered, so no list of neighbours is read twice."""
        answers = self._answers
        chain = [] if vertex in answers else [(vertex, self._lower_neighbours(vertex))]
        while chain:
            last, unasked = chain[-1]
            if unasked and unasked[-1] not in answers:
                chain.append((unasked[-1], self._lower_neighbours(unasked[-1])))
            elif unasked and not answers[unasked[-1]]:
                unasked.pop()
            else:
                answers[last] = not unasked
                chain.pop()
        return answers[vertex]

    def _lower_neighbours(self, vertex: int) -> list[int]:
        """The neighbours of lower rank, the lowest last."""
        neighbours, own = self._graph._neighbours(vertex), self._ranks.of(vertex)
        self.probes += len(neighbours)
        lower = [(rank, other) for other in neighbours if (rank := self._ranks.of(other)) < own]
        return [other for _, other in sorted(lower, reverse=True)]


def estimate_independent_set(
    graph: Graph, *, error: float = 0.01, confidence: float = 0.95, seed: int = 9001
) -> Finding:
    """Always a pass. Its estimate `independent_set` is the size of the `MaximalIndependentSet` of this seed,
    to within `error` times the number of vertices.

    By Hoeffding's bound that takes ln(2 / (1 - confidence)) / (2 error^2) random vertices. The bounds are
    Chernoff's, which are narrower where the set holds few of the vertices or most of them.
    """
    settings = Settings(error, confidence, seed)
    size, members = graph.vertex_count, MaximalIndependentSet(graph, seed=seed)
    samples = math.ceil(math.log(2 / settings.risk) / (2 * settings.error**2))
    if samples >= size:
        estimate = exactly(len(members._greedy()))
        answer = f"For certain, one maximal independent set has {estimate.value:,}"
    else:
        share = sum(map(members._holds, settings.random.integers(size, size=samples).tolist())) / samples
        ratio, limit = partial(log_likelihood_ratio, share, 1), math.log(2 / settings.risk) / samples
        least, most = (bisect_to_limit(ratio, limit, share, end) * size for end in (0, 1))
        lower, upper = max(math.floor(least), 1), math.ceil(most)
        estimate = Estimate(max(round(share * size), lower), lower, upper, False)
        answer = f"{settings.at_confidence}, one maximal independent set has from {lower:,} to {upper:,}"
    meaning = f"{answer} of the {size:,} vertices. The largest independent set may have more."
    return Finding("pass", meaning, members.probes, estimates={"independent_set": estimate})


@kernel
def _drop_neighbours_in_order(starts: I64, neighbours: I64, order: I64, kept: MutU8) -> None:
    for vertex in order:
        if kept[vertex]:
            for at in range(starts[vertex], starts[vertex + 1]):
                kept[neighbours[at]] = 0
