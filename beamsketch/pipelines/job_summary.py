"""The transform that computes a job's metrics."""

import datetime as dt

from beamsketch.pipelines.job.model import Job
from beamsketch.transforms import Summarize


def summarize(job: Job, *, with_sketches: bool = False) -> Summarize:
    """Gives Arrow batches. A stream always goes on past bad rows, so it always has the output "rejects"."""
    schedule = job.schedule(job.resolve()[0])
    return Summarize(
        job.metrics,
        by=job.by,
        time=job.time.column,
        time_format=job.time.format,
        timezone=job.time.timezone,
        window=job.window.size,
        every=job.window.every,
        session_gap=job.window.session_gap,
        weight=job.weight,
        weight_decimals=job.weight_decimals,
        types=job.source.types,
        null_values=job.source.null_values,
        decimal_mark=job.source.decimal_mark,
        **job.choice_of_rows(),
        verify=job.verify,
        order_by=job.order_by,
        ascending=job.ascending,
        limit=job.limit,
        having=job.having,
        output="arrow",
        rejects=job.skips_bad_rows,
        max_rejects=_max_rejects(job),
        save_sketches=with_sketches or job.save_sketches is not None,
        export_datasketches=job.export_datasketches is not None,
        export_bigquery=job.export_bigquery is not None,
        early=job.window.early,
        lateness=job.window.lateness,
        max_delay=dt.timedelta(microseconds=schedule.delay),
        shards=schedule.shards,
    )


def _max_rejects(job: Job) -> str | None:
    """Even the widest limit fails a run in which every row is rejected."""
    if job.max_rejects is None and job.rejects is not None and job.source.kind == "files":
        return "100%"
    return job.max_rejects
