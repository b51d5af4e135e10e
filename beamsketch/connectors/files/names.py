"""Matches the columns that a job names with those that a file has."""

import unicodedata
from collections.abc import Sequence
from typing import Any

from beamsketch._errors import UsageError, suggest
from beamsketch.connectors.files.split import InputFile

_LONGEST_NAME = 10_000


class MissingColumn(UsageError):
    """A file lacks a column. That is no error if another file of the input has it."""

    column: str
    offered: Sequence[str]
    """The columns that the file has."""


def folded(name: str) -> str:
    """A name without its case, stray spaces and invisible characters, for comparing."""
    visible = (
        c for c in unicodedata.normalize("NFKC", name[:_LONGEST_NAME]) if unicodedata.category(c) != "Cf"
    )
    return " ".join("".join(visible).split()).casefold()


def position(name: str, names: Sequence[str], file_name: str) -> int | None:
    """Where `name` is among `names`: spelled exactly so, or else in another case or with stray spaces."""
    found = [index for index, other in enumerate(names) if other == name]
    if not found:
        wanted = folded(name)
        found = [index for index, other in enumerate(names) if folded(other) == wanted]
    if len(found) > 1:
        raise UsageError(
            f"{file_name}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}. "
            "Rename one of them."
        )
    return found[0] if found else None


def positions(
    needed: Sequence[str], names: Sequence[str], file: InputFile, advice: str = ""
) -> dict[str, int]:
    """The position of each needed column, other than those that only the file's folders give."""
    found = {}
    for name in needed:
        if (index := position(name, names, file.name)) is not None:
            found[name] = index
        elif position(name, list(file.partitions), file.name) is None:
            raise no_column(name, [*names, *file.partitions], file.name, advice)
    return found


def folder_value(file: InputFile, name: str) -> Any:
    """What the file's folders give as the value of a column that the file lacks."""
    index = position(name, list(file.partitions), file.name)
    if index is None:
        raise KeyError(f"the split was not planned for the column {name!r}")
    return list(file.partitions.values())[index]


def with_all(needed: Sequence[str], names: Sequence[str]) -> list[str]:
    """Every one of a file's `names`, and then any other spelling that is `needed`."""
    return list(dict.fromkeys((*names, *needed)))


def no_column(name: str, names: Sequence[str], where: str, advice: str = "") -> MissingColumn:
    """`advice` is offered only when no name is near."""
    hint = suggest(name, [other[:60] for other in names if other])
    fault = MissingColumn(
        f"{where} has no column {name!r}. {hint} {'' if hint.startswith('Did') else advice}".strip()
    )
    fault.column, fault.offered = name, names
    return fault
