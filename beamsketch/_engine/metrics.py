"""A metric: a sketch, the columns it reads and the name it has in results."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from beamsketch._errors import UsageError, suggest
from beamsketch._rows.expressions import Expression, parse
from beamsketch._rows.selection import ALL_ROWS, MetricInput
from beamsketch.sketches import Sketch
from beamsketch.sketches.base import KINDS

if TYPE_CHECKING:
    from beamsketch.sketches.other_systems.columns import SketchColumn


@dataclass(frozen=True)
class Metric:
    name: str
    columns: tuple[str, ...]
    empty: Sketch[Any]
    where: Expression | None = None
    sketches: "SketchColumn | None" = None
    """If its cells are another system's sketches, which it merges where it would count them."""
    counted: str | None = None
    """The column that those sketches counted, if results are to name that one."""

    @property
    def input(self) -> MetricInput:
        counts_rows = (
            self.columns == (ALL_ROWS,) and not self.empty._compares_values and self.empty._reads == "values"
        )
        return MetricInput(self.columns, "rows" if counts_rows else self.empty._reads, self.where)

    @property
    def column(self) -> str:
        """What the results say it read."""
        return self.counted or ",".join(self.columns)

    @property
    def label(self) -> tuple[str, str]:
        """Its name and column, which together tell it from the job's other metrics."""
        return self.name, self.column


def parameters_of(kind: str) -> list[str]:
    return list(inspect.signature(KINDS[kind]).parameters)


def parse_metrics(descriptions: Iterable[Mapping[str, Any]]) -> tuple[Metric, ...]:
    """From mappings of `kind`, `column` (or a list), `name`, `where` and the sketch's own parameters."""
    metrics = tuple(map(_parse_metric, [descriptions] if isinstance(descriptions, Mapping) else descriptions))
    if not metrics:
        raise UsageError("there is nothing to compute: give a metric, such as distinct or top")
    labels = [metric.label for metric in metrics]
    for name, column in labels:
        if labels.count((name, column)) > 1:
            raise UsageError(f"two metrics are called {name!r} and read {column!r}: give one its own `name`")
    return metrics


def with_weight_decimals(metrics: Iterable[Metric], weight: str | None, decimals: int) -> tuple[Metric, ...]:
    if decimals and weight is None:
        raise UsageError("--weight-decimals needs a column of weights: name it with --weight")
    try:
        return tuple(replace(each, empty=each.empty._with_weight_decimals(decimals)) for each in metrics)
    except ValueError as error:
        raise UsageError(str(error)) from error


def _parse_metric(description: Mapping[str, Any] | Metric) -> Metric:
    if isinstance(description, Metric):
        return description
    if not isinstance(description, Mapping):
        raise UsageError(
            f"a metric is a mapping such as {{kind: distinct, column: user}}, not {description!r}"
        )
    given = dict(description)
    for required in ("kind", "column"):
        if required not in given:
            hint = suggest(required, map(str, given)).replace("Did you mean", "Is it misspelt as")
            raise UsageError(f"the metric {given} has no `{required}`. {hint if '?' in hint else ''}".strip())
    kind, column = given.pop("kind"), given.pop("column")
    if not isinstance(kind, str) or kind not in KINDS:
        raise UsageError(f"there is no metric of kind {kind!r}. {suggest(str(kind), KINDS)}")
    name = given.pop("name", kind)
    columns = tuple(column) if isinstance(column, list | tuple) else (column,)
    if not columns or not all(isinstance(text, str) and text for text in (name, *columns)):
        raise UsageError(
            f"the {kind} metric needs text for its `name` and `column`, not {name!r} and {column!r}"
        )
    where = given.pop("where", None)
    for parameter in given:
        if parameter not in (known := parameters_of(kind)):
            hint = suggest(str(parameter), [*known, "name", "where"])
            raise UsageError(f"the {kind} metric has no {parameter!r}. {hint}")
    for parameter, example in KINDS[kind]._required.items():
        if parameter not in given:
            raise UsageError(f"the {kind} metric needs `{parameter}`, such as --{parameter} {example}")
    if (wanted := KINDS[kind]._columns) is not None and len(columns) != len(wanted):
        raise UsageError(
            f"the {kind} metric reads {len(wanted)} column{'s' * (len(wanted) > 1)} "
            f"({','.join(wanted)}), not {','.join(columns)!r}"
        )
    if KINDS[kind]._reads != "values" and len(columns) > 1:
        raise UsageError(f"the {kind} metric reads one column, not {','.join(columns)!r}")
    condition = None if where is None else parse(where, f"the `where` of the metric {name!r}")
    try:
        return Metric(name, columns, KINDS[kind](**given), condition)
    except ValueError as error:
        raise UsageError(f"the {name} metric of {','.join(columns)!r}: {error}") from error
