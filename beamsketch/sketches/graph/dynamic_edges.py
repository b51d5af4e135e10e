"""The edges of a graph with deletions: listed while that takes less room, and else in vertex sketches."""

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutU64, u64
from beamsketch.sketches import byte_format
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS
from beamsketch.sketches.graph import cut_samplers
from beamsketch.sketches.graph.forest import Forest
from beamsketch.sketches.graph.vertices import Vertices
from beamsketch.sketches.missing import prime_field
from beamsketch.sketches.sets.hash_sample import add_counts


class DynamicEdges:
    """The graph is the sum of the list and the sketches. Vertices seen since the last move into the sketches
    have no sketch yet."""

    def __init__(self, vertices: Vertices, rounds: int, edges_per_vertex: int) -> None:
        self._vertices = vertices
        self._rounds = rounds
        self._width = rounds * cut_samplers.WORDS_PER_ROUND
        self._edges_per_vertex = edges_per_vertex
        self._pairs, self._weights = NO_KEYS, NO_COUNTS
        """The listed edges, ascending. Each word has the greater vertex number in its high half."""
        self._buffer: list[tuple[U64, I64]] = []
        self._buffered = 0
        self._cells: MutU64 = NO_KEYS

    @property
    def nbytes(self) -> int:
        return 16 * (len(self._pairs) + self._buffered) + self._cells.nbytes

    def add(self, ends: I64, weights: I64) -> None:
        a, b = ends.view(np.uint64).reshape(-1, 2).T
        pairs = np.maximum(a, b) << u64(32) | np.minimum(a, b)
        weights = weights if len(weights) else np.ones(len(pairs), np.int64)
        self._buffer.append((pairs[a != b], weights[a != b]))
        self._buffered += len(pairs)
        # Merging only once the buffer is as long as the list keeps the amortised cost of an edge low.
        if self._buffered >= len(self._pairs):
            self._flush()

    def merge(self, other: "DynamicEdges", numbers: I64) -> None:
        """`numbers[v]` is the number that vertex v of `other` has here."""
        pairs, weights = other._listed()
        if sketched := len(other._cells) // self._width:
            theirs = other._cells
            self._cells = self._extended(int(numbers[:sketched].max()) + 1)
            cut_samplers.add_rows(self._cells, self._width, theirs, numbers[:sketched])
        self.add(numbers[_ends(pairs)], weights)

    def span(self) -> tuple[Forest, I64]:
        """A forest of edges that certainly exist, and the roots of its trees that some other edge leaves."""
        self._flush()
        # A listed edge between two sketched vertices may be the deletion of one in the sketches.
        doubtful = int(self._pairs.searchsorted(u64(len(self._cells) // self._width << 32)))
        forest = Forest()
        forest.join(_ends(self._pairs[doubtful:]), self._vertices.size)
        if not len(self._cells):
            return forest, NO_COUNTS
        cells = self._cells.copy() if doubtful else self._cells
        self._sketch(cells, doubtful)
        return forest, cut_samplers.span(cells, self._rounds, self._vertices, forest)

    def write(self) -> bytes:
        self._flush()
        cells = self._cells.reshape(-1, cut_samplers.CELL)
        used = cells.any(axis=1)
        return b"".join(
            (
                byte_format.pack_numbers(len(self._pairs), len(self._cells) // self._width),
                byte_format.pack_integers(_ends(self._pairs)),
                byte_format.pack_integers(self._weights),
                np.packbits(used).tobytes(),
                cells[used].tobytes(),
            )
        )

    def read(self, reader: byte_format.Reader) -> None:
        listed, sketched = reader.number(), reader.number(self._vertices.size)
        greater, lesser = reader.integers(2 * listed).reshape(-1, 2).T
        self._pairs, self._weights = (greater << 32 | lesser).view(np.uint64), reader.integers(listed)
        in_order = (lesser >= 0) & (lesser < greater) & (greater < self._vertices.size)
        if not (in_order.all() and self._weights.all()) or not byte_format.ascends(self._pairs):
            raise byte_format.damaged("its list of edges is impossible")
        count = sketched * self._width // cut_samplers.CELL
        used = np.unpackbits(reader.array(np.uint8, (count + 7) // 8), count=count).view(np.bool_)
        held = prime_field.read_residues(reader, cut_samplers.CELL * int(np.count_nonzero(used)))
        self._cells = self._extended(sketched)
        self._cells.reshape(-1, cut_samplers.CELL)[used] = held.reshape(-1, cut_samplers.CELL)

    def _listed(self) -> tuple[U64, I64]:
        if not self._buffer:
            return self._pairs, self._weights
        pairs, weights = map(np.concatenate, zip(*self._buffer, strict=True))
        pairs, weights = add_counts(self._pairs, self._weights, pairs, weights)
        return pairs[weights != 0], weights[weights != 0]

    def _flush(self) -> None:
        self._pairs, self._weights = self._listed()
        self._buffer, self._buffered = [], 0
        if len(self._pairs) > self._edges_per_vertex * self._vertices.size:
            self._cells = self._extended(self._vertices.size)
            self._sketch(self._cells, len(self._pairs))
            self._pairs, self._weights = NO_KEYS, NO_COUNTS

    def _sketch(self, cells: MutU64, edges: int) -> None:
        """Adds the first of the listed edges to `cells`."""
        ends, weights = _ends(self._pairs[:edges]), self._weights[:edges]
        cut_samplers.add_edges(cells, self._rounds, self._vertices.keys, ends, weights)

    def _extended(self, vertices: int) -> MutU64:
        if vertices * self._width <= len(self._cells):
            return self._cells
        cells = np.zeros(vertices * self._width, np.uint64)
        cells[: len(self._cells)] = self._cells
        return cells


def _ends(pairs: U64) -> I64:
    return np.stack([pairs >> u64(32), pairs & u64(2**32 - 1)], axis=1).ravel().view(np.int64)
