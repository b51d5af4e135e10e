"""Reads a column of another system's sketches: finds their format, checks them, and merges them by group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch._values.column import Values, offsets_of
from beamsketch.sketches import byte_format
from beamsketch.sketches.base import Sketch
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.other_systems import cells as sorts
from beamsketch.sketches.other_systems.cells import read_cells
from beamsketch.sketches.other_systems.formats import FORMATS, SketchFormat
from beamsketch.sketches.packed_table import PackedTable
from beamsketch.sketches.table import StateBuilder, StateTable, concat_tables, empty_table

_NOT_READ = {
    sorts.OURS: "it is one of beamsketch's own sketches, and not another system's",
    sorts.UNKNOWN: "its bytes are not an HLL or compact Theta sketch of DataSketches, nor a BigQuery sketch",
    sorts.NOT_BASE64: "its text is not base64",
    sorts.NOT_BYTES: "it is neither bytes nor base64",
}


@dataclass(frozen=True)
class SketchColumn:
    """What a column holds."""

    format: SketchFormat
    empty: Sketch[Any]
    """An empty sketch of ours, large enough for the largest sketch in the column's first rows. A sketch of
    another precision keeps that until it is merged."""

    @classmethod
    def of(cls, values: Values, kind: str | None = None) -> "SketchColumn | None":
        """By the format of most of the sound sketches among the values, or None if none is sound.

        With `kind`, only the format that this kind of ours takes in is considered.
        """
        cells, found = read_cells(values)
        best, most = None, 0
        for format in FORMATS.values():
            if kind in (None, format.sketch_class.kind) and format.sort in found:
                faults, sizes = format.inspect(cells)
                sizes = sizes[(found == format.sort) & (faults == 0)]
                if len(sizes) > most:
                    best, most = cls(format, format.empty_for(int(sizes.max()))), len(sizes)
        return best

    def faults(self, values: Values) -> dict[int, str]:
        """The rows that cannot be merged, each with the reason."""
        return faults_in(values, self.format)

    def builder(self) -> StateBuilder:
        return _MergingBuilder(self)


def faults_in(values: Values, wanted: SketchFormat | None) -> dict[int, str]:
    """The rows that hold anything but a sound sketch in the `wanted` format, or without one in any."""
    cells, found = read_cells(values)
    reasons: dict[int, str] = {}
    for sort in np.flatnonzero(np.bincount(found)).tolist():
        if sort in _NOT_READ:
            reasons |= dict.fromkeys(np.flatnonzero(found == sort).tolist(), _NOT_READ[sort])
        elif sort in FORMATS and wanted is not None and sort != wanted.sort:
            reason = f"it is {FORMATS[sort].name}, which does not merge with {wanted.name}"
            reasons |= dict.fromkeys(np.flatnonzero(found == sort).tolist(), reason)
        elif sort in FORMATS:
            faults = FORMATS[sort].inspect(cells)[0]
            rows = np.flatnonzero((found == sort) & (faults > 0))
            reasons |= zip(rows.tolist(), map(FORMATS[sort].faults.__getitem__, faults[rows]), strict=True)
    return dict(sorted(reasons.items()))


class _MergingBuilder(StateBuilder):
    """Each row becomes a state as it comes, and a group merges those of its rows. Weights play no part."""

    def __init__(self, column: SketchColumn) -> None:
        self._format, self._empty = column.format, column.empty
        self._clear()

    def _clear(self) -> None:
        self.nbytes = self._size = 0
        self._parts: dict[str, list[tuple[PackedTable, I64]]] = {}
        """For each set of parameters, some tables, each with the rows that its states are from."""

    def add(self, values: Values, weights: I64) -> None:
        cells, found = read_cells(values)
        faults, sizes = self._format.inspect(cells)
        rows, missing = np.flatnonzero(found != sorts.MISSING), np.flatnonzero(found == sorts.MISSING)
        if np.any((found[rows] != self._format.sort) | (faults[rows] > 0)):  # No kernel may see these.
            raise ValueError(next(iter(faults_in(values, self._format).values())))
        for empty, positions in self._format.parts(self._empty, sizes[rows]):
            bodies = self._format.to_bodies(empty, cells, rows[positions])
            self._keep(self._format.table_class(empty, bodies), rows[positions])
        if len(missing):
            self._keep(self._one_null().take(np.zeros(len(missing), np.int64)), missing)
        self._size += len(values)

    def _keep(self, table: PackedTable, rows: I64) -> None:
        self._parts.setdefault(repr(table.empty), []).append((table, rows + self._size))
        self.nbytes += table.bodies.nbytes + 2 * rows.nbytes

    def _one_null(self) -> PackedTable:
        """A state that has seen one missing value, in a table of the same class as the others."""
        sketch = self._empty._blank()
        sketch._nulls = 1
        body = np.frombuffer(byte_format.unseal(sketch.to_bytes())[1], np.uint8)
        return self._format.table_class(self._empty, Bodies(body, np.array([0, len(body)])))

    def build(self, order: I64 | None, bounds: I64) -> StateTable:
        parts, size = list(self._parts.values()), self._size
        self._clear()
        if not parts:
            return empty_table(self._empty, len(bounds) - 1)
        order = np.arange(size) if order is None else order
        merged, owners = [], []
        for part in parts:
            table = concat_tables([table for table, _ in part])
            states = np.full(size, -1)
            states[np.concatenate([rows for _, rows in part])] = np.arange(len(table))
            sources = states[order]
            if len(parts) == 1:
                return table.combine(sources, bounds)
            own_bounds = offsets_of((sources >= 0).astype(np.int64))[bounds]
            owners.append(np.flatnonzero(np.diff(own_bounds)))
            merged.append(table.combine(sources[sources >= 0], own_bounds).take(owners[-1]))
        # Each precision has been merged by itself, so only now is there an object for each group.
        groups = np.concatenate(owners)
        by_group = np.argsort(groups, kind="stable")
        return concat_tables(merged).combine(
            by_group, np.searchsorted(groups[by_group], np.arange(len(bounds)))
        )
