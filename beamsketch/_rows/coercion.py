"""Decides where an expression reads text as numbers or as times, so that no numbers are compared as text.

Each use of a column is decided by itself: in `length(zip) = 5 AND zip > 10000` the first is text and the
second a number. DuckDB says what type each operand has, and which types a function takes.
"""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import pyarrow as pa

from beamsketch._rows.expressions import Node
from beamsketch._rows.sql import BindError, literal, query, type_of

Reading: TypeAlias = Literal["as it is", "number", "time", "number or null", "exact number or null"]

_NUMBER_TYPE = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL\(\d+,\d+\)")
_TIME_TYPE = re.compile(r"DATE|TIMESTAMP[\w ]*")
_SPELLS_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_SPELLS_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?", re.ASCII)
_ORDERINGS = {
    "COMPARE_LESSTHAN",
    "COMPARE_LESSTHANOREQUALTO",
    "COMPARE_GREATERTHAN",
    "COMPARE_GREATERTHANOREQUALTO",
    "COMPARE_BETWEEN",
}
_EQUALITIES = {
    "COMPARE_EQUAL",
    "COMPARE_NOTEQUAL",
    "COMPARE_DISTINCT_FROM",
    "COMPARE_NOT_DISTINCT_FROM",
    "COMPARE_IN",
    "COMPARE_NOT_IN",
}
_ORDERS_A_LIST = re.compile(r"(list|array)_(min|max|median|sort|reverse_sort|grade_up)")
_EXTRACTS = {"ARRAY_EXTRACT", "ARRAY_SLICE", "STRUCT_EXTRACT"}
_STAND_INS = {"time": pa.timestamp("us", "UTC")}
_MOST_OPERANDS_TRIED = 4


@dataclass(frozen=True)
class ColumnType:
    name: str
    kind: pa.DataType
    is_inferred: bool
    is_declared_text: bool


@dataclass(frozen=True)
class Input:
    """A column that DuckDB is given: one of the expression's own, or a part of the expression, read first."""

    source: Node
    reading: Reading


@dataclass(frozen=True)
class Query:
    root: Node
    """Its columns are the `inputs`."""
    inputs: dict[str, Input]


@dataclass(frozen=True)
class _Operand:
    written: Node
    node: Node
    """With its columns replaced by inputs."""
    sort: str
    """number, time, text, truth, bytes, literal (quoted text, which takes any type) or other."""


@functools.lru_cache(maxsize=1024)
def coerce(root: Node, columns: tuple[ColumnType, ...], time: str | None, *, is_condition: bool) -> Query:
    """Raises `BindError` if no reading of the columns fits. `time` is the column of event times."""
    coercion = _Coercion(columns, time)
    result = coercion.operand(root)
    if is_condition and result.sort != "truth":
        if root.kind != "COLUMN_REF" and result.sort != "other":
            gives = "text" if result.sort == "literal" else result.sort
            raise BindError(f"a condition is true or false, and this is {'a ' * (gives != 'text')}{gives}")
        result = coercion.typed(root, _cast(result.node, "BOOLEAN"))
    used = {node.name for node in result.node.walk() if node.kind == "COLUMN_REF"}
    return Query(result.node, {name: each for each, name in coercion.inputs.items() if name in used})


class _Coercion:
    def __init__(self, columns: Sequence[ColumnType], time: str | None) -> None:
        self._columns = {column.name: column for column in columns}
        self._time = time
        self._stand_ins = {"no column": pa.nulls(0)}
        self.inputs: dict[Input, str] = {}

    def operand(self, node: Node) -> _Operand:
        if node.kind == "COLUMN_REF":
            return self._read(node, "as it is")
        if node.kind == "CONSTANT":
            sorts = {"STRING": "literal", "INTEGER": "number", "NUMERIC": "number", "BOOLEAN": "truth"}
            return _Operand(node, node, sorts.get(node.name, "other"))
        if node.kind == "LAMBDA":  # Only its function knows the types of its variables.
            return _Operand(node, self._renamed(node), "other")
        operands = [self.operand(operand) for operand in node.operands]
        if node.kind in _ORDERINGS or node.kind in _EQUALITIES:
            return self._comparison(node, operands)
        if node.kind in _EXTRACTS and self._is_untyped(operands[0]):
            return replace(operands[0], written=node)  # DuckDB would take an item of a bare NULL for text.
        if _ORDERS_A_LIST.fullmatch(node.name) and operands and _is_written_out(listed := node.operands[0]):
            items = self._alike(
                list(map(self.operand, listed.operands)), is_ordering=True, otherwise="number"
            )
            operands[0] = self.typed(listed, _with(listed, items))
        if node.kind == "FUNCTION" and node.name in ("greatest", "least"):
            operands = self._alike(operands, is_ordering=True, otherwise="number")
        elif node.kind == "OPERATOR_COALESCE" or (node.kind, node.name) == ("FUNCTION", "nullif"):
            operands = self._alike(operands)
        elif node.kind == "CASE_EXPR" or (node.kind, node.name) == ("FUNCTION", "if"):
            # Conditions and results take turns, and the last is the result of ELSE.
            results = [*range(1, len(operands) - 1, 2), len(operands) - 1]
            for at, result in zip(results, self._alike([operands[at] for at in results]), strict=True):
                operands[at] = result
        return self._first_that_fits(node, operands)

    def typed(self, written: Node, node: Node) -> _Operand:
        kind = type_of(node.sql(), self._stand_ins)
        sorts = {"VARCHAR": "text", "BOOLEAN": "truth", "BLOB": "bytes"}
        sort = "number" if _NUMBER_TYPE.fullmatch(kind) else "time" if _TIME_TYPE.fullmatch(kind) else None
        return _Operand(written, node, sort or sorts.get(kind, "other"))

    def _read(self, source: Node, reading: Reading) -> _Operand:
        name = self.inputs.setdefault(Input(source, reading), f"input {len(self.inputs)}")
        kind = (
            self._columns[source.name].kind if reading == "as it is" else _STAND_INS.get(reading, pa.int64())
        )
        self._stand_ins[name] = pa.nulls(0, kind)
        return self.typed(source, Node("COLUMN_REF", name, ""))

    def _renamed(self, node: Node) -> Node:
        if node.kind == "COLUMN_REF":
            return self._read(node, "as it is").node
        return replace(node, operands=tuple(map(self._renamed, node.operands)))

    def _column_of(self, operand: _Operand) -> ColumnType | None:
        return self._columns[operand.written.name] if operand.written.kind == "COLUMN_REF" else None

    def _is_inferred(self, operand: _Operand) -> bool:
        return (column := self._column_of(operand)) is not None and column.is_inferred

    def _is_untyped(self, operand: _Operand) -> bool:
        return operand.node.kind == "COLUMN_REF" and self._stand_ins[operand.node.name].type == pa.null()

    def _is_meant_as_text(self, operand: _Operand) -> bool:
        if (column := self._column_of(operand)) is not None:
            return column.is_declared_text
        return operand.written.kind in ("OPERATOR_CAST", "COLLATE") and operand.sort == "text"

    def _as(self, operand: _Operand, sort: str) -> _Operand:
        if sort in ("number", "time"):
            return self._read(operand.written, "number" if sort == "number" else "time")
        if operand.sort == "bytes":
            return _Operand(operand.written, Node("FUNCTION", "decode", "decode({0})", (operand.node,)), sort)
        return _Operand(
            operand.written, _cast(operand.node, "VARCHAR" if sort == "text" else "BOOLEAN"), sort
        )

    def _alike(
        self, operands: list[_Operand], *, is_ordering: bool = False, otherwise: str | None = None
    ) -> list[_Operand]:
        """Reads each text operand as the sort of the other operands, or as `otherwise` if all are text."""
        sorts = {operand.sort for operand in operands}
        literals = [operand.node.text for operand in operands if operand.sort == "literal"]
        wanted: str | None = next((sort for sort in ("time", "number", "truth") if sort in sorts), None)
        are_times = is_ordering and bool(literals) and all(map(_SPELLS_TIME.fullmatch, literals))
        if wanted is None and not any(map(self._is_meant_as_text, operands)):
            are_numbers = is_ordering and all(map(_SPELLS_NUMBER.fullmatch, literals))
            wanted = otherwise if not literals else "number" if are_numbers else "time" if are_times else None
        elif wanted == "number" and are_times and any(map(self._may_be_epoch, operands)):
            wanted = "time"
        alike = []
        for operand in operands:
            if (
                wanted == "number"
                and operand.sort == "literal"
                and _SPELLS_NUMBER.fullmatch(operand.node.text)
            ):
                # DuckDB would round '1.5' to the type of an integer beside it.
                number = operand.node.text.strip()
                operand = _Operand(operand.written, Node("CONSTANT", "NUMERIC", f"({number})"), "number")
            elif wanted is not None and (
                operand.sort == "text" or (wanted == "time" and self._may_be_epoch(operand))
            ):
                operand = self._as(operand, wanted)
            alike.append(operand)
        return alike

    def _alike_by_position(self, tuples: Sequence[Node], *, is_ordering: bool) -> list[_Operand]:
        """Applies `_alike` to the first parts of all the tuples, then to their second parts, and so on."""
        otherwise = "number" if is_ordering else None
        by_position = [
            self._alike(list(map(self.operand, parts)), is_ordering=is_ordering, otherwise=otherwise)
            for parts in zip(*(each.operands for each in tuples), strict=True)
        ]
        return [
            self.typed(each, _with(each, [parts[at] for parts in by_position]))
            for at, each in enumerate(tuples)
        ]

    def _may_be_epoch(self, operand: _Operand) -> bool:
        is_event_time = self._column_of(operand) is not None and operand.written.name == self._time
        return operand.sort == "number" and (is_event_time or self._is_inferred(operand))

    def _comparison(self, node: Node, operands: list[_Operand]) -> _Operand:
        is_ordering = node.kind in _ORDERINGS
        if (
            all(map(_is_written_out, node.operands))
            and len({len(each.operands) for each in node.operands}) == 1
        ):
            return self.typed(
                node, _with(node, self._alike_by_position(node.operands, is_ordering=is_ordering))
            )
        words = [o for o in operands if o.sort == "literal" and not _SPELLS_NUMBER.fullmatch(o.node.text)]
        if words and not is_ordering and operands[0].sort == "number" and self._is_inferred(operands[0]):
            # In JSON one row's code may be 404 and the next one's "timeout".
            operands = [self._as(operand, "text") for operand in operands]
        operands = self._alike(operands, is_ordering=is_ordering)
        plain = _with(node, operands)
        self._refuse_odd_literals(operands)
        if not all(o.sort == "text" and not self._is_meant_as_text(o) for o in operands):
            return self.typed(node, plain)
        if len(operands) > 2:
            first, *others = node.operands
            kinds = ("COMPARE_GREATERTHANOREQUALTO", ">="), ("COMPARE_LESSTHANOREQUALTO", "<=")
            pairs = zip(
                kinds if is_ordering else itertools.repeat(("COMPARE_EQUAL", "=")), others, strict=False
            )
            tests = tuple(
                Node(kind, "", f"({{0}} {sign} {{1}})", (first, other)) for (kind, sign), other in pairs
            )
            joined = f" {'AND' if is_ordering else 'OR'} ".join(f"{{{at}}}" for at in range(len(tests)))
            negation = "NOT " * (node.kind == "COMPARE_NOT_IN")
            return self.operand(Node("COMPARISONS", "", f"({negation}({joined}))", tests))
        # Two texts are compared as numbers if both spell one. A number and a word have no order.
        reading: Reading = "number or null" if is_ordering else "exact number or null"
        left, right = (self._read(operand.written, reading) for operand in operands)
        if is_ordering:
            strict = _with(node, [self._as(operand, "number") for operand in operands])
            template = "CASE WHEN ({0} IS NULL AND {1} IS NULL) OR {2} IS NULL THEN {2} ELSE {3} END"
        else:
            strict = _with(node, [left, right])
            template = "CASE WHEN {0} IS NULL OR {1} IS NULL THEN {2} ELSE {3} END"
        return self.typed(node, Node("CASE_EXPR", "", template, (left.node, right.node, plain, strict)))

    def _refuse_odd_literals(self, operands: list[_Operand]) -> None:
        """DuckDB casts quoted text to the type beside it only as it runs, and so would fail in every row."""
        for sort, kind in (("number", "DOUBLE"), ("time", "TIMESTAMPTZ")):
            if any(operand.sort == sort for operand in operands):
                for text in (operand.node.text for operand in operands if operand.sort == "literal"):
                    if query(f"SELECT TRY_CAST({literal(text)} AS {kind}) IS NULL")[0][0]:
                        raise BindError(f"{text!r} is compared with a {sort}, and is none")

    def _first_that_fits(self, node: Node, operands: list[_Operand]) -> _Operand:
        """The operands as they are if DuckDB takes them so, and else with some of them read another way."""
        try:
            return self.typed(node, _with(node, operands))
        except BindError:
            for changed in self._other_readings(operands):
                try:
                    return self.typed(node, _with(node, changed))
                except BindError:
                    continue
            raise

    def _other_readings(self, operands: list[_Operand]) -> Iterator[list[_Operand]]:
        choices: dict[int, list[str]] = {}
        for at, operand in enumerate(operands):
            if operand.sort == "text":
                choices[at] = ["number", "time"]
            elif self._may_be_epoch(operand):
                choices[at] = ["text", "time"] if self._is_inferred(operand) else ["time"]
            elif operand.sort == "bytes" or (operand.sort == "truth" and self._is_inferred(operand)):
                choices[at] = ["text"]
        open_ = list(choices)[:_MOST_OPERANDS_TRIED]
        for count in range(1, len(open_) + 1):
            for chosen in itertools.combinations(open_, count):
                for sorts in itertools.product(*(choices[at] for at in chosen)):
                    wanted = dict(zip(chosen, sorts, strict=True))
                    yield [self._as(o, wanted[at]) if at in wanted else o for at, o in enumerate(operands)]


def _is_written_out(node: Node) -> bool:
    """Whether it is a tuple such as `(a, b)`, or a list such as `[a, b]`."""
    return node.kind == "ARRAY_CONSTRUCTOR" or (
        node.kind == "FUNCTION" and node.name in ("row", "list_value")
    )


def _with(node: Node, operands: Sequence[_Operand]) -> Node:
    return replace(node, operands=tuple(operand.node for operand in operands))


def _cast(node: Node, kind: str) -> Node:
    return Node("OPERATOR_CAST", "", f"CAST({{0}} AS {kind})", (node,))
