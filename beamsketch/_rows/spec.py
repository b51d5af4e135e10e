"""What a job wants from each row of its input. Light to import, for job validation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from beamsketch._errors import UsageError, suggest

TYPE_NAMES = ("text", "int", "float", "decimal", "bool", "time", "uuid")
DECIMAL_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class RowSpec:
    values: tuple[str, ...]
    """The columns that metrics and keys read, each once."""
    time: str | None = None
    time_of_day: str | None = None
    """A second column, if `time` has only the dates."""
    time_format: str | None = None
    timezone: str = "UTC"
    """Places times that have no offset."""
    weight: str | None = None
    refuses_deletions: str | None = None
    """The name of a metric that cannot take a negative weight, if the job has one."""
    deletions_advice: str = ""
    """What to do about a negative weight that it refuses."""
    types: Mapping[str, str] = field(default_factory=dict)
    """Column name to one of `TYPE_NAMES`."""
    null_values: tuple[str, ...] = ()
    """Texts that mean a missing value."""
    decimal_mark: str | None = None
    """Decides a number such as 1,200."""
    reads_all_columns: bool = False
    """For a reader: whether it gives the file's other columns too, beside `values`."""
    keeps_nested: bool = False
    """For a reader: whether lists and objects pass, rather than make their rows bad."""

    @property
    def needed(self) -> tuple[str, ...]:
        """Every column to read, each once."""
        extra = (name for name in (self.time, self.time_of_day, self.weight) if name is not None)
        return tuple(dict.fromkeys((*self.values, *extra)))


def time_columns(time: str | Sequence[str] | None) -> tuple[str | None, str | None]:
    """`RowSpec.time` and `time_of_day`, from the name of a column or a list of two."""
    names: list[Any] = list(time) if isinstance(time, list | tuple) else [time]
    if time is None or (len(names) in (1, 2) and all(isinstance(name, str) for name in names)):
        return names[0], names[1] if len(names) == 2 else None
    raise UsageError(f"the time is in one column, or in two as in --time date,time, not in {time!r}")


def mark_named(name: str | None) -> str | None:
    """`RowSpec.decimal_mark`, from one of `DECIMAL_MARKS`."""
    if name is not None and name not in DECIMAL_MARKS:
        raise UsageError(f"there is no decimal mark {name!r}. {suggest(str(name), DECIMAL_MARKS)}")
    return DECIMAL_MARKS.get(name or "")


def check_types(spec: RowSpec) -> None:
    for column, type_name in spec.types.items():
        if type_name not in TYPE_NAMES:
            raise UsageError(f"there is no type {type_name!r}. {suggest(str(type_name), TYPE_NAMES)}")
        if column not in spec.needed:
            raise UsageError(
                f"a type is given for {column!r}, which is not read. {suggest(column, spec.needed)}"
            )
