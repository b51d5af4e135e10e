"""The chain of transforms that profiles an input.

ReadFiles ─► Unpivot ─┬─► BuildSketches of the values ──┬─► Describe ─► WriteResults
                      ├─► BuildSketches of the numbers ─┤
                      └─► notes ────────────────────────┘
"""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa

from beamsketch._engine.description import Description
from beamsketch._engine.provenance import Provenance, shown_paths
from beamsketch._errors import UsageError
from beamsketch._rows.reject_limit import RejectLimit
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.names import folded, no_column
from beamsketch.connectors.files.output.single_files import gather
from beamsketch.connectors.files.plan import input_paths
from beamsketch.connectors.files.source import ReadFiles
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.job.model import Job, Sink
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.outputs import JobSinks, bounded_sinks
from beamsketch.pipelines.profile import unpivot
from beamsketch.pipelines.profile.columns import METRICS_OF_NUMBERS, METRICS_OF_VALUES, column_profiles
from beamsketch.pipelines.profile.notes import ColumnNotes, Notes
from beamsketch.pipelines.profile.pitfalls import pitfalls_of, pitfalls_of_input
from beamsketch.pipelines.profile.rows import profile_batch
from beamsketch.pipelines.profile.settings import row_spec
from beamsketch.pipelines.profile.suggestion import suggested_run
from beamsketch.sketches import from_bytes
from beamsketch.transforms import BuildSketches
from beamsketch.transforms.arrow_batches import ArrowBatch, of_arrow_batches
from beamsketch.transforms.present import described
from beamsketch.transforms.shuffle import FlattenBatches

_OWN = "profile: "
"""Begins the names of the counters of rows. Those of the sketches' own steps count cells."""


class Profile(NamedTuple):
    rows: list[dict[str, Any]]
    """The result rows. Numbers keep all their digits."""
    counters: dict[str, int]


def run_profile(job: Job, reporter: ProgressReporter, *, messages: int) -> Profile:
    """Writes the job's sinks, if it has any. Of a topic it reads the latest `messages`."""
    spec, engine = row_spec(job), Engine(job)
    if engine.outlives_command:
        raise UsageError(
            "a profile comes back through a local file, which a cluster's own workers cannot write. "
            "It needs workers on this machine"
        )
    paths = job.source.path if job.source.kind == "files" else ()
    with tempfile.TemporaryDirectory(prefix="beamsketch-", ignore_cleanup_errors=True) as scratch:
        kept = os.path.join(scratch, "profile.jsonl")
        outputs = job.model_copy(update={"sinks": (*job.sinks, Sink(path=kept))})
        with bounded_sinks(outputs, job.rejects, input_paths(paths)) as sinks, reporter.reachable() as name:
            pipeline = engine.pipeline()
            read = pipeline | "Read" >> _source(job, scratch, name, messages)
            header = read["rows"].beamsketch_source.column_names() if paths else []
            describe = beam.ParDo(_Describe(job, spec, header)).with_output_types(ArrowBatch)
            results = _sketches_and_notes(read, spec, sinks) | "Describe" >> describe
            sinks.write("results", described(results, "results", _description(job)))
            counters = sinks.run(engine, pipeline)
            own = {name.removeprefix(_OWN): n for name, n in counters.items() if name.startswith(_OWN)}
            counters.clear()  # A report shows this very dict.
            counters.update(own)
        with open(kept, encoding="utf-8") as file:
            return Profile([json.loads(line, parse_float=Decimal) for line in file], counters)


def _source(job: Job, scratch: str, reporter: str, messages: int) -> beam.PTransform:
    """It only parses, and gives a dict of "rows" and "rejects"."""
    source = job.source
    parsing: dict[str, Any] = {
        "format": source.format,
        "delimiter": source.delimiter,
        "columns": source.columns,
    }
    if source.kind == "files":
        read = ReadFiles(
            source.path, rejects=True, encoding=source.encoding, table_version=source.table_version, **parsing
        )
        return read._for_command(scratch=scratch, reporter=reporter)
    from beamsketch.connectors.kafka.source import ReadKafka

    return ReadKafka(
        source.path[0],
        settings=source.settings,
        secrets=source.secrets,
        schema_registry=source.schema_registry,
        **parsing,
    )._latest(messages)


def _sketches_and_notes(read: Mapping[str, Any], spec: RowSpec, sinks: JobSinks) -> Any:
    """Writes the rejects, and gives one element with all that `_Describe` needs."""
    cells = read["rows"] | "Unpivot" >> beam.ParDo(unpivot.Unpivot(spec)).with_outputs(
        unpivot.NUMBERS, unpivot.NOTES, unpivot.REJECTS, main=unpivot.VALUES
    )
    rejects = (read["rejects"], of_arrow_batches(cells[unpivot.REJECTS])) | FlattenBatches()
    parts = [
        of_arrow_batches(cells[unpivot.VALUES]) | "Values" >> _sketches(METRICS_OF_VALUES),
        of_arrow_batches(cells[unpivot.NUMBERS]) | "Numbers" >> _sketches(METRICS_OF_NUMBERS),
        cells[unpivot.NOTES],
        rejects | "NoteRejects" >> beam.Map(unpivot.note_rejects).with_output_types(Any),
        # The profile waits for the rejects to be written, since too many of them make it fail.
        *(
            written | f"AfterRejects{at}" >> beam.FlatMap(lambda _: ())
            for at, written in enumerate(sinks.write("rejects", rejects))
        ),
    ]
    keyed = [
        part | f"Key{at}" >> beam.Map(lambda each: (0, each)).with_output_types(tuple[int, Any])
        for at, part in enumerate(parts)
    ]
    return gather(keyed | "Parts" >> beam.Flatten(), even_if_empty=False)


def _sketches(metrics: Mapping[str, Mapping[str, Any]]) -> BuildSketches:
    listed = [{"kind": kind, "column": unpivot.VALUE, **parameters} for kind, parameters in metrics.items()]
    sketches = BuildSketches(listed, by=unpivot.KEY, weight=unpivot.WEIGHT, output="arrow")
    return sketches._for_command(lambda _: [])


def _description(job: Job) -> Description:
    where = () if job.where is None else (job.where,)
    provenance = Provenance(
        shown_paths(job.source.path), timezone=job.time.timezone, where=where, explode=job.explode
    )
    return Description((), {}, None, None, provenance=provenance)


class _Describe(beam.DoFn):
    """Takes all the sketches and notes at once, and gives the profile as one batch."""

    def __init__(self, job: Job, spec: RowSpec, header: Sequence[str]) -> None:
        """`header` has the columns that are known without a row."""
        self._job = job
        self._spec = spec
        self._header = header

    def process(self, gathered: tuple[int, Iterable[Any]]) -> Iterator[pa.RecordBatch]:
        job, parts = self._job, list(gathered[1])
        notes = Notes.of_all(part for part in parts if isinstance(part, Notes))
        read = notes.rows + notes.filtered + notes.rejected
        RejectLimit.parse(job.max_rejects or "100%").check(read, notes.findings.reasons)
        if not notes.columns:
            notes.columns = {name: ColumnNotes((0, at)) for at, name in enumerate(self._header)}
        self._require_named_columns(notes)
        stored = (row for part in parts if isinstance(part, pa.RecordBatch) for row in part.to_pylist())
        sketches = (
            (*unpivot.name_and_kind(row[unpivot.KEY]), row["metric"], from_bytes(row["sketch"]))
            for row in sorted(stored, key=lambda row: (row[unpivot.KEY], row["metric"]))
        )
        columns = column_profiles(notes.columns, notes.rows, sketches)
        pitfalls = [*pitfalls_of_input(notes, columns, job.rejects)]
        pitfalls += (pitfall for column in columns for pitfall in pitfalls_of(column, self._spec))
        command = suggested_run(job, self._spec, columns, pitfalls, notes.rejected)
        batch = profile_batch(notes.rows, columns, pitfalls, command, job.time.timezone)
        counts = {"rows_read": read, "rows_used": notes.rows, "rows_rejected": notes.rejected}
        counts |= {"rows_filtered": notes.filtered} if self._spec.selection.filters else {}
        for name, count in (counts | {"result_rows": batch.num_rows}).items():
            beam.metrics.Metrics.counter(NAMESPACE, _OWN + name).inc(count)
        yield batch

    def _require_named_columns(self, notes: Notes) -> None:
        """JSON has no header, so only now is it known that no row has a field."""
        selection = self._spec.selection
        names = sorted(notes.named | {name for name in notes.columns if name not in selection.explode})
        exact = {name for name, column in notes.columns.items() if column.is_name_exact}
        loose = {folded(name) for name in names if name not in exact}
        for name in (*self._spec.named, *self._spec.types):
            if names and name not in names and folded(name) not in loose:
                raise UsageError(str(no_column(name, names, "The input")))
