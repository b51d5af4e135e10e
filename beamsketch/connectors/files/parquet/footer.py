"""Finds damage in a Parquet footer that would abort the process, or silently lose rows."""

import io
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.parquet as pq

from beamsketch._errors import DataError
from beamsketch.connectors.files.parquet.columns import Path, leaves_below
from beamsketch.connectors.files.split import InputFile
from beamsketch.connectors.files.storage import open_stored


def check_footer(file: InputFile, paths: Iterable[Path]) -> None:
    """Raises DataError if the footer is damaged for the columns at `paths`."""
    try:
        with open_stored(file.path, file.name) as stream:
            metadata = pq.read_metadata(stream)
        leaves = sorted({at for below in leaves_below(metadata, paths).values() for at in below})
        _parse_chunks(metadata, leaves, file.size)
        single = [at for at in leaves if not metadata.schema.column(at).max_repetition_level]
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            if any(group.column(at).num_values != group.num_rows for at in single):
                raise OSError("its footer has two different sizes for one row group")
    except (OSError, pa.ArrowException, UnicodeDecodeError) as fault:
        raise DataError(
            f"{file.name} cannot be read as Parquet: {' '.join(str(fault).split()).rstrip('.')}. "
            "It is damaged: get a whole copy."
        ) from fault


def _parse_chunks(metadata: pq.FileMetaData, leaves: list[int], size: int) -> None:
    """PyArrow's `RowGroupMetaData.column` lets a C++ exception escape, which aborts the process.

    A reader that plans its reads parses the same entries first, and raises properly. It is given no data.
    """
    if not (leaves and metadata.num_row_groups):
        return
    empty = _EmptyFile(size)
    reader = pq.ParquetFile(empty, metadata=metadata, pre_buffer=True).reader
    try:
        next(reader.iter_batches(1, range(metadata.num_row_groups), leaves, use_threads=False), None)
    except (OSError, pa.ArrowException):
        if not empty.was_read:
            raise


class _EmptyFile(io.RawIOBase):
    """A file that has a size and no content."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.was_read = False

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0, /) -> int:
        return self._size

    def read(self, size: int = -1, /) -> bytes:
        self.was_read = True
        return b""
