"""Finds the database that a URL names. Light to import, for job validation."""

from urllib.parse import parse_qsl, quote, urlencode

from beamsketch._errors import UsageError
from beamsketch.connectors.sql.dialect import SQL_URL, Database
from beamsketch.connectors.sql.postgres import Postgres
from beamsketch.connectors.sql.sqlite import Sqlite

__all__ = ["SQL_URL", "Postgres", "Sqlite", "parse_url"]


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
