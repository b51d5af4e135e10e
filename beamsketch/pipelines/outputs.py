"""The end of a bounded pipeline: from complete groups to files in a stable order."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import apache_beam as beam

from beamsketch._engine.results import (
    RESULT_COLUMNS,
    SKETCH_COLUMNS,
    WINDOW_COLUMNS,
    Group,
    Row,
    key_columns,
    result_rows,
)
from beamsketch._engine.windows import Periodic, Windows, signature
from beamsketch._errors import DataError, UsageError
from beamsketch._values.encoding import sort_key
from beamsketch.connectors.files.output.formats import REPORT, Table, Time
from beamsketch.connectors.files.output.staging import Draft, refuse_overwriting
from beamsketch.connectors.files.sketches.sketch_file import Description, origin_of
from beamsketch.connectors.services import Connection, Service
from beamsketch.pipelines.job.model import OutputSettings
from beamsketch.pipelines.report.page import make_report, require_plotting
from beamsketch.pipelines.targets import Content, file_targets, services_of
from beamsketch.sketches import DistinctCount, Sketch
from beamsketch.transforms.shuffle import NAMESPACE, in_global_window

Labeller: TypeAlias = Callable[[Group], Iterator[tuple[Row, Sketch[Any]]]]

_COLUMNS: dict[str, dict[str, type]] = {
    "results": RESULT_COLUMNS,
    "sketches": SKETCH_COLUMNS,
    "datasketches": {"metric": str, "column": str, "pane": int, "hll": bytes},
}
_BATCH_ROWS = 256


@dataclass(frozen=True)
class Drafts:
    files: dict[Content, list[Draft]]
    services: list[Service]
    """They take the results once the drafts of those are written."""
    counters: dict[str, int] = field(default_factory=dict)
    """The run's, once it has ended, for its reports."""


@contextlib.contextmanager
def drafting(
    outputs: OutputSettings, rejects: str | None, inputs: list[str], scratch: str
) -> Iterator[Drafts]:
    """Drafts of all the outputs. They are published if the block ends well, and else nothing is changed."""
    targets = file_targets(outputs, rejects)
    services = services_of(outputs)
    databases = {path for service in services for path in service.files}
    refuse_overwriting([*(target.path for target in targets), *databases], inputs)
    if any(target.format == REPORT for target in targets):
        require_plotting()
    files: dict[Content, list[Draft]] = {"results": []}
    begun = []
    try:
        for target in targets:
            begun.append(Draft.begin(target.path, target.format, scratch))
            # Only the launcher learns how many rows were read, so it makes a report from the workers' table.
            written = (
                replace(begun[-1], format="parquet", target=target.path.removesuffix(".gz"))
                if target.format == REPORT
                else begun[-1]
            )
            files.setdefault(target.content, []).append(written)
        drafts = Drafts(files, services)
        yield drafts
        for draft in begun:
            if draft.format == REPORT:
                draft.write_text(make_report([draft.path], drafts.counters))
        # Files first, so that a reader who closes the pipe early does not cost them.
        for draft in sorted(begun, key=lambda draft: draft.is_stream):
            draft.publish()
    finally:
        for draft in begun:
            draft.discard()


def sliding_of(windows: Windows) -> tuple[Any, ...] | None:
    return signature(windows) if isinstance(windows, Periodic) and windows.slides else None


def columns_of(content: Content, by: Sequence[str]) -> dict[str, type]:
    return {
        **dict.fromkeys(WINDOW_COLUMNS, Time),
        **dict.fromkeys(key_columns(by), object),
        **_COLUMNS[content],
    }


@dataclass(frozen=True)
class Layout:
    description: Description
    labeller: Labeller
    inputs: str | None = None
    """Names the raw files of a run, from which its sketch file takes an origin.

    A roll-up inherits its origins.
    """
    sessions: bool = False

    def check(self, contents: Iterable[Content]) -> None:
        if "datasketches" in contents:
            exportable = [
                empty for empty in self.description.metrics.values() if isinstance(empty, DistinctCount)
            ]
            if not exportable:
                raise UsageError("--export-datasketches needs a distinct metric")
            try:
                for empty in exportable:
                    empty.to_datasketches()
            except ValueError as error:
                raise UsageError(f"--export-datasketches: {error}") from error

    def rows(self, content: Content, group: Group) -> list[Row]:
        rows: list[Row] = []
        for head, sketch in self.labeller(group):
            try:
                if content == "results":
                    rows += result_rows(head, sketch, group.pane, group.timing)
                elif content == "sketches":
                    rows.append((*head, group.pane, sketch.to_bytes()))
                elif isinstance(sketch, DistinctCount):
                    rows.append((*head, group.pane, sketch.to_datasketches()))
            except ValueError as error:
                raise DataError(f"the {head[-2]} metric of {head[-1]!r}: {error}") from error
        return rows

    def table(self, content: Content, rows: list[Row]) -> Table:
        by = self.description.by
        metric_order = {label: position for position, label in enumerate(self.description.metrics)}
        at = len(WINDOW_COLUMNS) + len(by)
        # The sort is stable, and the items of one sketch come together and in their order.
        rows.sort(
            key=lambda row: (
                row[0] or 0,
                row[1] or 0,
                *map(sort_key, row[2:at]),
                metric_order[row[at : at + 2]],
            )
        )
        if content != "sketches":
            return Table(columns_of(content, by), rows, sessions=self.sessions)
        description = self.description
        if self.inputs is not None:
            description = replace(description, origins=(origin_of(rows, self.inputs),))
        elif description.stream is not None:
            description = replace(description, origins=(f"{description.stream}:{rows[0][0]}",))
        return Table(columns_of(content, by), rows, description.metadata())


class WriteDrafts(beam.PTransform):
    """Takes groups. Each file is sorted and written by one worker."""

    def __init__(self, layout: Layout, drafts: Drafts, contents: Iterable[Content]) -> None:
        super().__init__()
        self._layout = layout
        self._files = {content: drafts.files[content] for content in contents if content in drafts.files}
        self._services = drafts.services if "results" in self._files else []
        layout.check(self._files)
        check_services(self._services, layout)

    def expand(self, groups: Any) -> Any:
        if not self._files:
            return groups
        batch_type = tuple[str, Any]
        to_rows = beam.ParDo(_ToRows(self._layout, list(self._files))).with_output_types(batch_type)
        nothing = beam.Create([(content, []) for content in self._files], reshuffle=False)
        write = beam.FlatMap(_write, self._layout, self._files, bool(self._services))
        tables = (
            (
                groups | "ToRows" >> to_rows,
                groups.pipeline | "NoRows" >> nothing.with_output_types(batch_type),
            )
            | beam.Flatten()
            | beam.GroupByKey()
            | "Write" >> write.with_output_types(Any)
        )
        return send_to(self._services, tables, self._layout)


def check_services(services: Sequence[Service], layout: Layout) -> None:
    for service in services:
        if isinstance(service, Connection):
            service.check(columns_of("results", layout.description.by))


def send_to(services: Sequence[Service], tables: Any, layout: Layout) -> Any:
    for number, service in enumerate(services, 1):
        tables | f"Sink{number}" >> service.writer(columns_of("results", layout.description.by))
    return tables


class _ToRows(beam.DoFn):
    def __init__(self, layout: Layout, contents: list[Content]) -> None:
        self._layout = layout
        self._contents = contents

    def start_bundle(self) -> None:
        self._rows: dict[Content, list[Row]] = {content: [] for content in self._contents}

    def process(self, group: Group) -> Iterator[tuple[Content, list[Row]]]:
        for content, rows in self._rows.items():
            rows += self._layout.rows(content, group)
            if len(rows) >= _BATCH_ROWS:
                self._rows[content] = []
                yield content, rows

    def finish_bundle(self) -> Iterator[Any]:
        return in_global_window(self._rows.items())


def _write(
    grouped: tuple[Content, Iterable[list[Row]]],
    layout: Layout,
    files: dict[Content, list[Draft]],
    pass_on: bool,
) -> Iterator[Table]:
    content, batches = grouped
    rows = [row for batch in batches for row in batch]
    table = layout.table(content, rows)
    for draft in files[content]:
        draft.write(table)
    if content == "results":
        beam.metrics.Metrics.counter(NAMESPACE, "result_rows").inc(len(rows))
        if pass_on:
            yield table
