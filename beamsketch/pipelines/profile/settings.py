"""Checks the settings of a profile, which are those of a job without metrics. This does not import Beam."""

from dataclasses import replace

from beamsketch._errors import UsageError
from beamsketch._rows.reject_limit import RejectLimit
from beamsketch._rows.selection import ALL_ROWS
from beamsketch._rows.spec import RowSpec, check_types
from beamsketch._rows.times import checked_format
from beamsketch.connectors.sink_urls import is_service
from beamsketch.pipelines.job.checks import check_job
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.targets import file_targets


def row_spec(job: Job) -> RowSpec:
    """How the profile reads its rows. Raises UsageError for any mistake that shows without the input."""
    if job.source.kind == "pubsub":
        raise UsageError("Pub/Sub cannot be profiled, since reading a subscription takes its messages away")
    # A profile of a topic ends, so what a stream may not have is checked apart: a report, and a limit.
    counting = job.model_copy(
        update={
            "metrics": ({"kind": "count", "column": ALL_ROWS},),
            "source": job.source.model_copy(update={"types": {}}),
            "time": job.time.model_copy(update={"format": None}),
            "sinks": tuple(sink for sink in job.sinks if is_service(sink.path)),
            "max_rejects": None,
            "runner": None,
        }
    )
    check_job(counting)
    file_targets(job, job.rejects)
    if job.max_rejects is not None:
        RejectLimit.parse(job.max_rejects)
    spec = replace(
        counting.resolve()[1], inputs=(), types=job.source.types, time_format=checked_format(job.time.format)
    )
    check_types(replace(spec, values=tuple(spec.types)))
    return spec
