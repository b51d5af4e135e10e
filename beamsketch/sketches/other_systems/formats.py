"""The three formats that can be read: how each is checked, and which of our kinds takes it in."""

import abc
from typing import Any, ClassVar

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, kernel
from beamsketch.sketches.base import Sketch
from beamsketch.sketches.bodies import Bodies, Progress
from beamsketch.sketches.body_steps import SLACK, write_totals
from beamsketch.sketches.distinct import datasketches_hll
from beamsketch.sketches.distinct.distinct_count import DistinctCount
from beamsketch.sketches.hll_count import bigquery_format
from beamsketch.sketches.hll_count.hll_count import HllCount
from beamsketch.sketches.hll_count.table import HllCountTable
from beamsketch.sketches.other_systems import cells as sorts
from beamsketch.sketches.other_systems import coupon_table
from beamsketch.sketches.packed_table import PackedTable
from beamsketch.sketches.sets import datasketches_theta
from beamsketch.sketches.sets.hash_sample import MAX_CAPACITY
from beamsketch.sketches.sets.table import ThetaTable, write_sample
from beamsketch.sketches.sets.theta import ThetaSketch


class SketchFormat(abc.ABC):
    sort: ClassVar[int]
    name: ClassVar[str]
    sketch_class: ClassVar[type[Sketch[Any]]]
    table_class: ClassVar[type[PackedTable]]
    faults: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def inspect(self, cells: Bodies) -> tuple[U8, I64]:
        """For each cell, its position in `faults`, which is 0 if it is sound, and then its size."""

    @abc.abstractmethod
    def empty_for(self, size: int) -> Sketch[Any]:
        """An empty sketch of ours that loses nothing of a sketch of this size."""

    def parts(self, empty: Any, sizes: I64) -> list[tuple[Sketch[Any], I64]]:
        """Divides sketches by the parameters that they need. A part is an empty sketch and positions."""
        return [(self.empty_for(size), np.flatnonzero(sizes == size)) for size in np.unique(sizes).tolist()]

    @abc.abstractmethod
    def to_bodies(self, empty: Any, cells: Bodies, rows: I64) -> Bodies:
        """The states of the sketches at `rows`, which must be sound and of one of the `parts`."""


class _Hll(SketchFormat):
    """The size is the precision."""

    sort, name, faults = sorts.HLL, "a DataSketches HLL sketch", datasketches_hll.FAULTS
    sketch_class, table_class = DistinctCount, coupon_table.CouponTable

    def inspect(self, cells: Bodies) -> tuple[U8, I64]:
        return coupon_table.inspect(cells)

    def empty_for(self, size: int) -> DistinctCount:
        return DistinctCount(size)

    def to_bodies(self, empty: DistinctCount, cells: Bodies, rows: I64) -> Bodies:
        return coupon_table.to_bodies(cells, rows, empty.precision)


class _BigQuery(SketchFormat):
    """The size is the precision."""

    sort, name, faults = sorts.BIGQUERY, "a BigQuery sketch", bigquery_format.FAULTS
    sketch_class, table_class = HllCount, HllCountTable

    def inspect(self, cells: Bodies) -> tuple[U8, I64]:
        return bigquery_format.inspect(cells)

    def empty_for(self, size: int) -> HllCount:
        return HllCount(size)

    def to_bodies(self, empty: HllCount, cells: Bodies, rows: I64) -> Bodies:
        return bigquery_format.to_bodies(cells, rows, empty.precision)


class _Theta(SketchFormat):
    """The size is the number of keys. The bytes do not say what capacity made them, so all get the same."""

    sort, name, faults = sorts.THETA, "a DataSketches Theta sketch", datasketches_theta.FAULTS
    sketch_class, table_class = ThetaSketch, ThetaTable

    def inspect(self, cells: Bodies) -> tuple[U8, I64]:
        faults, sizes = np.empty(cells.size, np.uint8), np.empty(cells.size, np.int64)
        _inspect_theta(*cells, faults, sizes)
        return faults, sizes

    def empty_for(self, size: int) -> ThetaSketch:
        return ThetaSketch(min(max(ThetaSketch()._capacity, 1 << (size - 1).bit_length()), MAX_CAPACITY))

    def parts(self, empty: ThetaSketch, sizes: I64) -> list[tuple[Sketch[Any], I64]]:
        return [(empty, np.arange(len(sizes)))]

    def to_bodies(self, empty: ThetaSketch, cells: Bodies, rows: I64) -> Bodies:
        arguments = *cells, rows, empty._capacity
        return Bodies.written_by(_import_theta, len(rows), cells.bytes_of(len(rows)), *arguments)


FORMATS = {each.sort: each for each in (_Hll(), _Theta(), _BigQuery())}


@kernel
def _inspect_theta(data: U8, offsets: I64, faults: MutU8, sizes: MutI64) -> None:
    for row in range(len(faults)):
        faults[row], keys, _ = datasketches_theta.read_sketch(data[offsets[row] : offsets[row + 1]])
        sizes[row] = len(keys)


@kernel
def _import_theta(
    data: U8, offsets: I64, rows: I64, capacity: int, first: int, out: MutU8, ends: MutI64
) -> Progress:
    for i in range(first, len(rows)):
        _, keys, theta = datasketches_theta.read_sketch(data[offsets[rows[i]] : offsets[rows[i] + 1]])
        if ends[i] + 8 * len(keys) + SLACK > len(out):
            return i, 8 * len(keys)
        ends[i + 1] = write_sample(out, write_totals(out, ends[i], 0, 0, 0, 0), keys, theta, capacity)
    return len(rows), 0
