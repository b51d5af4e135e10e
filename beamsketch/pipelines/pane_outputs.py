"""The end of a streaming pipeline: a file for each window and pane, and the rejects."""

import hashlib
import io
import logging
import os
import re
import secrets
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beamsketch._engine.clock import format_time
from beamsketch._engine.results import Group
from beamsketch._errors import UsageError
from beamsketch._rows.rows import Reject
from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT, Table
from beamsketch.connectors.files.output.staging import Draft
from beamsketch.connectors.files.output.text import write_text
from beamsketch.connectors.files.storage import is_remote
from beamsketch.pipelines import rejects
from beamsketch.pipelines.outputs import Layout
from beamsketch.pipelines.targets import Target
from beamsketch.transforms.shuffle import NAMESPACE

_LOG = logging.getLogger(__name__)
_MOST_REJECTS = 10_000
_HAVE_PRINTED: set[str] = set()
"""A runner makes many copies of a DoFn, and only the first to print gives a header."""


def for_workers(target: Target) -> Target:
    """Fails now if its folder cannot be written.

    Workers start in another folder, so the path is made absolute.
    """
    if target.path == STANDARD_OUTPUT:
        if target.format == "parquet":
            raise UsageError("a stream cannot be printed as Parquet: name a file with -o")
        return target
    if is_remote(target.path):
        return target
    Draft.begin(target.path, target.format).discard()
    return replace(target, path=os.path.abspath(target.path))


class _Series:
    """Writes each table to the target's name with a suffix, or one after another to standard output."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._name = secrets.token_hex(8)

    def write(self, suffix: str, table: Table) -> None:
        if self.target.path == STANDARD_OUTPUT:
            lines = io.StringIO()
            write_text(
                table,
                lines,
                self.target.format,
                to_terminal=sys.stdout.isatty(),
                header=self._name not in _HAVE_PRINTED,
            )
            _HAVE_PRINTED.add(self._name)
            sys.stdout.write(lines.getvalue() + "\n" * (self.target.format == "table"))
            sys.stdout.flush()
            return
        path = re.sub(r"(\.\w+)?(\.gz)?$", rf"-{suffix}\g<0>", self.target.path, count=1)
        draft = Draft.begin(path, self.target.format)
        try:
            draft.write(table)
            draft.publish()
        finally:
            draft.discard()


class WritePanes(beam.DoFn):
    """Takes the panes that a shard fired together for one window, and passes on their results as a table."""

    def __init__(self, layout: Layout, targets: Sequence[Target]) -> None:
        self._layout = layout
        self._outputs = [_Series(target) for target in targets if target.content != "rejects"]
        layout.check([target.content for target in targets])

    def process(self, panes: list[Group]) -> Iterator[Table]:
        layout = self._layout
        results = {pane.encoded_key: layout.rows("results", pane) for pane in panes}
        by_number: defaultdict[int | None, list[Group]] = defaultdict(list)
        for pane in panes:
            by_number[pane.pane].append(pane)
        for output in self._outputs:
            content = output.target.content
            for some in by_number.values():
                each = (
                    results[pane.encoded_key] if content == "results" else layout.rows(content, pane)
                    for pane in some
                )
                output.write(_suffix(some), layout.table(content, [row for rows in each for row in rows]))
        every_row = [row for rows in results.values() for row in rows]
        beam.metrics.Metrics.counter(NAMESPACE, "result_rows").inc(len(every_row))
        yield layout.table("results", every_row)


def _suffix(panes: list[Group]) -> str:
    """Keys fire apart, in other shards or at other moments, so the name has a digest of them too."""
    first = panes[0]
    times = [re.sub("[-:]", "", format_time(time)) for time in (first.start, first.end) if time is not None]
    return "-".join([*times, f"pane{first.pane:05}", _digest(sorted(pane.encoded_key for pane in panes))])


def _digest(content: object) -> str:
    return hashlib.blake2b(ascii(content).encode(), digest_size=6).hexdigest()


class WriteRejects(beam.DoFn):
    """Writes a file for each bundle that has some.

    With nowhere to write, it logs the first.
    """

    def __init__(self, targets: Sequence[Target]) -> None:
        self._outputs = [_Series(target) for target in targets if target.content == "rejects"]

    def start_bundle(self) -> None:
        self._held: list[Reject] = []

    def process(self, batch: Any) -> None:
        self._held += (Reject(*row.values()) for row in batch.to_pylist())
        if len(self._held) >= _MOST_REJECTS:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        held, self._held = self._held, []
        if not held:
            return
        rows = list(map(rejects.as_row, held))
        for output in self._outputs:
            output.write(_digest(rows), Table(rejects.COLUMNS, rows))
        if not self._outputs:
            _LOG.warning(
                "Skipped %d bad rows, which --rejects PATH would keep. The first: %s", len(held), held[0]
            )
