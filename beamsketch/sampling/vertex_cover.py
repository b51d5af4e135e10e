"""How few vertices touch every edge, and how many edges can be paired off?

Give every edge a random rank, and take the edges in that order whenever both ends are still free. That is a
maximal matching, and its ends are a vertex cover at most twice the smallest. Nguyen and Onak saw that whether
one vertex is matched depends only on chains of edges of falling rank, so it can be found out locally, with
ranks drawn as they are needed. By Hoeffding's bound, 2 ln(2 / (1 - confidence)) / error^2 random vertices
give the matched share to within error / 2. Each costs the degrees along its chains, whatever the size of the
graph. See Nguyen and Onak, "Constant-Time Approximation Algorithms via Local Improvements" (2008).
"""

import math
import random

from beamsketch.sampling.finding import Finding, Settings
from beamsketch.sampling.graph import Graph
from beamsketch.sketches import Estimate


def estimate_vertex_cover(
    graph: Graph, *, error: float = 0.01, confidence: float = 0.95, seed: int = 9001
) -> Finding:
    """Always a pass, with two estimates.

    `cover` has a value from the size of the smallest vertex cover to twice that plus `error` times the number
    of vertices, and bounds that hold the smallest. `matching` is the number of edges in one maximal matching.
    """
    settings = Settings(error, confidence, seed)
    size = graph.vertex_count
    samples = math.ceil(2 * math.log(2 / settings.risk) / settings.error**2)
    oracle = MatchingOracle(graph, random.Random(settings.seed))
    if whole := samples >= size:
        matched = least = most = sum(map(oracle.is_matched, range(size)))
    else:
        drawn = settings.random.integers(size, size=samples).tolist()
        share = sum(map(oracle.is_matched, drawn)) / samples
        matched = round(share * size)
        least = max(math.ceil((share - settings.error / 2) * size), 0)
        most = min(math.floor((share + settings.error / 2) * size), size)
    # A cover needs an end of every matched edge.
    pairs = math.ceil(least / 2)
    estimates = {
        "cover": Estimate(most, pairs, most, most == 0),
        "matching": Estimate(min(max(matched // 2, pairs), most // 2), pairs, most // 2, whole),
    }
    sure = "For certain" if whole else settings.at_confidence
    meaning = f"{sure}, the smallest vertex cover has from {pairs:,} to {most:,} of the {size:,} vertices."
    return Finding("pass", meaning, oracle.probes, estimates=estimates)


class MatchingOracle:
    """Answers about one greedy matching, and works out only as much of it as the questions need."""

    def __init__(self, graph: Graph, ranks: random.Random) -> None:
        self.probes = 0
        self.partners: dict[int, int] = {}
        self._graph = graph
        self._random = ranks
        self._ranks: dict[int, int] = {}
        self._choices: dict[int, list[int]] = {}
        """The neighbours that a vertex may yet be matched to, the lowest rank last."""

    def is_matched(self, vertex: int) -> bool:
        # Ranks fall along the chain, so it ends at an edge that is the first choice of both its ends.
        chain = [vertex]
        while chain and vertex not in self.partners:
            last = chain[-1]
            if last in self.partners or (choice := self._first_choice(last)) is None:
                chain.pop()
            elif (back := self._first_choice(choice)) == last:
                self.partners[last], self.partners[choice] = choice, last
            else:
                # Only a damaged file lists an edge at one end alone, which would make the chain endless.
                self._graph._require(back is not None and self._rank(choice, back) < self._rank(choice, last))
                chain.append(choice)
        return vertex in self.partners

    def _first_choice(self, vertex: int) -> int | None:
        if (choices := self._choices.get(vertex)) is None:
            choices = self._choices[vertex] = self._graph._neighbours(vertex)
            choices.sort(key=lambda other: self._rank(vertex, other), reverse=True)
            self.probes += len(choices)
        while choices and choices[-1] in self.partners:
            choices.pop()
        return choices[-1] if choices else None

    def _rank(self, one: int, other: int) -> int:
        edge = one << 32 | other if one < other else other << 32 | one
        if (rank := self._ranks.get(edge)) is None:
            rank = self._ranks[edge] = self._random.getrandbits(48) << 64 | edge  # The edge breaks ties.
        return rank
