"""Reads single cells of a list, NumPy array or Arrow array, without touching the rows between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64


@dataclass(frozen=True)
class Cells:
    values: NDArray[Any]
    missing: NDArray[np.bool_]

    def __getitem__(self, chosen: Any) -> "Cells":
        return Cells(self.values[chosen], self.missing[chosen])

    def above(self, other: "Cells") -> NDArray[np.bool_]:
        """Where this cell sorts after the other. Missing values sort last."""
        above = self.missing & ~other.missing
        both = ~(self.missing | other.missing)
        try:
            above[both] = self.values[both] > other.values[both]
        except TypeError as fault:
            raise unordered(fault) from None
        return above

    def plain(self) -> list[Any]:
        # tolist() would turn nanosecond times into bare integers.
        values = list(self.values) if self.values.dtype.kind in "mM" else self.values.tolist()
        return [None if missing else value for value, missing in zip(values, self.missing, strict=True)]


def unordered(fault: TypeError) -> DataError:
    return DataError(f"the column holds values that have no order among them: {fault}")


class ProbedColumn:
    """A column that is read at chosen rows only. `probes` counts the cells that were read."""

    def __init__(self, values: Any) -> None:
        self.probes = 0
        if hasattr(values, "null_count") and hasattr(values, "type"):
            self._chunks = getattr(values, "chunks", [values])
        elif isinstance(values, list | tuple | range):
            self._chunks = [values]
        else:
            self._chunks = [np.asanyarray(values)]
            shape, dtype = self._chunks[0].shape, self._chunks[0].dtype
            if len(shape) != 1 or dtype.kind in "cV":
                raise TypeError(f"expected one column of single values, not {dtype} in the shape {shape}")
        self._chunks = [chunk for chunk in self._chunks if len(chunk)]
        self._starts = np.cumsum([0, *map(len, self._chunks)])
        self._one_buffer = _one_buffer(self._chunks)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def read(self, rows: I64) -> Cells:
        self.probes += len(rows)
        if not len(rows):
            return _from_objects([])
        if len(self._chunks) == 1:
            return _read(self._chunks[0], rows)
        # Arrow's own take() may join the chunks first, which reads them all.
        owners = np.searchsorted(self._starts, rows, "right") - 1
        if self._one_buffer is not None:
            numbers, firsts = self._one_buffer
            return _read(numbers, firsts[owners] + rows - self._starts[owners])
        order = np.argsort(owners, kind="stable")
        used, firsts = np.unique(owners[order], return_index=True)
        parts = [
            _read(self._chunks[owner], inside - self._starts[owner])
            for owner, inside in zip(used.tolist(), np.split(rows[order], firsts[1:]), strict=True)
        ]
        joined = Cells(np.concatenate([p.values for p in parts]), np.concatenate([p.missing for p in parts]))
        return joined[np.argsort(order)]


def _one_buffer(chunks: list[Any]) -> tuple[NDArray[Any], I64] | None:
    """If all chunks lie in one buffer, as in a mapped file: that buffer, and where each starts in it.

    Otherwise a probe takes one call for each chunk, and so gets slower as the file grows.
    """
    if len(chunks) < 2 or (dtype := _numpy_type(chunks[0].type)) is None or any(c.null_count for c in chunks):
        return None
    buffers = [chunk.buffers()[1] for chunk in chunks]
    whole = buffers[0]
    while whole.parent is not None:
        whole = whole.parent
    numbers = np.frombuffer(whole, dtype, whole.size // np.dtype(dtype).itemsize)
    firsts, misaligned = np.divmod([buffer.address - whole.address for buffer in buffers], numbers.itemsize)
    firsts += [chunk.offset for chunk in chunks]
    inside = (firsts >= 0) & (firsts + list(map(len, chunks)) <= len(numbers))
    return (numbers, firsts) if inside.all() and not misaligned.any() else None


def _read(chunk: Any, rows: I64) -> Cells:
    if isinstance(chunk, list | tuple | range):
        return _from_objects([chunk[row] for row in rows.tolist()])
    if not isinstance(chunk, np.ndarray):
        return _read_arrow(chunk, rows)
    taken = chunk[rows]
    values = np.asarray(taken)
    cells = _from_objects(values.tolist()) if values.dtype.kind == "O" else Cells(values, values != values)
    return Cells(cells.values, cells.missing | getattr(taken, "mask", False))


def _from_objects(values: list[Any]) -> Cells:
    missing = [value is None or type(value).__name__ == "NAType" or value != value for value in values]
    return Cells(np.fromiter(values, object, len(values)), np.array(missing, np.bool_))


def _read_arrow(chunk: Any, rows: I64) -> Cells:
    import pyarrow as pa

    kind = chunk.type
    if pa.types.is_dictionary(kind):
        codes = _read_arrow(chunk.indices, rows)
        used = codes.values[~codes.missing].astype(np.int64)
        if len(used) and not 0 <= used.min() <= used.max() < len(chunk.dictionary):
            raise DataError("the Arrow data is damaged: a code lies outside its dictionary")
        words = _read_arrow(chunk.dictionary, used)
        cells = Cells(np.zeros(len(rows), words.values.dtype), codes.missing.copy())
        cells.values[~codes.missing], cells.missing[~codes.missing] = words.values, words.missing
        return cells
    if pa.types.is_nested(kind) and not pa.types.is_run_end_encoded(kind):
        raise DataError(f"the column holds {kind}, not single values")
    if (dtype := _numpy_type(kind)) is None:
        cells_alone = [chunk.slice(row, 1) for row in rows.tolist()]
        try:
            # Arrow trusts the offsets of a mapped file, and checking them all would read them all.
            for cell in cells_alone:
                cell.validate(full=True)
        except (pa.ArrowException, IndexError) as fault:
            raise DataError(f"the Arrow data is damaged: {fault}") from None
        return _from_objects([cell[0].as_py() for cell in cells_alone])
    present, data = chunk.buffers()
    at = rows + chunk.offset
    values = np.frombuffer(data or b"", dtype, (chunk.offset + len(chunk)) if data else 0)[at]
    missing = values != values
    if present is not None and present.size:
        missing |= (np.frombuffer(present, np.uint8)[at >> 3] >> (at & 7)) & 1 == 0
    return Cells(values, missing)


def _numpy_type(kind: Any) -> str | None:
    """The NumPy type that reads this Arrow type's buffer without conversion, if there is one."""
    import pyarrow as pa

    # Python's own time of day cannot hold nanoseconds.
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or kind == pa.time64("ns"):
        return f"{'M' if pa.types.is_timestamp(kind) else 'm'}8[{kind.unit}]"
    if pa.types.is_floating(kind):
        return f"f{kind.byte_width}"
    if pa.types.is_integer(kind):
        return f"{'i' if pa.types.is_signed_integer(kind) else 'u'}{kind.byte_width}"
    return None


def pair_witness(column: ProbedColumn, one: int, other: int) -> dict[str, list[Any]]:
    """The positions and values of two rows, as the proof that they are out of order."""
    rows = sorted((int(one), int(other)))
    return {"rows": rows, "values": column.read(np.array(rows)).plain()}
