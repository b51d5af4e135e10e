"""Converts between a list of Python values and an Arrow array, which is a dense union if their types differ.

No value changes on the way: 1 and "1" stay apart, and so do 2^53 + 1 and the float next to it.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

_TEXT_FORMS: dict[str, Callable[[str], Any]] = {
    "integer_text": int,
    "decimal_text": Decimal,
    "json_text": json.loads,
}
"""The names of a union's members that hold, as text, what no Arrow type can; and how to read each back."""


def to_array(cells: list[Any]) -> pa.Array:
    alike = rows_by_kind(cells)
    if len(alike.keys() - {type(None)}) <= 1:
        name, array = _member(cells)
        if name not in _TEXT_FORMS:
            return array
    codes, offsets = np.empty(len(cells), np.int8), np.empty(len(cells), np.int32)
    members = []
    for code, rows in enumerate(alike.values()):
        codes[rows], offsets[rows] = code, np.arange(len(rows))
        members.append(_member([cells[row] for row in rows]))
    names, arrays = zip(*members, strict=True)
    return pa.UnionArray.from_dense(pa.array(codes), pa.array(offsets), list(arrays), list(names))


def from_union(array: pa.Array) -> list[Any]:
    """The cells of a dense union."""
    members = {}
    for at, (code, field) in enumerate(zip(array.type.type_codes, array.type, strict=True)):
        cells, read = array.field(at).to_pylist(), _TEXT_FORMS.get(field.name)
        members[code] = cells if read is None else [read(cell) for cell in cells]
    # Arrow's own accessors for these two ignore the offset of a slice.
    _, codes_buffer, offsets_buffer = array.buffers()[:3]
    codes = np.frombuffer(codes_buffer or b"", np.int8, len(array), array.offset)
    offsets = np.frombuffer(offsets_buffer or b"", np.int32, len(array), 4 * array.offset)
    return [members[code][offset] for code, offset in zip(codes.tolist(), offsets.tolist(), strict=True)]


def rows_by_kind(cells: list[Any]) -> dict[object, list[int]]:
    """Groups the cells that one Arrow type can hold."""
    rows: defaultdict[object, list[int]] = defaultdict(list)
    for row, cell in enumerate(cells):
        rows[_kind(cell)].append(row)
    return rows


def typed_array(cells: list[Any]) -> pa.Array | None:
    """Of cells of one kind. None if Arrow has no type for them."""
    first = next((cell for cell in cells if cell is not None), None)
    try:
        return pa.array(cells, pa.timestamp("us", "UTC") if _kind(first) == "instant" else None)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return None


def _kind(cell: Any) -> object:
    kind = type(cell)
    if kind is int and not -(2**63) <= cell < 2**63:
        return "large integer"
    return "instant" if kind is datetime and cell.tzinfo is not None else kind


def _member(cells: list[Any]) -> tuple[str, pa.Array]:
    """The name and the array for cells of one kind."""
    if (array := typed_array(cells)) is not None:
        return str(array.type), array
    first = next(cell for cell in cells if cell is not None)
    if isinstance(first, list | tuple | Mapping):
        return "json_text", pa.array([json.dumps(cell, default=str) for cell in cells])
    if not isinstance(first, int | Decimal):
        raise TypeError(f"Arrow has no type for values such as {first!r}")
    return "integer_text" if isinstance(first, int) else "decimal_text", pa.array(list(map(str, cells)))
