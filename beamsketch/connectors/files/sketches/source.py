"""Sketch files as a source of Arrow batches."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np

from beamsketch._engine.description import Description
from beamsketch._engine.regroup import rows_by_metric
from beamsketch._engine.result_batches import take_rows
from beamsketch._errors import DataError
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch.connectors import progress
from beamsketch.connectors.files.distribute import DistributeSplits
from beamsketch.connectors.files.sketches.sketch_file import SketchFile
from beamsketch.transforms.arrow_batches import ArrowBatch
from beamsketch.transforms.present import described
from beamsketch.transforms.sketch_rows import FILE_NAME_KEY


class ReadSketchFiles(beam.PTransform):
    """Gives a batch for each row group, with only the keys and the metrics that `description` has."""

    def __init__(self, files: Sequence[SketchFile], description: Description, reporter: str) -> None:
        super().__init__()
        self._files = files
        self._description = description
        self._reporter = reporter

    def expand(self, begin: Any) -> Any:
        with progress.working(self._reporter) as reporter:
            reporter.begin(sum(sum(file.group_bytes) for file in self._files))
        # Each row group takes along only its own replaced panes.
        row_groups = [
            (replace(file, skipped={group: file.skipped[group]} if group in file.skipped else {}), group)
            for file in self._files
            for group in range(len(file.group_bytes))
        ]
        # From the metadata, a merge learns what types of value the sketches have counted.
        metadata = self._description.to_schema_metadata("sketches")
        wanted = frozenset(self._description.metrics)
        read = beam.FlatMap(_read, self._description.by, wanted, metadata, self._reporter)
        batches = (
            begin | "RowGroups" >> DistributeSplits(row_groups) | "Read" >> read.with_output_types(ArrowBatch)
        )
        return described(batches, "sketches", self._description)


def _read(
    row_group: Any, by: Sequence[str], wanted: frozenset[tuple[str, str]], metadata: Any, reporter_name: str
) -> Iterator[Any]:
    file, group = row_group
    with progress.working(reporter_name) as reporter:
        reporter.check()
        batch = file.read(group, by).drop_columns(["pane"])
        found = dict(rows_by_metric(batch["metric"], batch["column"])) if batch.num_rows else {}
        if unknown := set(found) - set(file.description.metrics):
            raise DataError(f"{file.path} has rows of the metric {unknown.pop()}, which its metadata lacks")
        reporter.advance(file.group_bytes[group])
    kept = [rows for metric, rows in found.items() if metric in wanted]
    beam.metrics.Metrics.counter(NAMESPACE, "sketches_read").inc(sum(map(len, kept)))
    if kept:
        batch = batch if len(kept) == len(found) else take_rows(batch, np.concatenate(kept))
        yield batch.replace_schema_metadata({**metadata, FILE_NAME_KEY: os.fsencode(file.path)})
