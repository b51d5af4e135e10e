"""Reads a case with the product's own file readers and message parser."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any, TypeAlias
from unittest.mock import patch

from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files import lines, streams
from beamsketch.connectors.files.csv import scanner
from beamsketch.connectors.files.json import documents
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.messages import MessageParser

Cells: TypeAlias = tuple[Any, ...] | None
"""The wanted cells of a record, or None if it was rejected."""


@dataclass(frozen=True)
class Record:
    place: str
    text: str | None
    cells: Cells


def read_file(
    data: bytes, names: Sequence[str], folder: Path, cutter: Random | None, **options: Any
) -> list[Record]:
    """With `cutter`, the file is read in splits, blocks and batches so small that records straddle them."""
    path = folder / "case"
    path.write_bytes(data)
    split_bytes = cutter and cutter.choice((None, len(data) // cutter.randrange(2, 5) + 1))
    splits = plan(
        FileOptions((str(path),), encoding="utf-8", **options),
        RowSpec(tuple(names)),
        workers=1,
        scratch=str(folder),
        split_bytes=split_bytes,
    )
    records = []
    with ExitStack() as patches:
        if cutter:
            size = cutter.randrange(len(data) // 8 + 1, len(data) + 2)
            patches.enter_context(patch.object(lines, "BLOCK_BYTES", 1))
            patches.enter_context(patch.object(scanner, "BATCH_ROWS", cutter.choice((1, 3, 100))))
            patches.enter_context(
                patch.object(lines, "text_chunks", lambda *given: streams.text_chunks(*given[:4], size))
            )
            patches.enter_context(patch.object(documents, "text_chunks", lines.text_chunks))
        for split in splits:
            for batch in split.reader.batches(split, lambda _: None):
                rows = _as_rows([batch.columns[name] for name in names])
                # A later step refuses these, unless a job explodes them.
                rows = [None if {list, dict} & set(map(type, row)) else row for row in rows]
                records += [
                    Record(*batch.locate(index), None if index in batch.faults else row)
                    for index, row in enumerate(rows)
                    if index not in batch.skipped
                ]
    return records


def read_messages(payloads: Sequence[bytes], names: Sequence[str], **options: Any) -> list[Cells]:
    batch = MessageParser("messages", RowSpec(tuple(names)), **options).parse(payloads, str)
    rows, bad = batch.rows, batch.faults
    found: list[Cells] = [*_as_rows([rows.columns[name] for name in names])]
    for index, _ in bad:
        found.insert(index, None)
    return found


def expect_equal(found: Sequence[Any], expected: Sequence[Any], source: object) -> None:
    for index, (one, other) in enumerate(zip(found, expected, strict=False)):
        if one != other:
            raise AssertionError(f"Record {index} is {one!r:.600}, not {other!r:.600}, in {source!r:.1200}")
    if len(found) != len(expected):
        raise AssertionError(f"There are {len(found)} records, not {len(expected)}, in {source!r:.1200}")


def _as_rows(columns: list[Any]) -> list[tuple[Any, ...]]:
    for column in columns:
        if not isinstance(column, list):
            column.validate(full=True)
    cells = [column if isinstance(column, list) else column.to_pylist() for column in columns]
    return list(zip(*cells, strict=True))
