"""JSON files: one object on each line, or objects laid out in any other way."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.records import inside_list
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.batch import BATCH_ROWS, RawBatch
from beamsketch.connectors.files.json import documents
from beamsketch.connectors.files.json.all_fields import BATCH_LINES, scan_all
from beamsketch.connectors.files.json.grammar import MAX_DEPTH
from beamsketch.connectors.files.json.scanner import JsonScanner
from beamsketch.connectors.files.lines import head_lines, line_starts, text_batches
from beamsketch.connectors.files.names import no_column
from beamsketch.connectors.files.split import InputFile, Progress, Split
from beamsketch.connectors.files.streams import text_chunks

SEARCHED_ROWS = 2_000_000
"""How far the input is searched for a key before its name is taken for a mistake."""

_SAMPLE_RECORDS = 200
_SAMPLE_BYTES = 1 << 15
_NO_ROWS = re.compile(rb"(\xef\xbb\xbf)?\s*(\[\s*\]\s*)?")


@dataclass(frozen=True)
class JsonLines:
    names: tuple[str, ...]
    reads_all: bool = False
    unconfirmed: tuple[str, ...] = ()
    """Those of `names` that the start of the file does not show."""
    takes_joined: bool = False
    item_fields: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def head(self, file: InputFile) -> list[bytes]:
        """The first records, each on one line."""
        return head_lines(file)

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return line_starts(file, wanted)

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        if self.reads_all:
            return self.scanned(split, progress, None)
        return self.scanned(
            split, progress, JsonScanner(self.names, self.takes_joined, item_fields=self.item_fields)
        )

    def scanned(self, split: Split, progress: Progress, fields: JsonScanner | None) -> Iterator[RawBatch]:
        """The records with the given fields, or else with all of theirs."""
        scan = fields.scan if fields else partial(scan_all, self.names, takes_joined=self.takes_joined)
        return text_batches(split, progress, scan)


class JsonDocuments(JsonLines):
    """Arrays, joined objects and indented objects. These cannot be read from the middle."""

    def head(self, file: InputFile) -> list[bytes]:
        first = next(documents.records(file, lambda _: None, _SAMPLE_RECORDS, _SAMPLE_BYTES), None)
        return first.block.data[: first.block.end].splitlines() if first else []

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return []

    def scanned(self, split: Split, progress: Progress, fields: JsonScanner | None) -> Iterator[RawBatch]:
        scan = fields.scan if fields else partial(scan_all, self.names)
        for records in documents.records(split.file, progress, BATCH_ROWS if fields else BATCH_LINES):
            found = scan(records.block, 0, records.size)
            yield RawBatch(records.size, found.columns, records.locate, found.faults, found.skipped)


def json_reader(file: InputFile, spec: RowSpec, trusts_lines: bool) -> JsonLines | None:
    """The reader for the file's layout, or None if it has no rows. `is_document` explains `trusts_lines`."""
    start = _start(file)
    if len(start) < _SAMPLE_BYTES and _NO_ROWS.fullmatch(start):
        return None
    layout = JsonDocuments if documents.is_document(start, trusts_lines) else JsonLines
    from_folders = file.partitions.keys() - _keys(layout(()).head(file)) if file.partitions else ()
    names = tuple(name for name in spec.needed if name not in from_folders)
    unconfirmed = (
        name for name in names if f'"{name.rpartition(".")[2]}"'.encode(errors="replace") not in start
    )
    return layout(names, spec.reads_all_columns, tuple(unconfirmed), not trusts_lines, spec.item_fields)


def _start(file: InputFile) -> bytes:
    """The start of the text: a little of it if that has several lines, and else up to 1 MiB."""
    start = b""
    for chunk in text_chunks(file, 0, file.size, lambda _: None, _SAMPLE_BYTES):
        start += chunk
        if len(start) >= (_SAMPLE_BYTES if b"\n" in start.strip() else 1 << 20):
            break
    return start


def check_keys(files: Sequence[Split], spec: RowSpec, declared: Iterable[str] = ()) -> None:
    """Refuses a name that no row has. A row or a file may lack a key, so all are judged together."""
    unseen = {name for whole in files for name in spec.needed if name not in whole.file.partitions}
    keys: dict[str, None] = {}
    for whole in files[:100]:
        if unseen:
            keys |= dict.fromkeys(first_keys(whole))
            unseen -= keys.keys()
    for name in sorted(unseen):
        _refuse_inside_list(files[0], name)
    fields, rows, has_objects = JsonScanner(sorted(unseen), takes_joined=True), 0, False
    batches = (batch for whole in files for batch in _reader(whole).scanned(whole, lambda _: None, fields))
    while unseen - fields.seen and rows < SEARCHED_ROWS and (batch := next(batches, None)):
        rows += batch.size
        has_objects |= len(batch.faults) + len(batch.skipped) < batch.size
    if rows >= SEARCHED_ROWS:
        unseen -= {*spec.types, *declared}
    # Where no row is an object, the bad rows say more than a missing column would.
    if has_objects and (missing := [name for name in spec.needed if name in unseen - fields.seen]):
        _refuse_wrapped_rows(files[0], missing[0])
        where = files[0].file.name if len(files) == 1 else "The input"
        fault = no_column(missing[0], list(keys), where)
        if rows >= SEARCHED_ROWS:
            fault.args = (f"{fault} If it first appears after {rows:,} rows, declare it with --type.",)
        raise fault


def first_keys(whole: Split) -> list[str]:
    """The dotted names in the first rows of a file."""
    return list(_keys(_reader(whole).head(whole.file)))


def absent_keys(whole: Split) -> list[str]:
    """The needed names that no row of a file has. This may read the whole file."""
    reader = _reader(whole)
    fields = JsonScanner(reader.unconfirmed, reader.takes_joined)
    for _ in reader.scanned(whole, lambda _: None, fields):
        if len(fields.seen) == len(reader.unconfirmed):
            break
    return [name for name in reader.unconfirmed if name not in fields.seen]


def _reader(whole: Split) -> JsonLines:
    assert isinstance(whole.reader, JsonLines)
    return whole.reader


def _refuse_inside_list(whole: Split, name: str) -> None:
    """Raises if the first rows have the field only within the items of a list."""
    for record in _reader(whole).head(whole.file)[:_SAMPLE_RECORDS]:
        for path, value in _members(_parsed(record), ()):
            outer = ".".join(path)
            if name.startswith(f"{outer}.") and isinstance(value, list) and dict in map(type, value):
                raise UsageError(f"{whole.file.name}: {inside_list(name, outer)}")


def _refuse_wrapped_rows(whole: Split, name: str) -> None:
    """Raises if the file is one object, such as GeoJSON, with a list of rows that have `name`."""
    head = [record for record in _reader(whole).head(whole.file) if record.strip()]
    for path, value in _members(_parsed(head[0]), ()) if len(head) == 1 else ():
        rows = value[:_SAMPLE_RECORDS] if isinstance(value, list) else []
        if any(".".join(inner) == name for row in rows for inner, _ in _members(row, ())):
            # A key from the file goes into a command only if neither jq nor a shell needs it quoted.
            query = ".".join(key if key.isascii() and key.isidentifier() else "KEY" for key in path)
            raise DataError(
                f"{whole.file.name} is one JSON object, and the rows that have {name!r} are in its list "
                f"{'.'.join(path)[:60]!r}. Take them out with jq -c '.{query}[]'."
            )


def _keys(records: list[bytes]) -> dict[str, None]:
    """The dotted names in a sample, in order."""
    values = map(_parsed, records[:_SAMPLE_RECORDS])
    return dict.fromkeys(".".join(path) for value in values for path, _ in _members(value, ()))


def _parsed(record: bytes) -> Any:
    try:
        return json.loads(record.decode("utf-8-sig", "replace"))
    except (ValueError, RecursionError):
        return None


def _members(value: Any, above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, inner in value.items() if isinstance(value, dict) and len(above) < MAX_DEPTH else ():
        yield (*above, key), inner
        yield from _members(inner, (*above, key))
