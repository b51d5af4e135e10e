"""The dense test for bipartiteness, on edges that arrive in any order and on any number of workers.

It keeps the vertices with the least hashes, and the edges among them. A vertex that is among the least of the
whole stream is among the least of every part that names it, so none of its edges is lost, and the sample is
identical under any split and merge order.
"""

from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64, U64
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values
from beamsketch.sampling.bipartite import cycle_finding, dense_meaning, dense_sample_size
from beamsketch.sampling.finding import Finding, Settings
from beamsketch.sampling.graph import distinct
from beamsketch.sampling.odd_cycle import odd_cycle

_LEAST_WAITING = 1 << 14  # Edges are buffered until there are this many, to hash and sort them in bulk.


class VertexSample:
    """`BipartiteFn`'s accumulator. Savepoints hold it pickled, so its path and attributes must stay."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._size = dense_sample_size(settings)
        self._hashes: U64 = np.empty(0, np.uint64)
        """The hashes of the sampled vertices, ascending."""
        self._names: dict[int, Any] = {}
        self._edges: I64 = np.empty(0, np.int64)
        """Each edge is two positions in `_hashes`, the lesser in the high 32 bits."""
        self._complete = True
        self._pairs: list[tuple[Any, Any]] = []
        self._waiting: list[U64] = []
        """Edges as two rows of hashes, whose ends are in `_names`."""
        self._waiting_size = 0

    def add(self, one: Any, other: Any) -> None:
        self._pairs.append((one, other))
        if len(self._pairs) >= _LEAST_WAITING:
            self._hash_pairs()

    def update(self, sources: Any, targets: Any) -> None:
        sides = [to_values(sources), to_values(targets)]
        if len(sides[0]) != len(sides[1]):
            raise ValueError(f"{len(sides[0]):,} sources need as many targets, not {len(sides[1]):,}")
        both = np.ones(len(sides[0]), np.bool_)
        for side in sides:
            if (present := side.present()) is not None:
                both &= present
        ends = Values.concat([side.take(np.flatnonzero(both)) for side in sides])
        hashes = ends.fingerprints(self._settings.seed)
        least, rows = np.unique(hashes, return_index=True)
        # Keep one vertex more than the sample holds, so that `_trim` notices that some were left out.
        least, rows = least[: self._size + 1], rows[: self._size + 1]
        names = dict(zip(least.tolist(), ends.take(rows).compact().decode(), strict=True))
        self._take(names, hashes.reshape(2, -1))

    def merge(self, other: "VertexSample") -> None:
        """`other` is untouched."""
        self._complete &= other._complete
        self._take(other._names, np.hstack(other._edge_hashes()))
        for pair in other._pairs:
            self.add(*pair)

    def settle(self) -> None:
        """Drops all that is not in the sample."""
        self._hash_pairs()
        self._trim()

    def finding(self) -> Finding:
        self.settle()
        cycle = odd_cycle(self._edges >> 32, self._edges & 0xFFFFFFFF)
        names = [self._names[code] for code in self._hashes[cycle].tolist()]
        whole = "Bipartite. The vertices are so few that every edge was kept."
        return cycle_finding(
            names, whole if self._complete else dense_meaning(self._settings), len(self._edges)
        )

    def _hash_pairs(self) -> None:
        pairs, self._pairs = self._pairs, []
        if pairs:
            self.update([pair[0] for pair in pairs], [pair[1] for pair in pairs])

    def _take(self, names: dict[int, Any], edges: U64) -> None:
        self._names |= names
        if not self._complete and len(self._hashes) == self._size:
            edges = edges[:, edges.max(0, initial=0) <= self._hashes[-1]]
        self._waiting.append(edges)
        self._waiting_size += edges.shape[1] + len(names)
        # Trimming sorts every edge that is kept, so it waits for as many new ones.
        if self._waiting_size >= max(len(self._edges), _LEAST_WAITING):
            self._trim()

    def _edge_hashes(self) -> list[U64]:
        return [self._hashes[np.stack([self._edges >> 32, self._edges & 0xFFFFFFFF])], *self._waiting]

    def _trim(self) -> None:
        edges = np.hstack(self._edge_hashes())
        self._complete &= len(self._names) <= self._size
        self._hashes = np.sort(np.fromiter(self._names, np.uint64, len(self._names)))[: self._size]
        self._names = {code: self._names[code] for code in self._hashes.tolist()}
        low, high = np.sort(np.searchsorted(self._hashes, edges), 0)
        self._edges = distinct((low << 32 | high)[(low != high) & (high < len(self._hashes))])
        self._waiting, self._waiting_size = [], 0
