"""Finds the rows whose values a sketch will not take, while they can still be traced to their place."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from beamsketch._engine.metrics import Metric
from beamsketch._engine.summary import Summary
from beamsketch._rows.cells import Faults
from beamsketch._rows.rows import Column
from beamsketch._rows.spec import RowSpec
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values
from beamsketch.sketches import Sketch
from beamsketch.sketches.base import UNWEIGHTED

_PARTS = 16


def with_refusals(spec: RowSpec, summary: Summary, *, first_only: bool = False) -> RowSpec:
    """A spec under which such rows are bad rows. Where one ends the run, `first_only` is enough."""
    # A metric of several columns asks only for tuples of their number, which it always gets.
    choosy = [m for m in summary.metrics if len(m.columns) == 1 and type(m.empty)._check is not Sketch._check]
    return replace(spec, checks=tuple(_Refusals(metric, first_only) for metric in choosy))


@dataclass(frozen=True)
class _Refusals:
    metric: Metric
    first_only: bool

    def __call__(self, columns: Mapping[str, Column]) -> Faults:
        try:
            values = to_values(columns[self.metric.column])
        except (TypeError, ValueError):
            return {}  # No sketch takes such a column, as counting it will say.
        present = values.present()
        rows = None if present is None else np.flatnonzero(present)
        found = self._search(values if rows is None else values.take(rows), 0)
        return {
            at if rows is None else int(rows[at]): reason
            for at, reason in islice(found, 1 if self.first_only else None)
        }

    def _search(self, values: Values, first: int) -> Iterator[tuple[int, str]]:
        try:
            if len(values):
                self.metric.empty._check(values, UNWEIGHTED)
        except (ValueError, TypeError, OverflowError) as error:
            if len(values) == 1:
                yield first, f"the {self.metric.name} metric of {self.metric.column!r}: {error}"
                return
            step = 1
            while step * _PARTS < len(values):
                step *= _PARTS
            for start in range(0, len(values), step):
                yield from self._search(values.slice(start, start + step), first + start)
