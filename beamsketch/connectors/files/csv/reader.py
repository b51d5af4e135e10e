"""CSV, TSV and whitespace-separated files."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.csv.escapes import (
    ESCAPED_QUOTE,
    proves_backslashes,
    starts_after_open_cell,
    with_doubled_quotes,
)
from beamsketch.connectors.files.csv.header import find_table, named_table
from beamsketch.connectors.files.csv.scanner import MAX_QUOTED_BYTES, CsvScanner
from beamsketch.connectors.files.lines import line_starts, text_batches, whole_lines
from beamsketch.connectors.files.names import with_all
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.split import InputFile, Progress, Split, search_cuts
from beamsketch.connectors.files.streams import stored_range

_NEAR_BYTES = 1 << 16
"""A cut is made within this distance of the line at which the search for it begins."""


@dataclass(frozen=True)
class Delimited:
    table: CsvScanner
    header_bytes: int

    @classmethod
    def inspect(
        cls,
        file: InputFile,
        head: list[bytes],
        needed: Sequence[str],
        options: FileOptions,
        reads_all: bool = False,
    ) -> "Delimited | None":
        delimiter = options.delimiter or ("\t" if options.format == "tsv" else None)

        def table_in(lines: list[bytes]) -> tuple[CsvScanner, int] | None:
            if options.columns is None:
                return find_table(lines, file, needed, delimiter, reads_all)
            wanted = with_all(needed, options.columns) if reads_all else needed
            return named_table(lines, file, wanted, delimiter, options.columns)

        if ESCAPED_QUOTE in b"".join(head):
            with suppress(UsageError, DataError):
                found = table_in([with_doubled_quotes(line) for line in head])
                if found and proves_backslashes(found[0], b"".join(head[found[1] :])):
                    return cls(replace(found[0], has_backslashes=True), sum(map(len, head[: found[1]])))
        found = table_in(head)
        return found and cls(found[0], sum(map(len, head[: found[1]])))

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        starts = line_starts(file, [offset for offset in wanted if offset >= self.header_bytes])
        sizes = (_NEAR_BYTES, MAX_QUOTED_BYTES + _NEAR_BYTES)
        return search_cuts(file, starts, partial(self._record_start, file), sizes)

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        return text_batches(split, progress, self.table.scan, self.header_bytes)

    def _record_start(self, file: InputFile, line_start: int, size: int) -> int | None:
        """An offset at which a record is certain to start, found without reading the file from its start.

        A line either starts a record or goes on with a quoted cell. Both readings are followed until they
        agree, which in practice is at the next quoted cell, or at the limit on a cell's length.
        """
        table = replace(self.table, positions={})
        window = stored_range(file, line_start, size)
        near = window[:_NEAR_BYTES]
        outside = table.scan(whole_lines(near, line_start + len(near) == file.size), 0).starts
        opened = whole_lines(b'"' + window, line_start + len(window) == file.size)
        agreed = np.intersect1d(outside, starts_after_open_cell(table, opened)[: len(near)] - 1)
        return line_start + int(agreed[0]) if len(agreed) else None
