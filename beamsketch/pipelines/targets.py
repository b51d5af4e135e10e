"""The files that a job writes. Light to import, for job validation."""

from typing import TYPE_CHECKING

from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT, FileTarget, file_target
from beamsketch.connectors.sink_urls import is_service, require_file
from beamsketch.pipelines.job.model import OutputSettings

if TYPE_CHECKING:
    from beamsketch._engine.description import Content


def file_targets(job: OutputSettings, rejects: str | None) -> list[tuple["Content", FileTarget]]:
    """With no sink named, results are printed, unless something else is."""
    targets: list[tuple[Content, FileTarget]] = [
        ("results", file_target(sink.path, sink.format, "results", wide=sink.wide))
        for sink in job.sinks
        if not is_service(sink.path)
    ]
    others: dict[Content, str | None] = {
        "sketches": job.save_sketches,
        "datasketches": job.export_datasketches,
        "rejects": rejects,
    }
    if not job.sinks and STANDARD_OUTPUT not in (job.save_sketches, job.export_datasketches):
        targets.append(("results", FileTarget(STANDARD_OUTPUT, "table")))
    for content, path in others.items():
        if path is not None:
            targets.append((content, file_target(require_file(path), None, content)))
    return targets
