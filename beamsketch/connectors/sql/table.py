"""Keeps in a table the latest pane of each window, key and metric."""

import contextlib
import logging
import time
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from beamsketch._engine.results import Row, as_floats, as_text
from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files.output.formats import Table
from beamsketch.connectors.services import Connection
from beamsketch.connectors.sql.databases import Sqlite, parse_url

_LOG = logging.getLogger(__name__)
DEFAULT_TABLE = "beamsketch"
_FIRST, _LAST = -62_135_596_800_000_000, 253_402_300_799_000_000  # The years 1 to 9999.
_PAUSES = (0, 1, 4, 10)
"""Seconds before each further try. A connection that has been idle for hours is often found closed."""


@dataclass
class _Pane:
    """The rows of one window, key and metric. They are replaced together."""

    start: int
    end: int
    number: int | None
    is_early: bool
    seen: int
    rows: list[Any] = field(default_factory=list)

    def supersedes(self, arriving: "_Pane") -> bool:
        """After a crash, panes may be cut and numbered anew, so a higher number alone proves nothing."""
        if self.number is None or arriving.number is None:
            return False
        if (self.start, self.end) != (arriving.start, arriving.end):  # A session that has since grown.
            return True
        if self.is_early != arriving.is_early:
            return arriving.is_early
        return self.number > arriving.number and self.seen >= arriving.seen


class SqlTable(Connection):
    def __init__(self, url: str, table: str | None = None) -> None:
        self._database, named = parse_url(url)
        if table and named and table != named:
            raise UsageError(f"the sink names two tables, {table!r} and {named!r}")
        self._name = table or named or DEFAULT_TABLE
        self._table = ".".join(map(self._database.quoted, self._name.split(".", 1)))
        self._connection: Any = None

    @property
    def files(self) -> list[str]:
        return [self._database.path] if isinstance(self._database, Sqlite) else []

    def check(self, columns: Mapping[str, type]) -> None:
        """Makes the table if there is none."""
        quoted, types = self._database.quoted, self._database.types
        declared = ", ".join(f"{quoted(name)} {types[kind]}" for name, kind in columns.items())
        with self._explained(), contextlib.closing(self), self._transaction() as cursor:
            cursor.execute(f"CREATE TABLE IF NOT EXISTS {self._table} ({declared})", [])
            cursor.execute(f"SELECT * FROM {self._table} LIMIT 0", [])
            found = [column[0] for column in cursor.description]
            if set(found) != set(columns):
                raise UsageError(
                    f"the table {self._name!r} of {self._database.name} has the columns {', '.join(found)}, "
                    f"and this job writes {', '.join(columns)}. Name another with ?table=NAME"
                )
            index = quoted(f"{self._name.split('.')[-1]}_by_window")
            cursor.execute(f"CREATE INDEX IF NOT EXISTS {index} ON {self._table} (window_end)", [])

    def write(self, table: Table) -> None:
        rows = list(map(as_floats, table.rows))
        with self._explained():
            for pause in (*_PAUSES, None):
                try:
                    with self._transaction() as cursor:
                        self._replace(cursor, table, rows)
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

    def _replace(self, cursor: Any, table: Table, rows: list[Row]) -> None:
        names, database = list(table.columns), self._database
        series_end = names.index("item")
        arriving = _panes((*row[:2], *map(_text, row[2:series_end]), *row[-4:], row) for row in rows)
        if not arriving:
            return
        stored = _panes(self._stored(cursor, [*names[:series_end], *names[-4:]], rows))
        gone, new = [], []
        for series, panes in arriving.items():
            for pane in panes:
                rivals = _rivals(stored.get(series, []), pane, table.sessions)
                if not any(
                    rival.supersedes(pane)
                    for rival in rivals
                    if rival.start <= pane.start and pane.end <= rival.end
                ):
                    gone += [[row_id] for rival in rivals for row_id in rival.rows]
                    new += [
                        (
                            *map(database.time, row[:2]),
                            *series,
                            _text(row[series_end]),
                            *row[series_end + 1 :],
                        )
                        for row in pane.rows
                    ]
        cursor.executemany(
            f"DELETE FROM {self._table} WHERE {database.row_id} = {database.placeholder}", gone
        )
        listed, marks = ", ".join(map(database.quoted, names)), ", ".join([database.placeholder] * len(names))
        cursor.executemany(f"INSERT INTO {self._table} ({listed}) VALUES ({marks})", new)

    def _stored(self, cursor: Any, names: list[str], rows: list[Row]) -> Iterator[Row]:
        """Those columns, and the id, of every stored row whose window might meet that of one of `rows`."""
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
        cursor.execute(f"SELECT {listed} FROM {self._table} WHERE {where}", list(map(database.time, edges)))
        return ((*map(database.to_micros, row[:2]), *row[2:]) for row in cursor.fetchall())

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


def _panes(rows: Iterable[Row]) -> dict[Row, list[_Pane]]:
    """By series and in order of time.

    A row is a window, a series, the last four result columns and a payload.
    """
    found: defaultdict[Row, dict[tuple[int, int], _Pane]] = defaultdict(dict)
    for start, end, *series, count, nulls, number, timing, payload in rows:
        span = start or 0, end or 0
        pane = found[tuple(series)].setdefault(span, _Pane(*span, number, timing == "early", count + nulls))
        pane.rows.append(payload)
    return {series: [panes[span] for span in sorted(panes)] for series, panes in found.items()}


def _rivals(stored: list[_Pane], pane: _Pane, sessions: bool) -> list[_Pane]:
    """The stored panes of the same window; or of sessions, those that lie within it or round it."""
    first = bisect_left(stored, pane.start, key=lambda held: held.start)
    near = stored[
        max(first - 1, 0) : bisect_right(
            stored, pane.end if sessions else pane.start, key=lambda held: held.start
        )
    ]
    if not sessions:
        return [held for held in near if (held.start, held.end) == (pane.start, pane.end)]
    return [held for held in near if (held.start - pane.start) * (held.end - pane.end) <= 0]


def _text(value: Any) -> str | None:
    """PostgreSQL cannot hold the character zero."""
    return None if value is None else as_text(value).replace("\0", "\\x00")
