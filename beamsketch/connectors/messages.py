"""Reads the payloads of a stream's messages with the scanners that read files."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from beamsketch._errors import UsageError
from beamsketch._rows.cells import Faults
from beamsketch._rows.rows import Rows
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.batch import settle
from beamsketch.connectors.files.csv.scanner import Table
from beamsketch.connectors.files.json.scanner import Fields
from beamsketch.connectors.files.lines import whole_lines
from beamsketch.connectors.files.names import positions
from beamsketch.connectors.files.options import checked_delimiter
from beamsketch.connectors.files.split import InputFile

Parser: TypeAlias = Callable[[Sequence[bytes]], tuple[Rows, list[tuple[int, str]]]]
"""One row for each good payload, in order, and the index and reason of each bad one."""

MESSAGE_FORMATS = ("json", "jsonl", "csv", "tsv")

# Between JSON's tokens a tab is as good as a line break, and inside a string it is as wrong.
_ON_ONE_LINE = bytes.maketrans(b"\r\n", b"\t\t")


def parse_messages(
    payloads: Sequence[bytes | None],
    spec: RowSpec,
    *,
    format: str = "json",
    columns: Sequence[str] | None = None,
    delimiter: str | None = None,
) -> tuple[Rows, list[tuple[int, str]]]:
    """The rows of the good messages, in order, and the index and reason of each other one.

    A payload is one JSON object, or one CSV record of `columns`, in UTF-8. No message makes this raise.
    Wrong arguments raise UsageError even with no payloads, so an empty call checks them.
    """
    texts = [payload or b"" for payload in payloads]
    if format in ("json", "jsonl"):
        block = whole_lines(_joined([text.translate(_ON_ONE_LINE) for text in texts]), is_last=True)
        found = Fields(spec.needed).scan(block, 0, len(texts))
    else:
        table = _table(spec, format, columns, delimiter)
        texts = [text.strip(b"\r\n") for text in texts]
        fences = np.cumsum([0, *(len(text) + 1 for text in texts)])
        found = table.scan(whole_lines(_joined(texts), is_last=True), 0, fences)
    faults: Faults = found.faults | dict.fromkeys(found.skipped, "the message is empty, or only a header")
    return settle(found.columns, len(texts), faults, [], spec)


def _joined(texts: list[bytes]) -> bytes:
    return b"\n".join([*texts, b""])


def _table(spec: RowSpec, format: str, columns: Sequence[str] | None, delimiter: str | None) -> Table:
    if format not in MESSAGE_FORMATS:
        raise UsageError(f"Messages are json, csv or tsv, not --format {format}.")
    if not columns:
        raise UsageError("CSV messages have no header: name their columns with --columns.")
    character = checked_delimiter(delimiter or ("\t" if format == "tsv" else ","))
    found = positions(spec.needed, columns, InputFile("", "--columns", 0))
    header = character.join(columns).encode() if len(columns) > 1 else b""
    return Table(character, found, len(columns), len(columns), header)
