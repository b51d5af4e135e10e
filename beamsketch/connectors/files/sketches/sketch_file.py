"""Sketch files: Parquet, one stored sketch to a row, with a description of the run in its metadata."""

import base64
import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from beamsketch._engine.results import RESERVED, SKETCH_COLUMNS, WINDOW_COLUMNS, Row, key_columns
from beamsketch._errors import DataError
from beamsketch._values.arrow import from_arrow
from beamsketch.sketches import Sketch, from_bytes

VERSION = 1
_METADATA_KEY = "beamsketch"


@dataclass(frozen=True)
class Description:
    by: tuple[str, ...]
    metrics: dict[tuple[str, str], Sketch[Any]]
    """An empty sketch for each name and column, in the job's order."""
    weight: str | None
    sliding: tuple[Any, ...] | None
    """Where windows overlap: their size, step and offset, and the unit and time zone of those."""
    origins: tuple[str, ...] = ()
    """Names the runs over raw rows that went into the file. Two files that share one count rows twice."""
    stream: str | None = None
    """Names the stream whose panes the file holds. Of its files, only each window's last pane counts."""

    def metadata(self) -> dict[str, str]:
        metrics = [
            {"name": name, "column": column, "empty": base64.b64encode(empty.to_bytes()).decode()}
            for (name, column), empty in self.metrics.items()
        ]
        return {_METADATA_KEY: json.dumps({"version": VERSION, **vars(self), "metrics": metrics})}


def origin_of(rows: Sequence[Row], inputs: str) -> str:
    """The same for a copy of a file, and for the same job run again on the same inputs."""
    digest = hashlib.blake2b(inputs.encode("utf-8", "surrogatepass"), digest_size=12)
    for row in rows:
        digest.update(ascii(row[:-1]).encode() + row[-1][-4:])  # A sketch ends in its checksum.
    return digest.hexdigest()


@dataclass(frozen=True)
class SketchFile:
    path: str
    description: Description
    group_bytes: tuple[int, ...]
    """The size of each row group."""
    skipped: frozenset[tuple[int, int]] = frozenset()
    """The row group and row of those that are not to be read."""

    @classmethod
    def open(cls, path: str) -> "SketchFile":
        with _Reading(path) as file:
            if missing := [
                name
                for name in (*WINDOW_COLUMNS, "metric", "column", "sketch")
                if name not in file.schema_arrow.names
            ]:
                raise DataError(f"it has no column {missing[0]!r}, so it is not what --save-sketches writes")
            stored = (file.schema_arrow.metadata or {}).get(_METADATA_KEY.encode())
            description = _infer(file) if stored is None else _parse(json.loads(stored))
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            return cls(path, description, tuple(group.total_byte_size for group in groups))

    def read(self, group: int, by: Sequence[str]) -> list[Row]:
        """Rows of a start, an end, the keys in `by`, and the sketch columns."""
        stored_as = dict(zip(self.description.by, key_columns(self.description.by), strict=True))
        names = [*WINDOW_COLUMNS, *(stored_as[key] for key in by), *SKETCH_COLUMNS]
        with _Reading(self.path) as file:
            held = [name for name in names if name in file.schema_arrow.names]
            if missing := set(names) - set(held) - {"pane"}:
                raise DataError(f"its column {missing.pop()!r} is gone")
            rows = _rows(file.read_row_group(group, held, use_threads=False), names)
        return [row for at, row in enumerate(rows) if (group, at) not in self.skipped]


class _Reading:
    """Opens a Parquet file, and puts its name on whatever goes wrong with it."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._stream: Any = None

    def __enter__(self) -> pq.ParquetFile:
        try:
            self._stream = FileSystems.open(self._path, compression_type=CompressionTypes.UNCOMPRESSED)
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


def _rows(table: pa.Table, names: Sequence[str]) -> list[Row]:
    def cells(name: str) -> list[Any]:
        if name not in table.schema.names:
            return [None] * table.num_rows
        column = table.column(name)
        if name in WINDOW_COLUMNS:
            column = column.cast(pa.timestamp("us", "UTC")).cast(pa.int64())
        return list(column.to_pylist()) if name in RESERVED else from_arrow(column).compact().decode()

    return list(zip(*map(cells, names), strict=True))


def _parse(stored: dict[str, Any]) -> Description:
    if stored["version"] > VERSION:
        raise DataError(
            f"it has format version {stored['version']} and this release reads up to {VERSION}: upgrade "
            "beamsketch"
        )
    try:
        metrics = {
            (m["name"], m["column"]): from_bytes(base64.b64decode(m["empty"])) for m in stored["metrics"]
        }
    except ValueError as error:
        raise DataError(str(error)) from error
    sliding = stored["sliding"] and tuple(stored["sliding"])
    return Description(
        tuple(stored["by"]), metrics, stored["weight"], sliding, tuple(stored["origins"]), stored["stream"]
    )


def _infer(file: pq.ParquetFile) -> Description:
    """For a file that another tool has written or filtered, and that has no description."""
    by = tuple(name for name in file.schema_arrow.names if name not in RESERVED)
    metrics: dict[tuple[str, str], Sketch[Any]] = {}
    windows: dict[Row, list[Row]] = {}
    origins = []
    for rows in _all_rows(file, [*WINDOW_COLUMNS, *by, *SKETCH_COLUMNS]):
        origins.append(origin_of(rows, ""))
        for start, end, *labels, pane, sketch in rows:
            if pane:
                raise DataError("it holds panes of a stream, but has lost the metadata that says of which")
            if (label := (labels[-2], labels[-1])) not in metrics:
                metrics[label] = from_bytes(sketch)._blank()
            if start is not None:
                windows.setdefault(tuple(labels), []).append((start, end))
    overlap = any(
        later[0] < earlier[1] for held in windows.values() for earlier, later in pairwise(sorted(set(held)))
    )
    origin = hashlib.blake2b("".join(origins).encode(), digest_size=12).hexdigest()
    return Description(by, metrics, None, ("unknown",) if overlap else None, (origin,))


def _all_rows(file: pq.ParquetFile, names: Sequence[str]) -> Iterator[list[Row]]:
    for batch in file.iter_batches(256):
        yield _rows(pa.table(batch), names)
