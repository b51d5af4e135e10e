"""Keeps in a table the latest pane of each window, key and metric."""

import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.description import Description
from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, key_names
from beamsketch.connectors.files.output.text import column_cells
from beamsketch.connectors.latest_pane import NO_PANE, Mask, Panes, is_replaced, lies_within
from beamsketch.connectors.services import ConnectedSink, is_from_stream, report_left_out
from beamsketch.connectors.sql.databases import Sqlite, TableColumn, parse_url

_LOG = logging.getLogger(__name__)
DEFAULT_TABLE = "beamsketch"
_FIRST, _LAST = -62_135_596_800_000_000, 253_402_300_799_000_000  # The years 1 to 9999.
_PAUSES = (0, 1, 4, 10, 15, 30)
"""Seconds before each further try. A connection that has been idle for hours is often found closed."""
_PAUSES_AT_START = _PAUSES[:2]
"""Someone is waiting then, and a wrong address or password looks like any other failure to connect."""
_PANES_PER_DELETE = 50_000
"""PostgreSQL hashes a list only if it expects it to fit in `work_mem`, which is 4 MB by default."""
_PANE_NAMES = ["count", "nulls", "pane", "timing"]
"""The last columns of a result, which tell its pane from another."""

_Row: TypeAlias = tuple[Any, ...]
_Result = TypeVar("_Result")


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
        if schema is not None:
            with self._explained(), contextlib.closing(self):
                self._transact(lambda cursor: self._prepare(cursor, schema), _PAUSES_AT_START)
            self._is_checked = True

    def write(self, batch: pa.RecordBatch) -> None:
        """In one transaction. The batch must have all the rows of each pane that it has."""
        schema, rows = batch.schema, _as_rows(batch)

        def write_all(cursor: Any) -> None:
            if not self._is_checked:
                self._prepare(cursor, schema)
            if rows:
                self._insert(cursor, schema, self._delete_replaced(cursor, schema, rows))

        def write_what_fits(cursor: Any) -> list[tuple[_Row, str]]:
            self._prepare(cursor, schema)
            new = self._delete_replaced(cursor, schema, rows) if rows else []
            if not is_from_stream(batch):
                self._insert(cursor, schema, new)
                return []
            self._database.check_constraints_at_once(cursor)
            return self._insert_what_fits(cursor, schema, new)

        with self._explained():
            try:
                self._transact(write_all, _PAUSES)
            except self._database.error_type() as error:
                if self._database.is_transient(error):
                    raise
                # A row is at fault, or the table has changed since it was checked: it may be published now.
                if refused := self._transact(write_what_fits, _PAUSES):
                    first, reason = refused[0]
                    shown = (*map(self._database.time, first[:2]), *first[2:])
                    report_left_out(len(refused), self._described, shown, reason)
        self._is_checked = True

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    @property
    def _described(self) -> str:
        return f"the table {self._name!r} of {self._database.name}"

    def _prepare(self, cursor: Any, schema: pa.Schema) -> None:
        """Makes the table, or checks that the one that exists can be read, added to and deleted from."""
        database, quoted = self._database, self._database.quoted
        if columns := database.columns(cursor, self._name):
            self._check_columns(columns, schema)
        else:
            types = {field.name: database.types.get(str(field.type)) for field in schema}
            types |= dict.fromkeys([*key_names(schema), "metric", "column"], database.types["string"])
            types |= dict.fromkeys(WINDOW_NAMES, database.time_type)
            declared = ", ".join(f"{quoted(name)} {kind}" for name, kind in types.items())
            cursor.execute(f"CREATE TABLE IF NOT EXISTS {self._table} ({declared})", [])
        index = quoted(f"{self._name.split('.')[-1]}_by_window")
        # The index only saves time. A view cannot have one, and only a table's owner may add one.
        with contextlib.suppress(database.error_type()), _savepoint(cursor):
            cursor.execute(f"CREATE INDEX IF NOT EXISTS {index} ON {self._table} (window_end)", [])
        database.allow_deletes(cursor, self._name)
        listed, times = ", ".join(map(quoted, schema.names)), ", ".join(map(database.in_micros, WINDOW_NAMES))
        with _savepoint(cursor, keep=False):  # A trigger may fire even for no rows.
            cursor.execute(f"SELECT {times} FROM {self._table} LIMIT 0", [])
            cursor.execute(
                f"INSERT INTO {self._table} ({listed}) SELECT {listed} FROM {self._table} LIMIT 0", []
            )
            cursor.execute(f"DELETE FROM {self._table} WHERE 1 = 0", [])

    def _check_columns(self, columns: list[TableColumn], schema: pa.Schema) -> None:
        # Any other further column might be another job's key, whose rows would be taken for this job's.
        found = [column.name for column in columns if column.name in schema.names or not column.is_automatic]
        if set(found) != set(schema.names):
            raise UsageError(
                f"{self._described} has the columns {', '.join(found)}, "
                f"and this job writes {', '.join(schema.names)}. Name another with ?table=NAME"
            )
        for column in columns:
            if column.name in key_names(schema) and not column.can_hold_key:
                raise UsageError(
                    f"in {self._described}, the type of the column {column.name!r} would change how keys are "
                    "spelled. Make it text, or name another table with ?table=NAME"
                )

    def _delete_replaced(self, cursor: Any, schema: pa.Schema, rows: list[_Row]) -> list[_Row]:
        """Deletes the stored panes that `rows` replace. Gives those of `rows` that no stored pane outranks.

        A pane is found by its values. A physical row id would not do: PostgreSQL's repeats in each partition,
        views have none, and SQLite's may be missing or hidden by a column of its name.
        """
        database, description = self._database, Description.of(schema)
        width = schema.names.index("item")
        series = [f"CAST({database.quoted(name)} AS text)" for name in schema.names[2:width]]
        details = [*series, *map(database.quoted, _PANE_NAMES)]
        pane_id = database.as_one_text([*WINDOW_NAMES, *details])
        listed = ", ".join([*map(database.in_micros, WINDOW_NAMES), *details, pane_id])
        nearby, parameters = self._near(rows, series[0])
        cursor.execute(f"SELECT DISTINCT {listed} FROM {self._table} WHERE {nearby}", parameters)
        stored = cursor.fetchall()
        is_gone, is_new = _changes(
            [(*map(database.to_micros, row[:2]), *row[2:-1]) for row in stored],
            [(*row[:width], *row[-len(_PANE_NAMES) :]) for row in rows],
            bool(description and description.sessions),
        )
        gone = [row[-1] for row in itertools.compress(stored, is_gone)]
        for start in range(0, len(gone), _PANES_PER_DELETE):
            is_among, ids = database.is_among(pane_id, gone[start : start + _PANES_PER_DELETE])
            replaced = f"FROM {self._table} WHERE {nearby} AND {is_among}"
            cursor.execute(f"DELETE {replaced}", [*parameters, ids])
            # A view's trigger may delete rows without counting them, so a low count alone proves nothing.
            if cursor.rowcount < min(len(gone) - start, _PANES_PER_DELETE) and (
                cursor.execute(f"SELECT 1 {replaced} LIMIT 1", [*parameters, ids]).fetchall()
            ):
                raise DataError(
                    f"cannot write to {self._described}: a policy, rule or trigger keeps the rows "
                    "of earlier panes from being deleted"
                )
        return list(itertools.compress(rows, is_new))

    def _near(self, rows: list[_Row], first_key: str) -> tuple[str, list[Any]]:
        """A condition, with its parameters, for every stored row that `rows` might replace or give way to."""
        database, mark = self._database, self._database.placeholder
        if rows[0][0] is None:
            where, edges = "window_end IS NULL", []
        else:
            # A second wider, since SQLite compares these as text, where a fraction sorts before the Z.
            first, last = min(row[0] for row in rows) - 1_000_000, max(row[1] for row in rows) + 1_000_000
            where, edges = f"window_end >= {mark} AND window_start <= {mark}", [first, last]
            if first < _FIRST or last > _LAST:  # As text, other years do not sort at all.
                where, edges = "window_end IS NOT NULL", []
        # A window may have far more keys than one batch, so the first key narrows the search.
        is_among, keys = database.is_among(first_key, list({row[2] for row in rows} - {None}))
        return f"{where} AND ({first_key} IS NULL OR {is_among})", [*map(database.time, edges), keys]

    def _insert(self, cursor: Any, schema: pa.Schema, rows: list[_Row]) -> None:
        database = self._database
        times = {micros: database.time(micros) for micros in {edge for row in rows for edge in row[:2]}}
        listed = ", ".join(map(database.quoted, schema.names))
        marks = ", ".join([database.placeholder] * len(schema))
        cursor.executemany(
            f"INSERT INTO {self._table} ({listed}) VALUES ({marks})",
            [(times[row[0]], times[row[1]], *row[2:]) for row in rows],
        )

    def _insert_what_fits(self, cursor: Any, schema: pa.Schema, rows: list[_Row]) -> list[tuple[_Row, str]]:
        """Gives the rows that the table refuses, which it finds by bisection, each with the reason."""
        try:
            with _savepoint(cursor):
                self._insert(cursor, schema, rows)
        except self._database.error_type() as error:
            if not self._database.is_caused_by_row(error):
                raise
            if len(rows) == 1:
                return [(rows[0], str(error))]
        else:
            return []
        halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        return [refused for half in halves for refused in self._insert_what_fits(cursor, schema, half)]

    def _transact(self, work: Callable[[Any], _Result], pauses: tuple[int, ...]) -> _Result:
        """Does the work in a transaction, and again after each pause while its errors are transient."""
        remaining = iter(pauses)
        while True:
            try:
                if self._connection is None:
                    self._connection = self._database.connect()
                with self._database.locked(self._connection, self._table) as cursor:
                    return work(cursor)
            except self._database.error_type() as error:
                self.close()
                if not self._database.is_transient(error) or (pause := next(remaining, None)) is None:
                    raise
                if self._is_checked:
                    _LOG.warning("Trying %s again: %s", self._database.name, " ".join(str(error).split()))
                time.sleep(pause)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (self._database.error_type(), OSError) as error:
            raise DataError(
                f"cannot write to {self._database.name}: {' '.join(str(error).split())}"
            ) from None


@contextlib.contextmanager
def _savepoint(cursor: Any, *, keep: bool = True) -> Iterator[None]:
    """Undoes the block if it fails, and lets the transaction go on. Without `keep`, undoes it in any case."""
    cursor.execute("SAVEPOINT attempt")
    try:
        yield
    except Exception:
        keep = False
        raise
    finally:
        if not keep:
            cursor.execute("ROLLBACK TO attempt")
        cursor.execute("RELEASE attempt")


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
            min((count or 0) + (nulls or 0), 2**63 - 1),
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
