"""Writes an unbounded PCollection: a file for each window and pane, or for each bundle of rejects."""

import hashlib
import io
import re
import secrets
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamsketch._engine.batch_marks import Replacement
from beamsketch._engine.clock import format_time
from beamsketch._engine.description import Description, encoded_description
from beamsketch._values.arrow import numbers
from beamsketch.connectors.files.output.cells import bytes_of, differs_from_row_before
from beamsketch.connectors.files.output.columns import (
    WINDOW_NAMES,
    checked_batch,
    content_in,
    count_results,
    key_names,
    no_rows,
)
from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT, FileTarget
from beamsketch.connectors.files.output.order import compact
from beamsketch.connectors.files.output.staging import StagedFile
from beamsketch.connectors.files.output.text import join_cells, json_cells, json_lines
from beamsketch.connectors.files.output.writers import text_writer, write_files

_MOST_REJECTS = 10_000
"""A bundle's rejects are written early once there are this many."""
_HAVE_PRINTED: set[str] = set()
"""The sinks that have printed their header.

A runner makes many copies of a DoFn, and only the first prints it.
"""


class WritePanes(beam.DoFn):
    """With `pass_on`, it gives each batch of results, sorted and whole, once its files are written."""

    def __init__(
        self, targets: Sequence[FileTarget], *, pass_on: bool, footer: Mapping[bytes, bytes] | None = None
    ) -> None:
        self._footer = footer
        self._targets = targets
        self._pass_on = pass_on
        self._name = secrets.token_hex(8)

    def start_bundle(self) -> None:
        self._rejects: list[pa.RecordBatch] = []
        self._reject_rows = 0

    def process(self, element: Any) -> Iterator[pa.RecordBatch]:
        batch = checked_batch(element)
        replacement = Replacement.of(batch.schema)
        if not batch.num_rows and not replacement:
            return
        if content_in(batch.schema) == "rejects":
            self._rejects.append(batch)
            self._reject_rows += batch.num_rows
            if self._reject_rows >= _MOST_REJECTS:
                self.finish_bundle()
            return
        form, table = compact(batch)
        order = form.sort_order(table)
        if self._targets and batch.num_rows:
            for rows in _split_by_pane(batch, order):
                pieces = list(form.pieces([table.take(rows)]))
                self._write(form.schema, pieces, _pane_suffix(pieces))
        elif replacement.pane:  # An earlier ranking may have had keys, so a file says that this one has none.
            edges = replacement.windows[0].tolist() if replacement.windows.any() else []
            self._write(form.schema, [], _suffix(edges, replacement.pane, []))
        if self._pass_on:
            yield replacement.marking(
                form.expand(table.take(order)) if batch.num_rows else no_rows(form.schema)
            )
        count_results(batch)

    def finish_bundle(self) -> None:
        held = self._rejects
        self.start_bundle()
        if held:
            # Positions are no use here: a stream's rejects come in the order they were read.
            form, table = compact(pa.concat_batches(held))
            pieces = list(form.pieces([table]))
            self._write(form.schema, pieces, _digest([json_lines(piece) for piece in pieces]))

    def _write(self, schema: pa.Schema, pieces: list[pa.RecordBatch], suffix: str) -> None:
        for target in self._targets:
            if target.path == STANDARD_OUTPUT:
                self._print(target, schema, pieces)
                continue
            path = f"{target.path}beamsketch.parquet" if target.is_folder else target.path
            file = StagedFile.begin(
                re.sub(r"(\.\w+)?(\.gz)?$", rf"-{suffix}\g<0>", path, count=1),
                target.format,
                wide=target.wide,
            )
            try:
                write_files([file], schema, pieces, self._footer or _pane_metadata(schema, pieces, target))
                file.publish()
            finally:
                file.discard()

    def _print(self, target: FileTarget, schema: pa.Schema, pieces: list[pa.RecordBatch]) -> None:
        out = io.BytesIO()
        is_first = self._name not in _HAVE_PRINTED
        _HAVE_PRINTED.add(self._name)
        writer = text_writer(
            target.format, out, schema, to_terminal=sys.stdout.isatty(), header=is_first, wide=target.wide
        )
        for piece in pieces:
            writer.write(piece)
        writer.close()
        sys.stdout.write(out.getvalue().decode() + "\n" * (target.format == "table"))
        sys.stdout.flush()


def _split_by_pane(batch: pa.RecordBatch, order: Any) -> list[Any]:
    """The positions in `order`, apart for each window and pane number. Keys can be at different panes."""
    names = [name for name in (*WINDOW_NAMES, "pane") if name in batch.schema.names]
    columns = np.array([numbers(batch[name].cast(pa.int64()).fill_null(0))[order] for name in names])
    if (columns == columns[:, :1]).all():
        return [order]
    by_pane = np.lexsort(columns[::-1])
    return np.split(order[by_pane], np.flatnonzero(np.diff(columns[:, by_pane]).any(axis=0)) + 1)


def _pane_suffix(pieces: list[pa.RecordBatch]) -> str:
    """It has a digest of the keys, since others may fire the same pane in another shard or later."""
    first = pieces[0]
    times = [first[name][0].value for name in WINDOW_NAMES]
    number = first["pane"][0].as_py() if "pane" in first.schema.names else None
    keys = []
    for piece in pieces:
        columns = [piece[name] for name in key_names(piece.schema)]
        firsts = np.flatnonzero(differs_from_row_before(columns, piece.num_rows))
        cells = [part for column in columns for part in (json_cells(column.take(firsts)), ",")]
        keys.append(join_cells([*cells, "\n"], len(firsts)))
    return _suffix([time for time in times if time is not None], number or 0, keys)


def _suffix(edges: list[int], number: int, keys: list[pa.Array]) -> str:
    times = [re.sub("[-:]", "", format_time(time)) for time in edges]
    return "-".join([*times, f"pane{number:05}", _digest(keys)])


def _digest(lines: list[pa.Array]) -> str:
    return hashlib.blake2b(b"".join(map(bytes_of, lines)), digest_size=6).hexdigest()


def _pane_metadata(schema: pa.Schema, pieces: list[pa.RecordBatch], target: FileTarget) -> dict[bytes, bytes]:
    """For a sketch file, the stream's name, by which a roll-up knows that later panes replace this one."""
    description = Description.of(schema)
    if description is None or content_in(schema) != "sketches":
        return {}
    stream = description.stream
    if stream is None:  # The source has no name, so the job and its output stand for it.
        job = repr((encoded_description(schema), target.path))
        stream = hashlib.blake2b(job.encode(), digest_size=12).hexdigest()
    origin = f"{stream}:{pieces[0]['window_start'][0].value}"
    return replace(description, stream=stream, origins=(origin,)).to_file_metadata()
