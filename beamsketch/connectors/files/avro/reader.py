"""Avro container files, cut at the marker that follows each block of records."""

import io
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, BinaryIO
from uuid import UUID

import fastavro

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.records import inside_list
from beamsketch._rows.rows import Column
from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.names import positions, with_all
from beamsketch.connectors.files.split import InputFile, Progress, Split, search_cuts
from beamsketch.connectors.files.storage import open_stored
from beamsketch.connectors.files.streams import stored_range

_MARKER_BYTES = 16
_BATCH_ROWS = 1 << 16


@dataclass(frozen=True)
class Avro:
    paths: dict[str, tuple[str, ...]]
    """For each name in the job, the fields down to its value."""
    header_bytes: int

    @classmethod
    def inspect(cls, file: InputFile, needed: Sequence[str], reads_all: bool = False) -> "Avro":
        with _opened(file) as stream:
            fields = list(_fields(fastavro.block_reader(stream).writer_schema, (), {}))
            header_bytes = stream.tell()
        paths = list(dict.fromkeys(path for path, _ in fields))
        lists = [".".join(path) for path, schema in fields if _is_array(schema)]
        for name, outer in itertools.product(needed, lists):
            if name.startswith(f"{outer}."):
                raise UsageError(f"{file.name}: {inside_list(name, outer)}")
        if reads_all:
            records = {path[:-1] for path in paths}
            needed = with_all(needed, [".".join(path) for path in paths if path not in records])
        found = positions(needed, [".".join(path) for path in paths], file)
        return cls({name: paths[index] for name, index in found.items()}, header_bytes)

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        marker = stored_range(file, self.header_bytes - _MARKER_BYTES, _MARKER_BYTES)

        def find(start: int, size: int) -> int | None:
            at = stored_range(file, start, size).find(marker)
            return start + at + _MARKER_BYTES if at >= 0 else None

        return search_cuts(
            file, [max(offset, self.header_bytes) for offset in wanted], find, (1 << 17, 1 << 21)
        )

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        rows_before = cache(partial(self._count_rows, split.file, split.start))
        row, reported = 0, split.start

        def locate(first: int, index: int) -> tuple[str, None]:
            return f"row {rows_before() + first + index + 1}", None

        with _opened(split.file) as stream:
            records = itertools.chain.from_iterable(self._blocks(stream, split.start, split.stop))
            cells = ([_cell(record, path) for path in self.paths.values()] for record in records)
            while rows := list(itertools.islice(cells, _BATCH_ROWS)):
                columns: dict[str, Column] = {
                    name: [cells[at] for cells in rows] for at, name in enumerate(self.paths)
                }
                yield RawBatch(len(rows), columns, partial(locate, row))
                progress(stream.tell() - reported)
                row, reported = row + len(rows), stream.tell()

    def _blocks(self, stream: BinaryIO, start: int, stop: int) -> Iterator[Any]:
        blocks = fastavro.block_reader(stream)
        stream.seek(max(start, self.header_bytes), io.SEEK_SET)
        while stream.tell() < stop:
            block = next(blocks, None)
            if block is None:
                raise EOFError("it ends inside a block")
            yield block

    def _count_rows(self, file: InputFile, stop: int) -> int:
        with _opened(file) as stream:
            return sum(block.num_records for block in self._blocks(stream, 0, stop))


def _cell(value: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return str(value) if isinstance(value, UUID) else value


def _is_array(schema: Any) -> bool:
    if isinstance(schema, list):
        return all(branch == "null" or _is_array(branch) for branch in schema)
    return isinstance(schema, dict) and schema["type"] == "array"


def _fields(
    schema: Any, above: tuple[str, ...], records: dict[str, Any]
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Every path through records and unions, with its schema.

    `records` gathers the named records, which later fields may use.
    """
    if isinstance(schema, list):
        yield from (field for branch in schema for field in _fields(branch, above, records))
        return
    if isinstance(schema, str):
        # A record may hold itself, so names are followed only so far.
        schema = records.get(schema) if len(above) < 4 else None
    if isinstance(schema, dict) and schema["type"] == "record":
        records[schema["name"]] = schema
        for field in schema["fields"]:
            yield (*above, field["name"]), field["type"]
            yield from _fields(field["type"], (*above, field["name"]), records)


@contextmanager
def _opened(file: InputFile) -> Iterator[BinaryIO]:
    with open_stored(file.path, file.name) as stream:
        try:
            yield stream
        # Damage surfaces as whatever the decoder or the block's codec happens to raise.
        except Exception as fault:
            raise DataError(
                f"{file.name} cannot be read as Avro: {str(fault).rstrip('.') or type(fault).__name__}. "
                "If it is damaged, cut off or still being written, get a whole copy."
            ) from fault
