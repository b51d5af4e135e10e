"""Does a path lead from one vertex to another? A random walk needs to remember only where it is.

In a graph of n vertices and m edges, a walk reaches any vertex of its component in at most 2m(n - 1) steps on
average, from any start. By Markov's inequality it fails in e times as many with a chance of at most 1/e, so
ln(1 / (1 - confidence)) such stretches make the full budget. See Aleliunas, Karp, Lipton, Lovász and
Rackoff, "Random Walks, Universal Traversal Sequences, and the Complexity of Maze Problems" (1979).

A walk that does not arrive proves nothing, so a rejection always lists a whole component as its proof.
A small component is found at once by a search of bounded size. A larger one is searched only after a walk has
spent the full budget, which is at least the square of its size, so the search adds little.
"""

import math
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from beamsketch._errors import UsageError
from beamsketch._kernels.jit import F64, I64, kernel
from beamsketch.sampling.finding import Finding, Settings
from beamsketch.sampling.graph import Graph
from beamsketch.sketches import parameter_checks

_I32: TypeAlias = Annotated[NDArray[np.int32], "int32", "read"]
_STEPS_AT_ONCE = 1 << 16  # Random numbers drawn for one call of the kernel.
_DAMAGED = -1


def checked_steps(steps: int) -> int:
    return parameter_checks.whole("steps", steps, 1, 2**63 - 1)


def check_connected(
    graph: Graph,
    start: Any,
    end: Any,
    *,
    steps: int = 1_000_000_000,
    error: float = 0.01,
    confidence: float = 0.95,
    seed: int = 9001,
) -> Finding:
    """Walks from `start` until it meets `end`, for the full budget or for `steps` if that is less.

    A pass and a rejection are both certain. The witness is a `component` that holds one of the two without
    the other: one of at most 1 / `error` vertices, or else that of `start` once the walk has spent the full
    budget, within which it arrives at `confidence`. A walk that `steps` cuts short is undecided.
    """
    settings = Settings(error, confidence, seed)
    steps = checked_steps(steps)
    ends = [_vertex(graph, name) for name in (start, end)]
    probes = 0
    for here, there in (ends, ends[::-1]):
        seen, is_whole, cost = _explore(graph, here, math.floor(1 / settings.error))
        probes += cost
        if is_whole or there in seen:
            return _search_finding(graph, seen, there, probes)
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
        seen, _, cost = _explore(graph, ends[0], math.inf)
        return _search_finding(graph, seen, there, probes + cost)
    meaning = (
        f"A walk did not arrive in {budget:,} steps, of a full budget of {full:,}. Allow more steps, or "
        "lower the error: a component of up to 1 / error vertices is searched outright."
    )
    return Finding("undecided", meaning, probes)


def _search_finding(graph: Graph, seen: set[int], sought: int, probes: int) -> Finding:
    """`seen` holds the sought vertex, or else it is a whole component."""
    if sought in seen:
        return Finding("pass", "Connected: a search found a path.", probes)
    meaning = f"Not connected: no edge leaves a set of {len(seen):,} that holds only one of the two."
    return Finding("reject", meaning, probes, {"component": list(map(graph._name, sorted(seen)))})


def _vertex(graph: Graph, name: Any) -> int:
    if (vertex := graph._find(name)) is None:
        raise UsageError(f"{graph._source} has no vertex {name!r}")
    return vertex


def _explore(graph: Graph, vertex: int, most: float) -> tuple[set[int], bool, int]:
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
def _walk(starts: I64, neighbours: _I32, here: int, end: int, draws: F64) -> tuple[int, int]:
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
