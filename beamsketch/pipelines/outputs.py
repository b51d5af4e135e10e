"""Attaches a job's sinks to its pipeline, and publishes the files only once the run has succeeded."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam

from beamsketch._engine.description import Content
from beamsketch._errors import DataError
from beamsketch._rows.reject_limit import is_about_rejects
from beamsketch.connectors.files.output.folder import StagedFolder
from beamsketch.connectors.files.output.formats import REPORT, FileTarget
from beamsketch.connectors.files.output.publishing import PublishOutputs
from beamsketch.connectors.files.output.staging import StagedFile, check_remote, refuse_overwriting
from beamsketch.connectors.files.output.writers import discard_unless, publish, staging
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.sink_urls import is_service, service_sink
from beamsketch.connectors.write import Destination, WriteToDestinations
from beamsketch.pipelines.job.model import OutputSettings
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.targets import exports_to_a_table, file_targets

_LOG = logging.getLogger(__name__)


@dataclass
class JobSinks:
    destinations: dict[Content, list[Destination]]
    """Only the contents that the job asks for are here."""
    is_stream: bool
    counters: dict[str, int] = field(default_factory=dict)
    """The run's, to be filled in when it has ended. Reports show them."""
    steps: list[Any] = field(default_factory=list)
    """PCollections that are complete once all the sinks are written."""
    for_workers: list[StagedFile | StagedFolder] = field(default_factory=list)
    """The outputs that the pipeline itself publishes."""
    is_left_running: bool = False
    """The command was interrupted, and the job goes on without it."""

    def write(self, content: Content, batches: Any, label: str | None = None) -> list[Any]:
        """Does nothing for a content that the job does not ask for, except to log a stream's rejects.

        Gives PCollections that are complete once a bounded job's files are written.
        """
        label = label or f"Write{content.capitalize()}"
        if content in self.destinations:
            write = WriteToDestinations(self.destinations[content], content, is_stream=self.is_stream)
            batches | label >> write
            self.steps += [*write.written, *write.sent]
            return write.written
        if content == "rejects" and self.is_stream:
            batches | label >> beam.ParDo(_LogRejects())
        return []

    def run(self, engine: Engine, pipeline: Any) -> dict[str, int]:
        """Runs a bounded job whose sinks have all been attached, and gives its counters."""
        outputs = [each for group in self.destinations.values() for each in group]
        files = [each for each in outputs if isinstance(each, StagedFile)]
        folders = [each for each in outputs if isinstance(each, StagedFolder)]
        # Only the command can print, and only it has the counters that a report shows.
        if engine.outlives_command and not any(file.is_device for file in files):
            files = [file for file in files if file.format != REPORT]
            self.for_workers = [*files, *folders]
        if self.for_workers:
            tuple(self.steps) | "Publish" >> PublishOutputs(files, folders)
        try:
            self.counters.update(engine.run(pipeline))
        except KeyboardInterrupt:
            self.is_left_running = engine.is_submitted and bool(self.for_workers)
            if self.is_left_running:
                names = ", ".join(each.target for each in self.for_workers)
                _LOG.warning("If the job succeeds, its workers will publish %s.", names)
            raise
        return self.counters


@contextlib.contextmanager
def bounded_sinks(job: OutputSettings, rejects: str | None, inputs: Sequence[str]) -> Iterator[JobSinks]:
    """The files are published if the block ends well, and otherwise none is changed. None may be an input."""
    targets, services = _checked_sinks(job, rejects, inputs)
    for _, target in targets:
        if is_remote(target.path):
            check_remote(target.path)
    sinks = JobSinks(services, is_stream=False)
    with contextlib.ExitStack() as stack:

        def is_needed() -> bool:
            return sinks.is_left_running

        folders = []
        files = stack.enter_context(staging((each for _, each in targets if not each.is_folder), is_needed))
        unassigned = iter(files)
        for content, target in targets:
            if target.is_folder:
                folders.append(StagedFolder.begin(target.path, wide=target.wide))
                stack.callback(discard_unless, is_needed, folders[-1])
            sinks.destinations.setdefault(content, []).append(
                folders[-1] if target.is_folder else next(unassigned)
            )
        try:
            yield sinks
        except DataError as error:
            if rejects is None or not is_about_rejects(error):
                raise
            # The pipeline waited for the rejects to be written before it failed. They alone are published.
            kept = sinks.destinations["rejects"]
            publish([file for file in files if file in kept], {}, [each for each in folders if each in kept])
            raise DataError(f"{error}. No results were written, and the rejects are in {rejects}") from error
        done = [each for each in sinks.for_workers if not each.is_pending()]
        publish(
            [file for file in files if file not in done],
            sinks.counters,
            [folder for folder in folders if folder not in done],
        )


def stream_sinks(job: OutputSettings, rejects: str | None) -> JobSinks:
    """Each pane's file is published as soon as it is written."""
    targets, services = _checked_sinks(job, rejects, [])
    sinks = JobSinks(services, is_stream=True)
    for content, target in targets:
        sinks.destinations.setdefault(content, []).append(target)
    return sinks


def _checked_sinks(
    job: OutputSettings, rejects: str | None, inputs: Sequence[str]
) -> tuple[list[tuple[Content, FileTarget]], dict[Content, list[Destination]]]:
    """The files, and the databases and topics of each content that has any."""
    targets = file_targets(job, rejects)
    services = [
        service_sink(sink.path, sink.table, sink.settings, sink.secrets, wide=sink.wide)
        for sink in job.sinks
        if is_service(sink.path)
    ]
    databases = {path for service in services for path in service.files}
    refuse_overwriting([*(target.path for _, target in targets), *databases], list(inputs))
    if any(target.format == REPORT for _, target in targets):
        from beamsketch.connectors.files.report.page import require_plotting

        require_plotting()
    by_content: dict[Content, list[Destination]] = {"results": [*services]} if services else {}
    if job.export_bigquery is not None and exports_to_a_table(job):
        by_content["bigquery"] = [service_sink(job.export_bigquery, None, {}, {})]
    return targets, by_content


class _LogRejects(beam.DoFn):
    """Logs the first of each bundle."""

    def start_bundle(self) -> None:
        self._count, self._first = 0, ""

    def process(self, batch: Any) -> None:
        if batch.num_rows and not self._count:
            self._first = "{file}, {place}: {reason}".format_map(batch.slice(0, 1).to_pylist()[0])
        self._count += batch.num_rows

    def finish_bundle(self) -> None:
        if self._count:
            _LOG.warning(
                "Skipped %d bad rows, which --rejects PATH would keep. The first: %s",
                self._count,
                self._first,
            )
