"""How far apart are two vertices, in a graph with too many edges to keep?

An edge is kept only if its ends are more than 2k - 1 steps apart so far. So every edge has a detour of at
most 2k - 1 steps, and no distance grows by more than that factor. The kept edges have no cycle of 2k edges or
fewer, and such a graph on n vertices has at most n^(1 + 1/k) + n edges.

This is the greedy spanner of Althöfer and others, "On Sparse Spanners of Weighted Graphs" (1993).
"""

import math
from collections.abc import Iterable
from typing import Any

from beamsketch.sequential._items import edge_ends
from beamsketch.sketches import Estimate, parameter_checks


class Spanner:
    """Edges are undirected pairs of hashable vertices, each of length 1. `edges` lists those kept."""

    def __init__(self, k: int) -> None:
        self._k = parameter_checks.whole("k", k, 1, 64)
        self.edges: list[tuple[Any, Any]] = []
        self._neighbours: dict[Any, set[Any]] = {}

    def add(self, edge: Any) -> bool:
        """Whether the edge was kept. Loops, and edges with a missing end, never are."""
        ends = edge_ends(edge)
        if ends is None or self._steps(*ends, 2 * self._k - 1) < math.inf:
            return False
        for here, there in (ends, ends[::-1]):
            self._neighbours.setdefault(here, set()).add(there)
        self.edges.append(ends)
        return True

    def update(self, edges: Iterable[Any]) -> None:
        for edge in edges:
            self.add(edge)

    def distance(self, one: Any, other: Any) -> Estimate:
        """The steps along kept edges, or infinity, with certain bounds on those in the whole graph."""
        steps = self._steps(one, other, math.inf)
        least = steps if steps == math.inf else math.ceil(steps / (2 * self._k - 1))
        return Estimate(steps, least, steps, least == steps)

    def _steps(self, one: Any, other: Any, most: float) -> float:
        """Searches from both ends, each time from the side with less to look at. Infinite beyond `most`."""
        if one == other:
            return 0
        if one not in self._neighbours or other not in self._neighbours:
            return math.inf
        near, far = {one}, {other}
        seen = {one, other}
        steps = 0
        while near and steps < most:
            steps += 1
            if any(not self._neighbours[vertex].isdisjoint(far) for vertex in near):
                return steps
            if steps < most:
                near = set().union(*(self._neighbours[vertex] for vertex in near)) - seen
                seen |= near
                if len(near) > len(far):
                    near, far = far, near
        return math.inf
