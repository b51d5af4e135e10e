"""The pipeline of `beamsketch rollup`, and its refusal of whatever would give a wrong number."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam

from beamsketch._engine.description import Content, Description
from beamsketch._engine.provenance import Provenance
from beamsketch._engine.results import key_columns
from beamsketch._engine.summary import parse_keys
from beamsketch._engine.windows import parse_windows, sliding_signature
from beamsketch._errors import UsageError, suggest
from beamsketch._rows.value_types import refuse_equal_types
from beamsketch.connectors.files.plan import match
from beamsketch.connectors.files.sketches.last_panes import without_replaced_panes
from beamsketch.connectors.files.sketches.repeats import refuse_repeats
from beamsketch.connectors.files.sketches.sketch_file import SketchFile
from beamsketch.connectors.files.sketches.source import ReadSketchFiles
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.job.model import Rollup
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import bounded_sinks
from beamsketch.sketches import Quantiles, Sketch
from beamsketch.transforms import ExtractEstimates, MergeSketches


def run_rollup(
    job: Rollup,
    reporter: ProgressReporter,
    *,
    only: tuple[type[Sketch[Any]], ...] = (),
    to_results: beam.PTransform | None = None,
) -> dict[str, int]:
    """Gives the run's counters. It may keep `only` some kinds, and have its own way `to_results`."""
    if job.sketch is not None:
        from beamsketch.pipelines.sketch_table import run_sketch_table

        return run_sketch_table(job, reporter, only, to_results)
    windows = parse_windows(job.window.size, job.window.every, None, job.timezone)
    engine = Engine(job)
    engine.require_reach(job.paths)
    paths = [path for pattern in job.paths for path in match([pattern])]
    with bounded_sinks(job, None, paths) as sinks, reporter.reachable() as reporter_name:
        files = [SketchFile.open(path) for path in paths]
        if not files:
            raise UsageError(f"there are no files in {', '.join(job.paths)}")
        refuse_repeats(files)
        files = without_replaced_panes(files)
        description = _describe(files, job, only)
        if description.sliding:
            _refuse_overlaps(files, sliding_signature(windows))

        pipeline = engine.pipeline()
        merged = (
            pipeline
            | "Read" >> ReadSketchFiles(files, description, reporter_name)
            | MergeSketches(
                by=description.by,
                window=job.window.size,
                every=job.window.every,
                timezone=job.timezone,
                output="arrow",
                export_datasketches=job.export_datasketches is not None,
                export_bigquery=job.export_bigquery is not None,
            )._choosing(job.result_choice())
        )
        outputs: dict[Content, Any] = merged if isinstance(merged, dict) else {"sketches": merged}
        if "results" in sinks.destinations and "results" not in outputs:
            outputs["results"] = outputs["sketches"] | (to_results or ExtractEstimates())
        for content, batches in outputs.items():
            sinks.write(content, batches)
        # The summary tells a roll-up by this counter, which is absent if the files have no rows.
        return {"sketches_read": 0, **sinks.run(engine, pipeline)}


def _refuse_overlaps(files: Sequence[SketchFile], wanted: tuple[Any, ...] | None) -> None:
    for file in files:
        if file.description.sliding != wanted:
            sliding = next(file for file in files if file.description.sliding)
            raise UsageError(
                f"{sliding.path} has sliding windows, which overlap: merged, a row would count many times. "
                "Such files roll up only with each other, under the --window and --every that made them"
            )


def _describe(files: Sequence[SketchFile], job: Rollup, only: tuple[type[Sketch[Any]], ...]) -> Description:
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
    metrics = _asking_quantiles(metrics, job.q) if job.q else metrics
    sliding = next(filter(None, (file.description.sliding for file in files)), None)
    compared = {*by, *(name for _, column in metrics for name in (column, *column.split(",")))}
    types: dict[str, set[str]] = {}
    for file in files:
        for name in compared & file.description.types.keys():
            types.setdefault(name, set()).update(file.description.types[name])
    refuse_equal_types(types, are_stored=True)
    known = {name: sorted(held) for name, held in sorted(types.items())}
    definitions = {label: first.definitions[label] for label in metrics if label in first.definitions}
    provenance = Provenance.of_sketch_files(
        [file.path for file in files], {label: definitions.get(label, {}) for label in metrics}
    )
    return Description(
        by,
        metrics,
        first.weight,
        sliding,
        origins,
        types=known,
        definitions=definitions,
        provenance=provenance,
    )


def _asking_quantiles(
    metrics: dict[tuple[str, str], Sketch[Any]], q: Sequence[float]
) -> dict[tuple[str, str], Sketch[Any]]:
    if not any(isinstance(empty, Quantiles) for empty in metrics.values()):
        raise UsageError("q would have no effect: none of the metrics is of kind quantiles")
    try:
        like = Quantiles(q)
    except ValueError as error:
        raise UsageError(str(error)) from error
    return {label: empty._asking(like) for label, empty in metrics.items()}


def _common_metrics(
    files: Sequence[SketchFile], names: Sequence[str], only: tuple[type[Sketch[Any]], ...]
) -> dict[tuple[str, str], Sketch[Any]]:
    holders: dict[tuple[str, str], SketchFile] = {}
    for file in files:
        for label, empty in file.description.metrics.items():
            if not only or isinstance(empty, only):
                holders.setdefault(label, file)
    if (
        only
        and not names
        and any(isinstance(f.description.metrics[key], only[0]) for key, f in holders.items())
    ):
        # The first kind is what was asked for. Another joins it only where it would not be refused.
        holders = {
            label: holder
            for label, holder in holders.items()
            if isinstance(holder.description.metrics[label], only[0]) or _is_alike_in_all(label, files)
        }
    sort = f"{' or '.join(kept.kind for kept in only)} metric".lstrip()
    if only and not holders:
        raise UsageError(f"no file has a {sort}: store one with --{only[0].kind} COLUMN --save-sketches PATH")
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
                _refuse_other_hash(label[1], holder, file)
                raise UsageError(
                    f"{holder.path} has {what} and {file.path} does not, so it would cover only part of the "
                    "data. Choose what all the files have with --metric NAME or --metric NAME:COLUMN"
                )
            _refuse_two_definitions(label, what, holder, file)
            try:
                merged[label].merge(file.description.metrics[label])
            except ValueError as error:
                raise UsageError(f"{what} in {holder.path} and in {file.path}: {error}") from error
    return merged


def _is_alike_in_all(label: tuple[str, str], files: Sequence[SketchFile]) -> bool:
    return len({repr(file.description.metrics.get(label)) for file in files}) == 1


def _refuse_other_hash(column: str, *files: SketchFile) -> None:
    """Explains two files that each count the column's distinct values, and only one in BigQuery's format."""
    held = ({empty.kind for (_, of), empty in f.description.metrics.items() if of == column} for f in files)
    one, other = (kinds & {"distinct", "set", "hll_count"} for kinds in held)
    if one and other and one.isdisjoint(other) and "hll_count" in one | other:
        raise UsageError(
            f"{files[0].path} has {column!r} as {min(one)} and {files[1].path} as {min(other)}, which do not "
            "merge: hll_count has BigQuery's hash, and no other kind does"
        )


def _refuse_two_definitions(label: tuple[str, str], what: str, *files: SketchFile) -> None:
    one, other = (file.description.definitions.get(label, {}) for file in files)
    for part in sorted({*one, *other}):
        if one.get(part) != other.get(part):
            sides = (
                f"{file.path} has {f'{part} {given[part]!r}' if part in given else f'no {part}'}"
                for file, given in zip(files, (one, other), strict=True)
            )
            raise UsageError(f"{what} has two definitions, which do not add up: {', and '.join(sides)}")
