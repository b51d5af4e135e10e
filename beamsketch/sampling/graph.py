"""An undirected graph as sorted lists of neighbours, in memory or mapped from a file."""

import bisect
import os
from collections.abc import Iterable
from typing import Annotated, Any, BinaryIO, Never, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from beamsketch._errors import DataError, UsageError
from beamsketch._kernels.jit import I64
from beamsketch.sampling import _graph_file
from beamsketch.sampling._graph_file import Arrays

MOST_VERTICES = 2**31 - 1  # Neighbours are stored as signed 32-bit numbers.
Neighbours: TypeAlias = Annotated[NDArray[np.int32], "int32", "read"]
"""The lists as they are stored, for a kernel that checks each entry that it reads."""


class Graph:
    """Vertices are named by integers or by text. Direction, repeated edges and loops are dropped.

    Inside the package a vertex is a number: the place of its name among the sorted names. Whatever is read
    from the arrays is checked first, since a mapped file is too large to check when it is opened.
    """

    _arrays: Arrays
    _source: str

    def __init__(self, *_: Never) -> None:
        raise TypeError("a Graph is made by Graph.from_edges, Graph.from_columns or Graph.open")

    @classmethod
    def _of(cls, arrays: Arrays, source: str = "the graph") -> Self:
        graph = object.__new__(cls)
        graph._arrays, graph._source = arrays, source
        return graph

    @classmethod
    def from_edges(cls, edges: Iterable[Any]) -> Self:
        """From pairs of names."""
        pairs = [(one, other) for one, other in edges]
        return cls.from_columns([pair[0] for pair in pairs], [pair[1] for pair in pairs])

    @classmethod
    def from_columns(cls, sources: Any, targets: Any) -> Self:
        """From the two ends of each edge, as lists, NumPy arrays or Arrow arrays. A missing end makes no
        edge, so a row with only one name adds a vertex with no neighbours."""
        import pyarrow.compute as pc

        if len(sources) != len(targets):
            raise ValueError(f"{len(sources):,} sources need as many targets, not {len(targets):,}")
        ends = _joined_names(sources, targets)
        names = pc.unique(ends).drop_null().sort()
        if len(names) > MOST_VERTICES:
            raise DataError(f"a graph can have {MOST_VERTICES:,} vertices, not {len(names):,}")
        one, other = pc.index_in(ends, names).fill_null(-1).to_numpy().astype(np.int64).reshape(2, -1)
        real = (one >= 0) & (other >= 0) & (one != other)
        starts, neighbours = adjacency(one[real], other[real], len(names))
        if names.type == "int64":
            return cls._of(Arrays(starts, neighbours.astype(np.int32), names.to_numpy(), None))
        bounds = np.frombuffer(names.buffers()[1], np.int64, len(names) + 1)
        text = np.frombuffer(names.buffers()[2] or b"", np.uint8, bounds[-1])
        return cls._of(Arrays(starts, neighbours.astype(np.int32), bounds, text))

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Maps a file made by `write` or by `beamsketch check convert`."""
        return cls._of(_graph_file.read(os.fspath(path)), os.fspath(path))

    def write(self, file: BinaryIO) -> None:
        _graph_file.write(self._arrays, file)

    @property
    def vertex_count(self) -> int:
        return len(self._arrays.starts) - 1

    @property
    def edge_count(self) -> int:
        return len(self._arrays.neighbours) // 2

    def __repr__(self) -> str:
        return f"<Graph of {self.vertex_count:,} vertices and {self.edge_count:,} edges>"

    def _name(self, vertex: int) -> int | str:
        names, text = self._arrays.names, self._arrays.text
        if text is None:
            return int(names[vertex])
        start, stop = names[vertex : vertex + 2].tolist()
        self._require(0 <= start <= stop <= len(text))
        return text[start:stop].tobytes().decode(errors="backslashreplace")

    def _names(self, vertices: I64) -> list[Any]:
        if self._arrays.text is None:
            return list(self._arrays.names[vertices].tolist())
        return list(map(self._name, vertices.tolist()))

    def _vertex(self, name: Any) -> int:
        if (vertex := self._find(name)) is None:
            raise UsageError(f"{self._source} has no vertex {name!r}")
        return vertex

    def _find(self, name: Any) -> int | None:
        """`7` and `"7"` find the same vertex, as a command line cannot tell them apart."""
        try:
            wanted = int(str(name)) if self._arrays.text is None else str(name)
        except ValueError:
            return None
        at = bisect.bisect_left(range(self.vertex_count), wanted, key=self._name)
        return at if at < self.vertex_count and self._name(at) == wanted else None

    def _lists(self) -> tuple[I64, I64]:
        """Where each list starts, and all the lists. They are checked, so a kernel may trust them."""
        starts, neighbours = self._arrays.starts, self._entries(slice(None))
        self._require(starts[0] == 0 and starts[-1] == len(neighbours) and (starts[:-1] <= starts[1:]).all())
        return starts, neighbours

    def _edges(self) -> tuple[I64, I64]:
        """The lesser and the greater end of every edge."""
        starts, neighbours = self._lists()
        owners = np.repeat(np.arange(self.vertex_count), np.diff(starts))
        rising = owners < neighbours
        return owners[rising], neighbours[rising]

    def _entries(self, places: I64 | slice) -> I64:
        found = self._arrays.neighbours[places].astype(np.int64)
        self._require(not len(found) or 0 <= found.min() <= found.max() < self.vertex_count)
        return found

    def _neighbour_view(self, vertex: int) -> NDArray[np.int32]:
        start, stop = self._arrays.starts[vertex : vertex + 2].tolist()
        self._require(0 <= start <= stop <= len(self._arrays.neighbours))
        return self._arrays.neighbours[start:stop]

    def _neighbours(self, vertex: int) -> list[int]:
        found: list[int] = self._neighbour_view(vertex).tolist()
        self._require(not found or (min(found) >= 0 and max(found) < self.vertex_count))
        return found

    def _require(self, sound: Any) -> None:
        if not sound:
            raise _graph_file.damaged(self._source, "its lists of neighbours do not fit together")


def adjacency(one: I64, other: I64, size: int) -> tuple[I64, I64]:
    """Where each vertex's list starts, and the lists: sorted, with each edge once at either end."""
    codes = distinct(np.concatenate([one << 32 | other, other << 32 | one]))
    return np.searchsorted(codes, np.arange(size + 1) << 32), codes & 0xFFFFFFFF


def distinct(numbers: NDArray[Any]) -> NDArray[Any]:
    """The distinct numbers, sorted. Many times faster than the hashing in `np.unique` when most differ."""
    numbers = np.sort(numbers)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])] if len(numbers) else numbers


def _joined_names(sources: Any, targets: Any) -> Any:
    """One Arrow column of 64-bit integers if all the names are integers, and else of text."""
    import pyarrow as pa

    wanted = "vertices must be named by 64-bit integers or by text"
    chunks = []
    try:
        for side in (sources, targets):
            column = (
                side if isinstance(side, pa.Array | pa.ChunkedArray) else pa.array(side, from_pandas=True)
            )
            for chunk in getattr(column, "chunks", [column]):
                plain = chunk.dictionary_decode() if pa.types.is_dictionary(chunk.type) else chunk
                chunks.append(plain if plain.null_count < len(plain) else pa.nulls(len(plain)))
        texts = [chunk.type in (pa.string(), pa.large_string(), pa.string_view()) for chunk in chunks]
        for at, chunk in enumerate(chunks):
            if pa.types.is_floating(chunk.type) or pa.types.is_integer(chunk.type):
                chunks[at] = chunk.cast(pa.int64())
            elif not texts[at] and not pa.types.is_null(chunk.type):
                raise DataError(f"{wanted}, not by {chunk.type}")
        kind = pa.large_string() if any(texts) else pa.int64()
        return pa.chunked_array([chunk.cast(kind) for chunk in chunks], kind)
    except (pa.ArrowException, OverflowError) as fault:
        raise DataError(f"{wanted}: {fault}") from None
