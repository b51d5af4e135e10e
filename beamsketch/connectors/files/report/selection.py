"""Chooses what of the results a page can hold, and lays it out for the page's script."""

import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.latest_pane import NO_PANE, Panes, is_replaced

MOST_KEYS = 1000
BUSIEST_KEYS = 10
BUSIEST_ROWS, OTHER_ROWS = 300_000, 200_000
"""Result rows for the busiest keys together, and for all the others."""
MOST_ITEMS = 25
"""Of one window."""
_LONGEST_TEXT = 300


def select(table: pa.Table, key_names: list[str], paths: Sequence[str]) -> dict[str, Any]:
    """Series of rows, one for each key and metric, and `notes` on what was left out."""
    if not table.num_rows:
        return {"keyNames": key_names, "keys": [], "metrics": [], "series": [], "notes": []}
    key_ids, key_rows = _identify([_codes(table[name]) for name in key_names], table.num_rows)
    metric_ids, metric_rows = _identify([_codes(table["metric"]), _codes(table["column"])], table.num_rows)
    window_ids, _ = _identify(
        [_numbers(table["window_start"]), -_numbers(table["window_end"])], table.num_rows
    )
    series_ids = key_ids * len(metric_rows) + metric_ids
    rows = _latest(table, series_ids, window_ids, paths)

    # A window's rows all carry its totals, so its first row speaks for it.
    is_first = _starts_of_runs(series_ids[rows], window_ids[rows])
    firsts = rows[is_first]
    seen = np.abs(_numbers(table["count"])[firsts]).astype(float) + _numbers(table["nulls"])[firsts]
    ranked = np.argsort(-np.bincount(key_ids[firsts], seen, len(key_rows)), kind="stable")[:MOST_KEYS]
    rank_of = np.full(len(key_rows), MOST_KEYS)
    rank_of[ranked] = np.arange(len(ranked))
    notes = []
    if len(key_rows) > len(ranked):
        notes.append(
            f"Of {len(key_rows):,} keys, the {len(key_rows) - len(ranked):,} with the fewest rows are left "
            "out."
        )
    place = np.arange(len(rows)) - np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    if place.max() >= MOST_ITEMS:
        notes.append(f"Only the first {MOST_ITEMS} items of each window are shown.")
    table = _with_missing_ids(table, rows, is_first)
    rows = rows[(place < MOST_ITEMS) & (rank_of[key_ids[rows]] < MOST_KEYS)]

    series = []
    bounds = [*np.flatnonzero(_starts_of_runs(series_ids[rows])).tolist(), len(rows)]
    runs = [rows[start:stop] for start, stop in pairwise(bounds)]
    for is_busy, budget in ((True, BUSIEST_ROWS), (False, OTHER_ROWS)):
        some = [run for run in runs if (rank_of[key_ids[run[0]]] < BUSIEST_KEYS) == is_busy]
        share = _fair_share([len(run) for run in some], budget)
        for run in some:
            kept, step, windows = _thinned(run, window_ids, share)
            head = {"key": int(rank_of[key_ids[run[0]]]), "metric": int(metric_ids[run[0]])}
            series.append({**head, "step": step, "windows": windows, **_columns(table.take(kept))})
    if thinned := {each["key"] for each in series if each["step"] > 1}:
        notes.append(
            f"For {len(thinned):,} of the keys, only some windows are drawn. Each chart says how many."
        )
    return {
        "keyNames": key_names,
        "keys": _cells(table, key_names, key_rows[ranked]),
        "metrics": _cells(table, ["metric", "column"], metric_rows),
        "series": series,
        "notes": notes,
    }


def _codes(column: pa.ChunkedArray) -> I64:
    return _numbers(column.combine_chunks().indices, -1)


def _numbers(column: Any, for_null: int = 0) -> I64:
    return np.asarray(column.fill_null(for_null).to_numpy(), np.int64)


def _identify(columns: list[I64], size: int) -> tuple[I64, I64]:
    """A number for each row, in the order of the columns' values and equal where they are; and a row for
    each."""
    ids = np.zeros(size, np.int64)
    for column in columns:
        ranks = _ranks(column)
        ids = _ranks(ids * (int(ranks.max()) + 1) + ranks)
    examples = np.empty(int(ids.max()) + 1, np.int64)
    examples[ids] = np.arange(size)
    return ids, examples


def _ranks(numbers: I64) -> I64:
    coded = pa.array(numbers).dictionary_encode()
    ranks: I64 = np.argsort(np.argsort(coded.dictionary.to_numpy()))[coded.indices.to_numpy()]
    return ranks


def _starts_of_runs(*columns: I64) -> Any:
    return np.any([np.diff(column, prepend=column[0] - 1) != 0 for column in columns], axis=0)


def _latest(table: pa.Table, series_ids: I64, window_ids: I64, paths: Sequence[str]) -> I64:
    """The rows by series and window, less those of the panes that later ones replace."""
    files, numbers = _numbers(table["file"]), _numbers(table["pane"], NO_PANE)
    slots = series_ids * (int(window_ids.max()) + 1) + window_ids
    rows = np.argsort(slots, kind="stable")
    is_first = _starts_of_runs(slots[rows])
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
        _numbers(table["window_start"]),
        _numbers(table["window_end"]),
        numbers,
        _numbers(table["count"]) + _numbers(table["nulls"]),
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


def _with_missing_ids(table: pa.Table, rows: I64, is_first: Any) -> pa.Table:
    """Adds how many ids each row's window lists as missing, since the page may not get the whole list."""
    verdicts = table["verdict"].combine_chunks()
    codes = [code for code, verdict in enumerate(verdicts.dictionary.to_pylist()) if verdict == "missing"]
    if not codes:
        return table
    windows, totals = np.cumsum(is_first) - 1, np.zeros(table.num_rows, np.int64)
    totals[rows] = np.bincount(windows, np.isin(_codes(table["verdict"])[rows], codes))[windows]
    return table.append_column("missing", pa.array(totals))


def _fair_share(sizes: list[int], budget: int) -> int:
    """The most that each may have, if the small ones leave what they do not need to the large."""
    for done, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - done) > budget:
            return max(budget // (len(sizes) - done), 1)
        budget -= size
    return max(sizes, default=1)


def _thinned(rows: I64, window_ids: I64, most: int) -> tuple[I64, int, int]:
    """The rows of every so many windows, counted back from the last; that step; and how many windows there
    were."""
    numbers = np.cumsum(_starts_of_runs(window_ids[rows]))
    step = -(-len(rows) // most)
    return rows[(numbers[-1] - numbers) % step == 0], step, int(numbers[-1])


def _columns(rows: pa.Table) -> dict[str, Any]:
    """Times are in milliseconds. Bounds are left out where they equal the estimate."""
    columns = {name: rows[name].to_pylist() for name in ("estimate", "lower", "upper", "count", "nulls")}
    exact = rows["exact"].to_pylist()
    laid_out = {
        **{name: [_short(value) for value in values] for name, values in columns.items()},
        **{
            name[7:]: [time and time // 1000 for time in rows[name].to_pylist()]
            for name in ("window_start", "window_end")
        },
        "exact": list(map(int, map(bool, exact))),
    }
    if all(exact):
        del laid_out["lower"], laid_out["upper"]
    for name in ("item", "verdict", "timing"):
        if rows[name].null_count < rows.num_rows:
            laid_out[name] = list(map(_clipped, rows[name].cast(pa.string()).to_pylist()))
    if "missing" in laid_out.get("verdict", ()):
        laid_out["missing"] = rows["missing"].to_pylist()
    return laid_out


def _cells(table: pa.Table, names: list[str], rows: I64) -> list[list[str | None]]:
    columns = [table[name].take(rows).to_pylist() for name in names]
    return [[_clipped(column[at]) for column in columns] for at in range(len(rows))]


def _short(number: float | None) -> float | None:
    if number is None or not np.isfinite(number):
        return None
    return int(number) if number == int(number) and abs(number) < 2**53 else number


def _clipped(text: str | None) -> str | None:
    return text if text is None or len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"
