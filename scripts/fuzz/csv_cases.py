"""CSV cases. Python's `csv` module says what valid text holds. Each check returns its number of records."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path
from random import Random

from beamsketch._errors import DataError, UsageError
from scripts.fuzz.damage import damaged, random_text
from scripts.fuzz.reading import Cells, expect_equal, read_file, read_messages

_LINE_ENDS = ("\n", "\n", "\r\n", "\r")


@dataclass(frozen=True)
class _Document:
    delimiter: str
    columns: tuple[str, ...]
    wanted: list[str]
    records: list[str]
    """Valid CSV without line ends."""
    padded: list[str]
    """The same records with blanks round some cells, which Python would keep and the scanner drops."""

    @property
    def header(self) -> str:
        return self.delimiter.join(self.columns)

    def cells(self, record: str) -> Cells:
        (row,) = csv.reader(io.StringIO(record, newline=""), delimiter=self.delimiter, strict=True)
        named = dict(zip(self.columns, row, strict=True))
        return tuple(named[name] or None for name in self.wanted)

    def body(self, rng: Random) -> bytes:
        text = "".join(record + rng.choice(_LINE_ENDS) * rng.choice((1, 1, 1, 2)) for record in self.padded)
        return (text if rng.random() < 0.7 else text.rstrip("\r\n")).encode()


def _document(rng: Random) -> _Document:
    delimiter = rng.choice(",,,;|\t ")
    columns = tuple(f"name{index}" for index in range(rng.randrange(1, 7)))
    records, padded = [], []
    for _ in range(rng.randrange(1, 40)):
        texts = [random_text(rng) for _ in columns]
        texts[rng.randrange(len(texts))] += "x"  # A record of empty cells is skipped.
        cells = [_written(rng, text, delimiter) for text in texts]
        records.append(delimiter.join(cells))
        padded.append(
            delimiter.join(" " * rng.choice((0, 0, 0, 2)) + c + " " * rng.choice((0, 0, 0, 1)) for c in cells)
        )
    return _Document(delimiter, columns, rng.sample(columns, rng.randint(1, len(columns))), records, padded)


def _written(rng: Random, text: str, delimiter: str) -> str:
    needs_quotes = (
        text != text.strip(" \t")
        or text.startswith(('"', "#", "\ufeff"))
        or any(character in text for character in f"{delimiter}\r\n")
        or (delimiter == " " and (not text or "\t" in text))
    )
    return '"' + text.replace('"', '""') + '"' if needs_quotes or rng.random() < 0.2 else text


def valid_csv_file(rng: Random, folder: Path) -> int:
    document = _document(rng)
    data = f"{rng.choice(('', chr(0xFEFF)))}{document.header}\n".encode() + document.body(rng)
    found = read_file(data, document.wanted, folder, rng, format="csv", delimiter=document.delimiter)
    expect_equal([record.cells for record in found], [*map(document.cells, document.records)], data)
    return len(found)


def damaged_csv_file(rng: Random, folder: Path) -> int:
    """However the file is cut into splits and blocks, it has the same rows, rejects and line numbers."""
    document = _document(rng)
    data = f"{document.header}\n".encode() + damaged(rng, document.body(rng))
    if rng.random() < 0.1:
        data = damaged(rng, data)
    options = {"format": "csv", "delimiter": rng.choice((document.delimiter, document.delimiter, None))}
    try:
        whole = read_file(data, document.wanted, folder, None, **options)
    except (DataError, UsageError):
        return 0
    expect_equal(read_file(data, document.wanted, folder, rng, **options), whole, data)
    return len(whole)


def csv_messages(rng: Random, folder: Path) -> int:
    """A valid message is read as Python reads it, and a damaged one as it is when it comes alone."""
    document = _document(rng)
    options = {"format": "csv", "delimiter": document.delimiter, "columns": document.columns}
    payloads = [record.encode() for record in document.padded]
    expected = [*map(document.cells, document.records)]
    for index in rng.sample(range(len(payloads)), min(len(payloads), 6)):
        payloads[index] = damaged(rng, payloads[index])
        (expected[index],) = read_messages([payloads[index]], document.wanted, **options)
    expect_equal(read_messages(payloads, document.wanted, **options), expected, payloads)
    return len(payloads)


def csv_with_backslashes(rng: Random, folder: Path) -> int:
    """A file as Spark writes it gives back its cells. Damaged, it reads the same however it is cut."""
    delimiter, names = rng.choice(",;\t"), ["a", "b", "c"]
    rows = [('say "hi" now', "x", "y")]
    rows += [tuple(f"{random_text(rng)}x{random_text(rng)}" for _ in names) for _ in range(rng.randrange(40))]

    def written(text: str) -> str:
        if _written(rng, text, delimiter) == text and '"' not in text:
            return text
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'

    header = f"{delimiter.join(names)}\n".encode()
    body = (
        "".join(delimiter.join(map(written, row)) + rng.choice(_LINE_ENDS) for row in rows).encode() + b"\n"
    )
    options = {"format": "csv", "delimiter": delimiter}
    expect_equal(
        [record.cells for record in read_file(header + body, names, folder, rng, **options)], rows, body
    )
    data = header + damaged(rng, body)
    whole = read_file(data, names, folder, None, **options)
    expect_equal(read_file(data, names, folder, rng, **options), whole, data)
    return len(rows) + len(whole)


CHECKS = (valid_csv_file, damaged_csv_file, csv_messages, csv_with_backslashes)
