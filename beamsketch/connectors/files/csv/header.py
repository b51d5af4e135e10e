"""Finds the delimiter and the header in the first lines of a table."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files.csv.scanner import CsvScanner
from beamsketch.connectors.files.lines import MAX_LINE_BYTES
from beamsketch.connectors.files.names import folded, positions, with_all
from beamsketch.connectors.files.options import WHITESPACE
from beamsketch.connectors.files.split import InputFile

DELIMITERS = ("\t", ",", ";", "|", WHITESPACE)

_MOST_TITLE_LINES = 40
_SAMPLE_ROWS = 20
_COMMENT_MARKS = ("#", "%")
_LABEL = re.compile(r"#+ *(fields|columns):\s*", re.IGNORECASE)


@dataclass(frozen=True)
class _Record:
    cells: list[str]
    start: int
    stop: int
    """It covers the lines from `start` up to this one."""

    @cached_property
    def filled(self) -> int:
        """The number of cells up to the last that is not empty."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)


@dataclass(frozen=True)
class _Header:
    """A candidate for the header: a delimiter, and a record that may name the columns."""

    delimiter: str
    record: _Record
    lines: list[str]
    is_comment: bool = False
    is_labelled: bool = False
    """Whether it is a comment that starts with `#Fields:`."""

    @cached_property
    def rows(self) -> list[_Record]:
        return _rows(self.lines, self.record.stop, self.delimiter)

    @property
    def is_certain(self) -> bool:
        """False for a comment that may only describe the table, whose own header would come next."""
        below = {folded(cell) for row in self.rows[:1] for cell in row.cells if cell}
        return not self.is_comment or (self.is_labelled and below.isdisjoint(map(folded, self.record.cells)))

    @property
    def may_be_value(self) -> bool:
        """Whether it looks like a cell of one column that began above it, such as `New York` or `1,5`."""
        above = [line.strip() for line in self.lines[: self.record.start]]
        if self.is_comment or not above or not above[-1] or above[-1].startswith("#"):
            return False
        is_phrase = self.delimiter == WHITESPACE and len(next(filter(None, above)).split()) == 1
        return is_phrase or not self.rows or all(cell.isdigit() for cell in self.record.cells)

    @property
    def fits(self) -> bool:
        """Whether most rows below are as wide as it is."""
        width = self.record.filled
        return 2 * sum(row.filled <= width <= len(row.cells) for row in self.rows) >= len(self.rows)


def find_table(
    head: list[bytes], file: InputFile, needed: Sequence[str], delimiter: str | None, reads_all: bool = False
) -> tuple[CsvScanner, int] | None:
    """The table that has the needed columns, and the number of lines above its rows. None if it is empty."""
    lines = _decoded(head)
    # A file of one column is read as CSV or TSV, so that a row with a second cell is noticed as bad.
    fallback = "\t" if ".tsv" in file.name.lower() else ","
    sample = "".join(lines)
    present = [one for one in DELIMITERS if one in sample or one == fallback]
    headers = [header for one in delimiter or present for header in _headers(lines, one)]
    if not headers:
        return None
    wanted = {folded(name) for name in needed} - {folded(name) for name in file.partitions}
    # Blanks divide a file only if nothing else does: names and cells often have spaces in them.
    if any(h.delimiter != WHITESPACE and h.record.filled > 1 and h.rows and h.fits for h in headers):
        headers = [header for header in headers if header.delimiter != WHITESPACE or header.is_comment]

    def score(header: _Header) -> tuple[int, ...]:
        found = len(wanted & set(map(folded, header.record.cells)))
        divides = header.record.filled > 1
        is_usual = header.delimiter == fallback
        if wanted:
            return (found, header.fits, header.is_certain, divides, is_usual, -header.record.start)
        # With no name to go by, a row such as 1,5;2,5 must not pass for a header below the true one.
        heads_next = all(row.filled <= header.record.filled <= len(row.cells) for row in header.rows[:1])
        # A comment above a row of bare numbers is the header, as in published edge lists.
        is_likely = header.is_certain or all(
            map(str.isdigit, (c for row in header.rows[:1] for c in row.cells))
        )
        return (
            found,
            header.fits,
            is_likely,
            not header.may_be_value,
            divides,
            heads_next,
            -header.record.start,
            is_usual,
        )

    best = max(headers, key=score)
    names = best.record.cells
    is_unconfirmed = score(best)[0] < len(wanted) or reads_all
    if all(line.startswith("#") or not line.strip() for line in lines) and is_unconfirmed:
        return None
    if is_unconfirmed and any("\udc80" <= c <= "\udcff" for c in "".join(names)):
        raise DataError(
            f"{file.name}, line {best.record.start + 1}: the header is not valid {file.encoding.upper()}. "
            "Name the file's encoding, such as --encoding cp1252 for Western European Windows."
        )
    advice = "If the file has no header, name its columns with --columns; --delimiter sets what divides them."
    width = best.record.filled
    if reads_all:
        names = [name or f"column_{at}" for at, name in enumerate(names, 1)]
        needed = with_all(needed, names[:width])
    found = positions(needed, names[:width], file, advice)
    # Repeats of the header are skipped, except in a file of one column, where a value may equal the name.
    text = b"".join(head[best.record.start : best.record.stop]) if width > 1 else b""
    padded = max(len(names), _padded_width(best.rows, width))
    is_edge_list = delimiter is None and best.is_comment and _is_edge_list(best.rows, best.delimiter)
    table = CsvScanner(WHITESPACE if is_edge_list else best.delimiter, found, width, padded, _bare(text))
    return table, best.record.stop


def named_table(
    head: list[bytes], file: InputFile, needed: Sequence[str], delimiter: str | None, names: Sequence[str]
) -> tuple[CsvScanner, int] | None:
    """`find_table` for a file whose columns the user has named."""
    lines, width = _decoded(head), len(names)
    found = positions(needed, names, InputFile(file.path, "--columns", 0, partitions=file.partitions))
    readings = []
    for one in delimiter or DELIMITERS:
        first = next(
            (at for at, line in enumerate(lines) if not _is_blank_or_comment(line, one, width)), len(lines)
        )
        if rows := _rows(lines, first, one):
            fitting = sum(row.filled <= width <= len(row.cells) for row in rows)
            readings.append((fitting / len(rows), one, first, rows))
    if not readings:
        return None
    if width == 1:
        # One column fits any delimiter that the file lacks, so look for a delimiter that shows more columns.
        divided = (r for r in readings if r[0] == 0 and (delimiter or r[1] != WHITESPACE))
        share, one, first, rows = next(divided, readings[0])
    else:
        share, one, first, rows = max(readings, key=lambda reading: reading[0])
    if share == 0:
        _, _, _, rows = max(
            readings, key=lambda r: (r[1] != WHITESPACE and r[3][0].filled > 1, r[3][0].filled)
        )
        raise UsageError(
            f"--columns names {width}, but line {rows[0].start + 1} of {file.name} has {len(rows[0].cells)}. "
            "Name every column, or give the --delimiter."
        )
    header = b""
    if width > 1 and list(map(folded, rows[0].cells[:width])) == list(map(folded, names)):
        header, first = _bare(b"".join(head[rows[0].start : rows[0].stop])), rows[0].stop
    if delimiter is None and _is_edge_list(rows, one):
        one = WHITESPACE
    return CsvScanner(one, found, width, _padded_width(rows, width), header), first


def _headers(lines: list[str], delimiter: str) -> Iterator[_Header]:
    """The candidates for the header. A record that could be a row under an earlier one is not among them."""
    above: list[_Record] = []
    comment: int | None = None
    at = 0
    while at < len(lines) and len(above) < _MOST_TITLE_LINES:
        if lines[at].startswith("#"):
            comment, at = at, at + 1
            continue
        # A title may hold a stray quote, so a record that spans lines does not hide those lines.
        record = next(_records(lines, at, delimiter), _Record([], at, at + 1))
        if record.filled:
            header = _Header(delimiter, record, lines)
            if comment is not None:
                yield from _commented(lines, comment, delimiter)
            if not any(_could_head(earlier, header) for earlier in above):
                yield header
            above.append(record)
            comment = None
        at += 1
    if comment is not None and not above:
        yield from _commented(lines, comment, delimiter)


def _commented(lines: list[str], at: int, delimiter: str) -> Iterator[_Header]:
    """The comments that end at the line `at`, as headers.

    One with a label is, as in `#Fields: a,b`. So is the last, as in `# source target`, and as in `#,name`
    where the mark is a name.
    """
    above = itertools.takewhile(lambda line: line.strip()[:1] in "#", (lines[up] for up in range(at, -1, -1)))
    label = next(filter(None, map(_LABEL.match, above)), None)
    texts = [(label.string[label.end() :], label[0].startswith("#Fields:"))] if label else []
    for text, is_labelled in (*texts, (lines[at].lstrip("# "), False), (lines[at], False)):
        for record in _records([text], 0, delimiter):
            header = _Header(delimiter, _Record(record.cells, at, at + 1), lines, True, is_labelled)
            if record.filled and header.fits:
                yield header


def _could_head(earlier: _Record, header: _Header) -> bool:
    """Whether `header` may be just a row under `earlier`, even if a cell of it equals a column's name."""
    record = header.record
    set_apart = not header.lines[record.start - 1].strip(f" \r\n{header.delimiter}") and (
        not header.rows or header.rows[0].start == record.stop
    )
    if set_apart or (record.filled > 1 and sum(map(bool, earlier.cells)) == 1 and earlier.cells[0]):
        return False
    return earlier.filled >= record.filled and (
        len(earlier.cells) == len(record.cells) or earlier.filled == record.filled
    )


def _is_blank_or_comment(line: str, delimiter: str, width: int) -> bool:
    """Whether a line above the rows of a file with no header is empty or a comment. `#tag,3` is a row."""
    if not line.startswith(_COMMENT_MARKS):
        return not line.strip()
    if line[1:2] in (*_COMMENT_MARKS, " ", "\r", "\n", "") or delimiter == WHITESPACE:
        return True
    return not any(len(record.cells) == width for record in _records([line], 0, delimiter))


def _is_edge_list(rows: list[_Record], delimiter: str) -> bool:
    """Published edge lists have tabs on most lines and spaces on a few."""
    return delimiter == "\t" and all(
        len(row.cells) in (2, 3) and all(map(str.isdigit, row.cells)) for row in rows
    )


def _padded_width(rows: list[_Record], width: int) -> int:
    """Trailing empty cells are allowed if all rows have them. In a single row they mean shifted cells."""
    widths = {len(row.cells) for row in rows}
    return max(width, widths.pop()) if len(widths) == 1 and all(r.filled <= width for r in rows) else width


def _rows(lines: list[str], start: int, delimiter: str) -> list[_Record]:
    return list(itertools.islice((r for r in _records(lines, start, delimiter) if r.filled), _SAMPLE_ROWS))


def _records(lines: list[str], start: int, delimiter: str) -> Iterator[_Record]:
    texts = (lines[at] for at in range(start, len(lines)))
    if delimiter == WHITESPACE:
        texts = (text.replace("\t", " ").strip() + "\n" for text in texts)
    # The module has one limit for the whole process, so it is only ever raised. No sample is this long.
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    at = start
    for cells in reader:
        yield _Record([cell.strip() for cell in cells], at, start + reader.line_num)
        at = start + reader.line_num


def _decoded(head: list[bytes]) -> list[str]:
    return [line.decode(errors="surrogateescape").lstrip("\ufeff") for line in head]


def _bare(line: bytes) -> bytes:
    return line.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
