"""Checked rows, in the form that grouping and the sketches read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.expressions import Expression
from beamsketch._rows.mixed import Mixed
from beamsketch._rows.rows import Column, Rows
from beamsketch._rows.selection import MetricInput
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values
from beamsketch._values.encoding import NUMBERS
from beamsketch._values.numbers import Numbers
from beamsketch.sketches.base import UNWEIGHTED


@dataclass(frozen=True)
class EncodedRows:
    """Each column is encoded once, and shared by all the keys and metrics that read it."""

    size: int
    columns: dict[str, Values]
    weights: I64
    """`UNWEIGHTED`, which is empty, where every row counts once."""
    times: I64 | None
    """Event times, in microseconds since 1970 UTC."""
    ends: I64 | None
    """Where rows come with their own Beam windows: the ends of those, whose starts are in `times`."""
    measures: dict[MetricInput, Values] = field(default_factory=dict)
    """The columns that metrics read as numbers, or in their order. Those in `columns` are as they stood."""
    masks: Mapping[Expression, NDArray[np.bool_]] = field(default_factory=dict)
    """For the `where` of each metric, which rows meet it."""

    @classmethod
    def of(
        cls,
        rows: Rows,
        measures: Mapping[MetricInput, Mixed] = {},
        masks: Mapping[Expression, NDArray[np.bool_]] = {},
    ) -> "EncodedRows":
        columns = {name: _encoded(name, column) for name, column in rows.columns.items()}
        measured = {metric: _encoded(metric.columns[0], column) for metric, column in measures.items()}
        weights = UNWEIGHTED if rows.weights is None else np.ascontiguousarray(rows.weights)
        return cls(rows.size, columns, weights, rows.times, None, measured, masks)

    def take(self, rows: I64) -> "EncodedRows":
        times, ends = (None if array is None else array[rows] for array in (self.times, self.ends))
        return EncodedRows(
            len(rows),
            {name: values.take(rows) for name, values in self.columns.items()},
            self.weights[rows] if len(self.weights) else self.weights,
            times,
            ends,
            {metric: values.take(rows) for metric, values in self.measures.items()},
            {where: mask[rows] for where, mask in self.masks.items()},
        )

    def values_of(self, metric: MetricInput) -> Values:
        """A value for each row. It is missing in the rows that the metric's `where` leaves out."""
        values = self.unfiltered(metric)
        return values if metric.where is None else values.only_where(self.masks[metric.where])

    def unfiltered(self, metric: MetricInput) -> Values:
        """A value for each row, which means nothing where the metric's `where` is not met."""
        if metric.reads == "rows":
            return to_values(np.zeros(self.size, np.int64))
        if metric.reads != "values":
            return self.measures[metric]
        columns = [self.columns[name] for name in metric.columns]
        return columns[0] if len(columns) == 1 else Values.zip(columns)


def _encoded(name: str, column: Column | Mixed) -> Values:
    try:
        if not isinstance(column, Mixed):
            return to_values(column)
        parts = [to_values(part) for part in column.arrays()]
        if len(parts) == 1:
            return parts[0]
        if any(part.families & ~NUMBERS for part in parts):
            return Values.concat(parts).take(column.order())
        return Values.of_numbers(Numbers.concat([part.numbers() for part in parts]).at(column.order()))
    except (TypeError, ValueError) as error:
        raise DataError(f"column {name!r}: {error}") from error
