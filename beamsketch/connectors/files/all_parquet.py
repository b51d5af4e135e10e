"""Reads every column of a Parquet file, lists and maps included, for a source with no `select`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.parquet.reader import Parquet, _fields, _opened
from beamsketch.connectors.files.split import InputFile, Progress, Split

_LIST_ROWS = 1 << 14


def column_paths(file: InputFile) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """The dotted name of every column, with structs opened; and the paths of those that are lists or maps."""
    with _opened(file) as source:
        fields = _fields(pq.ParquetFile(source).schema_arrow, ())
        leaves = [(path, kind) for path, kind in fields if not pa.types.is_struct(kind)]
    lists = {".".join(path): path for path, kind in leaves if pa.types.is_nested(kind)}
    return [".".join(path) for path, _ in leaves], lists


@dataclass(frozen=True)
class ParquetWithLists:
    """Adds the lists and maps to the single values that `Parquet` reads. The file is one split."""

    single_values: Parquet
    lists: dict[str, tuple[str, ...]]
    names: list[str]
    """The order of the columns in the file."""

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return []

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        with _opened(split.file) as source:
            reader = pq.ParquetFile(source, page_checksum_verification=True)
            parts = reader.iter_batches(_LIST_ROWS, columns=list(self.lists), use_threads=False)
            waiting: list[pa.RecordBatch] = []
            for batch in self.single_values.batches(split, progress):
                while sum(map(len, waiting)) < batch.size:
                    waiting.append(next(parts))
                table = pa.Table.from_batches(waiting)
                waiting = table.slice(batch.size).to_batches()
                columns = dict(batch.columns)
                for name, (column, *fields) in self.lists.items():
                    array = table.column(column).slice(0, batch.size).combine_chunks()
                    columns[name] = pc.struct_field(array, fields) if fields else array
                yield replace(batch, columns={name: columns[name] for name in self.names} | columns)
