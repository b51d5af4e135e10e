"""`WriteResults`: the end of a pipeline, from Arrow batches to files, topics and databases."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.options.pipeline_options import TestOptions

from beamsketch._engine.description import Content, Description
from beamsketch._errors import UsageError
from beamsketch.connectors.files.distribute import is_in_process
from beamsketch.connectors.files.output.columns import empty_batch
from beamsketch.connectors.files.output.folder import StagedFolder
from beamsketch.connectors.files.output.folder_parts import WriteFolder
from beamsketch.connectors.files.output.formats import REPORT, STANDARD_OUTPUT, FileTarget, file_target
from beamsketch.connectors.files.output.job_footer import job_footer
from beamsketch.connectors.files.output.panes import WritePanes
from beamsketch.connectors.files.output.single_files import WriteSingleFiles
from beamsketch.connectors.files.output.staging import StagedFile, check_remote
from beamsketch.connectors.files.output.writers import staging
from beamsketch.connectors.files.storage import is_remote
from beamsketch.connectors.services import ServiceSink
from beamsketch.connectors.sink_urls import is_service, require_destination, service_sink

Destination: TypeAlias = FileTarget | StagedFile | StagedFolder | ServiceSink
"""A target is published by the pipeline itself. What is staged is left to whoever began it."""


class WriteResults(beam.PTransform):
    """Writes the Arrow batches of `Summarize` or `BuildSketches` (with `output="arrow"`), or rejects.

    `path` is any path or URL that the command's `-o` takes, and the other arguments are the keys of a job's
    sink. Bounded input gives one sorted file, or for a path that ends in `/` a folder of Parquet files that
    many workers write. Either appears only once it is complete. Unbounded input gives a file for each window
    and pane. With `wide`, results have one row for each window and key, and columns for each metric.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        format: str | None = None,
        table: str | None = None,
        wide: bool = False,
        settings: Mapping[str, str] | None = None,
        secrets: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        self._path = os.fspath(path)
        self._format = format
        if not isinstance(wide, bool):
            raise UsageError(f"`wide` must be true or false, not {wide!r}")
        self._wide = wide
        self._service = None
        if is_service(self._path):
            self._service = service_sink(self._path, table, settings or {}, secrets or {}, wide=wide)

    def expand(self, batches: Any) -> Any:
        content = getattr(batches, "beamsketch_content", None)
        if content not in (None, "results"):
            require_destination(self._path, content)
        destination = self._service or file_target(self._path, self._format, content, wide=self._wide)
        return WriteToDestinations([destination], content).expand(batches)


class WriteToDestinations(beam.PTransform):
    """`WriteResults` for several destinations, which then share one sort. The command uses this."""

    def __init__(
        self, destinations: Sequence[Destination], content: Content | None, *, is_stream: bool = False
    ) -> None:
        super().__init__()
        self._destinations = destinations
        self._content = content
        self._is_stream = is_stream
        self.written: list[Any] = []
        """For bounded input, PCollections that are complete once the files and folders are written."""
        self.sent: list[Any] = []
        """The same for databases and topics, where their writers give a PCollection."""

    def expand(self, batches: Any) -> Any:
        description: Description | None = getattr(batches, "beamsketch_description", None)
        is_stream = self._is_stream or not batches.is_bounded or bool(description and description.stream)
        services = [each for each in self._destinations if isinstance(each, ServiceSink)]
        may_connect = not batches.pipeline.options.view_as(TestOptions).dry_run
        for each in self._destinations:
            if may_connect and isinstance(each, FileTarget) and is_remote(each.path):
                check_remote(each.path, workers_are_here=is_in_process(batches.pipeline))
        others = [
            _checked(each, is_stream) if isinstance(each, FileTarget) else each
            for each in self._destinations
            if not isinstance(each, ServiceSink)
        ]
        footer = job_footer(description) if description and self._content == "results" else None
        if is_stream:
            targets = [each for each in others if isinstance(each, FileTarget)]
            write = beam.ParDo(WritePanes(targets, pass_on=bool(services), footer=footer))
            in_order = batches | "WritePanes" >> write.with_output_types(Any)
        else:
            in_order = self._write_bounded(batches, description, others, bool(services), footer)
        schema = description and empty_batch(self._content or "results", description).schema
        for number, service in enumerate(services, 1):
            sent = in_order | f"Sink{number}" >> service.writer(schema, may_connect=may_connect)
            if isinstance(sent, beam.PCollection):
                self.sent.append(sent)
        return beam.pvalue.PDone(batches.pipeline)

    def _write_bounded(
        self,
        batches: Any,
        description: Description | None,
        destinations: Sequence[FileTarget | StagedFile | StagedFolder],
        pass_on: bool,
        footer: Mapping[bytes, bytes] | None,
    ) -> Any:
        """Gives the sorted rows, if they are to be passed on."""
        # A summary gives at least one batch, so a PCollection of unknown content that has none held rejects.
        is_summary = description is not None and self._content != "rejects"
        if_empty = None if is_summary else empty_batch(self._content or "rejects", description)
        if not batches.windowing.is_default():
            batches |= beam.WindowInto(beam.window.GlobalWindows())
        files: list[FileTarget | StagedFile] = []
        folders: list[tuple[StagedFolder, bool]] = []
        for each in destinations:
            if isinstance(each, StagedFolder):
                folders.append((each, False))
            elif isinstance(each, FileTarget) and each.is_folder:
                folders.append((StagedFolder.begin(each.path, wide=each.wide), True))
                # The workers make it again, so a pipeline that never runs leaves nothing behind.
                if not is_remote(each.path):
                    folders[-1][0].discard()
            else:
                files.append(each)
        in_order = None
        # The metrics of a key come in different batches, and only the sort brings them together.
        wide = [each for each in folders if each[0].wide]
        folders = [each for each in folders if not each[0].wide]
        if files or wide or pass_on:
            in_order = batches | "Files" >> WriteSingleFiles(
                files, if_empty, pass_on=pass_on, folders=wide, footer=footer
            )
            self.written.append(in_order)
        for number, (folder, publishes) in enumerate(folders, 1):
            finished = batches | f"Folder{number}" >> WriteFolder(
                folder,
                if_empty,
                may_be_sketches=self._content in (None, "sketches"),
                publishes=publishes,
                counts_rows=in_order is None and number == 1,
                footer=footer,
            )
            self.written.append(finished)
        return in_order


def _checked(target: FileTarget, is_stream: bool) -> FileTarget:
    """Fails now if it cannot be written.

    Workers may start in another folder, so the path is made absolute.
    """
    if target.format == REPORT:
        if is_stream:
            raise UsageError(
                "a stream has no end at which to report: write files, and give them to `beamsketch report`"
            )
        from beamsketch.connectors.files.report.page import require_plotting

        require_plotting()
    if target.path == STANDARD_OUTPUT and is_stream and target.format == "parquet":
        raise UsageError("a stream cannot be printed as Parquet: name a file with -o")
    if target.path == STANDARD_OUTPUT or is_remote(target.path):
        return target
    if target.is_folder:
        StagedFolder.begin(target.path).discard()
    elif is_stream:
        StagedFile.begin(target.path, target.format).discard()
    else:
        with staging([target]):
            pass
    return replace(target, path=os.path.abspath(target.path) + "/" * target.is_folder)
