"""Sketch files: Parquet, one stored sketch to a row, with a description of the run in its metadata."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beamsketch._engine.description import FIELDS_AFTER_KEYS, FILE_KEY, WINDOW_FIELDS, Description
from beamsketch._engine.results import key_columns
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._values.arrow import numbers
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, plain_type, schema_of
from beamsketch.connectors.files.output.text import join_cells, json_cells
from beamsketch.connectors.files.remote import open_file
from beamsketch.connectors.files.sketches.origin import PART_KEY, RowDigest, digest_lines
from beamsketch.connectors.files.storage import is_remote
from beamsketch.sketches import Sketch, from_bytes

_NOT_KEYS = frozenset((*schema_of("results").names, *schema_of("sketches").names))
_DIGEST_ROWS = 256
"""The origin of a file with no description is a digest of the digests of so many rows.

Roll-ups have stored it.
"""


@dataclass(frozen=True)
class SketchFile:
    path: str
    description: Description
    group_bytes: tuple[int, ...]
    """The size of each row group."""
    part: tuple[str, str] | None = None
    """For a part of a folder, the identities of the folder and of the part."""
    skipped: Mapping[int, I64] = field(default_factory=dict, compare=False)
    """For a row group, its rows that are not to be read."""

    @classmethod
    def open(cls, path: str) -> "SketchFile":
        with _Reading(path) as file:
            schema = file.schema_arrow
            for name in (*WINDOW_NAMES, "metric", "column", "sketch"):
                if name not in schema.names:
                    raise DataError(
                        f"it has no column {name!r}, so it is not what --save-sketches writes. "
                        "If it holds another system's sketches, name their column with --sketch"
                    )
            metadata = schema.metadata or {}
            # A batch's own metadata, which another writer may have stored, has no origin.
            description = (
                Description.of(pa.schema([], {FILE_KEY: metadata[FILE_KEY]}))
                if FILE_KEY in metadata
                else None
            )
            part = json.loads(metadata.get(PART_KEY, b"null"))
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            return cls(
                path,
                description or _infer(file),
                tuple(group.total_byte_size for group in groups),
                part and (part["folder"], part["part"]),
            )

    def read(self, group: int, by: Sequence[str]) -> pa.RecordBatch:
        """A row group, less its replaced panes.

        The columns are window_start, window_end, the keys in `by` under the names that a sketch file of those
        keys would give them, metric, column, pane and sketch.
        """
        stored_as = dict(zip(self.description.by, key_columns(self.description.by), strict=True))
        keys = [stored_as[key] for key in by]
        names = [*WINDOW_NAMES, *keys, *(each.name for each in FIELDS_AFTER_KEYS["sketches"])]
        with _Reading(self.path) as file:
            held = [name for name in names if name in file.schema_arrow.names]
            if missing := set(names) - set(held) - {"pane"}:
                raise DataError(f"its column {missing.pop()!r} is gone")
            batch = _with_usual_types(file.read_row_group(group, held, use_threads=False), keys)
        if group in self.skipped:
            batch = batch.take(np.delete(np.arange(batch.num_rows), self.skipped[group]))
        return batch.rename_columns(schema_of("sketches", by).names)


def series_of(batch: pa.RecordBatch) -> pa.Array:
    """For each row from `SketchFile.read`, a text that is equal where the keys, metric and column are."""
    cells = [part for column in batch.columns[2:-2] for part in (json_cells(column), ",")]
    return join_cells(cells, batch.num_rows).cast(pa.large_string())


def integers_of(column: pa.Array) -> I64:
    """Times or pane numbers, with 0 for null."""
    return numbers(column.cast(pa.int64()).fill_null(0))


class _Reading:
    """Opens a Parquet file, and puts its name on whatever goes wrong with it."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._stream: Any = None

    def __enter__(self) -> pq.ParquetFile:
        try:
            self._stream = open_file(self._path) if is_remote(self._path) else open(self._path, "rb")
            return pq.ParquetFile(self._stream, page_checksum_verification=True)
        except Exception as error:
            self.__exit__(type(error), error, None)
            raise

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._stream is not None:
            self._stream.close()
        if isinstance(error, DataError):
            raise DataError(f"{self._path}: {error}") from error
        if isinstance(error, pa.ArrowException | OSError | ValueError | KeyError | TypeError):
            raise DataError(f"{self._path} is damaged, cut off or not a sketch file: {error}") from error


def _with_usual_types(table: pa.Table, keys: Sequence[str]) -> pa.RecordBatch:
    """Another tool may have rewritten the file with other types, or without the column `pane`."""
    key_fields = [pa.field(name, plain_type(table.schema.field(name).type)) for name in keys]
    schema = pa.schema([*WINDOW_FIELDS, *key_fields, *FIELDS_AFTER_KEYS["sketches"]])
    columns = [
        table[each.name].cast(each.type).combine_chunks()
        if each.name in table.schema.names
        else pa.nulls(table.num_rows, each.type)
        for each in schema
    ]
    batch = pa.record_batch(columns, schema=schema)
    for name in ("metric", "column", "sketch"):
        if batch[name].null_count:
            raise DataError(f"a row has no {name}")
    return batch


def _infer(file: pq.ParquetFile) -> Description:
    """For a file that another tool has written or filtered, and that has no description."""
    by = tuple(name for name in file.schema_arrow.names if name not in _NOT_KEYS)
    metrics: dict[tuple[str, str], Sketch[Any]] = {}
    series, windows, digests = [], [], []
    for stored in file.iter_batches(16 * _DIGEST_ROWS):
        batch = _with_usual_types(pa.table(stored), by)
        if integers_of(batch["pane"]).any():
            raise DataError("it holds panes of a stream, but has lost the metadata that says of which")
        labels = join_cells([json_cells(batch["metric"]), json_cells(batch["column"])], batch.num_rows)
        for row in np.unique(numbers(labels.dictionary_encode().indices), return_index=True)[1]:
            if (label := (batch["metric"][row].as_py(), batch["column"][row].as_py())) not in metrics:
                metrics[label] = from_bytes(batch["sketch"][row].as_py())._blank()
        digests += _digests(digest_lines(batch))
        windowed = batch.filter(batch["window_start"].is_valid())
        series.append(series_of(windowed))
        windows.append([integers_of(windowed[name]) for name in WINDOW_NAMES])
    origin = hashlib.blake2b("".join(digests).encode(), digest_size=12).hexdigest()
    overlap = bool(series) and _windows_overlap(pa.concat_arrays(series), *np.concatenate(windows, axis=1))
    return Description(by, metrics, None, ("unknown",) if overlap else None, (origin,))


def _digests(lines: pa.Array) -> list[str]:
    digests = []
    for start in range(0, len(lines), _DIGEST_ROWS):
        digest = RowDigest("")
        digest.update_lines(lines[start : start + _DIGEST_ROWS])
        digests.append(digest.hexdigest())
    return digests


def _windows_overlap(series: pa.Array, starts: I64, ends: I64) -> bool:
    """Whether any series has two different windows that overlap."""
    ids = numbers(series.dictionary_encode().indices)
    order = np.lexsort((ends, starts, ids))
    ids, starts, ends = ids[order], starts[order], ends[order]
    differ = (starts[1:] != starts[:-1]) | (ends[1:] != ends[:-1])
    return bool(np.any((ids[1:] == ids[:-1]) & differ & (starts[1:] < ends[:-1])))
