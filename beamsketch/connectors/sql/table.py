"""Keeps in a table the latest pane of each window, key and metric."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.batch_marks import Replacement
from beamsketch._engine.description import Description
from beamsketch._errors import DataError, UsageError
from beamsketch._kernels.jit import I64
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, holds_answers, key_names, no_rows
from beamsketch.connectors.services import ConnectedSink, is_from_stream, report_left_out
from beamsketch.connectors.sql.databases import Sqlite, parse_url
from beamsketch.connectors.sql.dialect import TableColumn
from beamsketch.connectors.sql.replacing import PaneReplacer
from beamsketch.connectors.sql.rows import TableRows

_LOG = logging.getLogger(__name__)
DEFAULT_TABLE = "beamsketch"
_PAUSES = (0, 1, 4, 10, 15, 30)
"""Seconds before each further try. A connection that has been idle for hours is often found closed."""
_PAUSES_AT_START = _PAUSES[:2]
"""Someone is waiting then, and a wrong address or password looks like any other failure to connect."""

_Refusal: TypeAlias = tuple[int, str]
"""The position of a row that the table cannot take, and the reason."""
_Result = TypeVar("_Result")


class SqlTable(ConnectedSink):
    def __init__(self, url: str, table: str | None = None, *, wide: bool = False) -> None:
        self._database, named = parse_url(url)
        if table and named and table != named:
            raise UsageError(f"the sink names two tables, {table!r} and {named!r}")
        self._name = table or named or DEFAULT_TABLE
        self._table = ".".join(map(self._database.quoted, self._name.split(".", 1)))
        self._connection: Any = None
        self._wide = wide
        self._is_checked = False
        self._columns: list[TableColumn] = []
        self._copies = False
        """Both are known once the table has been checked."""

    @property
    def files(self) -> list[str]:
        return [self._database.path] if isinstance(self._database, Sqlite) else []

    def check(self, schema: pa.Schema | None) -> None:
        """Makes the table if there is none. Where the columns depend on the data, that waits for a batch."""
        description = schema and Description.of(schema)
        if schema is None or (self._wide and not (description and description.metrics)):
            return
        rows = TableRows(no_rows(schema), self._database, wide=self._wide)

        def prepare(cursor: Any) -> bool:
            if "unknown" in rows.type_names.values() and not self._database.columns(cursor, self._name):
                return False
            self._prepare(cursor, rows)
            return True

        with self._explained(), contextlib.closing(self):
            self._is_checked = self._transact(prepare, _PAUSES_AT_START)

    def write(self, batch: pa.RecordBatch) -> None:
        """In one transaction. The batch must have all the rows of each pane that it has."""
        database, replacement = self._database, Replacement.of(batch.schema)
        rows = TableRows(batch, database, wide=self._wide)
        withdrawn = None
        if replacement.withdrawn is not None:
            described = replacement.withdrawn.replace_schema_metadata(batch.schema.metadata)
            withdrawn = TableRows(described, database, wide=self._wide)

        def attempt(cursor: Any, *, is_second: bool) -> list[_Refusal]:
            if is_second or not self._is_checked:
                self._prepare(cursor, rows)
            positions, refused = self._without_respelled(cursor, rows)
            if refused and not is_from_stream(batch):
                raise DataError(f"cannot write to {self._described}: {refused[0][1]}")
            replacer = PaneReplacer(
                database, cursor, self._table, self._described, Description.of(batch.schema)
            )
            if not replacer.clear_windows(replacement, rows):
                return []
            if withdrawn is not None:
                replacer.delete_replaced(withdrawn, self._without_respelled(cursor, withdrawn)[0])
            new = replacer.delete_replaced(rows, positions)
            if not (is_second and is_from_stream(batch)):
                self._insert(cursor, rows, new)
                return refused
            database.check_constraints_at_once(cursor)
            return refused + self._insert_what_fits(cursor, rows, new)

        with self._explained():
            try:
                left_out = self._transact(lambda cursor: attempt(cursor, is_second=False), _PAUSES)
            except database.error_type() as error:
                if database.is_transient(error):
                    raise
                # A row is at fault, or the table has changed since it was checked: it may be published now.
                left_out = self._transact(lambda cursor: attempt(cursor, is_second=True), _PAUSES)
        self._is_checked = True
        if left_out:
            first, reason = left_out[0]
            shown = tuple(column[first].as_py() for column in rows.values.columns)
            report_left_out(len(left_out), self._described, shown, reason)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    @property
    def _described(self) -> str:
        return f"the table {self._name!r} of {self._database.name}"

    def _prepare(self, cursor: Any, rows: TableRows) -> None:
        """Makes the table, or checks that the one that exists can be read, added to and deleted from."""
        database, quoted, schema = self._database, self._database.quoted, rows.schema
        if not database.columns(cursor, self._name):
            declared = ", ".join(
                f"{quoted(name)} {database.types[kind]}" for name, kind in rows.type_names.items()
            )
            cursor.execute(f"CREATE TABLE IF NOT EXISTS {self._table} ({declared})", [])
        self._columns = database.columns(cursor, self._name)
        self._check_columns(self._columns, schema)
        answers = [
            each for each in self._columns if each.name in schema.names and holds_answers(schema, each.name)
        ]
        self._copies = database.can_copy(cursor, self._name, answers)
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

    def _without_respelled(self, cursor: Any, rows: TableRows) -> tuple[I64, list[_Refusal]]:
        """Sets aside the rows whose keys or items a column of numbers or the like would take for others."""
        positions, refused = np.arange(len(rows)), []
        for column in self._columns:
            if column.name not in rows.text_names or not len(rows):
                continue
            texts = rows.values[column.name].take(positions)
            if len(changed := self._database.respelled(cursor, column, texts)):
                is_changed = pc.is_in(texts, changed).to_numpy(zero_copy_only=False)
                reason = (
                    f"the column {column.name!r} has the type {column.type}, which cannot hold "
                    f"{changed[0].as_py()!r} as it is spelled. Make it text"
                )
                refused += [(position, reason) for position in positions[is_changed].tolist()]
                positions = positions[~is_changed]
        return positions, refused

    def _insert(self, cursor: Any, rows: TableRows, positions: I64) -> None:
        if len(positions):
            insert = self._database.copy if self._copies else self._database.insert
            insert(cursor, self._table, rows, positions)

    def _insert_what_fits(self, cursor: Any, rows: TableRows, positions: I64) -> list[_Refusal]:
        """Gives the rows that the table refuses, which it finds by bisection, each with the reason."""
        try:
            with _savepoint(cursor):
                self._insert(cursor, rows, positions)
        except self._database.error_type() as error:
            if not self._database.is_caused_by_row(error):
                raise
            if len(positions) == 1:
                return [(int(positions[0]), str(error))]
        else:
            return []
        halves = np.array_split(positions, 2)
        return [refused for half in halves for refused in self._insert_what_fits(cursor, rows, half)]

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
