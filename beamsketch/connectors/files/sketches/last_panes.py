"""Finds, among the sketch files of streams, the panes that later ones replace."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._values.arrow import numbers
from beamsketch.connectors.files.output.columns import WINDOW_NAMES
from beamsketch.connectors.files.sketches.sketch_file import SketchFile, integers_of, series_of
from beamsketch.connectors.latest_pane import Panes, is_replaced
from beamsketch.sketches.table import stored_rows_seen


def without_replaced_panes(files: Sequence[SketchFile]) -> list[SketchFile]:
    """The files, each to be read less those rows."""
    skipped: list[dict[int, I64]] = [{} for _ in files]
    for stream in {file.description.stream for file in files} - {None}:
        groups = [
            (number, group)
            for number, file in enumerate(files)
            if file.description.stream == stream
            for group in range(len(file.group_bytes))
        ]
        found = _replaced_rows([(files[number], group) for number, group in groups])
        for (number, group), rows in zip(groups, found, strict=True):
            if len(rows):
                skipped[number][group] = rows
    return [replace(file, skipped=rows) for file, rows in zip(files, skipped, strict=True)]


def _replaced_rows(groups: Sequence[tuple[SketchFile, int]]) -> list[I64]:
    """For each row group of one stream's files."""
    if not groups:
        return []
    series, columns = [], []
    for file, group in groups:
        batch = file.read(group, file.description.by)
        try:
            seen = stored_rows_seen(batch["sketch"]) if batch.num_rows else np.zeros(0, np.int64)
        except (ValueError, TypeError) as error:
            raise DataError(f"{file.path}: {error}") from error
        series.append(series_of(batch))
        columns.append([*(integers_of(batch[name]) for name in (*WINDOW_NAMES, "pane")), seen])
    starts, ends, pane_numbers, seen = np.concatenate(columns, axis=1)
    # A sketch counts deleted rows as seen too, so the rows seen give the order in which panes were written.
    arrival = np.argsort(np.lexsort((-np.arange(len(seen)), pane_numbers, seen)))
    ids = numbers(pa.concat_arrays(series).dictionary_encode().indices).astype(np.int64)
    panes = Panes(ids, starts, ends, pane_numbers, seen, np.zeros(len(seen), np.bool_), arrival)
    replaced = is_replaced(panes, sessions=True)  # The file does not say, but no other windows can nest.
    return [np.flatnonzero(rows) for rows in np.split(replaced, np.cumsum(list(map(len, series)))[:-1])]
