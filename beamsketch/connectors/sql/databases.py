"""How SQLite and PostgreSQL differ: in connecting, locking, types and times."""

import abc
import contextlib
import json
import os
import re
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar
from urllib.parse import parse_qsl, quote, unquote, urlencode

import numpy as np

from beamsketch._engine.clock import format_time
from beamsketch._errors import UsageError, needing_extra

SQL_URL = re.compile(r"(sqlite|postgres|postgresql)(\+\w+)?://")
_SERVER = r"(\[[^]]*\]|[^@/:,]*)(:\d*)?"
_POSTGRES_ADDRESS = re.compile(rf"postgresql://([^@/]*@)?{_SERVER}(,{_SERVER})*(/[^@]*)?")
"""Refuses a password with a bare @, / or ?, since the driver's error would show a part of it as a host."""
_POSTGRES_FORM = (
    "a PostgreSQL URL is postgresql://user@host:port/database?table=name. "
    "Give a password in PGPASSWORD, or with its @, / and ? as %40, %2F and %3F"
)


class Database(abc.ABC):
    time_type: ClassVar[str]
    types: ClassVar[Mapping[str, str]]
    """The SQL type for each Arrow type, by name."""
    row_id: ClassVar[str]
    placeholder: ClassVar[str]
    name: str
    """For messages: it holds no password."""

    @abc.abstractmethod
    def connect(self) -> Any: ...

    @abc.abstractmethod
    def locked(self, connection: Any, table: str) -> contextlib.AbstractContextManager[Any]:
        """A cursor in a transaction that excludes our other writers: after a crash, an old one may linger."""

    @abc.abstractmethod
    def error_type(self) -> type[Exception]: ...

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
        return '"' + name.replace('"', '""') + '"'


class Sqlite(Database):
    time_type = "TEXT"
    types: ClassVar = {"string": "TEXT", "double": "REAL", "int64": "INTEGER", "bool": "INTEGER"}
    row_id = "_rowid_"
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

    def in_micros(self, column: str) -> str:
        return column

    def to_micros(self, value: Any) -> int | None:
        return None if value is None else int(np.datetime64(value.removesuffix("Z"), "us").astype(np.int64))

    def is_among(self, column: str, texts: list[str]) -> tuple[str, Any]:
        return f"{column} IN (SELECT value FROM json_each(?))", json.dumps(texts, ensure_ascii=False)


class Postgres(Database):
    time_type = "timestamptz"
    types: ClassVar = {"string": "text", "double": "float8", "int64": "bigint", "bool": "boolean"}
    row_id = "ctid"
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

        return psycopg.connect(self._url, autocommit=True, connect_timeout=20)

    @contextlib.contextmanager
    def locked(self, connection: Any, table: str) -> Iterator[Any]:
        with connection.transaction(), connection.cursor() as cursor:
            cursor.execute("SELECT pg_advisory_xact_lock(%s)", [zlib.crc32(table.encode())])
            yield cursor

    def error_type(self) -> type[Exception]:
        import psycopg

        return psycopg.Error

    def in_micros(self, column: str) -> str:
        return f"(extract(epoch FROM {column}) * 1000000)::bigint"

    def to_micros(self, value: Any) -> int | None:
        return None if value is None else int(value)

    def is_among(self, column: str, texts: list[str]) -> tuple[str, Any]:
        return f"{column} IN (SELECT unnest(%s::text[]))", texts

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
