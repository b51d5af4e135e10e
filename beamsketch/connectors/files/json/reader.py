"""JSON Lines files: one object on each line."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from beamsketch._errors import DataError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.json.all_fields import scan_all
from beamsketch.connectors.files.json.scanner import JsonScanner
from beamsketch.connectors.files.lines import head_lines, line_starts, text_batches
from beamsketch.connectors.files.names import no_column
from beamsketch.connectors.files.split import InputFile, Progress, Split

SEARCHED_ROWS = 2_000_000
"""How far the input is searched for a key before its name is taken for a mistake."""


@dataclass(frozen=True)
class JsonLines:
    names: tuple[str, ...]
    reads_all: bool = False

    @classmethod
    def inspect(
        cls, file: InputFile, head: list[bytes], needed: Sequence[str], reads_all: bool = False
    ) -> "JsonLines | None":
        text = b"".join(head).removeprefix(b"\xef\xbb\xbf").lstrip()
        if not text or text.rstrip() == b"[]":
            return None
        if re.match(rb'\[\s*\{|\{[ \t]*[\r\n]\s*"', text):
            what, query = ("one JSON array", ".[]") if text.startswith(b"[") else ("indented JSON", ".")
            raise DataError(
                f"{file.name} is {what}, not JSON Lines with one object on each line. "
                f"Convert it with jq -c '{query}'."
            )
        from_folders = file.partitions.keys() - _keys(head) if file.partitions else ()
        return cls(tuple(name for name in needed if name not in from_folders), reads_all)

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return line_starts(file, wanted)

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        scan = partial(scan_all, self.names) if self.reads_all else JsonScanner(self.names).scan
        return text_batches(split, progress, scan)


def check_keys(files: Sequence[Split], spec: RowSpec, declared: Iterable[str] = ()) -> None:
    """Refuses a name that no line has. A line or a file may lack a key, so all are judged together."""
    unseen = {name for whole in files for name in spec.needed if name not in whole.file.partitions}
    keys: dict[str, None] = {}
    for whole in files[:100]:
        if unseen:
            keys |= _keys(head_lines(whole.file))
            unseen -= keys.keys()
    fields, rows, has_objects = JsonScanner(sorted(unseen)), 0, False
    batches = (batch for whole in files for batch in text_batches(whole, lambda _: None, fields.scan))
    while unseen - fields.seen and rows < SEARCHED_ROWS and (batch := next(batches, None)):
        rows += batch.size
        has_objects |= len(batch.faults) + len(batch.skipped) < batch.size
    if rows >= SEARCHED_ROWS:
        unseen -= {*spec.types, *declared}
    # Where no line is an object, the bad rows say more than a missing column would.
    if has_objects and (missing := [name for name in spec.needed if name in unseen - fields.seen]):
        where = files[0].file.name if len(files) == 1 else "The input"
        fault = no_column(missing[0], list(keys), where)
        if rows >= SEARCHED_ROWS:
            fault.args = (f"{fault} If it first appears after {rows:,} rows, declare it with --type.",)
        raise fault


def _keys(lines: list[bytes]) -> dict[str, None]:
    """The dotted names in a sample, in order."""
    names: dict[str, None] = {}
    for line in lines[:200]:
        try:
            names |= dict.fromkeys(_paths(json.loads(line.decode("utf-8-sig", "replace")), ""))
        except (ValueError, RecursionError):
            continue
    return names


def _paths(value: Any, prefix: str) -> Iterator[str]:
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from _paths(inner, f"{prefix}{key}.")
