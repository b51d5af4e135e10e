"""`rollup --sketch` and `overlap --sketch`: a table with a column of another system's sketches.

It is an ordinary job over files, with one metric that merges its cells where others count them. So its times,
windows, keys and bad rows are those of `beamsketch run`.
"""

import tempfile
from collections.abc import Sequence
from typing import Any

import apache_beam as beam

from beamsketch._engine.metrics import Metric
from beamsketch._errors import DataError, UsageError
from beamsketch._rows.rows import Rows
from beamsketch._rows.spec import RowSpec
from beamsketch._values.convert import to_values
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.files.read import read
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.batch import run_with_scratch
from beamsketch.pipelines.job.checks import check_job
from beamsketch.pipelines.job.file import overlay, validate
from beamsketch.pipelines.job.model import Job, OutputSettings, Rollup, Source
from beamsketch.sketches import Sketch
from beamsketch.sketches.base import KINDS
from beamsketch.sketches.other_systems.columns import SketchColumn, faults_in

_MOST_BAD_CELLS = 10_000
"""With so many and no sound sketch among them, it is the wrong column."""


def run_sketch_table(
    rollup: Rollup,
    reporter: ProgressReporter,
    only: tuple[type[Sketch[Any]], ...] = (),
    to_results: beam.PTransform | None = None,
) -> dict[str, int]:
    """As `run_rollup`, for a roll-up that names a `sketch` column."""
    assert rollup.sketch is not None
    if rollup.q:
        raise UsageError("q would have no effect: another system's sketches give no quantiles")
    job = _as_job(rollup)
    name, counted = _label(rollup.metrics)
    with tempfile.TemporaryDirectory(prefix="beamsketch-", ignore_cleanup_errors=True) as scratch:
        held = _first_sketches(job.source, rollup.sketch, name if name in KINDS else None, scratch)
        if only and not isinstance(held.empty, only):
            raise UsageError(
                f"column {rollup.sketch!r} holds {held.format.name}, which keeps no values to compare. "
                "Of other systems' sketches, overlap takes Theta, as from Spark's theta_sketch_agg"
            )
        metric = Metric(name or held.empty.kind, (rollup.sketch,), held.empty, sketches=held, counted=counted)
        job = job.model_copy(update={"metrics": (metric,)})
        check_job(job)
        return run_with_scratch(job, reporter, scratch, to_results=to_results)


def _as_job(rollup: Rollup) -> Job:
    """The job that reads the table. Its metric is added later, once the sketches' format is known."""
    shared = rollup.model_dump(include={*OutputSettings.model_fields, "window", "by"}, exclude_defaults=True)
    job = validate(Job, overlay({**shared, **rollup.table}, {"time": {"timezone": rollup.timezone}}))
    if job.source.kind != "files":
        raise UsageError("a table of sketches comes from files, and not from a topic")
    return job


def _label(metrics: Sequence[str]) -> tuple[str | None, str | None]:
    """The name and the column that results and sketch files show, where they are given."""
    if len(metrics) > 1:
        raise UsageError("a column of sketches is one metric, so it can have only one name")
    name, _, counted = metrics[0].partition(":") if metrics else ("", "", "")
    return name or None, counted or None


def _first_sketches(source: Source, column: str, kind: str | None, scratch: str) -> SketchColumn:
    """Reads up to the first batch that has a sound sketch, for a metric of this `kind` if one is given."""
    spec = RowSpec((column,), null_values=source.null_values)
    splits = plan(source.file_options(), spec, workers=1, scratch=scratch)
    reason, bad_cells, other = "it has no rows, or only missing values", 0, None
    for rows in (each for split in splits for each in read(split, spec)):
        if isinstance(rows, Rows):
            values = to_values(rows.columns[column])
            if (held := SketchColumn.of(values, kind)) is not None:
                return held
            other = other or SketchColumn.of(values)
            faults = list(faults_in(values, None).values())
        else:
            faults = [rows.reason]
        if faults and not bad_cells:
            reason = f"in the first row that has a value, {faults[0]}"
        if (bad_cells := bad_cells + len(faults)) >= _MOST_BAD_CELLS:
            break
    if other is not None:
        raise UsageError(
            f"column {column!r} holds {other.format.name}, which merges with the kind {other.empty.kind} "
            f"and not with {kind}: they differ in their hash or in what they keep"
        )
    raise DataError(f"column {column!r} holds no sketch of DataSketches or BigQuery: {reason}")
