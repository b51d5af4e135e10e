"""What to compute: which metrics, per which keys, in which windows."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from beamsketch._engine.metrics import Metric, parameters_of
from beamsketch._engine.windows import Windows
from beamsketch._errors import UsageError
from beamsketch._rows.selection import MetricInput, Selection
from beamsketch._rows.spec import RowSpec, check_types, parse_decimal_mark, time_columns


@dataclass(frozen=True)
class Summary:
    metrics: tuple[Metric, ...]
    by: tuple[str, ...]
    windows: Windows
    selection: Selection = field(default_factory=Selection)

    def definitions(self, weight: str | None = None) -> dict[tuple[str, str], dict[str, Any]]:
        """`Description.definitions`. A metric of the source's own columns, in all its rows, has none."""
        others = [*self.by, *filter(None, [weight])]
        found = {metric.label: self.selection.definition(metric.input, others) for metric in self.metrics}
        return {label: definition for label, definition in found.items() if definition}

    def row_spec(
        self,
        *,
        time: str | Sequence[str] | None,
        time_format: str | None,
        timezone: str,
        weight: str | None,
        types: Mapping[str, str],
        null_values: Sequence[str],
        decimal_mark: str | None,
    ) -> RowSpec:
        """What a source must deliver for this summary."""
        dates, time_of_day = time_columns(time)
        # A metric with a `where` refuses only its own rows, which the validator sees to.
        refuser = next((m for m in self.metrics if m.where is None and not m.empty._takes_deletions), None)
        inputs = dict.fromkeys(metric.input for metric in self.metrics)
        hashed = (name for each in inputs if each.reads == "values" for name in each.columns)
        spec = RowSpec(
            values=tuple(dict.fromkeys((*self.by, *hashed))),
            time=dates,
            time_of_day=time_of_day,
            time_format=time_format,
            timezone=timezone,
            weight=weight,
            weight_decimals=self.metrics[0].empty._weight_decimals,
            refuses_deletions=None if refuser is None else refuser.name,
            deletions_advice="" if refuser is None else deletions_advice(refuser),
            types=dict(types),
            null_values=tuple(null_values),
            decimal_mark=parse_decimal_mark(decimal_mark),
            selection=self.selection,
            inputs=tuple(each for each in inputs if each != MetricInput(each.columns)),
        )
        check_types(spec)
        return spec


def deletions_advice(metric: Metric) -> str:
    if "deletions" in parameters_of(metric.empty.kind):
        return "add --deletions"
    keys, counted = shlex.quote(metric.column), shlex.quote(metric.columns[0])
    return f"for each value's net total, use --by {keys} --count {counted} in its place"


def parse_keys(by: str | Sequence[str] | None) -> tuple[str, ...]:
    keys = (by,) if isinstance(by, str) else tuple(by or ())
    for key in keys:
        if not isinstance(key, str) or not key:
            raise UsageError(f"a key is the name of a column, not {key!r}")
        if keys.count(key) > 1:
            raise UsageError(f"the key {key!r} is given twice")
    return keys
