"""Checks a job without running it."""

import contextlib
import tempfile
from collections.abc import Iterator

from beamsketch._engine.summary import Summary
from beamsketch._errors import UsageError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.gcp.urls import bigquery_table, pubsub_source
from beamsketch.connectors.kafka.options import (
    SCHEME,
    KafkaTopic,
    checked_group,
    checked_readers,
    checked_registry,
    checked_start,
)
from beamsketch.connectors.sink_urls import is_service
from beamsketch.connectors.sql.databases import SQL_URL, parse_url
from beamsketch.pipelines.job.model import Job, Sink, Source
from beamsketch.pipelines.launch.runner_options import runner_for
from beamsketch.pipelines.targets import file_targets


def check_job(job: Job) -> Summary:
    """Raises UsageError for any mistake that shows without Beam and without opening inputs or outputs."""
    summary, _ = job.resolve()
    file_targets(job, job.rejects)
    if job.runner is not None:
        runner_for(job.runner, job.source.kind)
    _check_source(job.source)
    for sink in job.sinks:
        _check_sink(sink)
    if job.time.format is not None:
        from beamsketch._rows.times import checked_format

        checked_format(job.time.format)
    return summary


def _check_source(source: Source) -> None:
    checked_start(source.start)
    checked_group(source.consumer_group, source.settings)
    if source.readers is not None:
        checked_readers(source.readers)
    if source.schema_registry is not None:
        checked_registry(source.schema_registry)
        if source.kind != "kafka":
            raise UsageError(
                "a schema registry is for the messages of a Kafka topic, and the source is not one"
            )
    if source.kind in ("files", "follow"):
        return
    if source.encoding is not None and source.encoding.lower().replace("-", "") != "utf8":
        raise UsageError("messages are read as UTF-8: --encoding is for files")
    if source.kind == "kafka":
        KafkaTopic(source.path[0], source.settings, source.secrets)
        return
    pubsub_source(source.path[0])
    if source.stop_after_idle is not None:
        raise UsageError("--stop-after-idle is for Kafka and --follow. Drain a Pub/Sub job to end it")


def _check_sink(sink: Sink) -> None:
    if sink.path.startswith(SCHEME):
        KafkaTopic(sink.path, sink.settings, sink.secrets)
    elif SQL_URL.match(sink.path):
        parse_url(sink.path)
    elif is_service(sink.path):
        bigquery_table(sink.path)


def with_time_columns(job: Job, scratch: str) -> Job:
    """Reads a time such as `date,time` as two columns, unless the input has one of that very name.

    Piped input is kept in the folder `scratch`, where a later plan finds it.
    """
    name = job.time.column
    if not isinstance(name, str) or name.count(",") != 1 or _has_column(job.source, name, scratch):
        return job
    time = job.time.model_copy(update={"column": tuple(part.strip() for part in name.split(","))})
    return job.model_copy(update={"time": time})


def _has_column(source: Source, name: str, scratch: str) -> bool:
    from beamsketch.connectors.files.plan import plan

    if source.kind not in ("files", "follow"):
        return name in (source.columns or ())
    try:
        return bool(plan(source.file_options(), RowSpec((name,)), workers=1, scratch=scratch))
    except UsageError:
        return False


@contextlib.contextmanager
def placing_missing_columns(job: Job) -> Iterator[None]:
    """Adds to the error for a missing column where in the job's expressions that column is named."""
    from beamsketch.connectors.files.names import MissingColumn

    try:
        yield
    except MissingColumn as fault:
        fault.args = (job.resolve()[1].with_place(fault.column, str(fault)),)
        raise


def check_input(job: Job) -> int:
    """Checks that the files exist and have the job's columns. Gives their size in bytes."""
    from beamsketch.connectors.files.plan import plan

    if job.source.kind not in ("files", "follow"):
        raise UsageError("--input looks at files, and this job reads a topic")
    with tempfile.TemporaryDirectory(prefix="beamsketch-") as scratch, placing_missing_columns(job):
        job = with_time_columns(job, scratch)
        splits = plan(job.source.file_options(), job.resolve()[1], workers=1, scratch=scratch)
    return sum(split.size for split in splits)
