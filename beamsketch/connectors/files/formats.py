"""Tells a file's format from its content and its name, and prepares the reader for that format."""

import itertools
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.dates import proven_order
from beamsketch._rows.rows import Column
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.avro.reader import Avro
from beamsketch.connectors.files.csv.reader import Delimited
from beamsketch.connectors.files.json.reader import JsonLines, first_keys, json_reader
from beamsketch.connectors.files.lines import head_lines
from beamsketch.connectors.files.logs.access_log import AccessLog, is_access_log
from beamsketch.connectors.files.logs.aws import AwsLog, aws_format
from beamsketch.connectors.files.logs.w3c import W3cLog, is_w3c_log
from beamsketch.connectors.files.names import folder_value
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.parquet.reader import Parquet
from beamsketch.connectors.files.split import FormatReader, InputFile, Split
from beamsketch.connectors.files.streams import detect

UNTYPED_READERS = (Delimited, AccessLog, AwsLog, W3cLog)
"""The readers whose cells are all text."""

_BINARY = {"parquet": rb"PAR1[\x00-\x1f]|PARE[\x00-\x1f]", "avro": rb"Obj\x01"}
_FOREIGN = {
    rb"PK\x03\x04": "a ZIP archive or an Excel workbook. Unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file. Save the sheet as CSV",
    rb"(?s).{257}ustar[ \x00]": "a tar archive. Unpack it and name the folder",
    rb"ARROW1\x00|ORC[\x00-\x1f]|SQLite format 3\x00": "an Arrow, ORC or SQLite file. Export it as Parquet",
}
_DATE_SEARCH_ROWS = 2_000_000


def inspect(file: InputFile, options: FileOptions, spec: RowSpec) -> Split | None:
    """The whole file as one split, or None if it is empty. Checks that it has the needed columns."""
    file, first = detect(file, options.encoding)
    if not first:
        return None
    needed, reads_all = spec.needed, spec.reads_all_columns
    if (binary := _binary_format(file, first, options)) is not None:
        if binary == "avro":
            return Split(file, Avro.inspect(file, needed, reads_all), 0, file.size)
        return Split(file, Parquet.inspect(file, spec), 0, file.size)
    for magic, what in _FOREIGN.items():
        if re.match(magic, first):
            raise DataError(f"{file.name} is {what}.")
    reader: FormatReader | None
    if _is_json(file, first, options):
        reader = json_reader(file, spec, trusts_lines=options.format is not None)
    else:
        reader = _line_reader(file, options, spec)
    return None if reader is None else Split(file, reader, 0, file.size)


def column_names(whole: Split) -> list[str]:
    """The columns of a file that was inspected for all of them. For JSON, those of its first rows."""
    match whole.reader:
        case Delimited(table=table):
            return list(table.positions)
        case Parquet(paths=names) | Avro(paths=names):
            return list(names)
        case W3cLog():
            return list(whole.reader.names)
        case AccessLog(fields=fields):
            return list(fields)
        case AwsLog(scanner=scanner):
            return list(scanner.columns)
    return first_keys(whole)


def folder_columns(whole: Split, needed: Iterable[str]) -> dict[str, Any]:
    """Those of the needed columns that the file itself lacks, with the value that its folders give each."""
    own = whole.reader.names if isinstance(whole.reader, JsonLines) else column_names(whole)
    return {name: folder_value(whole.file, name) for name in needed if name not in own}


def _is_json(file: InputFile, first: bytes, options: FileOptions) -> bool:
    if options.format or options.columns or options.delimiter:
        return options.format == "jsonl"
    start = first.decode(file.encoding, "replace").removeprefix("\ufeff")
    is_named_so = (
        _extension(file) in ("json", "jsonl", "ndjson") and "\0" not in start[:1024].partition("\n")[0]
    )
    return is_named_so or re.match(r'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$', start) is not None


def _line_reader(file: InputFile, options: FileOptions, spec: RowSpec) -> FormatReader | None:
    """The reader of a log or a table."""
    needed, reads_all = spec.needed, spec.reads_all_columns
    head = head_lines(file)
    if head and b"\0" in head[0][:1024] and options.format is None:
        raise DataError(f"{file.name} is not text, Parquet or Avro. If it is text, give its --encoding.")
    if options.format in (None, "log") and not options.columns and not options.delimiter:
        texts = (line[:4096].removeprefix(b"\xef\xbb\xbf").lstrip() for line in head)
        first_lines = list(itertools.islice(filter(None, texts), 10))
        if is_w3c_log(head):
            return W3cLog.inspect(file, head, needed, reads_all)
        if options.format == "log" or _extension(file) not in ("csv", "tsv"):
            if log_format := aws_format(first_lines):
                return AwsLog.inspect(file, log_format, needed, reads_all)
            if options.format == "log" or is_access_log(first_lines):
                return AccessLog.inspect(file, head, needed, reads_all)
    return Delimited.inspect(file, head, needed, options, reads_all)


def _binary_format(file: InputFile, first: bytes, options: FileOptions) -> str | None:
    found = next((name for name, magic in _BINARY.items() if re.match(magic, first)), None)
    if found and options.format not in (None, found):
        raise UsageError(f"{file.name} is {found.title()}, not {options.format}. Leave out --format.")
    if found and file.compression:
        raise DataError(f"{file.name} is {found.title()} inside {file.compression}. Decompress it first.")
    named = options.format or _extension(file)
    return found or (named if named in _BINARY else None)


def _extension(file: InputFile) -> str:
    return re.sub(r"\.(gz|bz2|zstd?|xz|lz4)$", "", file.name.lower()).rpartition(".")[2]


def proven_date_order(split: Split, name: str) -> str | None:
    """Whether day or month comes first in a column, if a text file's first dates with a day above 12 say.

    The search begins at the start of the file, so that all its splits agree.
    """
    if not isinstance(split.reader, (JsonLines, *UNTYPED_READERS)):
        return None
    head = split.reader.head(split.file) if isinstance(split.reader, JsonLines) else head_lines(split.file)
    if not re.search(rb"\b\d\d?([-/.]) ?\d\d?\1 ?\d{4}", b"".join(head[:200])):
        return None
    whole = replace(split, start=0, stop=split.file.size)
    rows = 0
    # A fault of the file is for the reader to report, after the rows above it.
    with suppress(DataError):
        for batch in whole.reader.batches(whole, lambda _: None):
            texts = list(_texts(batch.columns.get(name, [])))
            rows += batch.size
            if (order := proven_order(texts)) or rows >= _DATE_SEARCH_ROWS:
                return order
            if not any(re.match(r"\d\d?[-/.]", text) for text in texts[:100]):
                break
    return None


def _texts(column: Column) -> Iterable[str]:
    cells = column.unique().to_pylist() if isinstance(column, pa.Array) else column
    return (cell for cell in cells if isinstance(cell, str))
