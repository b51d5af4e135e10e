"""Finds the sink that a URL names. Light to import, for job validation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from beamsketch._errors import UsageError, needing_extra
from beamsketch.connectors.kafka.options import SCHEME, KafkaTopic
from beamsketch.connectors.sql.databases import SQL_URL

if TYPE_CHECKING:
    from beamsketch.connectors.services import ServiceSink


def is_service(path: str) -> bool:
    """Whether it names a topic or a database, and not a file."""
    return path.startswith((SCHEME, "bigquery://")) or SQL_URL.match(path) is not None


def require_file(path: str) -> str:
    """For sketches and rejects."""
    if is_service(path):
        raise UsageError("sketches and rejects are written to files, not to a database or topic")
    return path


def require_destination(path: str, content: str) -> str:
    """For anything but results. Only the sketches that are exported for BigQuery may go to a table, there."""
    return path if content == "bigquery" and path.startswith("bigquery://") else require_file(path)


def service_sink(
    url: str,
    table: str | None,
    settings: Mapping[str, str],
    secrets: Mapping[str, str],
    *,
    wide: bool = False,
) -> "ServiceSink":
    if url.startswith(SCHEME):
        with needing_extra("kafka", "Kafka"):
            from beamsketch.connectors.kafka.sink import KafkaSink
        return KafkaSink(KafkaTopic(url, settings, secrets), wide=wide)
    if SQL_URL.match(url):
        from beamsketch.connectors.sql.table import SqlTable

        return SqlTable(url, table, wide=wide)
    if wide:
        raise UsageError("BigQuery takes results with a row for each metric, and not wide ones")
    from beamsketch.connectors.gcp.bigquery import BigQueryTable

    return BigQueryTable(url)
