"""The files that a job writes. Light to import, for job validation."""

from typing import TYPE_CHECKING

from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT, FileTarget, file_target
from beamsketch.connectors.gcp.urls import bigquery_table
from beamsketch.connectors.sink_urls import is_service, require_file
from beamsketch.pipelines.job.model import OutputSettings

if TYPE_CHECKING:
    from beamsketch._engine.description import Content


def file_targets(job: OutputSettings, rejects: str | None) -> list[tuple["Content", FileTarget]]:
    """If the job names no sink, results are printed, unless sketches go to standard output."""
    targets: list[tuple[Content, FileTarget]] = [
        ("results", file_target(sink.path, sink.format, "results", wide=sink.wide))
        for sink in job.sinks
        if not is_service(sink.path)
    ]
    others: dict[Content, str | None] = {
        "sketches": job.save_sketches,
        "datasketches": job.export_datasketches,
        "bigquery": None if exports_to_a_table(job) else job.export_bigquery,
        "rejects": rejects,
    }
    printed = STANDARD_OUTPUT in (job.save_sketches, job.export_datasketches, job.export_bigquery)
    if not job.sinks and not printed:
        targets.append(("results", FileTarget(STANDARD_OUTPUT, "table")))
    for content, path in others.items():
        if path is not None:
            targets.append((content, file_target(require_file(path), None, content)))
    return targets


def exports_to_a_table(job: OutputSettings) -> bool:
    """Whether its sketches for BigQuery go to a table there. Raises for a URL that names none."""
    path = job.export_bigquery
    return path is not None and path.startswith("bigquery://") and bool(bigquery_table(path))
