"""A graph is bipartite exactly if it has no cycle of odd length. This finds one among some edges."""

import numpy as np

from beamsketch._kernels.jit import I64, MutI64, kernel
from beamsketch.sampling.graph import adjacency, distinct


def odd_cycle(one: I64, other: I64) -> list[int]:
    """The vertices of an odd cycle in order, or none. Edge i joins `one[i]` and `other[i]`."""
    vertices = distinct(np.concatenate([one, other]))
    lists = adjacency(np.searchsorted(vertices, one), np.searchsorted(vertices, other), len(vertices))
    cycle: list[int] = vertices[odd_cycle_in_lists(*lists)].tolist()
    return cycle


def odd_cycle_in_lists(starts: I64, neighbours: I64) -> list[int]:
    parents = np.full(len(starts) - 1, -1)
    one, other = _level_edge(starts, neighbours, parents)
    if one < 0:
        return []
    # The two ends are equally deep, so their paths to the root meet after equally many steps.
    up, down = [one], [other]
    while up[-1] != down[-1]:
        up.append(int(parents[up[-1]]))
        down.append(int(parents[down[-1]]))
    return up + down[-2::-1]


@kernel
def _level_edge(starts: I64, neighbours: I64, parents: MutI64) -> tuple[int, int]:
    """Searches breadth first for an edge whose ends are equally far from their root."""
    depths = np.zeros(len(parents), np.int64)
    queue = np.empty(len(parents), np.int64)
    head = tail = 0
    for root in range(len(parents)):
        if parents[root] < 0:
            # Each tree starts at a depth of its own. Otherwise a damaged list could join two trees at equal
            # depths, and the paths from those two ends to their roots would never meet.
            parents[root], depths[root], queue[tail] = root, tail, root
            tail += 1
        while head < tail:
            vertex = queue[head]
            head += 1
            for other in neighbours[starts[vertex] : starts[vertex + 1]]:
                if parents[other] < 0:
                    parents[other], depths[other], queue[tail] = vertex, depths[vertex] + 1, other
                    tail += 1
                elif depths[other] == depths[vertex]:
                    return vertex, other
    return -1, -1
