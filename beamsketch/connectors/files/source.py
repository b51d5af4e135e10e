"""Files as a source of Arrow batches."""

import atexit
import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import apache_beam as beam
import pyarrow as pa

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors import progress
from beamsketch.connectors.files.batch import ParsedBatch
from beamsketch.connectors.files.column_types import column_types
from beamsketch.connectors.files.distribute import DistributeSplits, worker_count
from beamsketch.connectors.files.follow import FollowFeed, followed_path
from beamsketch.connectors.files.formats import column_names
from beamsketch.connectors.files.lake.reader import TableFile
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.parquet.columns import refuse_lists
from beamsketch.connectors.files.parquet.reader import Parquet
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.files.read import read_batches
from beamsketch.connectors.files.read_ahead import read_ahead
from beamsketch.connectors.files.split import Split
from beamsketch.connectors.files.wanted_rows import WantedRows
from beamsketch.connectors.polling import poll
from beamsketch.connectors.reading import REJECTS, ROWS, as_names, emit, reader_spec, source_outputs
from beamsketch.connectors.watermark import WatermarkPolicy
from beamsketch.transforms.arrow_batches import of_arrow_batches
from beamsketch.transforms.summarize import BuildSketches, Summarize

_RECORD_BITS = 40
"""A record's position in the input is its split's number, followed by this many bits of its own index."""


@dataclass(frozen=True)
class _Command:
    """What only the command gives to `ReadFiles`."""

    scratch: str | None
    reporter: str
    declared: tuple[str, ...]


class ReadFiles(beam.PTransform):
    """Reads CSV, TSV, JSON, Parquet, Avro or web-server logs, and gives `pyarrow.RecordBatch` elements.

    The files are listed, checked and cut into splits when the pipeline is built. Cells of CSV and logs are
    text unless `types` says otherwise. A column that no one Arrow type can hold is a dense union.

    Args:
        path: a file, a folder, a glob or a Delta or Iceberg table, or a list of them. "-" is standard input.
        select: the columns to read, with dots for nested fields. By default all of them, which is slower.
        needed_by: the `Summarize` or `BuildSketches` that alone takes the rows. Only its columns are read,
            and the files and row groups that its `where`, `since` and `until` rule out are skipped.
        rejects: give a dict of two PCollections, "rows" and "rejects", rather than fail at a bad row.
        format: csv, tsv, jsonl, parquet, avro or log. By default it is detected, as are the next two.
        encoding: the encoding of text, such as "cp1252".
        delimiter: one character, or a name such as "tab" or "whitespace".
        columns: the names of the columns of a file with no header.
        null_values: texts that mean a missing value.
        types: columns to cast, each to "text", "int", "float", "decimal", "bool", "time" or "uuid".
        decimal_mark: "point" or "comma", for a number such as 1,200 that could have either.
        table_version: an earlier version of a Delta table, or the id of an Iceberg table's snapshot.
        follow: go on reading new files as they arrive. The rows are then unbounded, and have the further
            column `_event_time`.

    These apply with `follow` only:
        time: the column of event times, which drive the watermark. By default, the `time` of a `Summarize`
            that follows directly, or else the time of reading.
        time_format: a `strptime` format, or a name such as `epoch_ms`.
        timezone: places times that have no offset.
        max_delay: how far out of order rows may be and still be on time.
        idle_after: when windows stop waiting for a new file.
        stop_after_idle: end the stream once nothing has come for this long.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        *,
        select: str | Sequence[str] | None = None,
        needed_by: Summarize | BuildSketches | None = None,
        rejects: bool = False,
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        columns: str | Sequence[str] | None = None,
        null_values: str | Sequence[str] = (),
        types: Mapping[str, str] | None = None,
        decimal_mark: str | None = None,
        table_version: int | None = None,
        follow: bool = False,
        time: str | Sequence[str] | None = None,
        time_format: str | None = None,
        timezone: str = "UTC",
        max_delay: Any = "5s",
        idle_after: Any = "10s",
        stop_after_idle: Any = None,
    ) -> None:
        super().__init__()
        paths = tuple(os.fspath(each) for each in ([path] if isinstance(path, str | os.PathLike) else path))
        names = None if columns is None else as_names(columns)
        self._options = FileOptions(paths, format, encoding, delimiter, names, table_version)
        if follow and table_version is not None:
            raise UsageError("one version of a table gets no new files, so it cannot be followed")
        if not follow and (time is not None or stop_after_idle is not None):
            raise UsageError("time and stop_after_idle are for follow=True. Give time to Summarize instead")
        if needed_by is not None and not isinstance(needed_by, Summarize | BuildSketches):
            raise UsageError(f"needed_by is a Summarize or a BuildSketches, not {type(needed_by).__name__}")
        # A cast by the reader changes what a filter compares, as one by the summary does.
        needs = None if needed_by is None else needed_by._spec
        self._needs = needs and replace(needs, types={**(types or {}), **needs.types})
        self._spec = reader_spec(
            self._needs.needed if select is None and self._needs else select,
            null_values=null_values,
            types=types,
            decimal_mark=decimal_mark,
            time=time,
            time_format=time_format,
            timezone=timezone,
        )
        if self._needs is not None:
            self._spec = replace(self._spec, item_fields=self._needs.fields_of_items())
        self._policy = WatermarkPolicy.parse(max_delay, idle_after, stop_after_idle)
        self._followed = replace(self._options, paths=tuple(map(followed_path, paths))) if follow else None
        self._rejects = rejects
        self._command: _Command | None = None

    def _for_command(
        self, *, scratch: str | None = None, reporter: str = "", declared: Sequence[str] = ()
    ) -> Self:
        """Makes errors name the command's flags.

        Piped input is kept in the folder `scratch`. `reporter` is the name of a reachable `ProgressReporter`.
        The `declared` columns are those that a later step casts, which JSON need not show in its first rows.
        """
        self._command = _Command(scratch, reporter, tuple(declared))
        return self

    def expand(self, begin: Any) -> Any:
        command = self._command or _Command(None, "", ())
        is_command = self._command is not None
        if self._followed is not None:
            feed = FollowFeed(self._followed, self._spec, declared=command.declared, is_command=is_command)
            return poll(begin, feed, self._policy, self._options.paths, rejects=self._rejects)
        # The folder is made only if some input is a pipe.
        scratch = command.scratch or os.path.join(tempfile.gettempdir(), f"beamsketch-{secrets.token_hex(8)}")
        try:
            workers = worker_count(begin.pipeline)
            splits = plan(
                self._options,
                self._spec,
                workers=workers,
                scratch=scratch,
                declared=command.declared,
                wanted=WantedRows.of(self._needs) if self._needs else None,
            )
            _refuse_lists(splits, self._needs.single_valued if self._needs else ())
        except (UsageError, DataError):
            # Beam removes a pipeline's temporary folder only when it runs, and the command's now never will.
            if is_command:
                shutil.rmtree(begin.pipeline.local_tempdir, ignore_errors=True)
            raise
        finally:
            if command.scratch is None and os.path.exists(scratch):
                atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        files = _PlannedFiles(splits, self._spec, scratch, command.reporter)
        read = beam.ParDo(_ReadSplit(self._spec, self._rejects, command.reporter, is_command))
        outputs = files.distribute(begin) | "Read" >> read.with_outputs(REJECTS, main=ROWS)
        return source_outputs(outputs, files, rejects=self._rejects)

    def display_data(self) -> dict[str, Any]:
        selected = "all columns" if self._spec.reads_all_columns else ", ".join(self._spec.values)
        return {"path": ", ".join(self._options.paths), "select": selected}


def _refuse_lists(splits: Sequence[Split], single_valued: Sequence[str]) -> None:
    for split in splits:
        parquet = split.reader.parquet if isinstance(split.reader, TableFile) else split.reader
        if isinstance(parquet, Parquet):
            refuse_lists(split.file, (name for name in parquet.lists if name in single_valued))


class _PlannedFiles:
    """The `RowSource` of a bounded `ReadFiles`."""

    stamps_watermark = False

    def __init__(self, splits: list[Split], spec: RowSpec, scratch: str, reporter: str) -> None:
        in_order = sorted(range(len(splits)), key=lambda at: (splits[at].file.path, splits[at].start))
        numbers = {at: number for number, at in enumerate(in_order)}
        self._numbered = [(numbers[at], split) for at, split in enumerate(splits)]
        self._spec = spec
        self._reporter = reporter
        self._passes = 0
        # The copy of a pipe has a new path in every run, so it goes by its name.
        files = {
            (split.file.name if split.path.startswith(scratch) else split.path, split.file.size)
            for split in splits
        }
        self.inputs = repr(sorted(files))
        self.paths = tuple(sorted(path for path, _ in files))

    def distribute(self, begin: Any) -> Any:
        """The numbered splits, for one more pass over the files."""
        self._passes += 1
        with progress.working(self._reporter) as reporter:
            reporter.begin(self._passes * sum(split.size for _, split in self._numbered))
        return begin | "Splits" >> DistributeSplits(self._numbered)

    def column_types(self) -> Mapping[str, pa.DataType]:
        """Those of the first file."""
        return column_types(self._numbered[0][1], self._spec) if self._numbered else {}

    def column_names(self) -> list[str]:
        """Those of the first file, if all columns are read. Of JSON, those of its first rows."""
        if not self._numbered:
            return []
        first = min(self._numbered, key=lambda numbered: numbered[0])[1]
        own = first.reader.columns if isinstance(first.reader, TableFile) else column_names(first)
        return list(dict.fromkeys((*own, *first.file.partitions)))

    def read_again(self, only_if: Any = None) -> beam.PTransform:
        reasons = [] if only_if is None else [beam.pvalue.AsList(only_if)]
        return _ReadAgain(self, beam.ParDo(_RereadSplit(self._spec, self._reporter), *reasons))

    def follow_time(self, column: str | Sequence[str] | None, time_format: str | None, timezone: str) -> None:
        """A bounded source has no watermark."""


class _ReadAgain(beam.PTransform):
    """Starts from a root of its own, so that a runner can fuse it with a step that waits for a side input."""

    def __init__(self, files: _PlannedFiles, read: beam.ParDo) -> None:
        super().__init__()
        self._files = files
        self._read = read

    def expand(self, begin: Any) -> Any:
        return of_arrow_batches(self._files.distribute(begin) | "Read" >> self._read)


class _ReadSplit(beam.DoFn):
    def __init__(self, spec: RowSpec, rejects: bool, reporter: str, is_command: bool) -> None:
        self._spec = spec
        self._rejects = rejects
        self._reporter = reporter
        self._is_command = is_command

    def process(self, numbered: tuple[int, Split]) -> Iterator[Any]:
        number, split = numbered
        first = number << _RECORD_BITS
        with progress.working(self._reporter) as reporter:
            batches = read_batches(
                split, self._spec, reporter.advance, first_position=first, is_command=self._is_command
            )
            with contextlib.closing(read_ahead(batches, ParsedBatch.nbytes)) as ahead:
                for batch in ahead:
                    reporter.check()
                    yield from emit(batch, rejects=self._rejects, reporter=reporter)


class _RereadSplit(beam.DoFn):
    """Passes over the bad rows, which the first pass has reported."""

    def __init__(self, spec: RowSpec, reporter: str) -> None:
        self._spec = spec
        self._reporter = reporter

    def process(self, numbered: tuple[int, Split], reasons: Sequence[Any] = (True,)) -> Iterator[Any]:
        with progress.working(self._reporter) as reporter:
            if not reasons:
                reporter.advance(numbered[1].size)
                return
            for batch in read_batches(numbered[1], self._spec, reporter.advance):
                reporter.check()
                if batch.rows.size:
                    yield batch.to_arrow(reporter.fail)
