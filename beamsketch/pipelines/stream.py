"""The pipeline of `beamsketch run` over a live source."""

import fnmatch
import glob
import os
import tempfile
from typing import Any

from beamsketch._errors import UsageError
from beamsketch._rows.reject_limit import refuse_all_rejected
from beamsketch._rows.run_counters import reasons_in
from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT
from beamsketch.connectors.files.storage import is_remote
from beamsketch.pipelines.job.checks import placing_missing_columns, with_time_columns
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.job_source import read_live
from beamsketch.pipelines.job_summary import summarize
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import stream_sinks
from beamsketch.pipelines.stream_layout import record_layout, with_layout


def run_stream(job: Job) -> dict[str, int]:
    """Gives the run's counters, if it ever ends."""
    job.resolve()
    with tempfile.TemporaryDirectory(prefix="beamsketch-") as scratch:
        job = with_time_columns(job, scratch)
    engine = Engine(job, job.source.kind, is_endless=job.source.stop_after_idle is None)
    engine.require_reach([*job.source.path, job.rejects])
    if job.source.schema_registry is not None:
        engine.worker_extras.add("registry")
    job = with_layout(job, engine)
    pipeline = engine.pipeline()
    with placing_missing_columns(job):
        read = pipeline | "Read" >> read_live(job, connect=not engine.is_dry_run)
    record_layout(read["rows"], job)
    summarize_stream(read, job)
    counters = engine.run(pipeline)
    refuse_all_rejected(counters.get("rows_read", 0), counters.get("rows_rejected", 0), reasons_in(counters))
    return counters


def summarize_stream(read: Any, job: Job) -> None:
    """All that follows the source, which has "rows" and "rejects"."""
    sinks = stream_sinks(job, job.rejects)
    _refuse_reading_back(job)
    # Applied with `|`, its steps would get its label before their own, and savepoints know them without.
    for content, batches in summarize(job).expand(read["rows"]).items():
        sinks.write(content, batches)
    # A step of its own and no Flatten, which Prism mishandles on unbounded input.
    sinks.write("rejects", read["rejects"], "WriteUnread")


def _refuse_reading_back(job: Job) -> None:
    def resolved(path: str) -> str:
        return path if is_remote(path) else os.path.realpath(path)

    exports = job.export_datasketches, job.export_bigquery
    written = [*(sink.path for sink in job.sinks), job.save_sketches, *exports, job.rejects]
    for followed in job.source.path:
        pattern = resolved(followed).rstrip("/")
        for path in filter(None, written):
            inside = f"{pattern if glob.has_magic(pattern) else glob.escape(pattern)}/*"
            if path != STANDARD_OUTPUT and any(
                fnmatch.fnmatch(resolved(path), each) for each in (pattern, inside)
            ):
                raise UsageError(
                    f"the output {path} would be read back as part of {followed}: write elsewhere"
                )
