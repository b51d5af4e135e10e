"""What a job wants from each row of its input. Light to import, for job validation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

TYPE_NAMES = ("text", "int", "float")
DECIMAL_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class RowSpec:
    values: tuple[str, ...]
    """The columns that metrics and keys read, each once."""
    time: str | None = None
    time_format: str | None = None
    timezone: str = "UTC"
    """Places times that have no offset."""
    weight: str | None = None
    refuses_deletions: str | None = None
    """The name of a metric that cannot take a negative weight, if the job has one."""
    types: Mapping[str, str] = field(default_factory=dict)
    """Column name to one of `TYPE_NAMES`."""
    null_values: tuple[str, ...] = ()
    """Texts that mean a missing value."""
    decimal_mark: str | None = None
    """Settles a number such as 1,200."""
    checks: tuple[Callable[[Mapping[str, Any]], dict[int, str]], ...] = ()
    """Each is given the columns of `values`, and gives the reason for each row that it refuses."""

    @property
    def needed(self) -> tuple[str, ...]:
        """Every column to read, each once."""
        extra = (name for name in (self.time, self.weight) if name is not None)
        return tuple(dict.fromkeys((*self.values, *extra)))
