"""The ways in which an expression or a metric reads a column: as it is typed, as numbers, or as times."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._rows.casts import cast_to_time
from beamsketch._rows.cells import Faults, bits, decoded, is_text, python_cells, shown, value_type
from beamsketch._rows.dates import ORDERS
from beamsketch._rows.mixed import Mixed, Part, failed_part, uniform
from beamsketch._rows.prepare import NESTED
from beamsketch._rows.records import InsideList
from beamsketch._rows.rows import Column
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.text_numbers import read_text_numbers
from beamsketch._rows.times import SMALL_ARE_SECONDS
from beamsketch._rows.unions import rows_by_kind, typed_array

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MAY_BE_TIME = r"^[\s\[]*(\pL{3,9},? )?(\d{1,4}[-/. ]\s?(\d\d?|\pL{3,9})[-/. ]|\pL{3,9}\.? +\d\d?,? )"


@dataclass(frozen=True)
class Conventions:
    """What a job says about how its cells are written."""

    timezone: str = "UTC"
    decimal_mark: str | None = None
    time: str | None = None
    time_format: str | None = None
    """Describes the column `time`. If it is `day_first` or `month_first`, it holds for every column."""
    texts: frozenset[str] = frozenset()
    """The columns that are declared to be text."""

    @classmethod
    def of(cls, spec: RowSpec) -> "Conventions":
        texts = frozenset(name for name, kind in spec.types.items() if kind == "text")
        time = spec.time if spec.time_of_day is None else None
        return cls(spec.timezone, spec.decimal_mark, time, spec.time_format, texts)

    def format_of(self, column: str | None) -> str | None:
        is_shared = self.time_format in (*ORDERS, SMALL_ARE_SECONDS)
        return self.time_format if is_shared or (column and column == self.time) else None


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def as_mixed(column: Column, subject: str, *, is_inferred: bool) -> Mixed:
    """The column with each cell as it is. A list of Python values has a part for each of their types."""
    if not isinstance(column, list):
        return uniform(column, is_inferred=is_inferred or pa.types.is_null(column.type))
    cells: list[Any] = [
        _EPOCH + timedelta(microseconds=c.micros) if hasattr(c, "micros") else c for c in column
    ]
    parts = [Part(pa.nulls(0))]
    for rows in rows_by_kind(cells).values():
        alike = [cells[row] for row in rows]
        if isinstance(alike[0], InsideList):
            found = Mixed.of([failed_part({at: cell.reason for at, cell in enumerate(alike)})])
        elif isinstance(alike[0], Decimal) or (type(alike[0]) is int and not -(2**63) <= alike[0] < 2**63):
            found = read_text_numbers(pa.array([str(Decimal(cell)) for cell in alike]), ".", subject)
        else:
            found = _python_parts(alike, subject)
        parts += (part.within(np.array(rows, np.int64)) for part in found.parts)
    return Mixed.of(parts)


def _python_parts(cells: list[Any], subject: str) -> Mixed:
    """The parts for cells of one Python class. Lists need one part for each type of item."""
    if (array := typed_array(cells)) is not None:
        return uniform(array, is_inferred=True)
    faults: Faults = {}
    by_type: defaultdict[pa.DataType, dict[int, pa.Array]] = defaultdict(dict)
    for row, cell in enumerate(cells):
        if (single := typed_array([cell])) is None:
            faults[row] = f"{subject}: {shown(cell)} has no type in SQL"
        else:
            by_type[single.type][row] = single
    parts = (
        Part(pa.concat_arrays(list(rows.values())), np.fromiter(rows, np.int64), is_inferred=True)
        for rows in by_type.values()
    )
    return Mixed.of([*parts, failed_part(faults)])


def without_nan(part: Part) -> Mixed:
    """NaN is a missing value everywhere in a job. SQL would take it for the greatest number."""
    cells = part.cells
    if pa.types.is_floating(value_type(cells.type)):
        cells = cells.dictionary_decode() if isinstance(cells, pa.DictionaryArray) else cells
        cells = cells.cast(pa.float32()) if cells.type == pa.float16() else cells
        if (is_nan := pc.is_nan(cells)).true_count:
            cells = pc.if_else(is_nan, None, cells)
    return Mixed((replace(part, cells=cells),))


def cell_by_cell(part: Part) -> Mixed:
    """Gives each cell the type that it would have alone, where one type was inferred from the whole batch.

    A reader of JSON makes floats of 7 and 7.5 together, and gives a null the type of its neighbours.
    """
    if not part.is_inferred:
        return Mixed((part,))
    (part,) = without_nan(part).parts
    cells = part.cells
    if cells.null_count:
        is_null = bits(cells.is_null())
        nulls = Part(pa.nulls(cells.null_count), np.flatnonzero(is_null), is_inferred=True)
        present = np.flatnonzero(~is_null)
        others = cell_by_cell(replace(part, cells=cells.drop_null())).parts if len(present) else ()
        return Mixed.of([nulls, *(other.within(present) for other in others)])
    if cells.type == pa.uint64():
        return read_text_numbers(cells.cast(pa.string()), ".", "")
    if cells.type != pa.float64():
        return Mixed((part,))
    floats = cells.to_numpy()
    is_whole = (floats == np.floor(floats)) & (np.abs(floats) < 2**63)
    whole = Part(pa.array(floats[is_whole].astype(np.int64)), np.flatnonzero(is_whole), is_inferred=True)
    return Mixed.of([whole, part.take(np.flatnonzero(~is_whole))])


def as_numbers(part: Part, subject: str, conventions: Conventions) -> Mixed:
    """Reads the cells as numbers. True counts as 1, and a cell that is no number fails."""
    cells, kind = part.cells, value_type(part.cells.type)
    if cells.null_count == len(cells):
        return uniform(pa.nulls(len(cells), pa.int64()), is_inferred=True)
    if is_number(kind):
        return uniform(decoded(cells), is_inferred=part.is_inferred)
    if pa.types.is_boolean(kind):
        return uniform(cells.cast(pa.int64()), is_inferred=part.is_inferred)
    if isinstance(cells, pa.DictionaryArray) and len(cells.dictionary) < len(cells):
        entries = pa.concat_arrays([cells.dictionary, pa.nulls(1, kind)])
        picks = cells.indices.cast(pa.int64()).fill_null(len(entries) - 1).to_numpy()
        return as_numbers(replace(part, cells=entries), subject, conventions).take(picks)
    if is_text(kind):
        return read_text_numbers(decoded(cells), conventions.decimal_mark, subject)
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind):  # Older writers do not mark text as such.
        texts = cells.cast(pa.large_binary()).view(pa.large_string())
        return read_text_numbers(texts, conventions.decimal_mark, subject)
    return _refused(part, subject, "is not a number")


def as_times(part: Part, subject: str, time_format: str | None, timezone: str) -> Mixed:
    times, faults = cast_to_time(part.cells, time_format, timezone)
    reasons = {row: f"{subject}: {reason}" for row, reason in faults.items()}
    return uniform(times, is_inferred=part.is_inferred).failing(reasons)


def as_ordered(part: Part, column: str, conventions: Conventions) -> Mixed:
    """For `min` and `max`: text that spells a number or a time is read as one, and other text stays text."""
    subject, kind = f"column {column!r}", value_type(part.cells.type)
    if pa.types.is_nested(kind):
        return _refused(part, subject, "")
    if not is_text(kind) or column in conventions.texts:
        return Mixed((part,))
    if column == conventions.time and conventions.time_format not in (None, SMALL_ARE_SECONDS):
        return as_times(part, subject, conventions.time_format, conventions.timezone)
    parts: list[Part] = []
    for each in as_numbers(part, subject, conventions).parts:
        if each.explain is None:
            parts.append(each)
        else:
            found = _times_or_texts(each.cells, conventions.format_of(column), conventions.timezone)
            parts += (inner.within(each.rows) for inner in found)
    return Mixed.of(parts)


def _times_or_texts(texts: pa.Array, time_format: str | None, timezone: str) -> list[Part]:
    rows = np.flatnonzero(bits(pc.match_substring_regex(texts, _MAY_BE_TIME)))
    if not len(rows):
        return [Part(texts)]
    times: pa.Array = cast_to_time(texts.take(rows), time_format, timezone)[0]
    read = Part(times, rows).take(np.flatnonzero(bits(times.is_valid())))
    assert read.rows is not None
    return [read, Part(texts).take(np.delete(np.arange(len(texts)), read.rows))]


def _refused(part: Part, subject: str, problem: str) -> Mixed:
    """Fails every cell that is not missing, with `problem` as the reason."""

    def explain(cells: pa.Array) -> list[str]:
        if pa.types.is_nested(cells.type):
            return [f"{subject}: {NESTED}"] * len(cells)
        return [f"{subject}: {shown(cell)} {problem}" for cell in python_cells(cells)]

    is_null = bits(part.cells.is_null())
    nulls = Part(pa.nulls(part.cells.null_count, pa.int64()), np.flatnonzero(is_null))
    return Mixed.of([nulls, replace(part, explain=explain).take(np.flatnonzero(~is_null))])
