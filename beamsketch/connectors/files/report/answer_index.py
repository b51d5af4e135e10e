"""Finds the answers in a table of results. An answer is the rows of one metric, key and window."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.assembly import ranges
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch.connectors.files.report.reading import ResultFiles
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.latest_pane import NO_PANE, Panes, is_replaced


@dataclass(frozen=True)
class AnswerIndex:
    """Answers in the order of their metric, key and window, each of which is numbered from 0."""

    rows: I64
    """The table's rows, answer by answer."""
    offsets: I64
    """Answer n has `rows[offsets[n] : offsets[n + 1]]`."""
    metric: I64
    key: I64
    window: I64
    """Windows are numbered in the order of time."""

    @classmethod
    def of(cls, files: ResultFiles) -> "AnswerIndex":
        """The table must have rows."""
        table, size = files.table, files.table.num_rows
        keys = _identify([codes(table[name]) for name in files.key_names], size)
        metrics = _identify([codes(table["metric"]), codes(table["column"])], size)
        windows = _identify([whole_numbers(table["window_start"]), -whole_numbers(table["window_end"])], size)
        series = metrics * (int(keys.max()) + 1) + keys
        rows = _latest(table, series, windows, files.paths)
        if files.job.get("is_ranked"):
            rows = _of_last_rankings(rows, whole_numbers(table["pane"], NO_PANE), windows)
        starts = np.flatnonzero(starts_of_runs(series[rows], windows[rows]))
        numbered = (_ranks(each[rows[starts]]) for each in (metrics, keys, windows))
        return cls(rows, np.append(starts, len(rows)), *numbered)

    @property
    def firsts(self) -> I64:
        """The first row of each answer. It has the totals that all its rows have."""
        return self.rows[self.offsets[:-1]]

    @property
    def sizes(self) -> I64:
        return np.diff(self.offsets)

    def row_for_each(self, numbers: I64) -> I64:
        """Given `metric`, `key` or `window`, the table's first row for each of its numbers."""
        found = np.full(int(numbers.max()) + 1, np.iinfo(np.int64).max)
        np.minimum.at(found, numbers, self.firsts)
        return found

    def take(self, answers: I64, most_rows: int | None = None) -> "AnswerIndex":
        """Those answers, each cut to its first rows."""
        starts, stops = self.offsets[answers], self.offsets[answers + 1]
        places, offsets = ranges(
            starts, stops if most_rows is None else np.minimum(stops, starts + most_rows)
        )
        numbers = {name: getattr(self, name)[answers] for name in ("metric", "key", "window")}
        return replace(self, rows=self.rows[places], offsets=offsets, **numbers)


def _of_last_rankings(rows: I64, panes: I64, windows: I64) -> I64:
    """A stream's pane is a window's whole ranking, so a key that the last one lacks has dropped out."""
    last = np.full(int(windows.max()) + 1, NO_PANE)
    np.maximum.at(last, windows[rows], panes[rows])
    kept: I64 = rows[panes[rows] == last[windows[rows]]]
    return kept


def codes(column: pa.ChunkedArray) -> I64:
    return whole_numbers(column.combine_chunks().indices, -1)


def whole_numbers(column: Any, for_null: int = 0) -> I64:
    return np.asarray(column.fill_null(for_null).to_numpy(), np.int64)


def _identify(columns: list[I64], size: int) -> I64:
    """A number for each row, in the order of the columns' values and equal where they are."""
    ids = np.zeros(size, np.int64)
    for column in columns:
        ranks = _ranks(column)
        ids = _ranks(ids * (int(ranks.max()) + 1) + ranks)
    return ids


def _ranks(numbers: I64) -> I64:
    coded = pa.array(numbers).dictionary_encode()
    ranks: I64 = np.argsort(np.argsort(coded.dictionary.to_numpy()))[coded.indices.to_numpy()]
    return ranks


def starts_of_runs(*columns: I64) -> Any:
    return np.any([np.diff(column, prepend=column[0] - 1) != 0 for column in columns], axis=0)


def _latest(table: pa.Table, series_ids: I64, window_ids: I64, paths: Sequence[str]) -> I64:
    """The rows by series and window, less those of the panes that later ones replace."""
    files, numbers = whole_numbers(table["file"]), whole_numbers(table["pane"], NO_PANE)
    slots = series_ids * (int(window_ids.max()) + 1) + window_ids
    rows = np.argsort(slots, kind="stable")
    is_first = starts_of_runs(slots[rows])
    leaders = rows[is_first][np.cumsum(is_first) - 1]
    is_final = (numbers[rows] == NO_PANE) | (numbers[leaders] == NO_PANE)
    if len(twice := np.flatnonzero((files[rows] != files[leaders]) & is_final)):
        first, second = (paths[files[each[twice[0]]]] for each in (leaders, rows))
        raise DataError(
            f"{first} and {second} both answer for one window, key and metric. To add them up, use rollup"
        )
    if numbers.max() == NO_PANE:
        return rows
    panes = Panes(
        series_ids,
        whole_numbers(table["window_start"]),
        whole_numbers(table["window_end"]),
        numbers,
        whole_numbers(table["count"]) + whole_numbers(table["nulls"]),
        pc.equal(table["timing"].cast(pa.string()), "early").fill_null(False).to_numpy(),
        np.argsort(np.argsort(list(map(_written_at, paths)), kind="stable"))[files],
    )
    kept: I64 = rows[~is_replaced(panes, sessions=True)[rows]]
    return kept


def _written_at(path: str) -> float:
    if not is_remote(path):
        return os.path.getmtime(path)
    from apache_beam.io.filesystems import FileSystems

    return float(FileSystems.last_updated(path))
