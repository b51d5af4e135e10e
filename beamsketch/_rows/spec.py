"""What a job wants from each row of its input. Light to import, for job validation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from beamsketch._errors import UsageError, suggest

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
    """Decides a number such as 1,200."""
    reads_all_columns: bool = False
    """For a reader: whether it gives the file's other columns too, beside `values`."""
    keeps_nested: bool = False
    """For a reader: whether lists and objects pass, rather than make their rows bad."""

    @property
    def needed(self) -> tuple[str, ...]:
        """Every column to read, each once."""
        extra = (name for name in (self.time, self.weight) if name is not None)
        return tuple(dict.fromkeys((*self.values, *extra)))


def check_types(spec: RowSpec) -> None:
    for column, type_name in spec.types.items():
        if type_name not in TYPE_NAMES:
            raise UsageError(f"there is no type {type_name!r}. {suggest(str(type_name), TYPE_NAMES)}")
        if column not in spec.needed:
            raise UsageError(
                f"a type is given for {column!r}, which is not read. {suggest(column, spec.needed)}"
            )
