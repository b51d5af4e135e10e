"""The formats that results can be written in. Light to import, for job validation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from beamsketch._errors import UsageError, suggest

STANDARD_OUTPUT = "-"
REPORT = "html"
FORMATS = ("table", "jsonl", "csv", "tsv", "parquet", REPORT)
_BY_ENDING = {"txt": "table", "ndjson": "jsonl", "json": "jsonl", "pq": "parquet"} | {
    f: f for f in FORMATS[1:]
}


class Time:
    """The type of a column of microseconds since 1970 in UTC."""


@dataclass(frozen=True)
class Table:
    columns: Mapping[str, type]
    """`object` is the type of a key, which may hold any values."""
    rows: Iterable[tuple[Any, ...]]
    """Gone through more than once if there are keys."""
    metadata: Mapping[str, str] = field(default_factory=dict)
    sessions: bool = False
    """Whether a window replaces the earlier ones of its key that lie within it."""


def format_of(path: str, given: str | None = None) -> str:
    if given is not None:
        if given not in FORMATS:
            raise UsageError(f"there is no output format {given!r}. {suggest(given, FORMATS)}")
        return given
    if path == STANDARD_OUTPUT:
        return "table"
    if (named := named_format(path)) is None:
        raise UsageError(
            f"cannot tell which format {path} should have: end its name in .jsonl, .csv, .tsv, .parquet or "
            ".html"
        )
    return named


def named_format(path: str) -> str | None:
    _, dot, ending = path.lower().removesuffix(".gz").rpartition(".")
    return _BY_ENDING.get(ending) if dot else None
