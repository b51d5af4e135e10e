"""Deletes the rows of a SQL table that newer results replace."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.batch_marks import Replacement
from beamsketch._engine.description import TIME_TYPE, Description
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.zones import FIRST, LAST, SECOND
from beamsketch._values.arrow import numbers
from beamsketch.connectors.files.output.columns import WINDOW_NAMES
from beamsketch.connectors.latest_pane import NO_PANE, Mask, Panes, is_replaced, lies_within
from beamsketch.connectors.sql.dialect import Database
from beamsketch.connectors.sql.rows import TableRows, time_texts

_LONGEST_LIST = 50_000
"""PostgreSQL hashes a list only if it expects it to fit in `work_mem`, which is 4 MB by default."""


class PaneReplacer:
    """Works within one transaction. `table` is quoted, and `described` names it in messages."""

    def __init__(
        self, database: Database, cursor: Any, table: str, described: str, description: Description | None
    ) -> None:
        self._database = database
        self._cursor = cursor
        self._table = table
        self._described = described
        self._sessions = bool(description and description.sessions)
        self._metrics = list(description.metrics) if description else []

    def clear_windows(self, replacement: Replacement, rows: TableRows) -> bool:
        """Deletes all that this job's metrics have in the windows of a ranking, whatever the keys.

        The last ranking to arrive stands, since the rows that it has seen may fall as its keys change. But an
        early one, written again after a crash, does not replace a final one: then this gives False.
        """
        if not len(replacement.windows):
            return True
        database, mark = self._database, self._database.placeholder
        where = "window_end IS NULL"
        edges: list[list[str]] = [[]]
        if replacement.windows.any():
            where = f"window_start = {mark} AND window_end = {mark}"
            texts = (
                time_texts(pa.array(times, TIME_TYPE), database) for times in replacement.windows.T.copy()
            )
            edges = list(map(list, zip(*(each.to_pylist() for each in texts), strict=True)))
        labels: list[str] = []
        if "metric" in rows.series_names and self._metrics:  # Another job may share the table.
            own = f"(metric = {mark} AND {database.quoted('column')} = {mark})"
            where += f" AND ({' OR '.join([own] * len(self._metrics))})"
            labels = [text for metric in self._metrics for text in metric]
        first, stored = [*edges[0], *labels], f"FROM {self._table} WHERE {where}"
        if replacement.timing == "early" and self._exists(f"{stored} AND timing <> 'early'", first):
            return False
        self._cursor.executemany(f"DELETE {stored}", [window + labels for window in edges])
        self._require_gone(stored, first)
        return True

    def delete_replaced(self, rows: TableRows, positions: I64) -> I64:
        """Deletes the stored panes that these rows replace. Gives those that no stored pane outranks."""
        if not len(positions):
            return positions
        if not rows.series_names:
            return positions[self._replace(rows, positions, None)]
        # A window may have far more keys than one batch, so the first key narrows the search.
        keys = rows.values[rows.series_names[0]].take(positions).dictionary_encode(null_encoding="encode")
        lists, is_new = numbers(keys.indices) // _LONGEST_LIST, np.zeros(len(positions), np.bool_)
        for number, start in enumerate(range(0, len(keys.dictionary), _LONGEST_LIST)):
            listed = keys.dictionary[start : start + _LONGEST_LIST]
            is_new[lists == number] = self._replace(rows, positions[lists == number], listed)
        return positions[is_new]

    def _replace(self, rows: TableRows, positions: I64, first_keys: pa.Array | None) -> Mask:
        """A pane is found by its values. A physical row id would not do: PostgreSQL's repeats in each
        partition, views have none, and SQLite's may be missing or hidden by a column of its name."""
        database = self._database
        edges = [times.take(positions) for times in rows.edges]
        where, parameters = self._near(*edges)
        if not self._exists(f"FROM {self._table} WHERE {where}", parameters):
            return np.ones(len(positions), np.bool_)
        series = [f"CAST({database.quoted(name)} AS text)" for name in rows.series_names]
        if first_keys is not None:
            is_among, keys = database.is_among(series[0], first_keys.drop_null())
            or_null = f" OR {series[0]} IS NULL" if first_keys.null_count else ""
            where, parameters = f"{where} AND ({is_among}{or_null})", [*parameters, keys]
        pane_names = [*rows.count_names, "pane", "timing"]
        details = [*series, *map(database.quoted, pane_names)]
        arriving = [
            *edges,
            *(rows.values[name].take(positions) for name in (*rows.series_names, *pane_names)),
        ]
        nearby = f"FROM {self._table} WHERE {where}"
        stored = self._read(details, nearby, parameters, arriving)
        is_gone, is_new = _changes(stored, arriving, len(series), self._sessions)
        if is_gone.all() and len(is_gone):
            self._delete(nearby, parameters, len(is_gone))
        elif is_gone.any():
            # Reading each pane's id doubles the cost, so it is done only where some panes must stay.
            pane_id = database.as_one_text([*WINDOW_NAMES, *details])
            *stored, ids = self._read([*details, pane_id], nearby, parameters, [*arriving, arriving[-1]])
            gone = ids.filter(_changes(stored, arriving, len(series), self._sessions)[0]).unique()
            for start in range(0, len(gone), _LONGEST_LIST):
                some = gone[start : start + _LONGEST_LIST]
                is_among, listed = database.is_among(pane_id, some)
                self._delete(f"{nearby} AND {is_among}", [*parameters, listed], len(some))
        return is_new

    def _near(self, starts: pa.Array, ends: pa.Array) -> tuple[str, list[Any]]:
        """A condition, with its parameters, for the windows that these might replace or give way to."""
        if ends.null_count:
            return "window_end IS NULL", []
        time, mark = self._database.time, self._database.placeholder
        first, last = int(numbers(starts if self._sessions else ends).min()), int(numbers(ends).max())
        if first - SECOND < FIRST or last + SECOND > LAST:
            return "window_end IS NOT NULL", []  # As text, other years do not sort at all.
        if first == last and not last % SECOND:
            return f"window_end = {mark}", [time(last)]
        # A second wider, since SQLite compares these as text, where a fraction sorts before the Z.
        bounded = "window_start" if self._sessions else "window_end"
        return f"window_end >= {mark} AND {bounded} <= {mark}", [time(first - SECOND), time(last + SECOND)]

    def _read(
        self, details: Sequence[str], nearby: str, parameters: list[Any], like: Sequence[pa.Array]
    ) -> list[pa.Array]:
        """The windows in microseconds and then the `details`, with the types of the columns in `like`."""
        database = self._database
        listed = ", ".join([*map(database.in_micros, WINDOW_NAMES), *details])
        found = self._cursor.execute(f"SELECT {listed} {nearby}", parameters).fetchall()
        if not found:
            return [column[:0] for column in like]
        # Stating a type saves inferring it. A table that was made by hand may have any type of number.
        kinds = [column.type if column.type == pa.string() else None for column in like]
        columns = [pa.array(list(map(itemgetter(at), found)), kind) for at, kind in enumerate(kinds)]
        for at in range(len(WINDOW_NAMES)):
            times = columns[at].dictionary_encode(null_encoding="encode")
            micros = pa.array(map(database.to_micros, times.dictionary.to_pylist()), pa.int64())
            columns[at] = micros.take(times.indices)
        return [column.cast(other.type, safe=False) for column, other in zip(columns, like, strict=True)]

    def _delete(self, rows: str, parameters: list[Any], at_least: int) -> None:
        self._cursor.execute(f"DELETE {rows}", parameters)
        # A view's trigger may delete rows without counting them, so a low count alone proves nothing.
        if self._cursor.rowcount < at_least:
            self._require_gone(rows, parameters)

    def _require_gone(self, rows: str, parameters: list[Any]) -> None:
        if self._exists(rows, parameters):
            raise DataError(
                f"cannot write to {self._described}: a policy, rule or trigger keeps the rows "
                "of earlier panes from being deleted"
            )

    def _exists(self, rows: str, parameters: list[Any]) -> bool:
        return bool(self._cursor.execute(f"SELECT 1 {rows} LIMIT 1", parameters).fetchall())


def _changes(
    stored: Sequence[pa.Array], arriving: Sequence[pa.Array], series_count: int, sessions: bool
) -> tuple[Mask, Mask]:
    """Which stored rows to delete, and which arriving ones to insert.

    The columns are the window's, those of the series, the counts of rows seen, `pane` and `timing`.
    """
    held = len(stored[0])
    if not held:
        return np.zeros(0, np.bool_), np.ones(len(arriving[0]), np.bool_)
    starts, ends, *middle, panes, timings = map(pa.concat_arrays, zip(stored, arriving, strict=True))
    series = np.zeros(len(starts), np.int64)
    for column in middle[:series_count]:
        codes = column.dictionary_encode(null_encoding="encode")
        pairs = pa.array(series * len(codes.dictionary) + numbers(codes.indices))
        series = numbers(pairs.dictionary_encode().indices).astype(np.int64)
    counts = [numbers(column.fill_null(0)) for column in middle[series_count:]]
    seen = counts[0] + np.minimum(sum(counts[1:]), np.iinfo(np.int64).max - np.maximum(counts[0], 0))
    start, end = numbers(starts.fill_null(0)), numbers(ends.fill_null(0))
    is_early = pc.equal(timings, "early").fill_null(False).to_numpy(zero_copy_only=False)
    is_arriving = np.arange(len(series)) >= held
    number = numbers(panes.fill_null(NO_PANE))
    replaced = is_replaced(
        Panes(series, start, end, number, seen, is_early, is_arriving.astype(np.int64)), sessions=sessions
    )
    if sessions:
        # A bounded job's sessions have no pane numbers, and replace those round them as well as those within.
        is_new = is_arriving & ~replaced
        meets_new = lies_within(series, start, end, is_new) | lies_within(series, -start, -end, is_new)
        replaced |= ~is_arriving & meets_new
    return replaced[:held], ~replaced[held:]
