"""Reads the payloads of a stream's messages with the scanners that read files, or with their schemas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from beamsketch._errors import UsageError
from beamsketch._rows.cells import Faults
from beamsketch._rows.origin import SourceInfo
from beamsketch._rows.rows import Column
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
from beamsketch.connectors.kafka.options import SCHEME
from beamsketch.connectors.kafka.record_columns import (
    KEY_FIELDS,
    header_values,
    is_kafka_column,
    kafka_column,
)
from beamsketch.connectors.kafka.registry.columns import DecodedRows, joined
from beamsketch.connectors.kafka.registry.framing import KEY_HEADER, VALUE_HEADER, schema_key

if TYPE_CHECKING:
    from beamsketch.connectors.kafka.registry.decoding import RegistryDecoder

MESSAGE_FORMATS = ("json", "jsonl", "csv", "tsv")

_SHOWN_BYTES = 10_000
# Between JSON's tokens a tab is as good as a line break, and inside a string it is as wrong.
_ON_ONE_LINE = bytes.maketrans(b"\r\n", b"\t\t")


@dataclass(frozen=True)
class MessageParser:
    """A payload is one JSON object, or one CSV record of `columns`, in UTF-8, unless it names a schema.

    Wrong arguments raise UsageError when the parser is made. No payload makes it raise.
    """

    url: str
    spec: RowSpec
    format: str | None = None
    """By default CSV if there are `columns` or a `delimiter`, and else JSON."""
    columns: Sequence[str] | None = None
    delimiter: str | None = None
    is_command: bool = False
    registry: "RegistryDecoder | None" = None

    def __post_init__(self) -> None:
        if not self._is_json:
            self._table()

    def parse(
        self,
        payloads: Sequence[bytes | None],
        place: Callable[[int], str],
        faults: Faults | None = None,
        records: Sequence[Any] = (),
    ) -> ParsedBatch:
        """One record for each payload. `place` says where each came from, and `faults` are already known.

        `records` are the Kafka client's messages, for their keys and headers. Raises RegistryUnavailable if
        a schema cannot be fetched now.
        """
        texts = [payload or b"" for payload in payloads]

        def locate(index: int) -> tuple[str, str]:
            return place(index), texts[index][:_SHOWN_BYTES].decode(errors="backslashreplace")

        columns, unread = self._read(texts, records, VALUE_HEADER)
        of_records = [name for name in self.spec.needed if name not in self._of_payload]
        if of_keys := [name for name in of_records if name.startswith(KEY_FIELDS)]:
            key_columns, bad_keys = self._read_keys(of_keys, records)
            columns, unread = columns | key_columns, bad_keys | unread
        columns |= {name: kafka_column(name, records) for name in of_records if name not in of_keys}
        raw = RawBatch(len(texts), columns, locate, unread | (faults or {}))
        has_free_fields = self.spec.reads_all_columns and self._is_json
        info = SourceInfo(self.url, self.spec.decimal_mark, has_free_fields, self.is_command, self._is_json)
        return ParsedBatch.of(raw, self.spec, info)

    @property
    def _is_json(self) -> bool:
        if self.format is None:
            return self.columns is None and self.delimiter is None
        return self.format in ("json", "jsonl")

    @property
    def _of_payload(self) -> Sequence[str]:
        """The needed columns that are not Kafka's own."""
        is_kafka = self.url.startswith(SCHEME)
        return [name for name in self.spec.needed if not (is_kafka and is_kafka_column(name))]

    def _read(
        self, texts: list[bytes], records: Sequence[Any], header: str
    ) -> tuple[dict[str, Column], Faults]:
        """`header` is the one that may name a message's schema."""
        if self.registry is None:
            columns, faults = self._read_text(texts)
            return columns, faults | self._advice(texts, records, header, list(faults))
        if any(prefixes := header_values(records, header)):
            texts = [(prefix or b"") + text for prefix, text in zip(prefixes, texts, strict=True)]
        found = self.registry.decode(texts, self._of_payload, reads_all=self.spec.reads_all_columns)
        if rows := sorted(found.texts):
            columns, faults = self._read_text([found.texts[row] for row in rows])
            found.parts.append(DecodedRows(rows, columns))
            found.faults.update({rows[at]: reason for at, reason in faults.items()})
        return joined(found.parts, len(texts), self._of_payload), found.faults

    def _read_text(self, texts: list[bytes]) -> tuple[dict[str, Column], Faults]:
        found = self._scan(texts)
        empty = dict.fromkeys(found.skipped, "the message is empty, or only a header")
        return found.columns, with_fixed_encoding(found.faults, "a message must be sent in UTF-8") | empty

    def _read_keys(self, names: list[str], records: Sequence[Any]) -> tuple[dict[str, Column], Faults]:
        """Fields of the keys, which are null for a record that has no key."""
        fields = tuple(name.removeprefix(KEY_FIELDS) for name in names)
        parser = MessageParser(self.url, RowSpec(fields), is_command=self.is_command, registry=self.registry)
        rows = [row for row, record in enumerate(records) if record.key()]
        keyed = [records[row] for row in rows]
        found, faults = parser._read([each.key() for each in keyed], keyed, KEY_HEADER) if rows else ({}, {})
        columns = joined([DecodedRows(rows, found)], len(records), fields)
        return (
            {KEY_FIELDS + name: column for name, column in columns.items()},
            {rows[at]: f"in the key: {reason}" for at, reason in faults.items()},
        )

    def _advice(self, texts: list[bytes], records: Sequence[Any], header: str, bad: list[int]) -> Faults:
        """A better reason for those of the `bad` messages that name a schema."""
        if not records:
            return {}
        advice = (
            "the message is in a schema registry's format: name the registry with --schema-registry URL"
            if self.is_command
            else "the message is in a schema registry's format: name the registry with schema_registry=URL"
        )
        prefixes = header_values([records[row] for row in bad], header)
        return {
            row: advice
            for row, prefix in zip(bad, prefixes, strict=True)
            if schema_key(prefix or texts[row]) is not None
        }

    def _scan(self, texts: list[bytes]) -> Scanned:
        if self._is_json:
            block = whole_lines(_joined([text.translate(_ON_ONE_LINE) for text in texts]), is_last=True)
            if self.spec.reads_all_columns:
                return scan_all(self._of_payload, block, 0, len(texts))
            return JsonScanner(self._of_payload).scan(block, 0, len(texts))
        texts = [text.strip(b"\r\n") for text in texts]
        fences = np.cumsum([0, *(len(text) + 1 for text in texts)])
        return self._table().scan(whole_lines(_joined(texts), is_last=True), 0, fences)

    def _table(self) -> CsvScanner:
        columns, needed = self.columns, self._of_payload
        if self.format not in (None, *MESSAGE_FORMATS):
            raise UsageError(f"Messages are json, csv or tsv, not --format {self.format}.")
        if not columns:
            raise UsageError("CSV messages have no header: name their columns with --columns.")
        character = checked_delimiter(self.delimiter or ("\t" if self.format == "tsv" else ","))
        wanted = with_all(needed, columns) if self.spec.reads_all_columns else needed
        found = positions(wanted, columns, InputFile("", "--columns", 0))
        header = character.join(columns).encode() if len(columns) > 1 else b""
        return CsvScanner(character, found, len(columns), len(columns), header)


def _joined(texts: list[bytes]) -> bytes:
    return b"\n".join([*texts, b""])
