"""PostgreSQL, for the SQL sink."""

import contextlib
import logging
import re
import zlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from beamsketch._errors import UsageError, needing_extra
from beamsketch.connectors.sql.dialect import SQL_URL, Database, TableColumn, identifier

if TYPE_CHECKING:
    import pyarrow as pa

    from beamsketch._kernels.jit import I64
    from beamsketch.connectors.sql.rows import TableRows

_LOG = logging.getLogger(__name__)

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
    typcategory IN ('S', 'E', 'B') OR typname IN ('int2', 'int4', 'int8', 'date', 'uuid'),
    typname::text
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
_TAKES_COPY = """
SELECT relkind IN ('r', 'p') AND NOT relrowsecurity AND NOT relhasrules
FROM pg_class WHERE oid = to_regclass(%s)
"""
"""COPY refuses views and tables with row security, and ignores rules."""
_INTEGERS = ("int2", "int4", "int8")
_OWN_SPELLINGS = dict.fromkeys(_INTEGERS, "^(0|-?[1-9][0-9]*)$") | {
    "bool": "^(true|false)$",
    "date": "^[0-9]{4}-[0-9]{2}-[0-9]{2}$",
    "uuid": "^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$",
    "bpchar": "(^|[^ ])$",
}
"""How a column of each type prints its values. It reads other spellings too, and forgets them."""


class Postgres(Database):
    types: ClassVar = {
        "string": "text",
        "double": "float8",
        "int64": "bigint",
        "bool": "boolean",
        "json": "jsonb",
        "unknown": "text",
        "date32[day]": "date",
        "timestamp[us]": "timestamp",
        "timestamp[us, tz=UTC]": "timestamptz",
    }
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
        return [
            TableColumn(*column)
            for column in cursor.execute(_POSTGRES_COLUMNS, [_qualified(table)]).fetchall()
        ]

    def allow_deletes(self, cursor: Any, table: str) -> None:
        """A table in a publication needs a replica identity, by which subscribers find the deleted rows."""
        lacking = cursor.execute(_PUBLISHED_WITHOUT_IDENTITY, [_qualified(table)]).fetchall()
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

    def is_among(self, column: str, texts: "pa.Array") -> tuple[str, Any]:
        from beamsketch.connectors.sql.rows import as_hex_list

        # As bytes, since the database's encoding may lack a character. IS TRUE makes the planner look each
        # row up in a hash table, where for a table without statistics it might choose a nested loop.
        condition = (
            f"(convert_to({column}, 'UTF8') IN (SELECT unnest(string_to_array(%s, ',')::bytea[]))) IS TRUE"
        )
        return condition, as_hex_list(texts)

    def respelled(self, cursor: Any, column: TableColumn, texts: "pa.Array") -> "pa.Array":
        import pyarrow.compute as pc

        if column.type not in _OWN_SPELLINGS:
            return texts[:0]
        return texts.filter(pc.invert(pc.match_substring_regex(texts, _OWN_SPELLINGS[column.type])))

    def can_copy(self, cursor: Any, table: str, fractional: Sequence[TableColumn]) -> bool:
        # INSERT rounds a float for a column of integers, where COPY refuses it.
        if any(column.type in _INTEGERS for column in fractional):
            return False
        return bool(cursor.execute(_TAKES_COPY, [_qualified(table)]).fetchone()[0])

    def copy(self, cursor: Any, table: str, rows: "TableRows", positions: "I64") -> None:
        listed = ", ".join(map(self.quoted, rows.values.schema.names))
        with cursor.copy(f"COPY {table} ({listed}) FROM STDIN".replace("%%", "%")) as copy:
            copy.write(rows.as_copy_text(positions))

    def time(self, micros: int | None) -> str | None:
        """PostgreSQL has no year 0, in which the window of an unset time, 0001-01-01, may begin."""
        text = super().time(micros)
        if text is not None and (found := re.fullmatch(r"(0000|-\d+)(-.*)", text)):
            return f"{1 - int(found[1]):04}{found[2]} BC"
        return text

    def quoted(self, name: str) -> str:
        return super().quoted(name).replace("%", "%%")


def _qualified(table: str) -> str:
    return ".".join(map(identifier, table.split(".", 1)))
