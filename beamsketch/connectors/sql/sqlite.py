"""SQLite, for the SQL sink."""

import contextlib
import json
import os
import re
import sqlite3
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar
from urllib.parse import unquote

import numpy as np

from beamsketch._errors import UsageError
from beamsketch.connectors.sql.dialect import SQL_URL, Database, TableColumn

if TYPE_CHECKING:
    import pyarrow as pa

_RESPELLED = """
SELECT value FROM json_each(?)
WHERE CAST(value AS NUMERIC) = value AND CAST(CAST(value AS NUMERIC) AS TEXT) <> value
"""
"""The first comparison converts text as a numeric column does, so it holds for what would be converted."""


class Sqlite(Database):
    types: ClassVar = {
        "string": "TEXT",
        "double": "REAL",
        "int64": "INTEGER",
        "bool": "INTEGER",
        "unknown": "",
    } | dict.fromkeys(("json", "date32[day]", "timestamp[us]", "timestamp[us, tz=UTC]"), "TEXT")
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
                kind,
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

    def is_among(self, column: str, texts: "pa.Array") -> tuple[str, Any]:
        return f"{column} IN (SELECT value FROM json_each(?))", _as_json(texts)

    def respelled(self, cursor: Any, column: TableColumn, texts: "pa.Array") -> "pa.Array":
        import pyarrow as pa

        # The rules of "Determination Of Column Affinity" in SQLite's manual.
        if "INT" not in column.type and re.search("CHAR|CLOB|TEXT|BLOB|^$", column.type):
            return texts[:0]
        found = cursor.execute(_RESPELLED, [_as_json(texts.unique().drop_null())]).fetchall()
        return pa.array([text for (text,) in found], pa.string())


def _as_json(texts: "pa.Array") -> str:
    return json.dumps(texts.to_pylist(), ensure_ascii=False)


def _primary_code(error: sqlite3.Error) -> int:
    """The low byte of SQLite's extended result code. An error of the Python module itself has none."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
