"""Columns in which each row has the type that its own cell calls for.

If a batch's column took one type, then `7 // 2` would be 3 among integers and 3.5 beside a fraction, and a
row's value would depend on its neighbours. So such a column is held in parts, one for each type, and an
expression runs once for each combination of parts.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64
from beamsketch._rows.cells import Faults, bits, python_cells
from beamsketch._rows.rows import Column
from beamsketch._rows.zones import DAY

SQL_DECIMAL_DIGITS = 38
"""The most that DuckDB's decimals hold."""

_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanos", "i8")])
_Name = TypeVar("_Name")


@dataclass(frozen=True)
class Part:
    cells: pa.Array
    rows: I64 | None = None
    """The row of each cell, or None if the part is the whole column."""
    is_inferred: bool = False
    """Whether the type follows from the cells, rather than from a schema."""
    explain: Callable[[pa.Array], list[str]] | None = None
    """Set if these rows have no value, because reading or computing it failed. Gives each cell's reason."""

    def within(self, rows: I64 | None) -> "Part":
        """Renumbers the part's rows, where its column is the selection `rows` of a longer column."""
        return self if rows is None else replace(self, rows=rows if self.rows is None else rows[self.rows])

    def take(self, positions: I64) -> "Part":
        rows = positions if self.rows is None else self.rows[positions]
        return replace(self, cells=self.cells.take(positions), rows=rows)


def failed_part(faults: Faults) -> Part:
    reasons = list(faults.values())
    return Part(
        pa.array(np.arange(len(reasons))),
        np.fromiter(faults, np.int64),
        explain=lambda cells: [reasons[at] for at in cells.to_pylist()],
    )


@dataclass(frozen=True)
class Mixed:
    """Each row is in exactly one part. A single part has no `rows`."""

    parts: tuple[Part, ...]

    @classmethod
    def of(cls, parts: Iterable[Part]) -> "Mixed":
        every = list(parts)
        held = [part for part in every if len(part.cells)] or every[:1]
        if len(held) == 1 and (rows := held[0].rows) is not None:
            cells = held[0].cells if np.all(rows[1:] > rows[:-1]) else held[0].cells.take(np.argsort(rows))
            held = [replace(held[0], cells=cells, rows=None)]
        return cls(tuple(held))

    def __len__(self) -> int:
        return sum(len(part.cells) for part in self.parts)

    @cached_property
    def places(self) -> tuple[I64, I64]:
        """For each row, the number of its part and its position there."""
        numbers, positions = np.zeros(len(self), np.int64), np.arange(len(self))
        for number, part in enumerate(self.parts):
            if part.rows is not None:
                numbers[part.rows], positions[part.rows] = number, np.arange(len(part.rows))
        return numbers, positions

    def order(self) -> I64:
        """For each row, its position in the parts laid end to end."""
        numbers, positions = self.places
        order: I64 = np.cumsum([0, *(len(part.cells) for part in self.parts)])[numbers] + positions
        return order

    def take(self, rows: I64) -> "Mixed":
        if len(self.parts) == 1:
            return Mixed((replace(self.parts[0], cells=self.parts[0].cells.take(rows)),))
        numbers, positions = (each[rows] for each in self.places)
        chosen = (np.flatnonzero(numbers == number) for number in range(len(self.parts)))
        return Mixed.of(
            replace(part, cells=part.cells.take(positions[own]), rows=own)
            for part, own in zip(self.parts, chosen, strict=True)
        )

    def map(self, read: Callable[[Part], "Mixed"]) -> "Mixed":
        """Applies `read` to each part that has not failed, and joins the results."""
        parts: list[Part] = []
        for part in self.parts:
            found = (part,) if part.explain else read(replace(part, rows=None)).parts
            parts += found if part.explain else (inner.within(part.rows) for inner in found)
        return Mixed.of(parts)

    def failing(self, faults: Faults) -> "Mixed":
        """The same column, except that the rows in `faults` have failed for those reasons."""
        if not faults:
            return self
        good = np.delete(np.arange(len(self)), list(faults))
        return Mixed.of([*(part.within(good) for part in self.take(good).parts), failed_part(faults)])

    def has_failed(self) -> NDArray[np.bool_]:
        found = np.zeros(len(self), np.bool_)
        for part in self.parts:
            if part.explain is not None:
                found[slice(None) if part.rows is None else part.rows] = True
        return found

    def faults(self, among: NDArray[np.bool_] | None = None) -> Faults:
        faults: Faults = {}
        for part in self.parts:
            if part.explain is not None and among is not None:
                part = part.take(np.flatnonzero(among if part.rows is None else among[part.rows]))
            if part.explain is not None and len(part.cells):
                rows = range(len(part.cells)) if part.rows is None else part.rows.tolist()
                faults.update(zip(rows, part.explain(part.cells), strict=True))
        return faults

    def to_array(self) -> pa.Array | None:
        """One array with null for each failed row, or None if no type holds every value unchanged."""
        arrays = self.arrays()
        if len(arrays) == 1:
            return arrays[0]
        kind = _common_type({array.type for array in arrays if array.null_count < len(array)})
        if kind is None:
            return None
        try:
            alike = [pa.nulls(len(a), kind) if a.null_count == len(a) else a.cast(kind) for a in arrays]
        except pa.ArrowInvalid:
            return None
        return pa.concat_arrays(alike).take(self.order())

    def to_column(self) -> Column:
        if (array := self.to_array()) is not None:
            return array
        cells = [cell for array in self.arrays() for cell in python_cells(array)]
        return [cells[at] for at in self.order().tolist()]

    def arrays(self) -> list[pa.Array]:
        """The cells of each part as the rest of a job takes them."""
        return [pa.nulls(len(part.cells)) if part.explain else _storable(part.cells) for part in self.parts]


def uniform(cells: pa.Array, *, is_inferred: bool = False) -> Mixed:
    return Mixed((Part(cells, is_inferred=is_inferred),))


def combinations(columns: Mapping[_Name, Mixed]) -> Iterator[tuple[I64 | None, dict[_Name, Part]]]:
    """Groups the rows that have the same part in every column. Gives their indices, or None for all rows."""
    varied = [column for column in columns.values() if len(column.parts) > 1]
    if not varied:
        yield None, {name: column.parts[0] for name, column in columns.items()}
        return
    labels = np.zeros(len(varied[0]), np.int64)
    for column in varied:
        labels = labels * len(column.parts) + column.places[0]
        labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    # NumPy sorts 16-bit integers by their digits, which is many times faster.
    order = np.argsort(labels.astype(np.uint16) if labels.max() < 2**16 else labels, kind="stable")
    for rows in np.split(order, np.cumsum(np.bincount(labels))[:-1]):
        parts = {}
        for name, column in columns.items():
            number, positions = 0, rows
            if len(column.parts) > 1:
                number, positions = int(column.places[0][rows[0]]), column.places[1][rows]
            part = column.parts[number]
            parts[name] = replace(part, cells=part.cells.take(positions), rows=None)
        yield rows, parts


def _storable(cells: pa.Array) -> pa.Array:
    """SQL's intervals become durations. A month has 30 days, as it has when SQL compares them."""
    if not pa.types.is_interval(cells.type):
        return cells
    fields = np.frombuffer(
        cells.buffers()[1] or b"", _INTERVAL, len(cells), cells.offset * _INTERVAL.itemsize
    )
    micros = (30 * fields["months"].astype(np.int64) + fields["days"]) * DAY + fields["nanos"] // 1000
    return pa.array(micros, pa.duration("us"), mask=bits(cells.is_null()))


def _common_type(kinds: set[pa.DataType]) -> pa.DataType | None:
    """A type to which a cast either keeps each value or fails."""
    if len(kinds) <= 1:
        return next(iter(kinds), pa.null())
    others = [kind for kind in kinds if not pa.types.is_integer(kind)]
    if not others:
        return pa.int64()
    if all(map(pa.types.is_decimal, others)):
        return pa.decimal128(SQL_DECIMAL_DIGITS, max(kind.scale for kind in others))
    return pa.float64() if all(map(pa.types.is_floating, others)) else None
