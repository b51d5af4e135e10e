"""How SQLite and PostgreSQL differ: in connecting, locking, catalogs, errors, types and times."""

import abc
import contextlib
import json
import logging
import os
import re
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlencode

import numpy as np

from beamsketch._engine.clock import format_time
from beamsketch._errors import UsageError, needing_extra

_LOG = logging.getLogger(__name__)

SQL_URL = re.compile(r"(sqlite|postgres|postgresql)(\+\w+)?://")
_SERVER = r"(\[[^]]*\]|[^@/:,]*)(:\d*)?"
_POSTGRES_ADDRESS = re.compile(rf"postgresql://([^@/]*@)?{_SERVER}(,{_SERVER})*(/[^@]*)?")
"""Refuses a password with a bare @, / or ?, since the driver's error would show a part of it as a host."""
_POSTGRES_FORM = (
    "a PostgreSQL URL is postgresql://user@host:port/database?table=name. "
    "Give a password in PGPASSWORD, or with its @, / and ? as %40, %2F and %3F"
)


_TRANSIENT_SQLSTATES = (
    "08",  # The connection failed.
    "25006",  # The server is read-only, as the former primary is after a failover.
    "25P03",  # idle_in_transaction_session_timeout
    "25P04",  # transaction_timeout
    "40",  # A deadlock, or a failure to serialize.
    "53",  # The server is short of disk, memory or connections.
    "55006",  # The object is in use.
    "55P03",  # lock_timeout
    "57",  # statement_timeout, idle_session_timeout, a cancelled query or a shutdown.
    "58",  # An error of input or output.
)
"""Whole codes and classes of codes, from the appendix "PostgreSQL Error Codes" of its manual."""
_ROW_SQLSTATES = (
    "22",  # A value does not fit its column's type, or the database's encoding.
    "23",  # A constraint is violated, or no partition takes the row.
    "44",  # A view's CHECK OPTION is violated.
    "54000",  # A value is too large for an index.
    "P0001",  # A trigger raised an exception.
)

_POSTGRES_COLUMNS = """
SELECT attname,
    attidentity <> '' OR attgenerated <> '' OR coalesce(
        pg_get_expr(adbin, adrelid) ~ '^(nextval|gen_random_uuid)[(]'
        OR (atthasdef AND typname IN ('timestamp', 'timestamptz')), false),
    typcategory IN ('S', 'E', 'B') OR typname IN ('int2', 'int4', 'int8', 'date', 'uuid')
FROM pg_attribute
JOIN pg_type ON pg_type.oid = atttypid
LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
WHERE attrelid = to_regclass(%s) AND attnum > 0 AND NOT attisdropped
ORDER BY attnum
"""
_PUBLISHED_WITHOUT_IDENTITY = """
WITH RECURSIVE family(id) AS (
    SELECT to_regclass(%s)::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
)
SELECT id::regclass::text, pg_has_role(relowner, 'USAGE')
FROM family JOIN pg_class ON pg_class.oid = id
WHERE relkind = 'r' AND relreplident <> 'f' AND pg_get_replica_identity_index(id) IS NULL AND EXISTS (
    SELECT FROM pg_publication_tables JOIN pg_publication USING (pubname)
    WHERE pubdelete AND (quote_ident(schemaname) || '.' || quote_ident(tablename)) IN (
        SELECT (pg_identify_object('pg_class'::regclass, member, 0)).identity
        FROM (SELECT id UNION SELECT relid::oid FROM pg_partition_ancestors(id)) AS members(member)
    )
)
"""
"""The table, its partitions and its children, where PostgreSQL would refuse to delete. And who owns each."""


class TableColumn(NamedTuple):
    name: str
    is_automatic: bool
    """The database fills it with a serial number, the time, or a value computed from the other columns."""
    can_hold_key: bool
    """A key that it takes reads back as the same text, where a column of floats might turn 7.0 into 7."""


class Database(abc.ABC):
    time_type: ClassVar[str]
    types: ClassVar[Mapping[str, str]]
    """The SQL type for each Arrow type, by name."""
    placeholder: ClassVar[str]
    name: str
    """For messages: it holds no password."""

    @abc.abstractmethod
    def connect(self) -> Any: ...

    @abc.abstractmethod
    def locked(self, connection: Any, table: str) -> contextlib.AbstractContextManager[Any]:
        """A cursor in a transaction that excludes our other writers: after a crash, an old one may linger."""

    @abc.abstractmethod
    def columns(self, cursor: Any, table: str) -> list[TableColumn]:
        """Of the table or view with this unquoted name. There are none if it does not exist."""

    @abc.abstractmethod
    def allow_deletes(self, cursor: Any, table: str) -> None:
        """Does what the database requires before rows can be deleted from the table."""

    @abc.abstractmethod
    def check_constraints_at_once(self, cursor: Any) -> None:
        """In this transaction, makes a deferred constraint fail the statement rather than the commit."""

    @abc.abstractmethod
    def error_type(self) -> type[Exception]: ...

    @abc.abstractmethod
    def is_transient(self, error: Any) -> bool:
        """Whether the same transaction may succeed on a new connection."""

    @abc.abstractmethod
    def is_caused_by_row(self, error: Any) -> bool:
        """Whether an insert failed for the values of a row, so that other rows may succeed."""

    @abc.abstractmethod
    def as_one_text(self, columns: list[str]) -> str:
        """An expression that two rows share only if they agree in all these columns, nulls included."""

    @abc.abstractmethod
    def in_micros(self, column: str) -> str:
        """An expression for a column of times, which `to_micros` turns into microseconds."""

    @abc.abstractmethod
    def to_micros(self, value: Any) -> int | None: ...

    @abc.abstractmethod
    def is_among(self, column: str, texts: list[str]) -> tuple[str, Any]:
        """A condition that the column has one of any number of texts, and its one parameter."""

    def time(self, micros: int | None) -> str | None:
        return None if micros is None else format_time(micros)

    def quoted(self, name: str) -> str:
        """For a statement that takes parameters."""
        return _identifier(name)


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Sqlite(Database):
    time_type = "TEXT"
    types: ClassVar = {"string": "TEXT", "double": "REAL", "int64": "INTEGER", "bool": "INTEGER"}
    placeholder = "?"

    def __init__(self, url: str) -> None:
        path = unquote(SQL_URL.sub("", url, count=1))
        if not path.startswith("/") or path in ("/", "/:memory:"):
            raise UsageError("a SQLite URL is sqlite:///relative/file.db or sqlite:////absolute/file.db")
        self.name = path[1:]
        self.path = os.path.abspath(self.name)

    def connect(self) -> Any:
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        return sqlite3.connect(self.path, timeout=60, isolation_level=None, check_same_thread=False)

    @contextlib.contextmanager
    def locked(self, connection: Any, table: str) -> Iterator[Any]:
        with connection:
            yield connection.execute("BEGIN IMMEDIATE")

    def error_type(self) -> type[Exception]:
        return sqlite3.Error

    def is_transient(self, error: Any) -> bool:
        return _primary_code(error) in (
            sqlite3.SQLITE_BUSY,
            sqlite3.SQLITE_LOCKED,
            sqlite3.SQLITE_PROTOCOL,
            sqlite3.SQLITE_SCHEMA,
            sqlite3.SQLITE_IOERR,
            sqlite3.SQLITE_FULL,
        )

    def is_caused_by_row(self, error: Any) -> bool:
        return _primary_code(error) in (
            sqlite3.SQLITE_CONSTRAINT,
            sqlite3.SQLITE_MISMATCH,
            sqlite3.SQLITE_TOOBIG,
        )

    def columns(self, cursor: Any, table: str) -> list[TableColumn]:
        query = "SELECT name, upper(type), pk, hidden, upper(dflt_value) FROM pragma_table_xinfo(?)"
        found = cursor.execute(query, table.split(".", 1)[-1:]).fetchall()
        has_simple_key = sum(in_key > 0 for _, _, in_key, _, _ in found) == 1
        return [
            TableColumn(
                name,
                bool(
                    (has_simple_key and in_key and kind == "INTEGER")
                    or generated
                    or default == "CURRENT_TIMESTAMP"
                ),
                not re.search("REAL|FLOA|DOUB", kind),
            )
            for name, kind, in_key, generated, default in found
        ]

    def allow_deletes(self, cursor: Any, table: str) -> None:
        """SQLite requires nothing."""

    def check_constraints_at_once(self, cursor: Any) -> None:
        """SQLite defers only foreign keys, and this connection does not enforce those."""

    def as_one_text(self, columns: list[str]) -> str:
        return " || ',' || ".join(f"quote({column})" for column in columns)

    def in_micros(self, column: str) -> str:
        return column

    def to_micros(self, value: Any) -> int | None:
        return None if value is None else int(np.datetime64(value.removesuffix("Z"), "us").astype(np.int64))

    def is_among(self, column: str, texts: list[str]) -> tuple[str, Any]:
        return f"{column} IN (SELECT value FROM json_each(?))", json.dumps(texts, ensure_ascii=False)


def _primary_code(error: sqlite3.Error) -> int:
    """The low byte of SQLite's extended result code. An error of the Python module itself has none."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


class Postgres(Database):
    time_type = "timestamptz"
    types: ClassVar = {"string": "text", "double": "float8", "int64": "bigint", "bool": "boolean"}
    placeholder = "%s"

    def __init__(self, url: str) -> None:
        self._url = SQL_URL.sub("postgresql://", url, count=1)
        address = self._url.partition("?")[0]
        if not _POSTGRES_ADDRESS.fullmatch(address):
            raise UsageError(_POSTGRES_FORM)
        self.name = re.sub(r"//.*@", "//", address)
        with needing_extra("sql", "PostgreSQL"):
            import psycopg
        try:
            psycopg.conninfo.conninfo_to_dict(self._url)
        except psycopg.Error:
            # The driver's own message may quote a password.
            raise UsageError(_POSTGRES_FORM) from None

    def connect(self) -> Any:
        import psycopg

        return psycopg.connect(self._url, autocommit=True, connect_timeout=20, client_encoding="utf8")

    @contextlib.contextmanager
    def locked(self, connection: Any, table: str) -> Iterator[Any]:
        with connection.transaction(), connection.cursor() as cursor:
            cursor.execute("SELECT pg_advisory_xact_lock(%s)", [zlib.crc32(table.encode())])
            yield cursor

    def error_type(self) -> type[Exception]:
        import psycopg

        return psycopg.Error

    def is_transient(self, error: Any) -> bool:
        import psycopg

        if error.sqlstate is None:  # The server did not answer, or refused the connection.
            return isinstance(error, psycopg.OperationalError)
        return bool(error.sqlstate.startswith(_TRANSIENT_SQLSTATES))

    def is_caused_by_row(self, error: Any) -> bool:
        return (error.sqlstate or "").startswith(_ROW_SQLSTATES)

    def columns(self, cursor: Any, table: str) -> list[TableColumn]:
        name = ".".join(map(_identifier, table.split(".", 1)))
        return [TableColumn(*column) for column in cursor.execute(_POSTGRES_COLUMNS, [name]).fetchall()]

    def allow_deletes(self, cursor: Any, table: str) -> None:
        """A table in a publication needs a replica identity, by which subscribers find the deleted rows."""
        name = ".".join(map(_identifier, table.split(".", 1)))
        lacking = cursor.execute(_PUBLISHED_WITHOUT_IDENTITY, [name]).fetchall()
        statements = " ".join(f"ALTER TABLE {member} REPLICA IDENTITY FULL;" for member, _ in lacking)
        if not all(is_ours for _, is_ours in lacking):
            raise UsageError(
                f"the table {table!r} of {self.name} is in a publication and has no replica identity, "
                f"so its rows cannot be replaced. Have its owner run: {statements}"
            )
        if lacking:
            cursor.execute(statements)
            _LOG.warning(
                "The table %r is in a publication, so replacing its rows takes: %s", table, statements
            )

    def check_constraints_at_once(self, cursor: Any) -> None:
        cursor.execute("SET CONSTRAINTS ALL IMMEDIATE")

    def as_one_text(self, columns: list[str]) -> str:
        return f"ROW({', '.join(columns)})::text"

    def in_micros(self, column: str) -> str:
        return f"(extract(epoch FROM {column}) * 1000000)::bigint"

    def to_micros(self, value: Any) -> int | None:
        return None if value is None else int(value)

    def is_among(self, column: str, texts: list[str]) -> tuple[str, Any]:
        # As bytes, since the database's encoding may lack a character. IS TRUE makes the planner look each
        # row up in a hash table, where for a table without statistics it might choose a nested loop.
        condition = f"(convert_to({column}, 'UTF8') IN (SELECT unnest(%b::bytea[]))) IS TRUE"
        return condition, [text.encode() for text in texts]

    def time(self, micros: int | None) -> str | None:
        """PostgreSQL has no year 0, in which the window of an unset time, 0001-01-01, may begin."""
        text = super().time(micros)
        if text is not None and (found := re.fullmatch(r"(0000|-\d+)(-.*)", text)):
            return f"{1 - int(found[1]):04}{found[2]} BC"
        return text

    def quoted(self, name: str) -> str:
        return super().quoted(name).replace("%", "%%")


def parse_url(url: str) -> tuple[Database, str | None]:
    """The database, and the table if the URL names one."""
    address, _, query = url.partition("?")
    settings = dict(parse_qsl(query))
    table = settings.pop("table", None)
    if url.startswith("sqlite"):
        if settings:
            raise UsageError(f"a SQLite URL takes only ?table=NAME, not {', '.join(settings)}")
        return Sqlite(address), table
    return Postgres(address + f"?{urlencode(settings, quote_via=quote)}" * bool(settings)), table
