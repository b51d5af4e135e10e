"""Sorts a job's outputs into files and services. Light to import, for job validation."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

from beamsketch._errors import UsageError, needing_extra
from beamsketch.connectors.files.output.formats import REPORT, STANDARD_OUTPUT, format_of, named_format
from beamsketch.connectors.kafka.options import SCHEME, KafkaTopic
from beamsketch.connectors.sql.databases import SQL_URL
from beamsketch.pipelines.job.model import OutputSettings, Sink

if TYPE_CHECKING:
    from beamsketch.connectors.services import Service

Content: TypeAlias = Literal["results", "sketches", "datasketches", "rejects"]


@dataclass(frozen=True)
class Target:
    content: Content
    path: str
    format: str


def is_service(path: str) -> bool:
    return path.startswith((SCHEME, "bigquery://")) or SQL_URL.match(path) is not None


def file_targets(outputs: OutputSettings, rejects: str | None) -> list[Target]:
    files = [sink for sink in outputs.sinks if not is_service(sink.path)]
    if any(is_service(path or "") for path in (outputs.save_sketches, outputs.export_datasketches, rejects)):
        raise UsageError("sketches and rejects are written to files, not to a database or topic")
    if any(re.match(r"[\w+]+://[^/@]*:.*@", sink.path) for sink in files):
        # Any other message would quote the password.
        raise UsageError("of databases, only sqlite://, postgresql:// and bigquery:// can be written to")
    targets = [Target("results", sink.path, format_of(sink.path, sink.format)) for sink in files]
    if (path := outputs.save_sketches) is not None:
        if named_format(path) not in (None, "parquet") or path.endswith(".gz"):
            raise UsageError(f"sketches are saved as Parquet: end the name {path} in .parquet")
        targets.append(Target("sketches", path, "parquet"))
    if (path := outputs.export_datasketches) is not None:
        targets.append(Target("datasketches", path, format_of(path)))
    if not outputs.sinks and all(target.path != STANDARD_OUTPUT for target in targets):
        targets.append(Target("results", STANDARD_OUTPUT, "table"))
    if rejects is not None:
        targets.append(Target("rejects", rejects, named_format(rejects) or "jsonl"))
    for target in targets:
        if target.format == REPORT and target.content != "results":
            raise UsageError(f"a report is made of results, so {target.path} cannot hold {target.content}")
    return targets


def services_of(outputs: OutputSettings) -> list["Service"]:
    return [_service(sink) for sink in outputs.sinks if is_service(sink.path)]


def _service(sink: Sink) -> "Service":
    if sink.path.startswith(SCHEME):
        with needing_extra("kafka", "Kafka"):
            from beamsketch.connectors.kafka.sink import KafkaSink
        return KafkaSink(KafkaTopic(sink.path, sink.settings, sink.secrets))
    if SQL_URL.match(sink.path):
        from beamsketch.connectors.sql.table import SqlTable

        return SqlTable(sink.path, sink.table)
    from beamsketch.connectors.gcp.bigquery import BigQueryTable

    return BigQueryTable(sink.path)
