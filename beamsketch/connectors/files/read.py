"""Reads one split on a worker."""

import functools
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from beamsketch._rows.origin import SourceInfo
from beamsketch._rows.rows import Reject, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.batch import ParsedBatch
from beamsketch.connectors.files.formats import proven_date_order
from beamsketch.connectors.files.json.reader import JsonLines
from beamsketch.connectors.files.names import folder_value
from beamsketch.connectors.files.spans import with_fixed_encoding
from beamsketch.connectors.files.split import InputFile, Progress, Split


def read_batches(
    split: Split,
    spec: RowSpec,
    progress: Progress | None = None,
    *,
    first_position: int = 0,
    is_command: bool = False,
) -> Generator[ParsedBatch, None, None]:
    """Every record of the split, which must have been planned for the same `spec`.

    `progress` is told of each further stretch of stored bytes, and these add up to `split.size`.
    """
    reported = 0

    def report(size: int) -> None:
        nonlocal reported
        reported += size
        if progress is not None and size:
            progress(size)

    file = split.file
    is_json = isinstance(split.reader, JsonLines)
    has_free_fields = spec.reads_all_columns and is_json
    info = SourceInfo(file.name, spec.decimal_mark, has_free_fields, is_command, is_json)
    date_order = functools.cache(functools.partial(proven_date_order, split))
    applied = spec
    if spec.time is not None and spec.time_format is None:
        applied = replace(spec, time_format=date_order(spec.time))
    names = [*spec.needed, *(file.partitions if spec.reads_all_columns else ())]
    marked = f"the file's byte-order mark says that it is {file.encoding.upper()}, so save this row in that"
    for raw in split.reader.batches(split, report):
        from_folders = {name: _from_folder(file, name, raw.size) for name in names if name not in raw.columns}
        if file.shows_encoding:
            raw.faults = with_fixed_encoding(raw.faults, marked)
        batch = ParsedBatch.of(replace(raw, columns=raw.columns | from_folders), applied, info)
        yield replace(batch, spec=spec, first_position=first_position, date_order=date_order)
        first_position += raw.size
    report(split.size - reported)


def read(split: Split, spec: RowSpec, progress: Progress | None = None) -> Iterator[Rows | Reject]:
    """`read_batches` for use outside a pipeline. A batch comes after the rejects from among its rows."""
    for batch in read_batches(split, spec, progress):
        yield from batch.rejects()
        if batch.rows.size:
            yield batch.rows


def _from_folder(file: InputFile, name: str, size: int) -> pa.Array:
    value = folder_value(file, name)
    if value is None:
        return pa.nulls(size)
    if isinstance(value, pa.Array):
        return pa.repeat(value[0], size)
    return pa.DictionaryArray.from_arrays(np.zeros(size, np.int8), pa.array([value]), safe=False)
