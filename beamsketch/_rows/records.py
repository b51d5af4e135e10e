"""Takes named columns out of what a user's pipeline holds: dicts, Beam Rows and Arrow batches."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from beamsketch._errors import DataError

_ABSENT = object()


def record_column(records: Sequence[Any], name: str) -> list[Any] | None:
    """A field of each record, with None where a record lacks it. None if all of them do."""
    cells = [
        record[name] if type(record) is dict and name in record else _field(record, name)
        for record in records
    ]
    if all(cell is _ABSENT for cell in cells):
        return None
    return [None if cell is _ABSENT else cell for cell in cells]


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


def _field(record: Any, name: str) -> Any:
    """A dotted name such as `user.id` may also mean a field inside another."""
    if isinstance(record, Mapping):
        found = record.get(name, _ABSENT)
    else:
        found = getattr(record, name) if name in field_names(record) else _ABSENT
    if found is _ABSENT and "." in name:
        outer, inner = name.split(".", 1)
        parent = _field(record, outer)
        if isinstance(parent, Mapping) or hasattr(parent, "_fields") or hasattr(parent, "__dict__"):
            return _field(parent, inner)
    return found
