"""Reads one split on a worker."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from beamsketch._rows.rows import Reject, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.batch import settle
from beamsketch.connectors.files.names import position
from beamsketch.connectors.files.split import InputFile, Progress, Split


def read(split: Split, spec: RowSpec, progress: Progress | None = None) -> Iterator[Rows | Reject]:
    """Every row of the split, in a batch or as a reject. A batch comes after the rejects from among its rows.

    `spec` is the one that the split was planned for. `progress` is told of each further stretch of stored
    bytes, which add up to `split.size`.
    """
    reported = 0

    def report(size: int) -> None:
        nonlocal reported
        reported += size
        if progress is not None and size:
            progress(size)

    if split.date_order is not None:
        spec = replace(spec, time_format=split.date_order)
    for batch in split.reader.batches(split, report):
        columns = {
            name: batch.columns[name] if name in batch.columns else _from_folder(split.file, name, batch.size)
            for name in spec.needed
        }
        rows, bad = settle(columns, batch.size, batch.faults, batch.skipped, spec)
        for index, reason in bad:
            place, text = batch.locate(index)
            yield Reject(split.file.name, place, reason, text)
        if rows.size:
            yield rows
    report(split.size - reported)


def _from_folder(file: InputFile, name: str, size: int) -> pa.Array:
    index = position(name, list(file.partitions), file.name)
    if index is None:
        raise KeyError(f"the split was not planned for the column {name!r}")
    value = list(file.partitions.values())[index]
    if value is None:
        return pa.nulls(size)
    return pa.DictionaryArray.from_arrays(np.zeros(size, np.int8), pa.array([value]), safe=False)
