"""Takes named columns out of what a user's pipeline holds: dicts, Beam Rows and Arrow batches."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from beamsketch._errors import DataError

_ABSENT = object()


@dataclass(frozen=True)
class InsideList:
    """Stands for a cell whose dotted name leads into a list. It makes its row bad."""

    reason: str


def record_column(records: Sequence[Any], name: str, whole: str | None = None) -> list[Any] | None:
    """A field of each record, with None where a record lacks it. None if all of them do.

    `whole` is the job's name for the field, if the records are themselves inside others.
    """
    cells = [
        record[name] if type(record) is dict and name in record else _field(record, name, whole)
        for record in records
    ]
    if all(cell is _ABSENT for cell in cells):
        return None
    return [None if cell is _ABSENT else cell for cell in cells]


def is_record(cell: object) -> bool:
    return isinstance(cell, Mapping) or hasattr(cell, "_fields") or hasattr(cell, "__dict__")


def inside_list(name: str, column: str) -> str:
    """The message for a dotted name that leads into a list."""
    advice = f"for a row for each item, add --explode {shlex.quote(column)}"
    return f"{name!r} is inside the list {column!r}; {advice}"


def field_names(record: Any) -> list[str]:
    if isinstance(record, Mapping):
        return list(map(str, record))
    for names in ("_fields", "__dataclass_fields__", "__dict__"):
        if hasattr(record, names):
            return list(getattr(record, names))
    raise DataError(f"a row must be a dict, a Beam Row or an Arrow batch, not {type(record).__name__}")


def flattened_for(table: pa.RecordBatch | pa.Table, name: str) -> pa.RecordBatch | pa.Table:
    """The table with its structs opened into dotted columns, until one has that name or no struct is left."""
    while name not in table.schema.names and any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = pa.table(table).flatten()
    return table


def _field(record: Any, name: str, whole: str | None = None) -> Any:
    """A dotted name such as `user.id` may also mean a field inside another."""
    if isinstance(record, Mapping):
        found = record.get(name, _ABSENT)
    else:
        found = getattr(record, name) if name in field_names(record) else _ABSENT
    if found is _ABSENT and "." in name:
        outer, inner = name.split(".", 1)
        parent = _field(record, outer)
        if is_record(parent):
            return _field(parent, inner, whole or name)
        if isinstance(parent, list) and any(is_record(item) for item in parent[:1]):
            return InsideList(inside_list(whole or name, (whole or name).removesuffix(f".{inner}")))
    return found
