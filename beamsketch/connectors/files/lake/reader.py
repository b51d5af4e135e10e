"""Reads the data files of a lake table as its present schema has them, without their deleted rows."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._errors import DataError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.lake.table import DataFile, LakeColumn, LakeTable
from beamsketch.connectors.files.parquet.columns import Path, find_columns, is_list
from beamsketch.connectors.files.parquet.reader import Parquet, stored_schema
from beamsketch.connectors.files.split import InputFile, Progress, Split
from beamsketch.connectors.files.wanted_rows import WantedRows


@dataclass(frozen=True)
class TableFile:
    parquet: Parquet
    columns: Mapping[str, LakeColumn]
    """By their names in the job."""
    deleted: bytes = b""
    """A bit for each row up to the last deleted one, deflated."""

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return self.parquet.cuts(file, wanted)

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        bits = np.frombuffer(zlib.decompress(self.deleted) if self.deleted else b"", np.uint8)
        for row, batch in self.parquet.numbered_batches(split, progress):
            is_deleted = np.unpackbits(bits[row // 8 : (row + batch.size) // 8 + 1])[row % 8 :][: batch.size]
            columns = {name: _conformed(array, self.columns[name]) for name, array in batch.columns.items()}
            yield replace(batch, columns=columns, skipped=np.flatnonzero(is_deleted).tolist())


def table_splits(
    table: LakeTable, spec: RowSpec, wanted: WantedRows | None, each: Callable[..., Iterable[Any]]
) -> list[Split]:
    """One for each file that may have wanted rows. `each` is a `map`, which may run in threads."""
    paths = find_columns(table.schema, spec, InputFile(table.name, table.name, 0))
    chains = {name: table.columns_down_to(path) for name, path in paths.items()}

    def split_of(data: DataFile) -> Split | None:
        if wanted and not wanted.may_be_among({name: data.range_of(paths[name]) for name in wanted.columns}):
            return None
        file = InputFile(data.path, data.path, data.size)
        schema = stored_schema(file)
        found = {name: _stored_path(chain, schema) for name, chain in chains.items()}
        constants = {
            name: _constant(data.partitions.get(paths[name], chains[name][-1].default))
            for name, path in found.items()
            if path is None or paths[name] in data.partitions
        }
        file = replace(file, partitions=constants)
        parquet = Parquet.of(
            file, schema, {n: path for n, path in found.items() if path and n not in constants}
        )
        whole = Split(file, parquet, 0, file.size)
        if (split := parquet.narrowed(whole, wanted) if wanted else whole) is None:
            return None
        assert isinstance(split.reader, Parquet)
        columns = {name: chains[name][-1] for name in parquet.paths}
        return replace(split, reader=TableFile(split.reader, columns, _deleted_bits(data)))

    return list(filter(None, each(split_of, table.files)))


def _stored_path(chain: Sequence[LakeColumn], schema: pa.Schema) -> Path | None:
    """Where a file has a column, or None if it was written before that was added."""
    path, fields = [], schema
    for column in chain:
        if (at := column.position_in(fields)) is None:
            return None
        path.append(fields[at].name)
        fields = fields[at].type if pa.types.is_struct(fields[at].type) else pa.struct([])
    return tuple(path)


def _constant(value: pa.Array | None) -> Any:
    """As `InputFile.partitions` holds it."""
    if value is None or value.null_count:
        return None
    return value[0].as_py() if value.type in (pa.string(), pa.large_string()) else value


def _deleted_bits(data: DataFile) -> bytes:
    if data.deleted is None or not len(positions := data.deleted()):
        return b""
    # Parquet cannot hold many more rows than this in a byte, even of one repeated value.
    if positions.min() < 0 or positions.max() > max(data.size, 1 << 20) << 12:
        raise DataError(f"the table deletes rows that {data.path} does not have, so it is damaged")
    is_deleted = np.zeros(positions.max() + 1, np.bool_)
    is_deleted[positions] = True
    return zlib.compress(np.packbits(is_deleted).tobytes(), 1)


def _conformed(array: pa.Array, column: LakeColumn) -> pa.Array:
    """With the table's names for the fields of records, and its type for times.

    A number that was stored in a narrower type is the same value, so it is left as it is.
    """
    kind, stored = column.field.type, array.type
    if pa.types.is_timestamp(kind) and pa.types.is_temporal(stored):
        return array.cast(pa.timestamp(getattr(stored, "unit", kind.unit), kind.tz))
    if is_list(kind) and is_list(stored):
        items = _conformed(array.values, column.children[0])
        mask = array.is_null() if array.null_count else None
        # Arrow takes a mask only with offsets that are not a slice.
        return pa.LargeListArray.from_arrays(np.array(array.offsets, np.int64), items, mask=mask)
    if pa.types.is_struct(kind) and pa.types.is_struct(stored):
        fields = [
            pa.nulls(len(array), child.field.type)
            if (at := child.position_in(stored)) is None
            else _conformed(array.field(at), child)
            for child in column.children
        ]
        return pa.StructArray.from_arrays(fields, [each.name for each in kind], mask=array.is_null())
    return array
