"""Takes named columns from decoded messages, and joins the columns of messages with different schemas."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._rows.cells import from_cells
from beamsketch._rows.rows import Column


class DecodedRows(NamedTuple):
    """Some of a batch's messages, decoded."""

    rows: Sequence[int]
    """Their indices in the batch, in rising order."""
    columns: dict[str, Column]


def field_names(records: Column) -> list[str]:
    """The dotted name of each field that is not itself a record."""
    if isinstance(records, list):
        return list(dict.fromkeys(name for record in records for name in _names_in_cell(record, "")))
    return list(_names_in_type(records.type, ""))


def _names_in_type(kind: pa.StructType, prefix: str) -> Iterator[str]:
    for each in kind:
        if pa.types.is_struct(each.type):
            yield from _names_in_type(each.type, f"{prefix}{each.name}.")
        else:
            yield prefix + each.name


def _names_in_cell(record: dict[str, Any], prefix: str) -> Iterator[str]:
    for name, cell in record.items():
        if isinstance(cell, dict):
            yield from _names_in_cell(cell, f"{prefix}{name}.")
        else:
            yield prefix + name


def field(records: Column, name: str) -> Column | None:
    """`a.b` is the field `b` of the record `a`, or the key `b` of the map. None if the type has no such."""
    if isinstance(records, list):
        return from_cells([_cell(record, name) for record in records])
    kind = records.type
    first, _, rest = name.partition(".")
    if pa.types.is_struct(kind) and kind.get_field_index(first) >= 0:
        found = pc.struct_field(records, [kind.get_field_index(first)])
    elif pa.types.is_map(kind):
        if not pa.types.is_nested(kind.item_type):
            first, rest = name, ""
        try:
            found = pc.map_lookup(records, pa.scalar(first).cast(kind.key_type), "last")
        except pa.ArrowInvalid:  # The map's keys are numbers, and the name is not one.
            return None
    else:
        return None
    return field(found, rest) if rest else _widened(found)


def _cell(value: Any, name: str) -> Any:
    while isinstance(value, dict):
        if name in value:
            return str(value[name]) if isinstance(value[name], UUID) else value[name]
        first, _, name = name.partition(".")
        value = value.get(first)
    return None


def _widened(array: pa.Array) -> pa.Array:
    """So that a column keeps its type when a later schema promotes int to long, or float to double."""
    if array.type in (pa.int32(), pa.uint32()):
        return array.cast(pa.int64())
    return array.cast(pa.float64()) if array.type == pa.float32() else array


def joined(parts: Sequence[DecodedRows], size: int, needed: Sequence[str]) -> dict[str, Column]:
    """Columns of `size` cells, with null where no part has the row or its part lacks the column."""
    names = dict.fromkeys([*(name for part in parts for name in part.columns), *needed])
    return {
        name: _joined_column([(rows, own[name]) for rows, own in parts if name in own], size)
        for name in names
    }


def _joined_column(pieces: list[tuple[Sequence[int], Column]], size: int) -> Column:
    pieces = [(rows, own) for rows, own in pieces if isinstance(own, list) or own.null_count < len(own)]
    if not pieces:
        return pa.nulls(size)
    if len(pieces[0][0]) == size:
        return pieces[0][1]
    kinds = {None if isinstance(own, list) else own.type for _, own in pieces}
    if len(kinds) == 1 and None not in kinds:
        rows = np.concatenate([own_rows for own_rows, _ in pieces])
        sources = np.full(size, -1)
        sources[rows] = np.arange(len(rows))
        return pa.concat_arrays([own for _, own in pieces]).take(pa.array(sources, mask=sources < 0))
    cells: list[Any] = [None] * size
    for own_rows, own in pieces:
        for row, cell in zip(own_rows, own if isinstance(own, list) else _cells(own), strict=True):
            cells[row] = cell
    return cells


def _cells(array: pa.Array) -> list[Any]:
    try:
        return list(array.to_pylist())
    except (OverflowError, ValueError):  # A time beyond what Python's datetime holds is kept as text.
        if len(array) > 1:
            return _cells(array[: len(array) // 2]) + _cells(array[len(array) // 2 :])
        return [array.to_string(indent=0, skip_new_lines=True)[1:-1]]
