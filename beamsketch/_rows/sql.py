"""DuckDB, locked down, for evaluating one expression over Arrow columns. It is imported at the first call."""

import functools
import re
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from beamsketch._rows.zones import zone_name

if TYPE_CHECKING:
    import pyarrow as pa

_SETTINGS = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "threads": 1,  # Each of Beam's threads runs its own queries.
}
_opening = threading.Lock()
_of_thread = threading.local()


class SqlError(ValueError):
    """What DuckDB said, in one line."""


class BindError(SqlError):
    """The expression does not fit the types of its columns, whatever their values."""


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def query(sql: str) -> list[Any]:
    """The rows of a statement that reads no table."""
    import duckdb

    try:
        return list(_connection("UTC").execute(sql).fetchall())
    except (duckdb.BinderException, duckdb.NotImplementedException, duckdb.InternalException) as error:
        raise BindError(_message(error)) from None
    except duckdb.Error as error:
        raise SqlError(_message(error)) from None


def type_of(sql: str, columns: "Mapping[str, pa.Array]") -> str:
    """The SQL type of an expression over one or more columns, such as `DECIMAL(38,4)`. No row is read."""
    return str(_bound(sql, columns, "UTC").types[0])


def run(sql: str, columns: "Mapping[str, pa.Array]", timezone: str = "UTC") -> "pa.Array":
    """The value of an expression in each row of one or more columns. Raises `SqlError` if any row fails."""
    import duckdb

    relation = _bound(sql, columns, timezone)
    try:
        result = relation.to_arrow_table().column(0)
    except duckdb.Error as error:
        if isinstance(error, duckdb.OutOfMemoryException | duckdb.FatalException | duckdb.InterruptException):
            raise
        raise SqlError(_message(error)) from None
    return result.chunk(0) if result.num_chunks == 1 else result.combine_chunks()


def _bound(sql: str, columns: "Mapping[str, pa.Array]", timezone: str) -> Any:
    import duckdb
    import pyarrow as pa

    batch = pa.RecordBatch.from_arrays(list(columns.values()), list(columns))
    try:
        # Given the batch itself, DuckDB would import pyarrow.dataset, and with it pandas.
        return _connection(timezone).from_arrow(batch.__arrow_c_stream__()).project(f"{sql} AS result")
    except duckdb.Error as error:
        raise BindError(_message(error)) from None


def _connection(timezone: str) -> Any:
    """A connection serves one thread."""
    connections = vars(_of_thread)
    if timezone not in connections:
        with _opening:
            connections[timezone] = _database(zone_name(timezone)).cursor()
    return connections[timezone]


@functools.cache
def _database(timezone: str) -> Any:
    import duckdb

    database = duckdb.connect(config=dict(_SETTINGS))
    zone = f"GMT{timezone}" if timezone[0] in "+-" else timezone
    # Left to itself, DuckDB takes its zone and its calendar from the machine.
    database.execute(
        f"SET GLOBAL TimeZone = {literal(zone)}; SET GLOBAL Calendar = 'gregorian'; "
        "SET GLOBAL arrow_large_buffer_size = true; SET GLOBAL lock_configuration = true"
    ).fetchall()
    return database


def _message(error: Exception) -> str:
    """Without the class of the error, the list of a function's signatures and the statement."""
    text = re.split(r"\n\s*(?:LINE \d+:|Candidate)", str(error))[0]
    text = re.sub(r"^(?:[A-Za-z ]+ Error: )+", "", text)
    text = re.sub(r" Use TRY\(\.\.\.\).*| when casting from source column .*", "", text, flags=re.DOTALL)
    return " ".join(text.split()).rstrip(".!")
