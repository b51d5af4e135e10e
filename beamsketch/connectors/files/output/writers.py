"""Writes sorted batches to files, each in its own format."""

import contextlib
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import BinaryIO, Protocol

import pyarrow as pa

from beamsketch._engine.description import Description
from beamsketch.connectors.files.output.aligned import AlignedWriter
from beamsketch.connectors.files.output.columns import content_in
from beamsketch.connectors.files.output.folder import StagedFolder
from beamsketch.connectors.files.output.formats import REPORT, FileTarget
from beamsketch.connectors.files.output.job_footer import job_footer
from beamsketch.connectors.files.output.parquet import ParquetWriter
from beamsketch.connectors.files.output.staging import StagedFile
from beamsketch.connectors.files.output.text import DelimitedWriter, JsonLinesWriter
from beamsketch.connectors.files.output.wide import Widener
from beamsketch.connectors.files.sketches.origin import RowDigest, sketch_file_metadata


class BatchWriter(Protocol):
    def write(self, batch: pa.RecordBatch) -> None: ...

    def close(self) -> None: ...


class _WideWriter:
    def __init__(self, widener: Widener, writer: BatchWriter) -> None:
        self._widener = widener
        self._writer = writer

    def write(self, batch: pa.RecordBatch) -> None:
        self._writer.write(self._widener.widen(batch))

    def close(self) -> None:
        self._writer.close()


def text_writer(
    format: str,
    out: BinaryIO,
    schema: pa.Schema,
    *,
    to_terminal: bool,
    header: bool = True,
    wide: bool = False,
) -> BatchWriter:
    if wide:
        widener = Widener(schema, "readable" if format == "table" else "json")
        return _WideWriter(
            widener, text_writer(format, out, widener.schema, to_terminal=to_terminal, header=header)
        )
    if format == "jsonl":
        return JsonLinesWriter(out)
    if format == "table":
        return AlignedWriter(out, schema)
    delimiter = "\t" if format == "tsv" else ","
    return DelimitedWriter(out, schema, delimiter, to_terminal=to_terminal, header=header)


def write_files(
    files: Sequence[StagedFile],
    schema: pa.Schema,
    pieces: Iterable[pa.RecordBatch],
    metadata: Mapping[bytes, bytes] | None = None,
) -> None:
    """Writes the same rows to each.

    Unless its `metadata` is given, a sketch file gets that of its own rows.
    """
    digest = RowDigest.of(schema) if metadata is None and content_in(schema) == "sketches" else None
    footer = dict(metadata or {})
    if not footer and any(file.format == REPORT for file in files) and (described := Description.of(schema)):
        footer = job_footer(described)  # A user's own step came between, so only the metrics are known.
    with contextlib.ExitStack() as stack:
        writers = [stack.enter_context(_writing(file, schema, footer)) for file in files]
        for piece in pieces:
            for write in writers:
                write(piece)
            if digest is not None:
                digest.update(piece)
        if digest is not None:
            footer |= sketch_file_metadata(schema, digest.hexdigest())


def publish(
    files: Sequence[StagedFile], counters: Mapping[str, int], folders: Sequence[StagedFolder] = ()
) -> None:
    """`counters` are the run's, for reports to show."""
    for file in files:
        if file.format == REPORT:
            from beamsketch.connectors.files.report.page import make_report

            # A worker has written the report's rows as Parquet. The page takes their place.
            file.write_text(make_report([file.path], counters))
    for folder in folders:
        folder.publish()
    # Pipes go last, so that a reader who closes one early does not cost the files.
    for file in sorted(files, key=lambda file: file.is_device):
        file.publish()


@contextlib.contextmanager
def staging(
    targets: Iterable[FileTarget], keep: Callable[[], bool] = lambda: False
) -> Iterator[list[StagedFile]]:
    """Begins the files. Those that the block has not published are removed, unless `keep` says otherwise."""
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="beamsketch-", ignore_cleanup_errors=True)
        )
        files = []
        for target in targets:
            files.append(StagedFile.begin(target.path, target.format, scratch, wide=target.wide))
            stack.callback(discard_unless, keep, files[-1])
        yield files


def discard_unless(keep: Callable[[], bool], staged: StagedFile | StagedFolder) -> None:
    if not keep():
        staged.discard()


@contextlib.contextmanager
def _writing(
    file: StagedFile, schema: pa.Schema, footer: Mapping[bytes, bytes]
) -> Iterator[Callable[[pa.RecordBatch], None]]:
    """`footer` is read when the block ends."""

    def write(piece: pa.RecordBatch) -> None:
        with file.explained():  # Here, or the error would be laid to whichever file was opened last.
            writer.write(piece)

    writer: BatchWriter
    with file.explained(), file.open(compressed=file.is_compressed and file.format != REPORT) as out:
        if file.format in ("parquet", REPORT):
            widener = Widener(schema, "arrow") if file.wide else None
            parquet = ParquetWriter(out, schema if widener is None else widener.schema, footer)
            writer = parquet if widener is None else _WideWriter(widener, parquet)
            try:
                yield write
                writer.close()
            finally:
                parquet.abandon()
        else:
            writer = text_writer(file.format, out, schema, to_terminal=file.to_terminal, wide=file.wide)
            yield write
            writer.close()
