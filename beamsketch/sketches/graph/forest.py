"""A spanning forest of numbered vertices, by union-find."""

import numpy as np

from beamsketch._kernels.jit import I64, MutI64, inline, kernel
from beamsketch.sketches.exact_counts import NO_COUNTS


class Forest:
    """Edges are passed and stored as flat arrays in which edge i has the ends 2i and 2i + 1."""

    __slots__ = ("_ends", "_links", "size")

    def __init__(self) -> None:
        self.size = 0
        """The number of edges."""
        self._links = self._ends = NO_COUNTS
        """`_links` holds each vertex's parent. For a root it holds the size of the tree, negated."""

    @property
    def ends(self) -> I64:
        return self._ends[: 2 * self.size]

    @property
    def nbytes(self) -> int:
        return self._links.nbytes + self._ends.nbytes

    def join(self, ends: I64, vertices: int) -> None:
        """Keeps the edges that close no cycle. Every end is below `vertices`."""
        if vertices > len(self._links):
            more = max(vertices - len(self._links), len(self._links))
            self._links = np.concatenate([self._links, np.full(more, -1)])
            self._ends = np.concatenate([self._ends, np.zeros(2 * more, np.int64)])
        if len(ends):
            self.size = _join(self._links, self._ends, self.size, ends)

    def roots(self, vertices: int) -> I64:
        """For each vertex, the one that stands for its tree."""
        self.join(NO_COUNTS, vertices)
        return _roots(self._links[:vertices])


@inline
def _root(links: I64, vertex: int) -> int:
    # The smaller tree always goes under the larger, so no path is longer than log2 of the vertices.
    while links[vertex] >= 0:
        vertex = links[vertex]
    return vertex


@kernel
def _join(links: MutI64, kept: MutI64, size: int, ends: I64) -> int:
    for at in range(0, len(ends), 2):
        a, b = _root(links, ends[at]), _root(links, ends[at + 1])
        if a != b:
            larger, smaller = (a, b) if links[a] <= links[b] else (b, a)
            links[larger] += links[smaller]
            links[smaller] = larger
            kept[2 * size], kept[2 * size + 1] = ends[at], ends[at + 1]
            size += 1
    return size


@kernel
def _roots(links: I64) -> I64:
    roots = np.empty(len(links), np.int64)
    for vertex in range(len(links)):
        roots[vertex] = _root(links, vertex)
    return roots
