"""Checked rows, in the form that grouping and the sketches read."""

from dataclasses import dataclass

import numpy as np

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.rows import Rows
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values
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

    @classmethod
    def of(cls, rows: Rows, ends: I64 | None = None) -> "EncodedRows":
        columns = {}
        for name, column in rows.columns.items():
            try:
                columns[name] = to_values(column)
            except (TypeError, ValueError) as error:
                raise DataError(f"column {name!r}: {error}") from error
        weights = UNWEIGHTED if rows.weights is None else np.ascontiguousarray(rows.weights)
        return cls(rows.size, columns, weights, rows.times, ends)

    def take(self, rows: I64) -> "EncodedRows":
        columns = {name: values.take(rows) for name, values in self.columns.items()}
        times, ends = (None if array is None else array[rows] for array in (self.times, self.ends))
        return EncodedRows(
            len(rows), columns, self.weights[rows] if len(self.weights) else self.weights, times, ends
        )

    def values_for(self, columns: tuple[str, ...]) -> Values:
        return (
            self.columns[columns[0]] if len(columns) == 1 else Values.zip([self.columns[c] for c in columns])
        )
