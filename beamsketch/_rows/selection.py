"""How a job chooses its rows and makes new columns. Light to import, for job validation."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from beamsketch._errors import UsageError
from beamsketch._rows.expressions import Expression, Node, parse
from beamsketch._rows.zones import zone_name

ALL_ROWS = "*"
"""What `count` takes in place of a column, to count rows."""

_OPERATORS = {
    "COMPARE_EQUAL": "=",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
}
_TIME_LITERAL = re.compile(
    r"CAST\('(\d{4}-\d\d-\d\d(?: \d\d:\d\d(?::\d\d)?)?)' AS \"?(DATE|TIMESTAMP)\"?\)", re.IGNORECASE
)
_TIME_FUNCTION = re.compile("date|time|epoch|minute|hour|day|dow|week|month|quarter|year|julian")
_TOKEN = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|[\w.]+|<>|[!<>=]=|::|\|\||->>?|//|\S""")


class Condition(NamedTuple):
    """A simple test that every row must pass to be used, by which a reader may skip rows unread.

    A value is an int, a Decimal, a float, a bool, a str, a date or a naive datetime, as the expression spells
    it. Text is not always compared as text: `status > '99'` compares numbers, and
    `day > '2024-01-01'` times.
    """

    column: str
    operator: Literal["=", "<", "<=", ">", ">=", "in"]
    values: tuple[Any, ...]


@dataclass(frozen=True)
class MetricInput:
    """What one metric takes from the rows."""

    columns: tuple[str, ...]
    reads: Literal["values", "numbers", "ordered", "rows"] = "values"
    """As `Sketch._reads`, or "rows" for `ALL_ROWS`."""
    where: Expression | None = None


@dataclass(frozen=True)
class Derivation:
    name: str
    expression: Expression


@dataclass(frozen=True)
class Selection:
    """The source's lists are exploded first. Then each column is derived, and exploded if it is named too.

    A derived column hides one of the source of the same name from all that comes after it.
    """

    where: Expression | None = None
    derive: tuple[Derivation, ...] = ()
    explode: tuple[str, ...] = ()
    since: int | None = None
    until: int | None = None
    """Event times, in microseconds since 1970 UTC."""
    timezone: str = field(default="UTC", compare=False)
    """In which the expressions read and show times."""

    @property
    def has_range(self) -> bool:
        return self.since is not None or self.until is not None

    @property
    def filters(self) -> bool:
        """Whether it may leave rows out. A row whose list is empty is one of those."""
        return self.has_range or self.where is not None or bool(self.explode)

    def derivation_of(self, name: str, before: int | None = None) -> int | None:
        """The number of the derivation that gives a column or holds it as a field, among those `before`."""
        earlier = list(enumerate(self.derive[:before]))
        return next((at for at, each in reversed(earlier) if is_within(name, each.name)), None)

    def derivations_for(self, names: Iterable[str], before: int | None = None) -> set[int]:
        """The numbers of the derivations that these columns depend on, directly or through others."""
        direct = {at for name in names if (at := self.derivation_of(name, before)) is not None}
        found = set(direct)
        for at in range(max(direct, default=-1), -1, -1):
            if at in found:
                uses = (self.derivation_of(name, at) for name in self.derive[at].expression.columns)
                found.update(each for each in uses if each is not None)
        return found

    def uses(
        self, names: Iterable[str], filters: Iterable[Expression] = ()
    ) -> Iterator[tuple[str, Expression | None]]:
        """What the source must have for those columns and `filters`, and for the selection itself.

        Each name comes with the expression that uses it, or with None if the job names it directly.
        """
        yield from ((name, None) for name in (*names, *self.explode) if self.derivation_of(name) is None)
        steps = [*(each.expression for each in self.derive), *filter(None, [self.where]), *filters]
        for at, expression in enumerate(steps):
            yield from ((n, expression) for n in expression.columns if self.derivation_of(n, at) is None)

    def source_of(self, name: str) -> str:
        """The source's column that holds a name. For a field of a list's items, that is the list."""
        lists = (each for each in self.explode if is_within(name, each))
        return min(lists, key=len, default=name)

    def is_as_in_source(self, name: str) -> bool:
        return self.derivation_of(name) is None and not any(is_within(name, each) for each in self.explode)

    def for_columns(self, names: Sequence[str]) -> "Selection":
        """Only what it takes to compute those columns, for all rows."""
        wanted = sorted(self.derivations_for(names))
        derive = tuple(self.derive[at] for at in wanted)
        used = [*names, *(name for each in derive for name in each.expression.columns)]
        explode = tuple(each for each in self.explode if any(is_within(name, each) for name in used))
        return Selection(derive=derive, explode=explode)

    def conditions(self) -> Iterator[Condition]:
        for node in () if self.where is None else _conjuncts(self.where.root):
            yield from (found for found in _conditions(node) if self.is_as_in_source(found.column))

    def definition(self, metric: MetricInput, others: Iterable[str]) -> dict[str, Any]:
        """What decides a metric's values, beside the names of its columns. Stored in sketch files.

        `others` are the keys and the weight. The range of time is left out, so that days can be rolled up.
        """
        filters = [each for each in (self.where, metric.where) if each is not None]
        names = [*metric.columns, *others, *self.explode, *(n for each in filters for n in each.columns)]
        derived = [self.derive[at] for at in sorted(self.derivations_for(names))]
        parts: dict[str, Any] = {
            "where": sorted(set(map(_spelling, filters))),
            "derive": {each.name: _spelling(each.expression) for each in derived},
            "explode": list(self.explode),
        }
        if self.timezone != "UTC" and any(
            map(_uses_times, [*filters, *(each.expression for each in derived)])
        ):
            parts["timezone"] = self.timezone
        return {key: value for key, value in parts.items() if value}


def is_within(name: str, column: str) -> bool:
    return name == column or name.startswith(f"{column}.")


def parse_selection(
    *,
    where: str | None = None,
    derive: Mapping[str, str] | None = None,
    explode: str | Sequence[str] | None = None,
    since: Any = None,
    until: Any = None,
    timezone: str = "UTC",
) -> Selection:
    """Raises UsageError for any mistake that shows without the input. Only an expression imports DuckDB."""
    if not isinstance(derive or {}, Mapping):
        raise UsageError(f"`derive` maps each new column's name to its SQL, and is not {derive!r}")
    lists = (explode,) if isinstance(explode, str) else tuple(explode or ())
    for name in (*(derive or {}), *lists):
        if not isinstance(name, str) or not name or name == ALL_ROWS:
            raise UsageError(f"{name!r} is not a name for a column")
    selection = Selection(
        None if where is None else parse(where, "--where"),
        tuple(Derivation(name, parse(sql, f"--derive {name}")) for name, sql in (derive or {}).items()),
        tuple(sorted(dict.fromkeys(lists), key=lambda name: (name.count("."), name))),
        _instant(since, "--since", timezone),
        _instant(until, "--until", timezone),
        zone_name(timezone),
    )
    if selection.since is not None and selection.until is not None and selection.since >= selection.until:
        raise UsageError(f"no time is both from {since} and before {until}")
    return selection


def _instant(given: Any, flag: str, timezone: str) -> int | None:
    if given is None:
        return None
    from beamsketch._rows.times import read_times

    times, faults = read_times([given], None, timezone)
    if faults:
        raise UsageError(f"{flag} takes a time such as 2024-03-01 or 2024-03-01T12:00:00Z, not {given!r}")
    return int(times[0])


def _uses_times(expression: Expression) -> bool:
    """Whether its value may depend on the time zone, to judge by its functions, casts and constants."""
    return any(
        (node.kind == "FUNCTION" and _TIME_FUNCTION.search(node.name))
        or (node.kind == "OPERATOR_CAST" and re.search("DATE|TIME", node.template.upper()))
        or (node.kind == "CONSTANT" and re.match(r"\d{4}-\d\d-\d\d", node.text))
        for node in expression.root.walk()
    )


def _spelling(expression: Expression) -> str:
    """The text with its spacing and the case of its keywords evened out, the same in every release."""
    synonyms = {"!=": "<>", "==": "="}
    tokens = []
    for token in _TOKEN.findall(expression.text):
        if token[0] == '"' and token[1:-1].isidentifier():
            token = token[1:-1]
        is_keyword = token[0] not in "'\"" and token not in expression.columns
        tokens.append(synonyms.get(token, token.upper() if is_keyword else token))
    return " ".join(tokens)


def _conjuncts(node: Node) -> Iterator[Node]:
    if node.kind == "CONJUNCTION_AND":
        for operand in node.operands:
            yield from _conjuncts(operand)
    else:
        yield node


def _conditions(node: Node) -> Iterator[Condition]:
    operands, operator = node.operands, _OPERATORS.get(node.kind)
    if operator is not None and operands[1].kind == "COLUMN_REF":
        operands, operator = operands[::-1], operator.translate(str.maketrans("<>", "><"))
    if not operands or operands[0].kind != "COLUMN_REF":
        return
    column, values = operands[0].name, tuple(map(_literal, operands[1:]))
    if any(value is None for value in values):
        return
    if node.kind == "COMPARE_BETWEEN":
        yield from (Condition(column, ">=", values[:1]), Condition(column, "<=", values[1:]))
    elif node.kind == "COMPARE_IN" or operator is not None:
        yield Condition(column, operator or "in", values)  # type: ignore[arg-type]


def _literal(node: Node) -> Any:
    if node.kind == "OPERATOR_CAST" and (cast := _TIME_LITERAL.fullmatch(node.sql())):
        try:
            return (date if cast[2].upper() == "DATE" else datetime).fromisoformat(cast[1])
        except ValueError:
            return None
    if node.kind != "CONSTANT":
        return None
    if node.name == "NUMERIC":
        return float(node.text) if "e" in node.text.lower() else Decimal(node.text)
    if node.name == "INTEGER":
        return int(node.text) if node.text.lstrip("-").isdigit() else None
    return {"STRING": node.text, "BOOLEAN": node.text == "true"}.get(node.name)
