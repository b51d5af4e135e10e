"""Where results came from and how their rows were chosen, for a report to say."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from beamsketch._engine.result_choice import ResultChoice
from beamsketch._engine.summary import Summary

_CREDENTIALS = re.compile(r"(?<=://)[^/]*@|\?\w[\w-]*=.*")
"""A URL's user and password, and its query, which may hold a signature."""


@dataclass(frozen=True)
class Provenance:
    """No answer depends on it, so sketch files and savepoints do not store it."""

    inputs: tuple[str, ...] = ()
    """As `shown_paths` gives them. Empty for a pipeline's own elements."""
    is_rollup: bool = False
    """Whether the inputs are stored sketches."""
    timezone: str = "UTC"
    where: tuple[str, ...] = ()
    """The conditions that the rows of all metrics meet."""
    metric_where: Mapping[tuple[str, str], tuple[str, ...]] = field(default_factory=dict)
    """The further conditions of single metrics, by name and column."""
    derive: Mapping[str, str] = field(default_factory=dict)
    explode: tuple[str, ...] = ()
    since: int | None = None
    until: int | None = None
    choice: ResultChoice | None = None

    @classmethod
    def of_rows(
        cls, summary: Summary, paths: Iterable[str], timezone: str, choice: ResultChoice | None
    ) -> "Provenance":
        selection = summary.selection
        return cls(
            inputs=shown_paths(paths),
            timezone=timezone,
            where=() if selection.where is None else (selection.where.text,),
            metric_where={each.label: (each.where.text,) for each in summary.metrics if each.where},
            derive={each.name: each.expression.text for each in selection.derive},
            explode=selection.explode,
            since=selection.since,
            until=selection.until,
            choice=choice,
        )

    @classmethod
    def of_sketch_files(
        cls, paths: Iterable[str], definitions: Mapping[tuple[str, str], Mapping[str, Any]]
    ) -> "Provenance":
        """`definitions` has an entry for every metric. Conditions that they all share count as the job's."""
        conditions = {label: given.get("where", ()) for label, given in definitions.items()}
        shared = set.intersection(*map(set, conditions.values())) if conditions else set()
        return cls(
            inputs=shown_paths(paths),
            is_rollup=True,
            where=tuple(sorted(shared)),
            metric_where={label: tuple(sorted(set(own) - shared)) for label, own in conditions.items()},
            derive={
                name: sql for each in definitions.values() for name, sql in each.get("derive", {}).items()
            },
            explode=tuple({name: None for each in definitions.values() for name in each.get("explode", ())}),
        )


def shown_paths(paths: Iterable[str]) -> tuple[str, ...]:
    """Reports are passed on, so URLs lose their credentials, and paths the working folder.

    More than three become one phrase, such as "12 files in logs/".
    """
    here = os.path.join(os.getcwd(), "")
    shown = [_CREDENTIALS.sub("", path) if "://" in path else path.removeprefix(here) for path in paths]
    if len(shown) <= 3:
        return tuple(shown)
    folder, slash, _ = os.path.commonprefix(shown).rpartition("/")  # noqa: RUF071, since URLs are no paths
    return (f"{len(shown):,} files " + (f"in {folder}/" if slash else f"from {shown[0]} to {shown[-1]}"),)
