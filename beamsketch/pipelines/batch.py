"""The pipeline of `beamsketch run` over files."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beamsketch._engine.description import Description
from beamsketch._engine.partials import Partials
from beamsketch._engine.recount import Doubt, DoubtId, Recount, doubts_of, settle
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import RowValidator
from beamsketch._engine.windows import merges
from beamsketch._rows.rejects import rejects_batch
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.plan import match
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.group_batches import sliding_of, write_groups
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.job_source import read_bounded
from beamsketch.pipelines.launch.local_options import refuse_unknown
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import bounded_sinks
from beamsketch.transforms.arrow_batches import of_arrow_batches
from beamsketch.transforms.shuffle import NAMESPACE, MergePacks, in_global_window, with_empty_answer


def run_batch(job: Job, watch: ProgressReporter, protected: Sequence[str] = ()) -> dict[str, int]:
    """Gives the run's counters. No output may be one of the `protected` files."""
    summary, spec = job.resolve()
    options = job.source.file_options()
    engine = Engine(job)
    if engine.in_process:
        refuse_unknown(job.beam_options)
    engine.require_reach([*options.paths, job.rejects])
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="beamsketch-", ignore_cleanup_errors=True)
        )
        sinks = stack.enter_context(bounded_sinks(job, job.rejects, [*match(options.paths), *protected]))
        rejects = job.rejects is not None
        watch_name = stack.enter_context(watch.reachable())
        pipeline = engine.pipeline()
        read = pipeline | "Read" >> read_bounded(job, scratch=scratch, reporter=watch_name)
        rows = read["rows"] if rejects else read
        source = rows.beamsketch_source
        first_pass = _FirstPass(summary, spec, rejects, engine.in_process)
        built = rows | "BuildPartials" >> beam.ParDo(first_pass).with_outputs("rejects", main="packs")
        packs = built.packs
        packs.element_type = beam.typehints.Tuple[int, bytes]
        if rejects:
            bad = (read["rejects"], of_arrow_batches(built.rejects)) | "Rejects" >> beam.Flatten()
            sinks.write("rejects", bad)
        groups = with_empty_answer(packs, summary) | MergePacks(
            summary.windows, strict=True, spill_to=scratch if engine.in_process else None
        )
        description = replace(describe(summary, spec), inputs=source.inputs, sessions=merges(summary.windows))
        results = groups
        if job.verify:
            results = _verified(
                groups, pipeline | "ReadAgain" >> source.read_again(), _SecondPass(summary, spec)
            )
        write_groups(results, sinks, description, summary.labelled, ["results"])
        write_groups(groups, sinks, description, summary.labelled, ["sketches", "datasketches"])
        sinks.counters.update(engine.run(pipeline))
        return sinks.counters


def describe(summary: Summary, spec: RowSpec) -> Description:
    metrics = {(metric.name, metric.column): metric.empty for metric in summary.metrics}
    return Description(summary.by, metrics, spec.weight, sliding_of(summary.windows))


class _FirstPass(beam.DoFn):
    def __init__(self, summary: Summary, spec: RowSpec, keeps_rejects: bool, is_local: bool) -> None:
        self._summary = summary
        self._validator = RowValidator(
            summary, spec, is_stream=False, bad_rows="keep" if keeps_rejects else "fail"
        )
        self._is_local = is_local

    def start_bundle(self) -> None:
        self._partials = Partials(self._summary, strict=True, is_local=self._is_local)

    def process(self, batch: Any) -> Iterator[Any]:
        checked = self._validator.split(batch)
        used, rejected = checked.rows.size, len(checked.rejects)
        if rejected:
            yield beam.pvalue.TaggedOutput("rejects", rejects_batch(checked.rejects))
        if used:
            yield from self._partials.add_batch(checked.rows)
        for name, rows in (("rows_read", used + rejected), ("rows_used", used), ("rows_rejected", rejected)):
            beam.metrics.Metrics.counter(NAMESPACE, name).inc(rows)

    def finish_bundle(self) -> Iterator[Any]:
        return in_global_window(self._partials.finish())


class _SecondPass(beam.DoFn):
    def __init__(self, summary: Summary, spec: RowSpec) -> None:
        self._summary = summary
        self._validator = RowValidator(summary, spec, is_stream=False, bad_rows="keep")

    def start_bundle(self) -> None:
        self._recount: Recount | None = None

    def process(self, batch: Any, doubts: Iterable[Doubt]) -> None:
        if self._recount is None:
            self._recount = Recount(self._summary, doubts)
        if self._recount:
            self._recount.add(self._validator.split(batch).rows)

    def finish_bundle(self) -> Iterator[Any]:
        return in_global_window(self._recount.counts() if self._recount else ())


def _verified(groups: Any, rows: Any, second_pass: _SecondPass) -> Any:
    doubts = groups | "Doubts" >> beam.FlatMap(doubts_of).with_output_types(Any)
    counts = (
        rows
        | "Recount"
        >> beam.ParDo(second_pass, beam.pvalue.AsIter(doubts)).with_output_types(tuple[DoubtId, Any])
        | "SumCounts" >> beam.CombinePerKey(_sum_lists)
    )
    return groups | "Settle" >> beam.Map(settle, beam.pvalue.AsDict(counts)).with_output_types(Any)


def _sum_lists(lists: Iterable[Any]) -> Any:
    return [sum(column) for column in zip(*filter(None, lists), strict=True)]
