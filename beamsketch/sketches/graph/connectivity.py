"""How many connected components does a graph have? Are these two vertices connected?

With insertions only, a spanning forest. With deletions, the linear vertex sketches of Ahn, Guha and McGregor
and Borůvka's rounds (cut_samplers.py). Edges are simply listed for as long as that takes less memory.

Guarantee: the bounds are certain. With insertions only, or while the edges are listed, the answer is exact.
From the sketches it is exact unless every round fails to find an edge that leaves some component, which has
a probability of about 3^-rounds; the bounds then widen.
Size: about 60 bytes and the value itself for each vertex. With deletions, also 16 bytes an edge up to
`edges_per_vertex`. Then the edges move into sketches of 672 x `rounds` bytes a vertex, and the list restarts.
Merge grade: bounded. The forest varies, and the components do not. Weights may be negative with `deletions`.
"""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, Sketch, register
from beamsketch.sketches.estimate import Estimate
from beamsketch.sketches.exact_counts import NO_COUNTS
from beamsketch.sketches.graph.dynamic_edges import DynamicEdges
from beamsketch.sketches.graph.forest import Forest
from beamsketch.sketches.graph.vertices import Vertices, ends_of


@register
class GraphConnectivity(Sketch[Estimate]):
    """The number of components of an undirected graph. Each value is an edge: a tuple of two vertices.

    With `deletions`, a weight of -1 deletes an edge, which is there while its weights do not add up to zero.
    A vertex stays once an edge has named it. The other questions raise KeyError for a vertex that none has,
    and RuntimeError where a failed sample leaves the answer open.
    """

    kind = "components"
    merge_grade = "bounded"
    _title = "Connected groups in the graph of {column}"
    _question = "How many connected components? Give two columns: SOURCE,TARGET."
    _columns = ("source", "target")
    _batched_types = (type(None),)
    _answer: tuple[Forest, I64, I64] | None
    """The cached result of `_spanned`. Any change to the graph clears it."""

    def __init__(
        self,
        *,
        deletions: bool = False,
        rounds: int = 10,
        edges_per_vertex: int = 400,
        seed: int = DEFAULT_SEED,
    ) -> None:
        self._takes_deletions = parameter_checks.boolean("deletions", deletions)
        self._rounds = parameter_checks.whole("rounds", rounds, 1, 64)
        self._edges_per_vertex = parameter_checks.whole("edges_per_vertex", edges_per_vertex, 0, 1_000_000)
        super().__init__(seed)

    def components(self) -> list[set[Any]]:
        """The vertices of each component, the largest first."""
        roots = self._whole_forest().roots(self._vertices.size)
        members: dict[int, set[Any]] = {}
        for root, vertex in zip(roots.tolist(), self._vertices.names().decode(), strict=True):
            members.setdefault(root, set()).add(vertex)
        return sorted(members.values(), key=len, reverse=True)

    def spanning_forest(self) -> list[tuple[Any, Any]]:
        """Edges of the graph that connect each component and close no cycle."""
        ends = self._whole_forest().ends
        names = self._vertices.names().gather(ends).decode()
        return list(zip(names[::2], names[1::2], strict=True))

    def connected(self, a: Any, b: Any) -> bool:
        """Whether a path leads from one to the other."""
        _, roots, unfinished = self._spanned()
        ours, theirs = roots[self._numbers([a, b])].tolist()
        if ours != theirs and ours in unfinished and theirs in unfinished:
            raise self._undecided()
        return bool(ours == theirs)

    def edge_leaving(self, vertices: Iterable[Any]) -> tuple[Any, Any] | None:
        """An edge from one of these vertices to one that is not among them, or None if there is none."""
        forest, _, unfinished = self._spanned()
        inside = np.zeros(self._vertices.size, np.bool_)
        inside[self._numbers(list(vertices))] = True
        edges = forest.ends.reshape(-1, 2)
        if len(leaving := edges[inside[edges[:, 0]] != inside[edges[:, 1]]]):
            a, b = self._vertices.names().gather(leaving[0]).decode()
            return (a, b) if inside[leaving[0, 0]] else (b, a)
        # The set is made of whole trees, and only unfinished ones have edges between them.
        if 0 < np.count_nonzero(inside[unfinished]) < len(unfinished):
            raise self._undecided()
        return None

    def _numbers(self, vertices: list[Any]) -> I64:
        numbers = self._vertices.find(to_values(vertices).fingerprints(self._seed))
        if len(unknown := np.flatnonzero(numbers < 0)):
            raise KeyError(vertices[unknown[0]])
        return numbers

    def _spanned(self) -> tuple[Forest, I64, I64]:
        """A forest, each vertex's root in it, and the roots of unfinished trees, which an edge leaves."""
        if self._answer is None:
            forest, unfinished = (self._forest, NO_COUNTS) if self._edges is None else self._edges.span()
            self._answer = forest, forest.roots(self._vertices.size), unfinished
        return self._answer

    def _whole_forest(self) -> Forest:
        forest, _, unfinished = self._spanned()
        if len(unfinished):
            raise self._undecided()
        return forest

    def _undecided(self) -> RuntimeError:
        return RuntimeError(f"{self!r} failed to sample an edge that decides this: give it more rounds")

    def _settings(self) -> dict[str, Any]:
        return {
            "deletions": self._takes_deletions,
            "rounds": self._rounds,
            "edges_per_vertex": self._edges_per_vertex,
        }

    def _clear(self) -> None:
        self._vertices, self._forest = Vertices(self._seed), Forest()
        self._edges: DynamicEdges | None = None
        if self._takes_deletions:
            self._edges = DynamicEdges(self._vertices, self._rounds, self._edges_per_vertex)
        self._answer = None

    def _check(self, values: Values, weights: I64) -> None:
        ends_of(values)

    def _absorb(self, values: Values, weights: I64) -> None:
        self._answer = None
        ends = self._vertices.number(ends_of(values))
        if self._edges is None:
            self._forest.join(ends, self._vertices.size)
        else:
            self._edges.add(ends, weights)

    def _merge(self, other: Self) -> None:
        self._answer = None
        numbers = self._vertices.number(other._vertices.names())
        if self._edges is None or other._edges is None:
            self._forest.join(numbers[other._forest.ends], self._vertices.size)
        else:
            self._edges.merge(other._edges, numbers)

    def _promise(self) -> CostAndAccuracy:
        if not self._takes_deletions:
            return CostAndAccuracy(0, "exact", "about 60 bytes and the item for each vertex")
        # A listed edge takes 16 bytes, and as many again may be buffered. A round has 28 cells of 24 bytes.
        most = 2 * 16 * self._edges_per_vertex + 672 * self._rounds
        return CostAndAccuracy(
            0, "exact, or certain bounds", f"up to about {most + 60:,} bytes and the item for each vertex"
        )

    def _estimate(self) -> Estimate:
        forest, _, unfinished = self._spanned()
        trees = self._vertices.size - forest.size
        return Estimate(trees, trees - max(len(unfinished) - 1, 0), trees, not len(unfinished))

    def _write(self) -> bytes:
        head = byte_format.pack_numbers(self._vertices.size) + byte_format.pack_entries(
            self._vertices.names()
        )
        if self._edges is not None:
            return head + self._edges.write()
        return (
            head + byte_format.pack_numbers(self._forest.size) + byte_format.pack_integers(self._forest.ends)
        )

    def _read(self, reader: byte_format.Reader) -> None:
        size = reader.number()
        self._vertices.number(reader.entries(size))
        if self._vertices.size != size:
            raise byte_format.damaged("it holds a vertex twice")
        if self._edges is not None:
            self._edges.read(reader)
            return
        ends = reader.integers(2 * reader.number(size))
        if np.any((ends < 0) | (ends >= size)):
            raise byte_format.damaged("an edge ends at no vertex")
        self._forest.join(ends, size)

    def _state_bytes(self) -> int:
        return self._vertices.nbytes + (self._forest if self._edges is None else self._edges).nbytes
