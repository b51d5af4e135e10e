"""Reads the payloads of a stream's messages with the scanners that read files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from beamsketch._errors import UsageError
from beamsketch._rows.cells import Faults
from beamsketch._rows.origin import SourceInfo
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.batch import ParsedBatch, RawBatch
from beamsketch.connectors.files.csv.scanner import CsvScanner
from beamsketch.connectors.files.json.all_fields import scan_all
from beamsketch.connectors.files.json.scanner import JsonScanner
from beamsketch.connectors.files.lines import Scanned, whole_lines
from beamsketch.connectors.files.names import positions, with_all
from beamsketch.connectors.files.options import checked_delimiter
from beamsketch.connectors.files.spans import with_fixed_encoding
from beamsketch.connectors.files.split import InputFile

MESSAGE_FORMATS = ("json", "jsonl", "csv", "tsv")

_SHOWN_BYTES = 10_000
# Between JSON's tokens a tab is as good as a line break, and inside a string it is as wrong.
_ON_ONE_LINE = bytes.maketrans(b"\r\n", b"\t\t")


@dataclass(frozen=True)
class MessageParser:
    """A payload is one JSON object, or one CSV record of `columns`, in UTF-8.

    Wrong arguments raise UsageError when the parser is made. No payload makes it raise.
    """

    url: str
    spec: RowSpec
    format: str | None = None
    """By default CSV if there are `columns` or a `delimiter`, and else JSON."""
    columns: Sequence[str] | None = None
    delimiter: str | None = None
    is_command: bool = False

    def __post_init__(self) -> None:
        if not self._is_json:
            self._table()

    def parse(
        self, payloads: Sequence[bytes | None], place: Callable[[int], str], faults: Faults | None = None
    ) -> ParsedBatch:
        """One record for each payload. `place` says where each came from, and `faults` are already known."""
        texts = [payload or b"" for payload in payloads]

        def locate(index: int) -> tuple[str, str]:
            return place(index), texts[index][:_SHOWN_BYTES].decode(errors="backslashreplace")

        found = self._scan(texts)
        empty = dict.fromkeys(found.skipped, "the message is empty, or only a header")
        unread = with_fixed_encoding(found.faults, "a message must be sent in UTF-8")
        raw = RawBatch(len(texts), found.columns, locate, unread | empty | (faults or {}))
        has_free_fields = self.spec.reads_all_columns and self._is_json
        info = SourceInfo(self.url, self.spec.decimal_mark, has_free_fields, self.is_command, self._is_json)
        return ParsedBatch.of(raw, self.spec, info)

    @property
    def _is_json(self) -> bool:
        if self.format is None:
            return self.columns is None and self.delimiter is None
        return self.format in ("json", "jsonl")

    def _scan(self, texts: list[bytes]) -> Scanned:
        if self._is_json:
            block = whole_lines(_joined([text.translate(_ON_ONE_LINE) for text in texts]), is_last=True)
            if self.spec.reads_all_columns:
                return scan_all(self.spec.needed, block, 0, len(texts))
            return JsonScanner(self.spec.needed).scan(block, 0, len(texts))
        texts = [text.strip(b"\r\n") for text in texts]
        fences = np.cumsum([0, *(len(text) + 1 for text in texts)])
        return self._table().scan(whole_lines(_joined(texts), is_last=True), 0, fences)

    def _table(self) -> CsvScanner:
        columns, spec = self.columns, self.spec
        if self.format not in (None, *MESSAGE_FORMATS):
            raise UsageError(f"Messages are json, csv or tsv, not --format {self.format}.")
        if not columns:
            raise UsageError("CSV messages have no header: name their columns with --columns.")
        character = checked_delimiter(self.delimiter or ("\t" if self.format == "tsv" else ","))
        wanted = with_all(spec.needed, columns) if spec.reads_all_columns else spec.needed
        found = positions(wanted, columns, InputFile("", "--columns", 0))
        header = character.join(columns).encode() if len(columns) > 1 else b""
        return CsvScanner(character, found, len(columns), len(columns), header)


def _joined(texts: list[bytes]) -> bytes:
    return b"\n".join([*texts, b""])
