"""Columns of the formats whose rows cannot be found without reading them all."""

import contextlib
import re
import shlex
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._errors import DataError
from beamsketch._rows.cells import BadCell, decoded
from beamsketch._rows.numbers import read_number
from beamsketch._rows.rows import Column, Reject, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.times import read_times
from beamsketch.connectors.files.added_columns import inspect_all
from beamsketch.connectors.files.formats import UNTYPED_READERS
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.files.read import read

_SAMPLE_CELLS = 200  # How many distinct cells decide whether a column holds numbers, times or text.
_DATE = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}($|[ T,])")
_THOUSANDS = re.compile(r"[+-]?\d{1,3},\d{3}")


class _BadRow(DataError):
    def __init__(self, reject: Reject) -> None:
        super().__init__(str(reject))


class Files:
    """The input files of a check. They can be read more than once, since a pipe is first copied to disk."""

    def __init__(self, options: FileOptions, spec: RowSpec, scratch: str) -> None:
        self.options = options
        self.spec = spec
        """The null values, casts and time format. Each read adds the columns that it wants."""
        splits = plan(options, replace(spec, types={}), workers=1, scratch=scratch)
        self._files = list({split.path: split.file for split in splits}.values())
        self.is_untyped = any(isinstance(split.reader, UNTYPED_READERS) for split in splits)

    def batches(self, spec: RowSpec) -> Iterator[Rows | Reject]:
        for split in inspect_all(self._files, self.options, spec):
            yield from read(split, spec)

    def rows(self, spec: RowSpec) -> Iterator[Rows]:
        for batch in self.batches(spec):
            if isinstance(batch, Reject):
                raise _BadRow(batch)
            yield batch

    def columns(self, names: Sequence[str], types: dict[str, str] | None = None) -> list[Any]:
        types = {**(types or {}), **self.spec.types}
        batches = list(self.rows(replace(self.spec, values=tuple(dict.fromkeys(names)), types=types)))
        return [_joined([batch.columns[name] for batch in batches]) for name in names]


@contextlib.contextmanager
def opened(options: FileOptions, spec: RowSpec) -> Iterator[Files]:
    with tempfile.TemporaryDirectory(prefix="beamsketch-") as scratch:
        yield Files(options, spec, scratch)


def _joined(parts: list[Column]) -> Any:
    if parts and all(not isinstance(part, list) for part in parts) and len({p.type for p in parts}) == 1:  # type: ignore[union-attr]
        return pa.chunked_array(parts)
    return [cell for part in parts for cell in (part if isinstance(part, list) else part.to_pylist())]


def ordered_column(files: Files, name: str) -> tuple[Any, str | None]:
    """The column and, for an untyped format such as CSV, whether it was read as numbers, times or text.

    Cells must be parsed before they are compared, since as text 10 sorts before 9.
    """
    if name in files.spec.types or not (files.is_untyped or files.spec.time_format):
        return files.columns([name])[0], None
    kind = "times" if files.spec.time_format else _kind(_sample(files, name))
    try:
        if kind == "numbers":
            return numbers(files, name), kind
        if kind == "times":
            times = [rows.times for rows in files.rows(replace(files.spec, time=name))]
            return np.concatenate([np.empty(0, np.int64), *times]).view("M8[us]"), kind
    except _BadRow as fault:
        raise DataError(
            f"{fault}. To compare the column as text, add --type {shlex.quote(name)}=text"
        ) from None
    return files.columns([name])[0], kind


def numbers(files: Files, name: str) -> Any:
    """The column as integers if all its cells are, since floats would merge long ids, and else as floats."""
    if name in files.spec.types:
        return files.columns([name])[0]
    parts, doubt = [], None
    for batch in files.batches(replace(files.spec, values=(name,), types={name: "int"})):
        if isinstance(batch, Rows):
            parts.append(batch.columns[name])
        elif "could mean" in batch.reason:
            doubt = doubt or batch
        else:
            # A cell such as 0.5 also shows that the point in 1.234 is a decimal point.
            return files.columns([name], {name: "float"})[0]
    if doubt:
        raise _BadRow(doubt)
    return _joined(parts)


def _sample(files: Files, name: str) -> list[str]:
    for rows in files.rows(replace(files.spec, values=(name,))):
        column = decoded(rows.columns[name])
        cells = column if isinstance(column, list) else column.unique().to_pylist()
        if texts := [cell for cell in cells if isinstance(cell, str)]:
            return texts[:: len(texts) // _SAMPLE_CELLS + 1]
    return []


def _kind(texts: list[str]) -> str:
    """The type of most of the cells. The others become bad rows, so one NA cannot turn numbers into text."""
    if texts and 2 * sum(map(_is_number, texts)) >= len(texts):
        return "numbers"
    _, faults = read_times(pa.array(texts, pa.string()), None, "UTC")
    times = sum(at not in faults or bool(_DATE.match(text)) for at, text in enumerate(texts))
    return "times" if texts and 2 * times >= len(texts) else "text"


def _is_number(text: str) -> bool:
    try:
        read_number(text, point_is_decimal=True)
    except BadCell:
        return bool(_THOUSANDS.fullmatch(text))
    return True
