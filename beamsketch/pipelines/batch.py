"""The pipeline of `beamsketch run` over files."""

import tempfile
from collections.abc import Sequence
from typing import Any

from beamsketch._engine.description import Content
from beamsketch.connectors.files.plan import input_paths
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.job.checks import placing_missing_columns, with_time_columns
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.job_source import read_bounded
from beamsketch.pipelines.job_summary import summarize
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import bounded_sinks
from beamsketch.transforms.shuffle import FlattenBatches


def run_batch(job: Job, reporter: ProgressReporter, protected: Sequence[str] = ()) -> dict[str, int]:
    """Gives the run's counters. No output may be one of the `protected` files."""
    with tempfile.TemporaryDirectory(prefix="beamsketch-", ignore_cleanup_errors=True) as scratch:
        return run_with_scratch(job, reporter, scratch, protected)


def run_with_scratch(
    job: Job, reporter: ProgressReporter, scratch: str, protected: Sequence[str] = (), to_results: Any = None
) -> dict[str, int]:
    """Piped input is kept in the folder `scratch`. `to_results` is a transform of the sketches, if any."""
    job.resolve()
    paths = job.source.file_options().paths
    engine = Engine(job)
    engine.require_reach([*paths, job.rejects])
    with (
        bounded_sinks(job, job.rejects, [*input_paths(paths), *protected]) as sinks,
        reporter.reachable() as reporter_name,
    ):
        job = with_time_columns(job, scratch)
        pipeline, transform = engine.pipeline(), summarize(job, with_sketches=to_results is not None)
        with placing_missing_columns(job):
            read = pipeline | "Read" >> read_bounded(job, transform, scratch=scratch, reporter=reporter_name)

        def write_rejects(unused: Any) -> list[Any]:
            if job.rejects is None:
                return []
            return sinks.write("rejects", (read["rejects"], unused) | "Rejects" >> FlattenBatches())

        summary = (read["rows"] if job.skips_bad_rows else read) | transform._for_command(write_rejects)
        outputs: dict[Content, Any] = summary if isinstance(summary, dict) else {"results": summary}
        if to_results is not None:
            outputs["results"] = outputs["sketches"] | to_results
        for content, batches in outputs.items():
            if content != "rejects":
                sinks.write(content, batches)
        return sinks.run(engine, pipeline)
