"""What to compute: which metrics, per which keys, in which windows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from beamsketch._engine.metrics import Metric
from beamsketch._engine.windows import Windows
from beamsketch._errors import UsageError, suggest
from beamsketch._rows.spec import DECIMAL_MARKS, TYPE_NAMES, RowSpec


@dataclass(frozen=True)
class Summary:
    metrics: tuple[Metric, ...]
    by: tuple[str, ...]
    windows: Windows

    def row_spec(
        self,
        *,
        time: str | None,
        time_format: str | None,
        timezone: str,
        weight: str | None,
        types: Mapping[str, str],
        null_values: Sequence[str],
        decimal_mark: str | None,
    ) -> RowSpec:
        """What a source must deliver for this summary."""
        spec = RowSpec(
            values=tuple(
                dict.fromkeys((*self.by, *(name for metric in self.metrics for name in metric.columns)))
            ),
            time=time,
            time_format=time_format,
            timezone=timezone,
            weight=weight,
            refuses_deletions=next((m.name for m in self.metrics if not m.empty._takes_deletions), None),
            types=dict(types),
            null_values=tuple(null_values),
            decimal_mark=DECIMAL_MARKS.get(decimal_mark or ""),
        )
        if decimal_mark is not None and decimal_mark not in DECIMAL_MARKS:
            raise UsageError(
                f"there is no decimal mark {decimal_mark!r}. {suggest(str(decimal_mark), DECIMAL_MARKS)}"
            )
        for column, type_name in types.items():
            if type_name not in TYPE_NAMES:
                raise UsageError(f"there is no type {type_name!r}. {suggest(str(type_name), TYPE_NAMES)}")
            if column not in spec.needed:
                raise UsageError(
                    f"a type is given for {column!r}, which is not read. {suggest(column, spec.needed)}"
                )
        return spec


def parse_keys(by: str | Sequence[str] | None) -> tuple[str, ...]:
    keys = (by,) if isinstance(by, str) else tuple(by or ())
    for key in keys:
        if not isinstance(key, str) or not key:
            raise UsageError(f"a key is the name of a column, not {key!r}")
        if keys.count(key) > 1:
            raise UsageError(f"the key {key!r} is given twice")
    return keys
