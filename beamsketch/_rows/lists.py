"""Opens lists into their items, and finds the fields of records."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.cells import Faults, as_column, bits, from_cells, python_cells, shown
from beamsketch._rows.records import InsideList, field_names, inside_list, is_record, record_column
from beamsketch._rows.rows import Column
from beamsketch._rows.selection import is_within

_LISTS = (list, tuple, np.ndarray)


class Exploded(NamedTuple):
    """A row for each item. A cell with no items has one row with a null, so that it is accounted for."""

    items: Column
    parents: I64
    is_item: NDArray[np.bool_]
    faults: Faults
    """By the index of the parent: the cells that are no lists."""


def explode(column: Column, name: str) -> Exploded:
    others: dict[int, object] = {}
    if isinstance(column, list):
        is_list = [isinstance(cell, _LISTS) and not is_record(cell) for cell in column]
        others = {row: cell for row, cell in enumerate(column) if not is_list[row] and cell is not None}
        lists = [cell if is_so else () for cell, is_so in zip(column, is_list, strict=True)]
        lengths = np.fromiter(map(len, lists), np.int64, len(lists))
        items = from_cells([item for cell in lists for item in (cell if len(cell) else [None])])
    elif holds_lists(column.type):
        if pa.types.is_map(column.type):
            column = column.cast(pa.list_(column.type.field(0).type))
        lengths = pc.list_value_length(column).fill_null(0).to_numpy().astype(np.int64)
        items = as_column(column.flatten())
    else:
        present = np.flatnonzero(bits(column.is_valid()))
        others = dict(zip(present.tolist(), python_cells(column.take(present)), strict=True))
        lengths, items = np.zeros(len(column), np.int64), pa.nulls(0)
    rows_each = np.maximum(lengths, 1)
    is_item = np.repeat(lengths > 0, rows_each)
    if not isinstance(items, list) and len(items) < len(is_item):
        items = items.take(pa.array(np.cumsum(is_item) - 1, mask=~is_item))
    faults = {row: _no_list(name, cell) for row, cell in others.items()}
    return Exploded(items, np.repeat(np.arange(len(lengths)), rows_each), is_item, faults)


def _no_list(name: str, cell: object) -> str:
    if isinstance(cell, InsideList):
        return cell.reason
    problem = f"column {name!r}: {shown(cell)} is not a list"
    if isinstance(cell, str):
        return f"{problem}; to cut text into one, add --derive \"{name}=string_split({name}, ',')\""
    return problem


def holds_lists(kind: pa.DataType) -> bool:
    return isinstance(
        kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType
    )


def field_of(column: Column, holder: str, name: str) -> Column | None:
    """From the records of the column `holder`, the field that a longer `name` means. None if none has it."""
    path = name[len(holder) + 1 :]
    if isinstance(column, list):
        cells = record_column([cell if is_record(cell) else {} for cell in column], path, name)
        return None if cells is None else from_cells(cells)
    if holds_lists(column.type):
        raise DataError(inside_list(name, holder))
    for at, field in enumerate(fields_in(column)):
        if is_within(path, field):
            inner = as_column(pc.struct_field(column, [at]))
            return inner if path == field else field_of(inner, f"{holder}.{field}", name)
    return None


def fields_in(column: Column) -> list[str]:
    """The names of the fields of a column of records. Of Python values, those of the first."""
    if isinstance(column, list):
        return next((field_names(cell) for cell in column if is_record(cell)), [])
    return list(column.type.names) if pa.types.is_struct(column.type) else []
