"""The pipeline of `beamsketch run` over a live source. Savepoints hold its labels, so they must stay."""

import fnmatch
import glob
import hashlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import MAX_TIMESTAMP

from beamsketch._engine.packs import LiveRouting
from beamsketch._engine.partials import Partials
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import RowValidator
from beamsketch._engine.windows import merges
from beamsketch._errors import UsageError
from beamsketch._rows.rejects import rejects_batch
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.reading import REJECTS
from beamsketch.pipelines.batch import describe
from beamsketch.pipelines.group_batches import write_groups
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.job_source import read_live
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import stream_sinks
from beamsketch.pipelines.targets import file_targets
from beamsketch.transforms.live import FirePanes, fingerprint
from beamsketch.transforms.shuffle import NAMESPACE, in_global_window


def run_stream(job: Job) -> dict[str, int]:
    """Gives the run's counters, if it ever ends."""
    job.resolve()
    engine = Engine(job, job.source.kind, is_endless=job.source.stop_after_idle is None)
    engine.require_reach([*job.source.path, job.rejects])
    pipeline = engine.pipeline()
    read = pipeline | "Read" >> read_live(job, connect=not engine.is_dry_run)
    summarize_stream(read, job)
    return engine.run(pipeline)


def summarize_stream(read: Any, job: Job) -> None:
    """All that follows the source, which has "rows" and "rejects"."""
    summary, spec = job.resolve()
    schedule = job.schedule(summary)
    _refuse_reading_back(job)
    sinks = stream_sinks(job, job.rejects)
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
    description = replace(description, sessions=merges(summary.windows))

    build = beam.ParDo(_BuildPartials(summary, spec, schedule.shards))
    built = read["rows"] | "BuildPartials" >> build.with_outputs(REJECTS, main="packs")
    built.packs.element_type = beam.typehints.Tuple[int, bytes]
    panes = built.packs | FirePanes(summary, schedule, stamped=job.source.kind != "pubsub")
    write_groups(panes, sinks, description, summary.labelled)
    # Two steps and no Flatten, which Prism mishandles on unbounded input.
    sinks.write("rejects", read["rejects"], "WriteUnread")
    sinks.write("rejects", built.rejects, "WriteRefused")


def _refuse_reading_back(job: Job) -> None:
    def resolved(path: str) -> str:
        return path if is_remote(path) else os.path.realpath(path)

    written = [sink.path for sink in job.sinks] + [
        target.path for _, target in file_targets(job, job.rejects)
    ]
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
    def __init__(self, summary: Summary, spec: RowSpec, shards: int) -> None:
        self._summary = summary
        self._routing = LiveRouting(shards)
        self._validator = RowValidator(summary, spec, is_stream=True, bad_rows="keep")

    def start_bundle(self) -> None:
        self._partials = Partials(self._summary, strict=False, routing=self._routing)
        self._earliest = MAX_TIMESTAMP

    def process(self, batch: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._earliest = min(self._earliest, timestamp)
        checked = self._validator.split(batch)
        used, rejected = checked.rows.size, len(checked.rejects)
        for name, rows in (("rows_read", used + rejected), ("rows_used", used), ("rows_rejected", rejected)):
            beam.metrics.Metrics.counter(NAMESPACE, name).inc(rows)
        if rejected:
            yield beam.pvalue.TaggedOutput(REJECTS, rejects_batch(checked.rejects))
        if used:
            yield from in_global_window(self._partials.add_batch(checked.rows), self._earliest)

    def finish_bundle(self) -> Iterator[Any]:
        return in_global_window(self._partials.finish(), self._earliest)
