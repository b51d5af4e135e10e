"""Moves between Arrow arrays, NumPy arrays and lists of cells, and runs a slow reader over a column."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beamsketch._rows.rows import Column
from beamsketch._rows.unions import from_union

Faults: TypeAlias = dict[int, str]
"""The reason why a row cannot be used, by the row's index."""

INT64_LIMIT = 2**63

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


class BadCell(ValueError):
    """A cell that cannot be read. The message is the reason, to follow the column's name."""


def shown(cell: object) -> str:
    """A cell as a message quotes it: short, and with control characters escaped."""
    if isinstance(cell, int) and cell.bit_length() > 200:
        return "a number of more than 60 digits"
    text = repr(cell) if isinstance(cell, str | bytes) else repr(str(cell))[1:-1]
    return text if len(text) <= 64 else f"{text[:60]}..."


def as_argument(cell: object) -> str:
    """A cell as it must be typed in a shell, where `shown` would double a backslash."""
    is_plain = isinstance(cell, str) and cell.isprintable() and len(cell) <= 60
    return "'" + str(cell).replace("'", "'\\''") + "'" if is_plain else shown(cell)


def is_missing(cell: object) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def value_type(kind: pa.DataType) -> pa.DataType:
    """The type of a column's values, whatever its encoding."""
    encoded = pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind)
    return value_type(kind.value_type) if encoded else kind


def as_column(raw: Any) -> Column:
    """One array in a layout that Arrow's kernels can filter, or a list where no one type fits."""
    if isinstance(raw, pa.ChunkedArray):
        raw = raw.chunk(0) if raw.num_chunks == 1 else raw.combine_chunks()
    if isinstance(raw, np.ndarray) and raw.ndim == 1 and raw.dtype.kind in "iufb":
        return pa.array(raw)
    if not isinstance(raw, pa.Array):
        return from_cells(raw if isinstance(raw, list) else list(raw))
    if isinstance(raw.type, pa.DenseUnionType):
        return from_cells(from_union(raw))
    if pa.types.is_run_end_encoded(raw.type):
        return as_column(pc.run_end_decode(raw))
    if pa.types.is_dictionary(raw.type):
        return pa.DictionaryArray.from_arrays(raw.indices, as_column(raw.dictionary), safe=False)
    if pa.types.is_string_view(raw.type):
        return raw.cast(pa.large_string())
    if pa.types.is_binary_view(raw.type):
        return raw.cast(pa.large_binary())
    return raw


def from_cells(cells: list[Any]) -> Column:
    """An array where one Arrow type holds every cell unchanged, else a list of plain Python values."""
    kinds = set(map(type, cells)) - {type(None)}
    if any(kind.__module__.startswith(("numpy", "pandas")) for kind in kinds):
        cells = [_plain(cell) for cell in cells]
        kinds = set(map(type, cells)) - {type(None)}
    if not kinds:
        return pa.nulls(len(cells))
    if len(kinds) == 1 and (kind := _ARROW_TYPES.get(kinds.pop())) is not None:
        try:
            return pa.array(cells, kind)
        except (OverflowError, UnicodeError, pa.ArrowInvalid):
            pass
    return cells


def _plain(cell: Any) -> Any:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        # item() would give a bare integer for nanoseconds.
        return None if np.isnat(cell) else cell
    if isinstance(cell, np.generic):
        return cell.item()
    # Known by name, so that pandas need not be imported to recognise its missing values.
    return None if type(cell).__name__ in ("NAType", "NaTType") else cell


def decoded(column: Column) -> Column:
    if isinstance(column, pa.DictionaryArray):
        return column.dictionary_decode()
    return column


def select(column: Column, keep: NDArray[np.bool_]) -> Column:
    if isinstance(column, list):
        return [cell for cell, kept in zip(column, keep.tolist(), strict=True) if kept]
    return column.filter(pa.array(keep))


def take(column: Column, rows: NDArray[np.int64]) -> Column:
    if isinstance(column, list):
        return [column[row] for row in rows.tolist()]
    # The caller's rows are within the column, and checking that would take a third of the time.
    return pc.take(column, pa.array(rows), boundscheck=False)


def bits(truths: pa.Array) -> NDArray[np.bool_]:
    """A boolean array without nulls, as a NumPy mask. Arrow's own conversion imports pandas."""
    packed = np.frombuffer(truths.buffers()[1] or b"", np.uint8)
    unpacked = np.unpackbits(packed, count=truths.offset + len(truths), bitorder="little")
    return unpacked[truths.offset :].view(np.bool_)


def read_distinct(column: Column, read: Callable[[Any], Any]) -> tuple[list[Any], NDArray[np.intp], Faults]:
    """Calls `read` once for each distinct cell, None included.

    Returns the results (None where `read` raised `BadCell`), each row's index into them, and the bad rows.
    """
    cells, indices = _distinct(column)
    results: list[Any] = []
    reasons = {}
    for index, cell in enumerate(cells):
        try:
            results.append(read(cell))
        except BadCell as fault:
            results.append(None)
            reasons[index] = str(fault)
    bad = np.flatnonzero(np.isin(indices, list(reasons))).tolist() if reasons else []
    return results, indices, {row: reasons[indices[row]] for row in bad}


def read_integers(column: Column, read: Callable[[Any], int]) -> tuple[NDArray[np.int64], Faults]:
    """`read` of every cell, with zero for a bad one."""
    results, indices, faults = read_distinct(column, read)
    return np.array([result or 0 for result in results], np.int64)[indices], faults


def _distinct(column: Column) -> tuple[list[Any], NDArray[np.intp]]:
    if isinstance(column, list):
        return column, np.arange(len(column))
    try:
        encoded = decoded(column).dictionary_encode(null_encoding="encode")  # type: ignore[union-attr]
    except pa.ArrowNotImplementedError:
        return python_cells(column), np.arange(len(column))
    return python_cells(encoded.dictionary), encoded.indices.to_numpy().astype(np.intp)


def python_cells(array: pa.Array) -> list[Any]:
    try:
        return list(array.to_pylist())
    except (ValueError, OverflowError):
        return [_cell(scalar) for scalar in array]


def _cell(scalar: pa.Scalar) -> Any:
    """What Python cannot hold, such as the year 10000, stays a scalar, which every reader refuses."""
    try:
        return scalar.as_py()
    except UnicodeDecodeError:
        return scalar.as_buffer().to_pybytes()
    except (ValueError, OverflowError):
        return pa.scalar(scalar.value)
