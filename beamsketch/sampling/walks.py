"""The random walks of the test for bipartiteness.

See Goldreich and Ron, "A Sublinear Bipartiteness Tester for Bounded Degree Graphs" (1999). The test takes
O(1 / error) starts and about sqrt(m) lazy walks from each, whose length grows with 1 / error and log(n).
Their proof for every graph needs walks too long to run. The constants here follow their argument for a graph
in whose every component a walk mixes, so that it ends at each vertex with half its stationary chance or more:

Take a component of m edges, of which the share e must go, and colour each vertex by the likelier parity of
the walks that end there. At least e m edges get one colour at both ends. A walk ends at a given end of one,
with that parity, and then crosses it, with a chance of 1 / 8m or more. Two that cross it in opposite
directions close an odd cycle. With a Poisson number of walks all these events are independent, so about
8 sqrt(m) walks find an odd cycle with a chance of 1 - exp(-e), which is at least 0.63 e. Starts are drawn in
proportion to degree, so the mean of e over the starts is the share of the whole graph's edges that must go.
"""

import math
from collections.abc import Iterator

import numpy as np

from beamsketch._kernels.jit import F64, I64, MutI64, kernel
from beamsketch.sampling.finding import Settings
from beamsketch.sampling.graph import Graph, Neighbours

EdgeSample = tuple[I64, I64, int]
"""The two ends of some edges, and the probes that found them."""

_FIRST_ROUND = 64  # Probes.


class Walks:
    """The test takes `starts` vertices, and on average `per_start` walks of `steps` lazy steps from each."""

    def __init__(self, graph: Graph, settings: Settings) -> None:
        self._graph, self._random = graph, settings.random
        edges = max(graph.edge_count, 1)
        self.starts = math.ceil(math.log(settings.risk) / (math.expm1(-1) * settings.error))
        self.per_start = math.ceil(-8 * edges * math.log1p(-math.sqrt(-math.expm1(-1 / edges))))
        # The first term is enough to mix on an expander. The second is enough on a cycle of 1 / error edges,
        # which is the longest odd cycle that loses the share `error` with one edge.
        self.steps = 8 * graph.vertex_count.bit_length() + math.ceil(settings.error**-2)
        self.probes = self.starts * self.per_start * (self.steps / 2 + 1)

    def early_rounds(self, most_probes: float) -> Iterator[EdgeSample]:
        """Ever more and longer walks, each from a start of its own. They only make a rejection cheap."""
        probes = _FIRST_ROUND
        while probes <= most_probes:
            count = round(probes**0.25)
            yield self._walk(self._random_vertices(count), np.full(count, probes // count - 1), count)
            most_probes -= probes
            probes *= 4

    def full_test(self) -> Iterator[EdgeSample]:
        for _ in range(self.starts):
            count = self._random.poisson(self.per_start)
            # A lazy walk rests at half of its steps, which need no probe. Then it crosses one more edge.
            moves = self._random.binomial(self.steps, 0.5, count) + 1
            yield self._walk(np.repeat(self._random_vertices(1), count), moves, 1)

    def _random_vertices(self, count: int) -> I64:
        """The far end of a random entry is a vertex drawn in proportion to its degree."""
        return self._graph._entries(self._random.integers(2 * self._graph.edge_count, size=count))

    def _walk(self, origins: I64, moves: I64, probes_of_origins: int) -> EdgeSample:
        draws, arrays = self._random.random(moves.sum()), self._graph._arrays
        tails, heads = np.empty((2, len(draws)), np.int64)
        self._graph._require(_cross(arrays.starts, arrays.neighbours, origins, moves, draws, tails, heads))
        return tails, heads, probes_of_origins + len(draws)


@kernel
def _cross(
    starts: I64, neighbours: Neighbours, origins: I64, moves: I64, draws: F64, tails: MutI64, heads: MutI64
) -> bool:
    """Fills in the two ends of each edge that the walks cross. Gives False if the file is damaged."""
    at = 0
    for walk, here in enumerate(origins):
        for _ in range(moves[walk]):
            first, stop = starts[here], starts[here + 1]
            if not 0 <= first < stop <= len(neighbours):
                return False
            tails[at] = here
            heads[at] = here = neighbours[first + int(draws[at] * (stop - first))]
            if not 0 <= here < len(starts) - 1:
                return False
            at += 1
    return True
