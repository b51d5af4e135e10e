"""What the SQL sink needs of a database, where SQLite and PostgreSQL differ. Light to import."""

import abc
import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from beamsketch._engine.clock import format_time

if TYPE_CHECKING:
    import pyarrow as pa

    from beamsketch._kernels.jit import I64
    from beamsketch.connectors.sql.rows import TableRows

SQL_URL = re.compile(r"(sqlite|postgres|postgresql)(\+\w+)?://")


class TableColumn(NamedTuple):
    name: str
    is_automatic: bool
    """The database fills it with a serial number, the time, or a value computed from the other columns."""
    can_hold_key: bool
    """It can hold keys in one spelling each, where a column of floats would round them."""
    type: str
    """In the database's own words."""


class Database(abc.ABC):
    types: ClassVar[Mapping[str, str]]
    """The SQL type for each Arrow type by name, for "json", and for "unknown"."""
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
    def is_among(self, column: str, texts: "pa.Array") -> tuple[str, Any]:
        """A condition that the column has one of any number of texts, and its one parameter."""

    @abc.abstractmethod
    def respelled(self, cursor: Any, column: TableColumn, texts: "pa.Array") -> "pa.Array":
        """Those of the texts that would not read back from the column as they are, such as 007 as 7."""

    def can_copy(self, cursor: Any, table: str, fractional: Sequence[TableColumn]) -> bool:
        """Whether `copy` does what `insert` would. The `fractional` columns get floats."""
        return False

    def copy(self, cursor: Any, table: str, rows: "TableRows", positions: "I64") -> None:
        """A quicker `insert`, for a database that has one."""
        self.insert(cursor, table, rows, positions)

    def insert(self, cursor: Any, table: str, rows: "TableRows", positions: "I64") -> None:
        """The rows at these positions. The table's name is quoted already."""
        values = rows.values.take(positions)
        # The driver takes time for each parameter, and most jobs leave several columns empty.
        filled = [name for name in values.schema.names if values[name].null_count < len(values)]
        marks = ", ".join(self.placeholder if name in filled else "NULL" for name in values.schema.names)
        listed = ", ".join(map(self.quoted, values.schema.names))
        parameters = zip(*(values[name].to_pylist() for name in filled), strict=True)
        cursor.executemany(f"INSERT INTO {table} ({listed}) VALUES ({marks})", parameters)

    def time(self, micros: int | None) -> str | None:
        return None if micros is None else format_time(micros)

    def quoted(self, name: str) -> str:
        """For a statement that takes parameters."""
        return identifier(name)


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
