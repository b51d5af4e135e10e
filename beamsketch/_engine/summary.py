"""What to compute: which metrics, per which keys, in which windows."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from beamsketch._engine.metrics import Metric, parameters_of
from beamsketch._engine.windows import Windows
from beamsketch._errors import UsageError
from beamsketch._rows.spec import RowSpec, check_types, mark_named, time_columns


@dataclass(frozen=True)
class Summary:
    metrics: tuple[Metric, ...]
    by: tuple[str, ...]
    windows: Windows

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
        refuser = next((metric for metric in self.metrics if not metric.empty._takes_deletions), None)
        spec = RowSpec(
            values=tuple(
                dict.fromkeys((*self.by, *(name for metric in self.metrics for name in metric.columns)))
            ),
            time=dates,
            time_of_day=time_of_day,
            time_format=time_format,
            timezone=timezone,
            weight=weight,
            refuses_deletions=None if refuser is None else refuser.name,
            deletions_advice="" if refuser is None else _deletions_advice(refuser),
            types=dict(types),
            null_values=tuple(null_values),
            decimal_mark=mark_named(decimal_mark),
        )
        check_types(spec)
        return spec


def _deletions_advice(metric: Metric) -> str:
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
