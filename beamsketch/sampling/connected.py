"""Does a path lead from one vertex to another?

A breadth-first search from both ends decides that within one read of the graph, and remembers the vertices
that it has seen. A random walk needs to remember only where it is, but can take far longer.

In a graph of n vertices and m edges, a walk reaches any vertex of its component in at most 2m(n - 1) steps on
average, from any start. By Markov's inequality it fails in e times as many with a chance of at most 1/e, so
ln(1 / (1 - confidence)) such stretches make the full budget. See Aleliunas, Karp, Lipton, Lovász and
Rackoff, "Random Walks, Universal Traversal Sequences, and the Complexity of Maze Problems" (1979).

A walk that does not arrive proves nothing, so a rejection always lists a whole component as its proof.
A small component is found at once by a search of bounded size. A larger one is searched only after a walk has
spent the full budget, which is at least the square of its size, so the search adds little.
"""

import math
from typing import Any

import numpy as np

from beamsketch._kernels.jit import F64, I64, MutI64, MutU8, kernel
from beamsketch.sampling.finding import Finding, Settings
from beamsketch.sampling.graph import Graph, Neighbours
from beamsketch.sketches import parameter_checks

_DEFAULT_STEPS = 1_000_000_000
_STEPS_AT_ONCE = 1 << 16  # Random numbers drawn for one call of the kernel.
_DAMAGED, _MET = -1, 2


def checked_steps(steps: int) -> int:
    return parameter_checks.whole("steps", steps, 1, 2**63 - 1)


def check_connected(
    graph: Graph,
    start: Any,
    end: Any,
    *,
    steps: int = _DEFAULT_STEPS,
    constant_memory: bool = False,
    error: float = 0.01,
    confidence: float = 0.95,
    seed: int = 9001,
) -> Finding:
    """A pass and a rejection are both certain. The witness is a `component` with only one of the two.

    With `constant_memory`, or with `steps` lowered to less than a full read, it searches only components of
    up to 1 / `error` vertices, and then walks from `start`. The walk arrives within its full budget at
    `confidence`, and after that a search decides. A walk that `steps` cuts short is undecided.
    """
    settings = Settings(error, confidence, seed)
    steps = checked_steps(steps)
    ends = [graph._vertex(name) for name in (start, end)]
    if not constant_memory and steps >= min(2 * graph.edge_count, _DEFAULT_STEPS):
        return _search(graph, ends, 0)
    probes = 0
    for here, there in (ends, ends[::-1]):
        seen, is_whole, cost = _explore(graph, here, math.floor(1 / settings.error))
        probes += cost
        if is_whole or there in seen:
            return _search_finding(graph, None if there in seen else np.array(list(seen)), probes)
    stretch = math.ceil(math.e * 2 * graph.edge_count * (graph.vertex_count - 1))
    full = stretch * math.ceil(-math.log(settings.risk))
    budget = min(full, steps)
    (here, there), taken = ends, 0
    while here != there and taken < budget:
        draws = settings.random.random(min(_STEPS_AT_ONCE, budget - taken))
        here, more = _walk(graph._arrays.starts, graph._arrays.neighbours, here, there, draws)
        graph._require(here != _DAMAGED)
        taken += more
    probes += taken
    if here == there:
        return Finding("pass", f"Connected: a walk arrived in {taken:,} of its {budget:,} steps.", probes)
    if budget == full:
        return _search(graph, ends, probes)
    meaning = (
        f"A walk did not arrive in {budget:,} steps, of a full budget of {full:,}. Allow more steps, or "
        "lower the error: a component of up to 1 / error vertices is searched outright."
    )
    return Finding("undecided", meaning, probes)


def _search(graph: Graph, ends: list[int], probes: int) -> Finding:
    if ends[0] == ends[1]:
        return _search_finding(graph, None, probes)
    # Memory is taken only for the pages that the search touches.
    sides, queues = np.zeros(graph.vertex_count, np.uint8), np.empty((2, graph.vertex_count), np.int64)
    queues[:, 0], sides[ends] = ends, (1, 2)
    side, size, cost = _search_from_both(
        graph._arrays.starts, graph._arrays.neighbours, sides, queues.ravel()
    )
    graph._require(side != _DAMAGED)
    return _search_finding(graph, None if side == _MET else queues[side, :size], probes + cost)


def _search_finding(graph: Graph, component: I64 | None, probes: int) -> Finding:
    if component is None:
        return Finding("pass", "Connected: a search found a path.", probes)
    meaning = f"Not connected: no edge leaves a set of {len(component):,} that holds only one of the two."
    return Finding("reject", meaning, probes, {"component": graph._names(np.sort(component))})


def _explore(graph: Graph, vertex: int, most: int) -> tuple[set[int], bool, int]:
    """Searches from `vertex` until it has seen `most`. Gives them, whether they are all, and the probes."""
    seen, waiting, probes = {vertex}, [vertex], 0
    while waiting:
        if len(graph._neighbour_view(waiting[-1])) >= most:
            return seen, False, probes
        neighbours = graph._neighbours(waiting.pop())
        probes += len(neighbours)
        waiting += [other for other in neighbours if other not in seen]
        seen.update(neighbours)
        if len(seen) > most:
            return seen, False, probes
    return seen, True, probes


@kernel
def _search_from_both(
    starts: I64, neighbours: Neighbours, sides: MutU8, queues: MutI64
) -> tuple[int, int, int]:
    """Two breadth-first searches, of which the one that has read less goes next. Each has half of `queues`,
    and marks the vertices that it reaches in `sides`, with 1 or 2.

    Gives the search that ran out of vertices (0 or 1), how many it reached, and the probes of both.
    """
    heads, tails, probes = np.zeros(2, np.int64), np.ones(2, np.int64), np.zeros(2, np.int64)
    while heads[0] < tails[0] and heads[1] < tails[1]:
        side = 0 if probes[0] <= probes[1] else 1
        vertex = queues[side * len(sides) + heads[side]]
        heads[side] += 1
        if not 0 <= starts[vertex] <= starts[vertex + 1] <= len(neighbours):
            return _DAMAGED, 0, 0
        for at in range(starts[vertex], starts[vertex + 1]):
            other = neighbours[at]
            probes[side] += 1
            if not 0 <= other < len(sides):
                return _DAMAGED, 0, 0
            if sides[other] == 0:
                sides[other], queues[side * len(sides) + tails[side]] = side + 1, other
                tails[side] += 1
            elif sides[other] != side + 1:
                return _MET, 0, probes[0] + probes[1]
    side = 0 if heads[0] == tails[0] else 1
    return side, tails[side], probes[0] + probes[1]


@kernel
def _walk(starts: I64, neighbours: Neighbours, here: int, end: int, draws: F64) -> tuple[int, int]:
    """Where the walk stops, and its steps. It checks what it reads, as the file may be damaged."""
    for step, draw in enumerate(draws):
        first, stop = starts[here], starts[here + 1]
        if not 0 <= first < stop <= len(neighbours):
            return _DAMAGED, step
        here = neighbours[first + int(draw * (stop - first))]
        if not 0 <= here < len(starts) - 1:
            return _DAMAGED, step
        if here == end:
            return here, step + 1
    return here, len(draws)
