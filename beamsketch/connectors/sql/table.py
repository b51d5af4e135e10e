"""Keeps in a table the latest pane of each window, key and metric."""

import contextlib
import itertools
import logging
import time
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.description import Description
from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, key_names
from beamsketch.connectors.files.output.text import column_cells
from beamsketch.connectors.latest_pane import NO_PANE, Mask, Panes, is_replaced, lies_within
from beamsketch.connectors.services import ConnectedSink
from beamsketch.connectors.sql.databases import Sqlite, parse_url

_LOG = logging.getLogger(__name__)
DEFAULT_TABLE = "beamsketch"
_FIRST, _LAST = -62_135_596_800_000_000, 253_402_300_799_000_000  # The years 1 to 9999.
_PAUSES = (0, 1, 4, 10)
"""Seconds before each further try. A connection that has been idle for hours is often found closed."""
_PANE_NAMES = ["count", "nulls", "pane", "timing"]
"""The last columns of a result, which tell its pane from another."""

_Row: TypeAlias = tuple[Any, ...]


class SqlTable(ConnectedSink):
    def __init__(self, url: str, table: str | None = None) -> None:
        self._database, named = parse_url(url)
        if table and named and table != named:
            raise UsageError(f"the sink names two tables, {table!r} and {named!r}")
        self._name = table or named or DEFAULT_TABLE
        self._table = ".".join(map(self._database.quoted, self._name.split(".", 1)))
        self._connection: Any = None
        self._is_checked = False

    @property
    def files(self) -> list[str]:
        return [self._database.path] if isinstance(self._database, Sqlite) else []

    def check(self, schema: pa.Schema | None) -> None:
        """Makes the table if there is none. Without a schema, that waits for the first batch."""
        if schema is None:
            return
        database, quoted = self._database, self._database.quoted
        types = {field.name: database.types.get(str(field.type)) for field in schema}
        types |= dict.fromkeys([*key_names(schema), "metric", "column"], database.types["string"])
        types |= dict.fromkeys(WINDOW_NAMES, database.time_type)
        declared = ", ".join(f"{quoted(name)} {kind}" for name, kind in types.items())
        with self._explained(), contextlib.closing(self), self._transaction() as cursor:
            cursor.execute(f"CREATE TABLE IF NOT EXISTS {self._table} ({declared})", [])
            cursor.execute(f"SELECT * FROM {self._table} LIMIT 0", [])
            found = [column[0] for column in cursor.description]
            if set(found) != set(types):
                raise UsageError(
                    f"the table {self._name!r} of {database.name} has the columns {', '.join(found)}, "
                    f"and this job writes {', '.join(types)}. Name another with ?table=NAME"
                )
            index = quoted(f"{self._name.split('.')[-1]}_by_window")
            cursor.execute(f"CREATE INDEX IF NOT EXISTS {index} ON {self._table} (window_end)", [])
        self._is_checked = True

    def write(self, batch: pa.RecordBatch) -> None:
        """In one transaction. The batch must have all the rows of each pane that it has."""
        if not self._is_checked:
            self.check(batch.schema)
        if not batch.num_rows:
            return
        rows = _as_rows(batch)
        with self._explained():
            for pause in (*_PAUSES, None):
                try:
                    with self._transaction() as cursor:
                        self._replace(cursor, batch.schema, rows)
                    return
                except self._database.error_type() as error:
                    self.close()
                    if pause is None or type(error).__name__ not in ("OperationalError", "AdminShutdown"):
                        raise
                    _LOG.warning("Trying %s again: %s", self._database.name, error)
                    time.sleep(pause)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _replace(self, cursor: Any, schema: pa.Schema, rows: list[_Row]) -> None:
        database, description = self._database, Description.of(schema)
        width = schema.names.index("item")
        stored = self._stored(cursor, [*schema.names[:width], *_PANE_NAMES], rows)
        arriving = [(*row[:width], *row[-len(_PANE_NAMES) :]) for row in rows]
        is_gone, is_new = _changes(
            [row[:-1] for row in stored], arriving, bool(description and description.sessions)
        )
        cursor.executemany(
            f"DELETE FROM {self._table} WHERE {database.row_id} = {database.placeholder}",
            [row[-1:] for row in itertools.compress(stored, is_gone)],
        )
        times = {micros: database.time(micros) for micros in {edge for row in rows for edge in row[:2]}}
        listed = ", ".join(map(database.quoted, schema.names))
        marks = ", ".join([database.placeholder] * len(schema))
        cursor.executemany(
            f"INSERT INTO {self._table} ({listed}) VALUES ({marks})",
            [(times[row[0]], times[row[1]], *row[2:]) for row in itertools.compress(rows, is_new)],
        )

    def _stored(self, cursor: Any, names: list[str], rows: list[_Row]) -> list[_Row]:
        """Those columns, and the id, of every stored row that one of `rows` might replace or give way to."""
        database, mark = self._database, self._database.placeholder
        listed = ", ".join(
            [*map(database.in_micros, names[:2]), *map(database.quoted, names[2:]), database.row_id]
        )
        if rows[0][0] is None:
            where, edges = "window_end IS NULL", []
        else:
            # A second wider, since SQLite compares these as text, where a fraction sorts before the Z.
            first, last = min(row[0] for row in rows) - 1_000_000, max(row[1] for row in rows) + 1_000_000
            where, edges = f"window_end >= {mark} AND window_start <= {mark}", [first, last]
            if first < _FIRST or last > _LAST:  # As text, other years do not sort at all.
                where, edges = "window_end IS NOT NULL", []
        # A window may have far more keys than one batch, so the first key narrows the search.
        key = database.quoted(names[2])
        is_among, keys = database.is_among(key, list({row[2] for row in rows} - {None}))
        cursor.execute(
            f"SELECT {listed} FROM {self._table} WHERE {where} AND ({key} IS NULL OR {is_among})",
            [*map(database.time, edges), keys],
        )
        return [(*map(database.to_micros, row[:2]), *row[2:]) for row in cursor.fetchall()]

    def _transaction(self) -> contextlib.AbstractContextManager[Any]:
        if self._connection is None:
            self._connection = self._database.connect()
        return self._database.locked(self._connection, self._table)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (self._database.error_type(), OSError) as error:
            raise DataError(
                f"cannot write to {self._database.name}: {' '.join(str(error).split())}"
            ) from None


def _as_rows(batch: pa.RecordBatch) -> list[_Row]:
    """With times in microseconds and keys as text.

    PostgreSQL cannot hold the character zero, so it is escaped.
    """
    texts = {*key_names(batch.schema), "metric", "column", "item"}
    columns = []
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if name in WINDOW_NAMES:
            column = column.cast(pa.int64())
        elif name in texts:
            column = pc.replace_substring(column_cells(batch, name).text, "\0", "\\x00")
        columns.append(column.to_pylist())
    return list(zip(*columns, strict=True))


def _changes(stored: list[_Row], arriving: list[_Row], sessions: bool) -> tuple[Mask, Mask]:
    """Which stored rows to delete, and which arriving ones to insert.

    A row is a window, the keys, metric and column, and then `_PANE_NAMES`.
    """
    if not stored:
        return np.zeros(0, np.bool_), np.ones(len(arriving), np.bool_)
    ids: dict[_Row, int] = {}
    numbers = [
        (
            ids.setdefault(tuple(series), len(ids)),
            start or 0,
            end or 0,
            NO_PANE if number is None else number,
            min(count + nulls, 2**63 - 1),
            timing == "early",
        )
        for start, end, *series, count, nulls, number, timing in (*stored, *arriving)
    ]
    series, start, end, number, seen, is_early = np.array(numbers, np.int64).T
    is_arriving = np.arange(len(numbers)) >= len(stored)
    panes = Panes(series, start, end, number, seen, is_early != 0, is_arriving.astype(np.int64))
    replaced = is_replaced(panes, sessions=sessions)
    if sessions:
        # A bounded job's sessions have no pane numbers, and replace those round them as well as those within.
        is_new = is_arriving & ~replaced
        meets_new = lies_within(series, start, end, is_new) | lies_within(series, -start, -end, is_new)
        replaced |= ~is_arriving & meets_new
    return replaced[: len(stored)], ~replaced[len(stored) :]
