"""What a job wants from each row of its input. Light to import, for job validation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from beamsketch._errors import UsageError, suggest
from beamsketch._rows.expressions import Expression
from beamsketch._rows.selection import Condition, MetricInput, Selection
from beamsketch._rows.sql import literal, quoted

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
    weight_decimals: int = 0
    refuses_deletions: str | None = None
    """The name of a metric that cannot take a negative weight, if the job has one."""
    deletions_advice: str = ""
    """What the message advises when that metric refuses a negative weight."""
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
    item_fields: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For a reader: for some lists of records, the only fields that the job uses. It may drop the rest."""

    selection: Selection = field(default_factory=Selection)
    inputs: tuple[MetricInput, ...] = ()
    """The inputs of the metrics that have a `where`, or that read numbers, an order or whole rows."""

    time_from: "RowSpec | None" = None
    """For a live source whose watermark follows a derived `time`: how to compute that from the `values`."""

    @property
    def prepared(self) -> tuple[str, ...]:
        """The columns of the values, the time and the weight, each once. They may be derived."""
        times = (self.time, self.time_of_day) if self.time_from is None else ()
        extra = (name for name in (*times, self.weight) if name is not None)
        return tuple(dict.fromkeys((*self.values, *extra)))

    @cached_property
    def named(self) -> dict[str, Expression | None]:
        """What the job takes from its source, each with the first expression that names it, if one does."""
        measured = [name for each in self.inputs if each.reads != "rows" for name in each.columns]
        filters = [each.where for each in self.inputs if each.where is not None]
        named: dict[str, Expression | None] = {}
        for name, expression in self.selection.uses([*self.prepared, *measured], filters):
            named[name] = named.get(name) or expression
        return named

    @cached_property
    def needed(self) -> tuple[str, ...]:
        """Every column to read, each once."""
        return tuple(dict.fromkeys(map(self.selection.source_of, self.named)))

    def fields_of_items(self) -> dict[str, tuple[str, ...]]:
        """For each exploded list whose items the job never takes whole, the fields that it names in them."""
        selection = self.selection
        taken = replace(self, selection=replace(selection, explode=())).named
        found = {}
        for outer in selection.explode:
            if outer in self.needed and outer not in taken and selection.derivation_of(outer) is None:
                within = replace(selection, explode=tuple(set(selection.explode) - {outer}))
                names = (within.source_of(name) for name in self.named if name.startswith(f"{outer}."))
                found[outer] = tuple(dict.fromkeys(name.removeprefix(f"{outer}.") for name in names))
        return found

    def with_place(self, column: str, problem: str) -> str:
        """The message for a column that the source lacks, with the place where an expression names it."""
        expression = self.named.get(column)
        later = [each.name for each in self.selection.derive]
        if column in later:
            problem += f" An expression can use a derived {column!r} only after it is derived."
        elif "Did you mean" not in problem and (hint := suggest(column, later)).startswith("Did"):
            problem = f"{problem.partition(' Choose from')[0]} {hint}"
        elif expression is not None and "Did you mean" not in problem and quoted(column) in expression.text:
            problem += f" In SQL, text stands in single quotes: {literal(column)}."
        return problem if expression is None else f"{expression.place_of(column)}: {problem}"

    @property
    def single_valued(self) -> tuple[str, ...]:
        """The needed columns that a key or a metric takes as they are, so that they cannot hold lists."""
        measured = (name for each in self.inputs if each.reads != "rows" for name in each.columns)
        return tuple(filter(self.selection.is_as_in_source, dict.fromkeys((*self.prepared, *measured))))

    @property
    def chooses_rows(self) -> bool:
        return bool(self.inputs) or self.selection != Selection()

    @property
    def has_expressions(self) -> bool:
        return bool(self.selection.where or self.selection.derive or any(each.where for each in self.inputs))

    @property
    def since(self) -> int | None:
        return self.selection.since

    @property
    def until(self) -> int | None:
        return self.selection.until

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """A row that fails one of these is certainly filtered. None is on a column that is cast."""
        return tuple(each for each in self.selection.conditions() if each.column not in self.types)

    @property
    def time_names(self) -> tuple[str, ...]:
        return tuple(name for name in (self.time, self.time_of_day) if name is not None)

    @property
    def has_derived_time(self) -> bool:
        """Whether the event time comes from an expression or from the items of a list."""
        return not all(map(self.selection.is_as_in_source, self.time_names))

    def for_times(self) -> "RowSpec":
        """Only what it takes to compute the event time of every row."""
        selection = self.selection.for_columns(self.time_names)
        return replace(self, values=(), weight=None, inputs=(), selection=selection)

    @property
    def has_source_time(self) -> bool:
        """Whether the event time is one column just as the source has it."""
        return (
            self.time is not None and self.time_of_day is None and self.selection.is_as_in_source(self.time)
        )


def time_columns(time: str | Sequence[str] | None) -> tuple[str | None, str | None]:
    """`RowSpec.time` and `time_of_day`, from the name of a column or a list of two."""
    names: list[Any] = list(time) if isinstance(time, list | tuple) else [time]
    if time is None or (len(names) in (1, 2) and all(isinstance(name, str) for name in names)):
        return names[0], names[1] if len(names) == 2 else None
    raise UsageError(f"the time is in one column, or in two as in --time date,time, not in {time!r}")


def parse_decimal_mark(name: str | None) -> str | None:
    """`RowSpec.decimal_mark`, from one of `DECIMAL_MARKS`."""
    if name is not None and name not in DECIMAL_MARKS:
        raise UsageError(f"there is no decimal mark {name!r}. {suggest(str(name), DECIMAL_MARKS)}")
    return DECIMAL_MARKS.get(name or "")


def check_types(spec: RowSpec) -> None:
    for column, type_name in spec.types.items():
        if type_name not in TYPE_NAMES:
            raise UsageError(f"there is no type {type_name!r}. {suggest(str(type_name), TYPE_NAMES)}")
        if column not in spec.named and spec.selection.derivation_of(column) is None:
            raise UsageError(
                f"a type is given for {column!r}, which is not read. {suggest(column, spec.named)}"
            )
