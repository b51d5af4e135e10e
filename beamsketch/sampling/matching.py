"""A set of edges that share no vertex, to which no edge can be added.

Give every edge a random rank. An edge is in the matching exactly if no edge of lower rank that touches it is.
This is the maximal independent set of the graph whose vertices are these edges, so it can be found in the
same three ways: greedily, in Luby's rounds, and by Nguyen and Onak's local oracle. independent_set.py names
the papers.
"""

from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64, MutU8, kernel
from beamsketch.sampling.graph import Graph
from beamsketch.sampling.ranks import Ranks


class MaximalMatching:
    """The one maximal matching that `seed` picks. It has at least half as many edges as the largest.

    `(one, other) in it` and `partner` answer for one edge or vertex from its surroundings, and `greedy` and
    `rounds` list the whole matching. `probes` counts the entries of neighbour lists that were read so far.
    """

    def __init__(self, graph: Graph, *, seed: int = 9001) -> None:
        self.probes = 0
        self._graph = graph
        self._ranks = Ranks(seed)
        self._partners: dict[int, int] = {}
        self._choices: dict[int, list[int]] = {}
        """The neighbours that a vertex may yet be matched to, the lowest rank last."""

    def rank(self, edge: tuple[Any, Any]) -> int:
        """A number below 2^64 that no other edge has. The order of the two ends does not matter."""
        return self._rank(*self._ends(edge))

    def greedy(self) -> list[tuple[Any, Any]]:
        """The edges of the matching in the order of their ranks, each with its lesser name first."""
        return self._named(*self._greedy())

    def rounds(self) -> list[list[tuple[Any, Any]]]:
        """The edges that each of Luby's rounds keeps."""
        one, other = self._edges_by_rank()
        matched, rounds = np.zeros(self._graph.vertex_count, np.bool_), []
        while len(one):
            places, lowest = np.arange(len(one)), np.full(len(matched), len(one))
            np.minimum.at(lowest, one, places)
            np.minimum.at(lowest, other, places)
            kept = (lowest[one] == places) & (lowest[other] == places)
            rounds.append(self._named(one[kept], other[kept]))
            matched[one[kept]] = matched[other[kept]] = True
            live = ~(matched[one] | matched[other])
            one, other = one[live], other[live]
        return rounds

    def partner(self, vertex: Any) -> Any:
        """The vertex that this one is matched to, or None."""
        number = self._graph._vertex(vertex)
        return self._graph._name(self._partners[number]) if self._is_matched(number) else None

    def __contains__(self, edge: tuple[Any, Any]) -> bool:
        one, other = self._ends(edge)
        return self._is_matched(one) and self._partners[one] == other

    def _ends(self, edge: Any) -> tuple[int, int]:
        if not isinstance(edge, tuple | list | np.ndarray) or len(edge) != 2:
            raise TypeError(f"an edge is a pair of vertices, not {edge!r:.60}")
        return self._graph._vertex(edge[0]), self._graph._vertex(edge[1])

    def _named(self, one: I64, other: I64) -> list[tuple[Any, Any]]:
        return list(zip(self._graph._names(one), self._graph._names(other), strict=True))

    def _edges_by_rank(self) -> tuple[I64, I64]:
        one, other = self._graph._edges()
        self.probes += 2 * self._graph.edge_count
        order = np.argsort(self._ranks.of((one << 32 | other).view(np.uint64)))
        return one[order], other[order]

    def _greedy(self) -> tuple[I64, I64]:
        one, other = self._edges_by_rank()
        kept = np.zeros(len(one), np.uint8)
        _match_in_order(one, other, np.zeros(self._graph.vertex_count, np.uint8), kept)
        return one[kept == 1], other[kept == 1]

    def _is_matched(self, vertex: int) -> bool:
        # Ranks fall along the chain, so it ends at an edge that is the first choice of both its ends.
        chain = [vertex]
        while chain and vertex not in self._partners:
            last = chain[-1]
            if last in self._partners or (choice := self._first_choice(last)) is None:
                chain.pop()
            elif (back := self._first_choice(choice)) == last:
                self._partners[last], self._partners[choice] = choice, last
            else:
                # Only a damaged file lists an edge at one end alone, which would make the chain endless.
                self._graph._require(back is not None and self._rank(choice, back) < self._rank(choice, last))
                chain.append(choice)
        return vertex in self._partners

    def _first_choice(self, vertex: int) -> int | None:
        if (choices := self._choices.get(vertex)) is None:
            choices = self._choices[vertex] = self._graph._neighbours(vertex)
            choices.sort(key=lambda other: self._rank(vertex, other), reverse=True)
            self.probes += len(choices)
        while choices and choices[-1] in self._partners:
            choices.pop()
        return choices[-1] if choices else None

    def _rank(self, one: int, other: int) -> int:
        return int(self._ranks.of(one << 32 | other if one < other else other << 32 | one))


@kernel
def _match_in_order(one: I64, other: I64, matched: MutU8, kept: MutU8) -> None:
    for edge in range(len(one)):
        if not matched[one[edge]] and not matched[other[edge]]:
            kept[edge] = matched[one[edge]] = matched[other[edge]] = 1
