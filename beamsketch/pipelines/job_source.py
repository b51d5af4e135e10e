"""The transform that reads a job's `source`.

It only parses. The job's `null_values`, `types` and `decimal_mark` are for the step that summarizes, which
must read a time or a weight from the cell as it stood before any cast.
"""

from typing import Any

import apache_beam as beam

from beamsketch._engine.windows import Whole
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.times import checked_format
from beamsketch.connectors.files.source import ReadFiles
from beamsketch.connectors.messages import MessageParser
from beamsketch.pipelines.job.model import Job
from beamsketch.transforms import Summarize


def read_bounded(job: Job, summary: Summarize, *, scratch: str, reporter: str) -> ReadFiles:
    """Gives rows, or a dict of "rows" and "rejects" if the job goes on past bad rows.

    Piped input is kept in the folder `scratch`. `reporter` is the name of a reachable `ProgressReporter`.
    """
    _, spec = job.resolve()
    checked_format(spec.time_format)
    source = job.source
    read = ReadFiles(
        source.path,
        needed_by=summary,
        rejects=job.skips_bad_rows,
        encoding=source.encoding,
        table_version=source.table_version,
        **_parsing(job),
    )
    return read._for_command(scratch=scratch, reporter=reporter, declared=list(source.types))


def read_live(job: Job, *, connect: bool) -> beam.PTransform:
    """Gives a dict of "rows" and "rejects". With `connect`, raises if a Kafka topic cannot be reached."""
    summary, spec = job.resolve()
    source = job.source
    if source.kind == "pubsub":
        from beamsketch.connectors.gcp.pubsub import ReadPubSub

        return ReadPubSub(pubsub_parser(job))
    arguments: dict[str, Any] = {
        **_parsing(job),
        "rejects": True,
        "time": job.time.column,
        "time_format": spec.time_format,
        "timezone": spec.timezone,
        # So that a marker such as 0 in the column of times does not reach the watermark.
        "null_values": source.null_values,
        "max_delay": job.time.max_delay,
        "idle_after": source.idle_after,
        "stop_after_idle": source.stop_after_idle,
    }
    if spec.has_derived_time:  # `Summarize` tells the source how to compute it.
        arguments |= {"time": None, "time_format": None}
    if source.kind == "follow":
        follow = ReadFiles(source.path, follow=True, encoding=source.encoding, **arguments)
        return follow._for_command(declared=list(source.types))
    from beamsketch.connectors.kafka.source import ReadKafka

    read = ReadKafka(
        source.path[0],
        start=source.start,
        settings=source.settings,
        secrets=source.secrets,
        readers=source.readers or 1,
        consumer_group=source.consumer_group,
        schema_registry=source.schema_registry,
        **arguments,
    )
    if connect:
        from beamsketch.connectors.kafka.cluster import check_topic

        check_topic(read._topic)
        if read._parser.registry is not None:
            read._parser.registry.check()
    return read._for_command(has_windows=not isinstance(summary.windows, Whole))


def pubsub_parser(job: Job) -> MessageParser:
    _, spec = job.resolve()
    checked_format(spec.time_format)
    source = job.source
    parsed = RowSpec(spec.needed, keeps_nested=True)
    return MessageParser(
        source.path[0], parsed, source.format, source.columns, source.delimiter, is_command=True
    )


def _parsing(job: Job) -> dict[str, Any]:
    source = job.source
    select = job.resolve()[1].needed
    return {
        "select": select,
        "format": source.format,
        "delimiter": source.delimiter,
        "columns": source.columns,
    }
