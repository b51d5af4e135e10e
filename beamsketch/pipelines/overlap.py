"""The pipeline of `beamsketch overlap`: a roll-up of stored sets and F2 sketches, which are then compared."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beamsketch._engine.clock import format_time
from beamsketch._engine.description import FIELDS_AFTER_KEYS, TIME_TYPE
from beamsketch._engine.groups import key_bytes
from beamsketch._engine.results import WINDOW_COLUMNS, as_text
from beamsketch._values.convert import to_values
from beamsketch._values.encoding import sort_key
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.job.model import Overlap
from beamsketch.pipelines.rollup import run_rollup
from beamsketch.sketches import Estimate, SecondMoment, ThetaSketch, from_bytes
from beamsketch.transforms.arrow_batches import ArrowBatch
from beamsketch.transforms.present import described, description_of

_BETWEEN = -3
"""In a series, the last of the user's keys: after it come the metric and its column."""


def run_overlap(job: Overlap, reporter: ProgressReporter) -> dict[str, int]:
    """Gives the run's counters."""
    if job.between is not None:
        job = job.model_copy(update={"by": (*job.by, job.between)})
    return run_rollup(
        job, reporter, only=tuple(_MEASURES), to_results=_Compare(between_keys=job.between is not None)
    )


@dataclass(frozen=True)
class _Side:
    """One row of a batch of sketches."""

    window: tuple[int | None, int | None]
    series: tuple[Any, ...]
    """Its keys, metric and column."""
    row: pa.RecordBatch
    """The same, as they are written."""
    sketch: Any


class _Compare(beam.PTransform):
    """Takes batches of sketches. Compares each window with the one before, or each key with later ones."""

    def __init__(self, *, between_keys: bool) -> None:
        super().__init__()
        self._between_keys = between_keys

    def expand(self, batches: Any) -> Any:
        description = description_of(batches)
        assert description is not None
        metadata = description.to_schema_metadata("results")
        sides = batches | "Sets" >> beam.FlatMap(_sides).with_output_types(Any)
        if self._between_keys:
            peers = sides | "ByWindow" >> beam.Map(_with_other_keys) | beam.GroupByKey()
            compared = peers | "Compare" >> beam.FlatMap(_in_pairs, metadata).with_output_types(ArrowBatch)
        else:
            windows = beam.pvalue.AsList(sides | "Windows" >> beam.Map(_window_of) | beam.Distinct())
            series = sides | "ByKey" >> beam.Map(_with_series) | beam.GroupByKey()
            compared = series | "Compare" >> beam.FlatMap(
                _with_previous, windows, metadata
            ).with_output_types(ArrowBatch)
        # There may be nothing to compare, and the output needs its columns all the same.
        no_rows = batches | "NoRows" >> beam.Map(_no_rows, metadata).with_output_types(ArrowBatch)
        return described((compared, no_rows) | beam.Flatten(), "results", description)


def _sides(batch: Any) -> Iterator[_Side]:
    windows = zip(*(batch.column(at).cast(pa.int64()).to_pylist() for at in (0, 1)), strict=True)
    series = batch.select(range(2, batch.num_columns - 2)).replace_schema_metadata()
    decoded = zip(*(to_values(column).compact().decode() for column in series.columns), strict=True)
    for at, (window, labels, stored) in enumerate(
        zip(windows, decoded, batch["sketch"].to_pylist(), strict=True)
    ):
        yield _Side(window, labels, series.take([at]), from_bytes(stored))


def _window_of(one: Any) -> tuple[int, int]:
    return one.window  # type: ignore[no-any-return]


def _with_series(one: Any) -> tuple[bytes, Any]:
    return key_bytes(one.series), one


def _with_other_keys(one: Any) -> tuple[bytes, Any]:
    return key_bytes((*one.window, *one.series[:_BETWEEN], *one.series[_BETWEEN + 1 :])), one


def _with_previous(
    series: tuple[bytes, Iterable[Any]], windows: list[tuple[int, int]], metadata: Any
) -> Iterator[Any]:
    """`windows` are those in which any key has rows. Where this key has none, its sketch is empty."""
    held = {one.window: one for one in series[1]}
    some = next(iter(held.values()))
    nothing = replace(some, sketch=some.sketch._blank())
    rows = [
        row
        for before, now in pairwise(sorted(windows))
        if before in held or now in held
        for row in _measures(
            replace(held.get(now, nothing), window=now), format_time(before[0]), held.get(before, nothing)
        )
    ]
    if rows:
        yield _results(some.row, rows, metadata)


def _in_pairs(peers: tuple[bytes, Iterable[Any]], metadata: Any) -> Iterator[Any]:
    # A null key sorts first, so it is never the item.
    ordered = sorted(peers[1], key=lambda one: sort_key(one.series[_BETWEEN]))
    for position, here in enumerate(ordered[:-1], 1):
        rows = [row for there in ordered[position:] for row in _measures(here, there.series[_BETWEEN], there)]
        yield _results(here.row, rows, metadata)


def _of_sets(ours: ThetaSketch, theirs: ThetaSketch) -> dict[str, Estimate]:
    return {
        "both": ours.intersection(theirs).estimate(),
        "only_here": ours.difference(theirs).estimate(),
        "only_there": theirs.difference(ours).estimate(),
        "either": ours.union(theirs).estimate(),
        "jaccard": ours.jaccard(theirs),
    }


def _of_frequencies(ours: SecondMoment, theirs: SecondMoment) -> dict[str, Estimate]:
    return {"join": ours.inner_product(theirs)}


_MEASURES: dict[type[Any], Callable[[Any, Any], dict[str, Estimate]]] = {
    ThetaSketch: _of_sets,
    SecondMoment: _of_frequencies,
}
"""The kinds that can be compared. Each gives its estimates by the verdicts of their rows."""


def _measures(here: _Side, item: Any, there: _Side) -> Iterator[dict[str, Any]]:
    """The result rows that compare two sketches, less their keys. `item` names the other side."""
    ours = here.sketch
    for name, answer in _MEASURES[type(ours)](ours, there.sketch).items():
        lower, upper = _outward(answer.lower, -math.inf), _outward(answer.upper, math.inf)
        numbers = {"estimate": float(answer.value), "lower": lower, "upper": upper}
        totals = {"exact": answer.exact and lower == upper, "count": ours.count, "nulls": ours.nulls}
        yield {"window": here.window, "item": as_text(item), "verdict": name, **numbers, **totals}


def _outward(bound: float | Decimal, toward: float) -> float:
    """The size of a join can have more digits than a float. Its bounds are then rounded away from it."""
    rounded = float(bound)
    shown = Decimal(repr(rounded)) if isinstance(bound, Decimal) else rounded
    return rounded if shown == bound else math.nextafter(rounded, toward)


def _results(series: pa.RecordBatch, rows: list[dict[str, Any]], metadata: Any) -> pa.RecordBatch:
    """`series` has one row, whose keys, metric and column all these rows share."""
    edges = {
        name: pa.array([row["window"][at] for row in rows], TIME_TYPE)
        for at, name in enumerate(WINDOW_COLUMNS)
    }
    shared = series.take(pa.array([0] * len(rows), pa.int64()))
    tail = {
        field.name: pa.array([row.get(field.name) for row in rows], field.type)
        for field in FIELDS_AFTER_KEYS["results"][2:]
    }
    return pa.record_batch(
        edges | dict(zip(shared.schema.names, shared.columns, strict=True)) | tail, metadata=metadata
    )


def _no_rows(batch: Any, metadata: Any) -> Any:
    return _results(batch.select(range(2, batch.num_columns - 2)), [], metadata)
