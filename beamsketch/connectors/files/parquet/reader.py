"""Reads Parquet files with PyArrow. A file is split between row groups."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beamsketch._errors import DataError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.batch import BATCH_ROWS, RawBatch
from beamsketch.connectors.files.parquet.columns import Path, fields_of, find_columns, is_list, leaves_below
from beamsketch.connectors.files.parquet.footer import check_footer
from beamsketch.connectors.files.parquet.statistics import row_group_ranges
from beamsketch.connectors.files.parquet.strings import with_large_strings
from beamsketch.connectors.files.split import InputFile, Progress, Split
from beamsketch.connectors.files.storage import is_remote, open_stored
from beamsketch.connectors.files.wanted_rows import WantedRows

_BATCH_BYTES = 32 << 20


@dataclass(frozen=True)
class Parquet:
    paths: dict[str, Path]
    """For each name in the job, its column and the fields down to its value."""
    lists: tuple[str, ...] = ()
    """Those of the names whose values are lists."""
    skipped: frozenset[int] = frozenset()
    """The row groups that are not to be read."""

    @classmethod
    def inspect(cls, file: InputFile, spec: RowSpec) -> "Parquet":
        schema = stored_schema(file)
        return cls.of(file, schema, find_columns(schema, spec, file))

    @classmethod
    def of(cls, file: InputFile, schema: pa.Schema, paths: dict[str, Path]) -> "Parquet":
        check_footer(file, paths.values())
        types = dict(fields_of(schema))
        return cls(paths, tuple(name for name, path in paths.items() if is_list(types[path])))

    def narrowed(self, split: Split, wanted: WantedRows) -> Split | None:
        """The split without the row groups whose statistics show that they have no wanted row."""
        with _opened(split.file) as source:
            metadata = pq.read_metadata(source)
        ranges = row_group_ranges(metadata, {n: p for n, p in self.paths.items() if n in wanted.columns})
        kept = [group for group, known in enumerate(ranges) if wanted.may_be_among(known)]
        if not kept:
            return None
        offsets = _offsets(_first_rows(metadata), split.file.size)
        reader = replace(self, skipped=frozenset(range(metadata.num_row_groups)) - frozenset(kept))
        # Small row groups may share an offset, and a split takes those that start before its end.
        return Split(split.file, reader, offsets[kept[0]], max(offsets[kept[-1] + 1], offsets[kept[-1]] + 1))

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        with _opened(file) as source:
            offsets = _offsets(_first_rows(pq.read_metadata(source)), file.size)
        nearest = (offsets[max(bisect.bisect(offsets, cut) - 1, 0) :][:2] for cut in wanted)
        return [min(pair, key=lambda at: abs(at - cut)) for pair, cut in zip(nearest, wanted, strict=True)]

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        return (batch for _, batch in self.numbered_batches(split, progress))

    def numbered_batches(self, split: Split, progress: Progress) -> Iterator[tuple[int, RawBatch]]:
        """Each batch, after the position of its first row in the file."""
        with _opened(split.file) as source:
            metadata = pq.read_metadata(source)
            first_rows = _first_rows(metadata)
            offsets = _offsets(first_rows, split.file.size)
            groups = [
                group
                for group in range(metadata.num_row_groups)
                if split.start <= offsets[group] < split.stop and first_rows[group] < first_rows[group + 1]
            ]
            reported = split.start
            for is_skipped, members in itertools.groupby(groups, self.skipped.__contains__):
                if is_skipped:
                    continue
                run = list(members)
                row = first_rows[run[0]]
                for size, columns in self._read(source, metadata, run):
                    yield row, RawBatch(size, columns, partial(_locate, row))
                    row += size
                    reached = min(split.file.size * row // first_rows[-1], split.stop)
                    progress(reached - reported)
                    reported = reached

    def _read(
        self, source: pa.NativeFile, metadata: pq.FileMetaData, groups: list[int]
    ) -> Iterator[tuple[int, dict[str, pa.Array]]]:
        dotted = {name: ".".join(path) for name, path in self.paths.items()}
        chunks = {
            ".".join(path): [metadata.row_group(group).column(leaf) for leaf in leaves for group in groups]
            for path, leaves in leaves_below(metadata, self.paths.values()).items()
        }
        rows = sum(metadata.row_group(group).num_rows for group in groups)
        row_bytes = {path: sum(c.total_uncompressed_size for c in chunks[path]) / rows for path in chunks}
        # Inside a struct, Arrow fails if a batch needs two dictionaries, as when a writer starts another.
        top_level = dict.fromkeys(path[0] for path in self.paths.values() if len(path) == 1)
        dictionaries = [
            path
            for path in top_level
            if chunks[path][0].path_in_schema == path
            and _is_dictionary_encoded(chunks[path], row_bytes[path])
        ]
        reader = pq.ParquetFile(
            source,
            metadata=with_large_strings(metadata),
            # With this option set, Arrow ignores `read_dictionary`, which saves more.
            binary_type=None if dictionaries else pa.large_binary(),
            # Without a buffer, Arrow holds a whole column chunk, however large the writer made it.
            buffer_size=1 << 20,
            pre_buffer=False,
            read_dictionary=dictionaries,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )
        size = max(min(BATCH_ROWS, int(_BATCH_BYTES / (1 + sum(row_bytes.values())))), 1)
        for batch in _record_batches(reader, size, groups, list(chunks)):
            columns = {}
            for name, (column, *fields) in self.paths.items():
                array = pc.struct_field(batch.column(column), fields) if fields else batch.column(column)
                if pa.types.is_dictionary(array.type):
                    # Arrow's reader does not check the indices of a damaged page. This checks their range.
                    array = pa.DictionaryArray.from_arrays(array.indices, array.dictionary, safe=True)
                elif _holds_dictionary(array.type):
                    array.validate(full=True)
                # The old INT96 type records no time zone, but Spark, Hive and Impala mean UTC.
                is_instant = chunks[dotted[name]][0].physical_type == "INT96" and not array.type.num_fields
                columns[name] = array.view(pa.timestamp("us", "UTC")) if is_instant else array
            yield batch.num_rows, columns


def _record_batches(
    reader: pq.ParquetFile, size: int, groups: Sequence[int], columns: list[str]
) -> Iterator[pa.RecordBatch]:
    """Batches of up to `size` rows. A large row group is cut into equal batches, and small ones are joined.

    Arrow cuts a batch again where a dictionary changes, and the short piece would have to be copied to join
    the next. It fails to join row groups that have a dictionary inside a struct or a list, which the Arrow
    schema in a footer may ask for.
    """
    kinds = reader.schema_arrow.types
    is_apart = any(pa.types.is_nested(kind) and _holds_dictionary(kind) for kind in kinds)
    rows = {group: reader.metadata.row_group(group).num_rows for group in groups}
    for is_alone, run in itertools.groupby(groups, lambda group: is_apart or rows[group] >= size):
        if is_alone:
            for group in run:
                equal_size = math.ceil(rows[group] / math.ceil(rows[group] / size))
                yield from reader.iter_batches(equal_size, [group], columns, use_threads=False)
        else:
            yield from reader.iter_batches(size, list(run), columns, use_threads=False)


def _holds_dictionary(kind: pa.DataType) -> bool:
    inner = (kind.field(at).type for at in range(kind.num_fields))
    return pa.types.is_dictionary(kind) or any(map(_holds_dictionary, inner))


def _is_dictionary_encoded(chunks: list[pq.ColumnChunkMetaData], row_bytes: float) -> bool:
    """Whether a column of text is dictionary-encoded throughout, judging by its bytes for each row.

    A writer falls back to plain values when its dictionary grows too large. To read such a column as a
    dictionary, Arrow has to hash every value, which takes more than twice as long as reading it as text.
    """
    return row_bytes < 3 and all(
        chunk.physical_type == "BYTE_ARRAY"
        and chunk.has_dictionary_page
        and not any(encoding.startswith("DELTA") for encoding in chunk.encodings)
        for chunk in chunks
    )


def stored_schema(file: InputFile) -> pa.Schema:
    with _opened(file) as source:
        return pq.ParquetFile(source).schema_arrow


def _first_rows(metadata: pq.FileMetaData) -> list[int]:
    """The first row of each row group, and then the total, which some writers get wrong in the footer."""
    sizes = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
    return list(itertools.accumulate(sizes, initial=0))


def _offsets(first_rows: list[int], size: int) -> list[int]:
    """Where the row groups would start if all rows were of one size, which is how work is shared."""
    return [size * row // max(first_rows[-1], 1) for row in first_rows]


def _locate(first_row: int, index: int) -> tuple[str, None]:
    return f"row {first_row + index + 1}", None


@contextmanager
def _opened(file: InputFile) -> Iterator[pa.NativeFile]:
    with ExitStack() as stack:
        try:
            if is_remote(file.path):
                yield pa.PythonFile(stack.enter_context(open_stored(file.path, file.name)), "r")
            else:
                # Arrow reads its own kind of file without the GIL.
                yield stack.enter_context(pa.OSFile(file.path))
        except (OSError, pa.ArrowException, UnicodeDecodeError) as fault:
            raise DataError(
                f"{file.name} cannot be read as Parquet: {' '.join(str(fault).split()).rstrip('.')}. "
                "If it is damaged, cut off or still being written, get a whole copy."
            ) from fault
