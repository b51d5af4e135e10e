"""Columns of NumPy and Arrow files, of which nothing is read until it is probed."""

import mmap
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from beamsketch._errors import DataError, UsageError, suggest
from beamsketch.sampling import _graph_file

_MAGIC = {b"\x93NUMPY": "numpy", b"ARROW1\0\0": "arrow", _graph_file.MAGIC: "graph"}


def mapped_format(path: str) -> str | None:
    """`numpy`, `arrow` or `graph`, from the first bytes of a local file."""
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as file:
            first = file.read(8)
    except OSError as fault:
        raise DataError(f"{path} cannot be opened: {fault.strerror}.") from fault
    return next((name for magic, name in _MAGIC.items() if first.startswith(magic)), None)


def numpy_columns(path: str, names: Sequence[str], count: int | None) -> list[Any]:
    """Columns by field name or by number from 0. Without names, all, which must be `count` if given."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError, SyntaxError) as fault:
        raise DataError(
            f"{path} cannot be mapped: {fault}. It must be a whole .npy file with no Python objects."
        ) from fault
    if isinstance(array.base, mmap.mmap):
        _graph_file.expect_probes(array.base)
    if array.dtype.names:
        offered = {name: array[name] for name in array.dtype.names}
    elif array.ndim == 2:
        offered = {str(number): column for number, column in enumerate(array.T)}
    else:
        offered = {"0": array}
    listed = list(offered)
    columns = [offered[listed[at]] for at in _chosen(path, listed, names, count)]
    if any(column.ndim != 1 or column.dtype.kind in "cV" for column in columns):
        raise DataError(
            f"{path} holds {array.dtype} in the shape {array.shape}, not columns of single values."
        )
    return columns


def arrow_columns(path: str, names: Sequence[str], count: int | None) -> tuple[list[Any], bool]:
    """Like `numpy_columns`, and whether the file is compressed, so that they had to be read whole."""
    import pyarrow as pa

    whole = pa.py_buffer(_graph_file.map_file(path))
    try:
        reader = pa.ipc.open_file(whole)
        schema = reader.schema
        chosen = _chosen(path, schema.names, names, count)
        if compressed := _is_compressed(reader, whole):
            options = pa.ipc.IpcReadOptions(included_fields=chosen)
            reader = pa.ipc.open_file(whole, options=options)
            chosen = [sorted(set(chosen)).index(at) for at in chosen]
        table = reader.read_all()
        columns = [table.column(at) for at in chosen]
        for column in columns:
            column.validate()  # Only the sizes of its buffers.
    except (pa.ArrowException, OSError, UnicodeDecodeError) as fault:
        raise DataError(
            f"{path} cannot be read as Arrow: {fault}. If it is cut off, get a whole copy."
        ) from fault
    return columns, compressed


def _is_compressed(reader: Any, whole: Any) -> bool:
    """PyArrow has no flag for this, but a buffer that it has decompressed lies outside the mapped memory."""
    for number in range(reader.num_record_batches):
        if (batch := reader.get_batch(number)).num_rows:
            buffers = [buffer for column in batch.columns for buffer in column.buffers() if buffer]
            return any(not 0 <= buffer.address - whole.address < whole.size for buffer in buffers)
    return False


def _chosen(path: str, offered: list[str], names: Sequence[str], count: int | None) -> list[int]:
    if not names:
        if not offered or count not in (None, len(offered)):
            raise UsageError(f"{path} needs --column to say what to read. {suggest('', offered)}")
        return list(range(len(offered)))
    if all(offered.count(name) == 1 for name in names):
        return [offered.index(name) for name in names]
    # Fall back on the looser matching of names that the other formats use. It is slow to import.
    from beamsketch.connectors.files.names import positions
    from beamsketch.connectors.files.split import InputFile

    found = positions(names, offered, InputFile(path, path, 0))
    return [found[name] for name in names]
