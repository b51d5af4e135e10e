"""One version of a lake table: its columns and its live files, in terms that Delta and Iceberg share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from beamsketch._kernels.jit import I64
from beamsketch.connectors.files.parquet.columns import Path
from beamsketch.connectors.files.wanted_rows import Range


@dataclass(frozen=True)
class LakeColumn:
    """A column, a field of a struct, the element of a list, or the key or the value of a map."""

    field: pa.Field
    """Its present name and type."""
    stored_names: tuple[str, ...]
    """What data files may call it. A renamed column keeps its old name in them."""
    id: int | None = None
    """The field id in data files. Where both they and the table have ids, names do not count."""
    children: tuple["LakeColumn", ...] = ()
    default: pa.Array | None = None
    """Its one value in the files that were written before it was added, if that is not null."""

    def position_in(self, stored: pa.Schema | pa.StructType) -> int | None:
        ids = [(each.metadata or {}).get(b"PARQUET:field_id") for each in stored]
        if self.id is not None and any(ids):
            return next((at for at, id in enumerate(ids) if id == b"%d" % self.id), None)
        return next((at for at, each in enumerate(stored) if each.name in self.stored_names), None)


@dataclass(frozen=True)
class DataFile:
    path: str
    size: int
    range_of: Callable[[Path], Range | None]
    """What the table's metadata knows of the values of a column in this file."""
    partitions: Mapping[Path, pa.Array] = field(default_factory=dict)
    """The columns that have one value in this file, each as an array of one element."""
    deleted: Callable[[], I64] | None = None
    """Gives the positions of the rows that the table has deleted without rewriting the file."""


@dataclass(frozen=True)
class LakeTable:
    name: str
    columns: tuple[LakeColumn, ...]
    files: list[DataFile]

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(column.field for column in self.columns)

    def columns_down_to(self, path: Path) -> list[LakeColumn]:
        chain: list[LakeColumn] = []
        for name in path:
            among = chain[-1].children if chain else self.columns
            chain.append(next(column for column in among if column.field.name == name))
        return chain


def inner_fields(kind: pa.DataType) -> list[pa.Field]:
    """In the order of `LakeColumn.children`."""
    if pa.types.is_map(kind):
        return [kind.key_field, kind.item_field]
    return [kind.field(at) for at in range(kind.num_fields)]
