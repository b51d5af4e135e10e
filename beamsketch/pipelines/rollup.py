"""The pipeline of `beamsketch rollup`, and its refusal of whatever would give a wrong number."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beamsketch._engine.description import Description
from beamsketch._engine.packs import Pack
from beamsketch._engine.regroup import Regrouper, labelled
from beamsketch._engine.results import key_columns
from beamsketch._engine.summary import parse_keys
from beamsketch._engine.windows import Given, Whole, Windows, parse_windows
from beamsketch._errors import DataError, UsageError, suggest
from beamsketch.connectors import progress as watches
from beamsketch.connectors.files.distribute import DistributeSplits
from beamsketch.connectors.files.plan import match
from beamsketch.connectors.files.sketches.last_panes import without_replaced_panes
from beamsketch.connectors.files.sketches.repeats import refuse_repeats
from beamsketch.connectors.files.sketches.sketch_file import SketchFile
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.group_batches import rows_of, sliding_of, write_groups
from beamsketch.pipelines.job.model import Rollup
from beamsketch.pipelines.launch.local_options import refuse_unknown
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import bounded_sinks
from beamsketch.sketches import Sketch
from beamsketch.transforms.shuffle import NAMESPACE, MergePacks, in_global_window


def run_rollup(
    job: Rollup,
    watch: ProgressReporter,
    *,
    only: type[Sketch[Any]] | None = None,
    then: beam.PTransform | None = None,
) -> dict[str, int]:
    """Gives the run's counters. It may keep `only` one kind of metric, and `then` transform the groups."""
    windows = parse_windows(job.window.size, job.window.every, None, job.timezone)
    engine = Engine(job)
    if engine.in_process:
        refuse_unknown(job.beam_options)
    engine.require_reach(job.paths)
    paths = [path for pattern in job.paths for path in match([pattern])]
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="beamsketch-", ignore_cleanup_errors=True)
        )
        sinks = stack.enter_context(bounded_sinks(job, None, paths))
        files = [SketchFile.open(path) for path in paths]
        if not files:
            raise UsageError(f"there are no files in {', '.join(job.paths)}")
        refuse_repeats(files)
        files = without_replaced_panes(files)
        description = _describe(files, job, windows, only)
        if any(file.description.sliding for file in files):
            _refuse_overlaps(files, description.sliding)
            windows = Given()
        watch_name = stack.enter_context(watch.reachable())
        watch.begin(sum(sum(file.group_bytes) for file in files))

        pipeline = engine.pipeline()
        packs = (
            pipeline
            | "RowGroups"
            >> DistributeSplits([(file, group) for file in files for group in range(len(file.group_bytes))])
            | "Read" >> beam.ParDo(_Regroup(description, windows, watch_name)).with_output_types(Pack)
        )
        if not description.by and isinstance(windows, Whole):
            packs = (packs, pipeline | "NoRows" >> _empty_answer(description)) | beam.Flatten()
        groups = packs | MergePacks(windows, strict=True, spill_to=scratch if engine.in_process else None)
        write_groups(groups if then is None else groups | "Then" >> then, sinks, description, labelled)
        return engine.run(pipeline)


def _empty_answer(description: Description) -> beam.PTransform:
    """As in a direct run, the one group has an answer even if there are no rows."""
    regrouper = Regrouper((), Whole())
    rows = [(None, None, *label, empty.to_bytes()) for label, empty in description.metrics.items()]
    return beam.Create([*regrouper.add(rows), *regrouper.finish()], reshuffle=False).with_output_types(Pack)


class _Regroup(beam.DoFn):
    def __init__(self, description: Description, windows: Windows, watch_name: str) -> None:
        self._description = replace(description, origins=())
        self._windows = windows
        self._watch_name = watch_name

    def start_bundle(self) -> None:
        self._regrouper = Regrouper(self._description.by, self._windows)

    def process(self, place: tuple[SketchFile, int]) -> Iterator[Pack]:
        file, group = place
        with watches.working(self._watch_name) as watch:
            watch.check()
            rows = rows_of(file.read(group, self._description.by))
            if unknown := {row[-4:-2] for row in rows} - set(file.description.metrics):
                raise DataError(
                    f"{file.path} has rows of the metric {unknown.pop()}, which its metadata lacks"
                )
            wanted = [(*row[:-2], row[-1]) for row in rows if row[-4:-2] in self._description.metrics]
            try:
                yield from self._regrouper.add(wanted)
            except DataError as error:
                raise DataError(f"{file.path}: {error}") from error
            watch.advance(file.group_bytes[group])
        beam.metrics.Metrics.counter(NAMESPACE, "sketches_read").inc(len(wanted))

    def finish_bundle(self) -> Iterator[Any]:
        return in_global_window(self._regrouper.finish())


def _refuse_overlaps(files: Sequence[SketchFile], wanted: tuple[Any, ...] | None) -> None:
    for file in files:
        if file.description.sliding != wanted:
            sliding = next(file for file in files if file.description.sliding)
            raise UsageError(
                f"{sliding.path} has sliding windows, which overlap: merged, a row would count many times. "
                "Such files roll up only with each other, under the --window and --every that made them"
            )


def _describe(
    files: Sequence[SketchFile], job: Rollup, windows: Windows, only: type[Sketch[Any]] | None
) -> Description:
    first = files[0].description
    # A key may be named as the job named it, or as its column is.
    named = dict(zip(key_columns(first.by), first.by, strict=True))
    by = parse_keys([named.get(key, key) for key in job.by])
    for file in files:
        for key in by:
            if key not in file.description.by:
                raise UsageError(
                    f"{file.path} was not stored by {key!r}. {suggest(key, file.description.by)}"
                )
        if file.description.weight != first.weight:
            weights = [
                f"weighted by {d.weight!r}" if d.weight else "not weighted" for d in (first, file.description)
            ]
            raise UsageError(
                f"{files[0].path} is {weights[0]} and {file.path} is {weights[1]}: their counts do not add up"
            )
    origins = tuple(sorted({origin for file in files for origin in file.description.origins}))
    metrics = _common_metrics(files, job.metrics, only)
    return Description(by, metrics, first.weight, sliding_of(windows), origins)


def _common_metrics(
    files: Sequence[SketchFile], names: Sequence[str], only: type[Sketch[Any]] | None
) -> dict[tuple[str, str], Sketch[Any]]:
    holders: dict[tuple[str, str], SketchFile] = {}
    for file in files:
        for label, empty in file.description.metrics.items():
            if only is None or isinstance(empty, only):
                holders.setdefault(label, file)
    sort = "metric" if only is None else f"{only.kind} metric"
    if only is not None and not holders:
        raise UsageError(f"no file has a {sort}: store one with --{only.kind} COLUMN --save-sketches PATH")
    for name in names:
        if not any(name in (label[0], ":".join(label)) for label in holders):
            raise UsageError(
                f"no file has a {sort} {name!r}. {suggest(name, dict.fromkeys(n for n, _ in holders))}"
            )
    merged = {}
    for label, holder in holders.items():
        if names and label[0] not in names and ":".join(label) not in names:
            continue
        merged[label] = holder.description.metrics[label].copy()
        what = f"the {label[0]} metric of {label[1]!r}"
        for file in files:
            if label not in file.description.metrics:
                raise UsageError(
                    f"{holder.path} has {what} and {file.path} does not, so it would cover only part of the "
                    "data. Choose what all the files have with --metric NAME or --metric NAME:COLUMN"
                )
            try:
                merged[label].merge(file.description.metrics[label])
            except ValueError as error:
                raise UsageError(f"{what} in {holder.path} and in {file.path}: {error}") from error
    return merged
