"""The pipeline of `beamsketch run` over a live source. Savepoints hold its labels, so they must stay."""

import fnmatch
import glob
import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import MAX_TIMESTAMP

from beamsketch._engine.clock import format_time
from beamsketch._engine.packs import LiveRouting
from beamsketch._engine.partials import Partials
from beamsketch._engine.screen import Screen
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import Whole, merges
from beamsketch._errors import UsageError, needing_extra
from beamsketch._rows.encoded import EncodedRows
from beamsketch._rows.rows import Reject, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.times import checked_format
from beamsketch.connectors.files.follow import FollowFiles
from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT
from beamsketch.connectors.files.output.staging import refuse_overwriting
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.polling import REJECTS
from beamsketch.pipelines.batch import describe
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import Layout, check_services, send_to
from beamsketch.pipelines.pane_outputs import WritePanes, WriteRejects, for_workers
from beamsketch.pipelines.targets import Target, file_targets, services_of
from beamsketch.transforms.live import FirePanes, fingerprint
from beamsketch.transforms.shuffle import NAMESPACE, in_global_window


def run_stream(job: Job) -> dict[str, int]:
    """Gives the run's counters, if it ever ends."""
    summary, spec = job.resolve()
    engine = Engine(job, job.source.kind, is_endless=job.source.stop_after_idle is None)
    engine.require_reach([*job.source.path, job.rejects])
    pipeline = engine.pipeline()
    read = pipeline | "Read" >> _source(job, summary, spec, engine.is_dry_run)
    summarize_stream(read, job, check=not engine.is_dry_run)
    return engine.run(pipeline)


def summarize_stream(read: Any, job: Job, *, check: bool = True) -> None:
    """All that follows the source, which has `.rows` and `.rejects`."""
    summary, spec = job.resolve()
    schedule = job.schedule(summary)
    targets, services = file_targets(job, job.rejects), services_of(job)
    refuse_overwriting([target.path for target in targets], [])
    _refuse_reading_back(job, targets)
    targets = list(map(for_workers, targets))
    # The same for a job that is resumed or run again, whose panes then replace the earlier ones in a roll-up.
    name = repr(
        [
            [path if is_remote(path) else os.path.abspath(path) for path in job.source.path],
            fingerprint(summary, 0),
        ]
    )
    description = replace(
        describe(summary, spec), stream=hashlib.blake2b(name.encode(), digest_size=12).hexdigest()
    )
    layout = Layout(description, summary.labelled, sessions=merges(summary.windows))
    if check:
        check_services(services, layout)

    build = beam.ParDo(_BuildPartials(summary, schedule.shards, job.source.path[0]))
    built = read.rows | "BuildPartials" >> build.with_outputs(REJECTS, main="packs")
    built.packs.element_type = beam.typehints.Tuple[int, bytes]
    panes = built.packs | FirePanes(summary, schedule, stamped=job.source.kind != "pubsub")
    send_to(
        services,
        panes | "WritePanes" >> beam.ParDo(WritePanes(layout, targets)).with_output_types(Any),
        layout,
    )
    # Two steps and no Flatten, which Prism mishandles on unbounded input.
    read.rejects | "WriteUnread" >> beam.ParDo(WriteRejects(targets))
    built.rejects | "WriteRefused" >> beam.ParDo(WriteRejects(targets))


def _source(job: Job, summary: Summary, spec: RowSpec, is_dry_run: bool) -> Any:
    source = job.source
    if source.kind == "follow":
        return FollowFiles(source.file_options(), spec, job.watermark_policy())
    checked_format(spec.time_format)
    is_delimited = source.columns is not None or source.delimiter is not None
    layout: dict[str, Any] = {
        "format": source.format or ("csv" if is_delimited else "json"),
        "columns": source.columns,
        "delimiter": source.delimiter,
    }
    if source.kind == "pubsub":
        from beamsketch.connectors.gcp.pubsub import ReadPubSub

        return ReadPubSub(source.path[0], spec, **layout)
    with needing_extra("kafka", "Kafka"):
        from beamsketch.connectors.kafka.cluster import check_topic
        from beamsketch.connectors.kafka.source import ReadKafka
    topic = KafkaTopic(source.path[0], source.settings, source.secrets)
    record_time = spec.time is None and not isinstance(summary.windows, Whole)
    reader = ReadKafka(
        topic, spec, job.watermark_policy(), start=source.start, record_time=record_time, **layout
    )
    if not is_dry_run:
        check_topic(topic)
    return reader


def _refuse_reading_back(job: Job, targets: Sequence[Target]) -> None:
    def resolved(path: str) -> str:
        return path if is_remote(path) else os.path.realpath(path)

    written = [sink.path for sink in job.sinks] + [target.path for target in targets]
    for followed in job.source.path:
        pattern = resolved(followed).rstrip("/")
        for path in written:
            inside = f"{pattern if glob.has_magic(pattern) else glob.escape(pattern)}/*"
            if path != STANDARD_OUTPUT and any(
                fnmatch.fnmatch(resolved(path), each) for each in (pattern, inside)
            ):
                raise UsageError(
                    f"the output {path} would be read back as part of {followed}: write elsewhere"
                )


class _BuildPartials(beam.DoFn):
    def __init__(self, summary: Summary, shards: int, source_name: str) -> None:
        self._summary = summary
        self._routing = LiveRouting(shards)
        self._screen = Screen(summary)
        self._source_name = source_name

    def start_bundle(self) -> None:
        self._partials = Partials(self._summary, strict=False, routing=self._routing)
        self._earliest = MAX_TIMESTAMP

    def process(self, rows: Rows, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        if not rows.size:
            return
        self._earliest = min(self._earliest, timestamp)
        batch, faults = self._screen.sift(EncodedRows.of(rows))
        for reason, shown in faults:
            place = f"read at {format_time(time.time_ns() // 1000)}"
            yield beam.pvalue.TaggedOutput(REJECTS, Reject(self._source_name, place, reason, shown))
        if batch.size:
            beam.metrics.Metrics.counter(NAMESPACE, "rows_used").inc(batch.size)
            yield from in_global_window(self._partials.add_batch(batch), self._earliest)

    def finish_bundle(self) -> Iterator[Any]:
        return in_global_window(self._partials.finish(), self._earliest)
