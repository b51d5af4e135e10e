"""The names of a job's answers: the columns of wide results, and what `order_by` and `having` may mention.

Light to import, for job validation.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

from beamsketch._engine.results import WINDOW_COLUMNS, key_columns
from beamsketch.sketches import Sketch
from beamsketch.sketches.estimate import Estimate, ItemEstimate

Metrics: TypeAlias = Mapping[tuple[str, str], Sketch[Any]]
"""An empty sketch for each name and column, in the job's order."""

BOUNDS = ("lower", "upper")
PANE_COLUMNS = ("rows_seen", "pane", "timing")
"""The last columns of wide results from a stream, which tell one pane from another."""
_SUFFIXES = ("", "_lower", "_upper", "_verdict", "_items")


@dataclass(frozen=True)
class NamedAnswer:
    """The answer of a metric, or one of its quantiles."""

    name: str
    """Such as `distinct_user` or `latency_p99`. Its bounds have `_lower` and `_upper` after that."""
    metric: tuple[str, str]
    row: int
    """Which of the metric's result rows for a group it is."""
    aliases: frozenset[str]
    """Other names for it, in lower case. They may fit other answers too."""


def named_answers(metrics: Metrics, by: Sequence[str]) -> list[NamedAnswer]:
    """Names each answer after its metric's `name`, or else after the metric's kind and column.

    So adding a metric to a job does not rename the others, unless it takes a name that one of them has.
    """
    taken = {name.casefold() for name in (*WINDOW_COLUMNS, *key_columns(by), *PANE_COLUMNS)}
    names = [name for name, _ in metrics]
    answers = []
    for (name, column), empty in metrics.items():
        in_full = "_".join([name, *re.findall(r"\w+", column)])
        stem = in_full if name == empty.kind or names.count(name) > 1 else name
        spellings = {name, stem, in_full, f"{name}:{column}"}
        for row, q in enumerate(quantiles_of(empty) or [None]):
            own, aliases = stem, set(spellings)
            if q is not None:
                percentile = f"p{(Decimal(repr(float(q))) * 100).normalize():f}".replace(".", "_")
                own = f"{stem}_{percentile}"
                aliases |= {percentile, "_".join([percentile, *re.findall(r"\w+", column)])}
                aliases |= {each + ending for each in spellings for ending in (f"_{percentile}", f":{q:g}")}
            own = _unused(own, taken)
            taken.update(f"{own}{suffix}".casefold() for suffix in _SUFFIXES)
            answers.append(NamedAnswer(own, (name, column), row, frozenset(map(str.casefold, aliases))))
    return answers


def quantiles_of(empty: Sketch[Any]) -> Sequence[float]:
    """The q of each result row, for a metric that gives quantiles."""
    return tuple(empty._settings().get("q", ()))


def is_one_of_the_values(empty: Sketch[Any]) -> bool:
    """Whether the answer is a value from the column, which may be a number, a time or text."""
    return empty._reads == "ordered"


def lists_items(empty: Sketch[Any]) -> bool:
    """Whether the metric has a result row for each of some items, such as the most frequent."""
    if quantiles_of(empty) or is_one_of_the_values(empty):
        return False
    return type(empty.estimate()) is not Estimate


def has_total(empty: Sketch[Any]) -> bool:
    """Whether the metric lists items and also says how many such items there are.

    That number is in a first row without an item. Where that row is absent the list is complete, and the
    number is that of the items which never occurred.
    """
    return lists_items(empty) and not isinstance(empty.estimate(), list | ItemEstimate)


def _unused(name: str, taken: Collection[str]) -> str:
    """The name, with a number added if it is taken in any case, since databases ignore case."""
    candidate, number = name, 1
    while any(f"{candidate}{suffix}".casefold() in taken for suffix in _SUFFIXES):
        number += 1
        candidate = f"{name}_{number}"
    return candidate
