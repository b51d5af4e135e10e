"""Reads every column of a Parquet file, nested ones included, for a source with no `select`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.parquet.reader import Parquet, _fields, _opened, record_batches
from beamsketch.connectors.files.split import InputFile, Progress, Split

_NESTED_ROWS = 1 << 14


def column_paths(file: InputFile) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """The dotted name of every column, with structs opened; and the paths of the nested ones."""
    with _opened(file) as source:
        fields = _fields(pq.ParquetFile(source).schema_arrow, ())
        leaves = [(path, kind) for path, kind in fields if not pa.types.is_struct(kind)]
    nested = {".".join(path): path for path, kind in leaves if len(path) > 1 or pa.types.is_nested(kind)}
    return [".".join(path) for path, _ in leaves], nested


@dataclass(frozen=True)
class NestedParquet:
    """Adds lists, maps and the fields of structs to the top-level values that `Parquet` reads.

    The file is one split.
    """

    top_level: Parquet
    nested: dict[str, tuple[str, ...]]
    names: list[str]
    """The order of the columns in the file."""

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return []

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        with _opened(split.file) as source:
            reader = pq.ParquetFile(source, coerce_int96_timestamp_unit="us", page_checksum_verification=True)
            parts = record_batches(reader, _NESTED_ROWS, range(reader.num_row_groups), list(self.nested))
            # As at the top level, the old INT96 type records no time zone, and its writers mean UTC.
            instants = {column.path for column in reader.schema if column.physical_type == "INT96"}
            waiting: list[pa.RecordBatch] = []
            for batch in self.top_level.batches(split, progress):
                while sum(map(len, waiting)) < batch.size:
                    waiting.append(next(parts))
                table = pa.Table.from_batches(waiting)
                waiting = table.slice(batch.size).to_batches()
                columns = dict(batch.columns)
                for name, (column, *fields) in self.nested.items():
                    array = table.column(column).slice(0, batch.size).combine_chunks()
                    array = pc.struct_field(array, fields) if fields else array
                    columns[name] = array.view(pa.timestamp("us", "UTC")) if name in instants else array
                yield replace(batch, columns={name: columns[name] for name in self.names} | columns)
