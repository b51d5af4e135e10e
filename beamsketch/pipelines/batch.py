"""The pipeline of `beamsketch run` over files."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam

from beamsketch._engine.packs import Pack
from beamsketch._engine.partials import Partials
from beamsketch._engine.recount import Doubt, DoubtId, Recount, doubts_of, settle
from beamsketch._engine.refusals import with_refusals
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import merges
from beamsketch._errors import DataError
from beamsketch._rows.rows import Reject, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors import progress as watches
from beamsketch.connectors.files.distribute import DistributeSplits
from beamsketch.connectors.files.output.staging import Draft
from beamsketch.connectors.files.plan import Split, match, plan
from beamsketch.connectors.files.read import read
from beamsketch.connectors.files.sketches.sketch_file import Description
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.launch.local_options import refuse_unknown
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import Layout, WriteDrafts, drafting, sliding_of
from beamsketch.pipelines.rejects import RejectPart, gathering
from beamsketch.transforms.shuffle import NAMESPACE, MergePacks, in_global_window, with_empty_answer


def run_batch(job: Job, watch: ProgressReporter, protected: Sequence[str] = ()) -> dict[str, int]:
    """Gives the run's counters. No output may be one of the `protected` files."""
    summary, spec = job.resolve()
    spec = with_refusals(spec, summary, first_only=job.rejects is None)
    options = job.source.file_options()
    engine = Engine(job)
    if engine.in_process:
        refuse_unknown(job.beam_options)
    engine.require_reach([*options.paths, job.rejects])
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="beamsketch-", ignore_cleanup_errors=True)
        )
        drafts = stack.enter_context(drafting(job, job.rejects, [*match(options.paths), *protected], scratch))
        splits = plan(options, spec, workers=engine.workers, scratch=scratch)
        rejects = drafts.files["rejects"][0] if "rejects" in drafts.files else None
        stack.enter_context(gathering(rejects, len(splits)))
        watch_name = stack.enter_context(watch.reachable())
        watch.begin(sum(split.size for split in splits) * (2 if job.verify else 1))

        in_order = sorted(range(len(splits)), key=lambda at: (splits[at].file.path, splits[at].start))
        numbers = {at: number for number, at in enumerate(in_order)}
        pipeline = engine.pipeline()
        dealt = pipeline | "Splits" >> DistributeSplits(
            [(numbers[at], split) for at, split in enumerate(splits)]
        )
        packs = dealt | "Read" >> beam.ParDo(
            _FirstPass(summary, spec, rejects, watch_name, engine.in_process)
        ).with_output_types(Pack)
        groups = with_empty_answer(packs, summary) | MergePacks(
            summary.windows, strict=True, spill_to=scratch if engine.in_process else None
        )
        inputs = repr(sorted({(_lasting_name(split, scratch), split.file.size) for split in splits}))
        layout = Layout(describe(summary, spec), summary.labelled, inputs, merges(summary.windows))
        if job.verify:
            verified = _verified(groups, dealt, _SecondPass(summary, spec, watch_name))
            verified | "WriteResults" >> WriteDrafts(layout, drafts, ["results"])
            groups | "WriteSketches" >> WriteDrafts(layout, drafts, ["sketches", "datasketches"])
        else:
            groups | "Write" >> WriteDrafts(layout, drafts, ["results", "sketches", "datasketches"])
        drafts.counters.update(engine.run(pipeline))
        return drafts.counters


def describe(summary: Summary, spec: RowSpec) -> Description:
    metrics = {(metric.name, metric.column): metric.empty for metric in summary.metrics}
    return Description(summary.by, metrics, spec.weight, sliding_of(summary.windows))


def _lasting_name(split: Split, scratch: str) -> str:
    return split.file.name if split.file.path.startswith(scratch) else split.file.path


def _watched(split: Split, spec: RowSpec, watch: ProgressReporter) -> Iterator[Rows | Reject]:
    for item in read(split, spec, watch.advance):
        watch.check()
        yield item


class _FirstPass(beam.DoFn):
    """Reading and summarizing are one step, so that Beam never encodes a batch to sample its size."""

    def __init__(
        self, summary: Summary, spec: RowSpec, rejects: Draft | None, watch_name: str, is_local: bool
    ) -> None:
        self._summary = summary
        self._spec = spec
        self._rejects = rejects
        self._is_local = is_local
        self._watch_name = watch_name

    def start_bundle(self) -> None:
        self._partials = Partials(self._summary, strict=True, is_local=self._is_local)

    def process(self, numbered: tuple[int, Split]) -> Iterator[Pack]:
        number, split = numbered
        used = rejected = 0
        with contextlib.ExitStack() as stack:
            watch = stack.enter_context(watches.working(self._watch_name))
            part = self._rejects and stack.enter_context(
                contextlib.closing(RejectPart(self._rejects, number))
            )
            for item in _watched(split, self._spec, watch):
                if isinstance(item, Rows):
                    used += item.size
                    yield from self._partials.add(item)
                elif part:
                    rejected += 1
                    part.write(item)
                else:
                    raise DataError(f"{str(item).rstrip('.')}. To go on past bad rows, give --rejects PATH")
        for name, rows in (("rows_read", used + rejected), ("rows_used", used), ("rows_rejected", rejected)):
            beam.metrics.Metrics.counter(NAMESPACE, name).inc(rows)

    def finish_bundle(self) -> Iterator[Any]:
        return in_global_window(self._partials.finish())


class _SecondPass(beam.DoFn):
    def __init__(self, summary: Summary, spec: RowSpec, watch_name: str) -> None:
        self._summary = summary
        self._spec = spec
        self._watch_name = watch_name

    def start_bundle(self) -> None:
        self._recount: Recount | None = None

    def process(self, numbered: tuple[int, Split], doubts: Iterable[Doubt]) -> None:
        if self._recount is None:
            self._recount = Recount(self._summary, doubts)
        if self._recount:
            with watches.working(self._watch_name) as watch:
                for item in _watched(numbered[1], self._spec, watch):
                    if isinstance(item, Rows):
                        self._recount.add(item)

    def finish_bundle(self) -> Iterator[Any]:
        return in_global_window(self._recount.counts() if self._recount else ())


def _verified(groups: Any, splits: Any, second_pass: _SecondPass) -> Any:
    doubts = groups | "Doubts" >> beam.FlatMap(doubts_of).with_output_types(Any)
    counts = (
        splits
        | "ReadAgain"
        >> beam.ParDo(second_pass, beam.pvalue.AsIter(doubts)).with_output_types(tuple[DoubtId, Any])
        | "SumCounts" >> beam.CombinePerKey(_sum_lists)
    )
    return groups | "Settle" >> beam.Map(settle, beam.pvalue.AsDict(counts)).with_output_types(Any)


def _sum_lists(lists: Iterable[Any]) -> Any:
    return [sum(column) for column in zip(*filter(None, lists), strict=True)]
