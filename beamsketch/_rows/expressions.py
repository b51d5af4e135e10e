"""Parses a user's SQL expression, and refuses one whose value could depend on anything but its row."""

import functools
import json
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from beamsketch._errors import UsageError, suggest
from beamsketch._rows.sql import BindError, SqlError, literal, query, quoted

_SELECT = "SELECT "
_HOLE = "beamsketch_operand_"
_MAX_DEPTH = 100
_REFUSED_CLASSES = {
    "SUBQUERY": "a subquery is not allowed",
    "WINDOW": "a window function is not allowed",
    "STAR": "* and COLUMNS are not allowed",
    "PARAMETER": "a parameter is not allowed",
    "POSITIONAL_REFERENCE": "a column must be named, not numbered",
    "DEFAULT": "DEFAULT is not allowed",
}
_OWN_ROW = "An expression sees only the values of its own row"
_CLOCKS = r"current_(date|time|timestamp)|localtime(stamp)?"
"""SQL's words for the present, which look like columns to the parser."""
_OUTSIDE_THE_ROW = re.compile(
    rf"{_CLOCKS}|now|today|ago|transaction_timestamp|version|getenv|getvariable|in_search_path|txid_current"
    r"|(current|get_current|pg|json_serialize|duckdb)_\w+|get_block_size|format_type"
)
"""Functions of the clock or the session. DuckDB takes them for constants, as they are within one query."""
_WRONG_FOR_ANY_TYPE = re.compile("does not exist|No function matches|table function|does not support")


class AggregateError(UsageError):
    """An expression calls an aggregate function, such as sum()."""


@dataclass(frozen=True)
class Node:
    """A part of an expression."""

    kind: str
    """DuckDB's word for it, such as FUNCTION, COMPARE_EQUAL or COLUMN_REF; or VARIABLE, of a lambda."""
    name: str
    """Of a function or a column. For a constant, its kind: STRING, INTEGER, NUMERIC, and so on."""
    template: str
    """Its SQL, with {0}, {1} and so on for its operands."""
    operands: tuple["Node", ...] = ()
    text: str = ""
    """Of a constant."""
    position: int = field(default=0, compare=False)
    """The offset of its first character."""

    @property
    def is_constant(self) -> bool:
        return not any(node.kind in ("COLUMN_REF", "VARIABLE") for node in self.walk())

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def sql(self, column: Callable[[str], str] = quoted) -> str:
        """`column` gives the SQL for a column's name. A dotted name such as `user.id` is one column."""
        if self.kind == "COLUMN_REF":
            return column(self.name)
        return self.template.format(*(operand.sql(column) for operand in self.operands))


@dataclass(frozen=True)
class Expression:
    label: str = field(compare=False)
    """What messages call it, such as `--where`."""
    text: str
    root: Node = field(compare=False)

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """The names that it uses, each once."""
        return tuple(dict.fromkeys(node.name for node in self.root.walk() if node.kind == "COLUMN_REF"))

    def place_of(self, column: str) -> str:
        """Where it first names a column."""
        node = next(node for node in self.root.walk() if (node.kind, node.name) == ("COLUMN_REF", column))
        return _place(self.label, self.text, node.position)

    def refuse_unknown(self, known: Collection[str]) -> None:
        for name in self.columns:
            if name not in known:
                raise UsageError(
                    f"{self.place_of(name)}: there is no column {name!r}. {suggest(name, known)}"
                )


def parse(text: object, label: str) -> Expression:
    """Raises UsageError, with the place, for any mistake that shows without the types of the columns."""
    if not isinstance(text, str) or not text.strip():
        raise UsageError(f"{label} needs an expression in SQL, not {text!r}")
    if re.search("[\0\ud800-\udfff]", text):
        raise UsageError(f"{label} holds characters that are not text: {text!r}")
    return _parse(text, label)


@functools.lru_cache(maxsize=1024)
def _parse(text: str, label: str) -> Expression:
    parser = _Parser(text, label)
    root = parser.node(parser.tree(), frozenset(), 0)
    parser.check_calls(root)
    parser.check_constants(root)
    return Expression(label, text, root)


def _place(label: str, text: str, position: int) -> str:
    if position >= len(text.rstrip()):
        return f"{label}, at its end"
    rest = " ".join(text[position:].split())
    return f"{label}, at character {position + 1} ({rest if len(rest) <= 30 else rest[:27] + '...'})"


@functools.lru_cache(maxsize=16)
def _serialized(expression: str) -> str:
    return str(query(f"SELECT json_serialize_sql({literal(_SELECT + expression)})")[0][0])


def _plain_select() -> dict[str, Any]:
    """The tree of a statement that selects one column and has no other clause."""
    return dict(json.loads(_serialized("x")))


class _Parser:
    """Turns the tree from DuckDB's parser into `Node`s."""

    def __init__(self, text: str, label: str) -> None:
        self._text = text
        self._label = label

    def tree(self) -> dict[str, Any]:
        try:
            parsed = json.loads(_serialized(self._text))
        except (SqlError, RecursionError):
            raise self._error(0, "it is nested too deeply") from None
        if parsed["error"] and "position" in parsed:
            raise self._syntax_error(parsed["error_message"], self._position(int(parsed["position"])))
        selects = [statement["node"] for statement in parsed.get("statements", ())]
        plain = _plain_select()["statements"][0]["node"]
        if (
            len(selects) != 1
            or len(chosen := selects[0].get("select_list", ())) != 1
            or {**selects[0], "select_list": None} != {**plain, "select_list": None}
        ):
            raise UsageError(f"{self._label} takes one expression, with no other clause, not {self._text!r}")
        if alias := chosen[0]["alias"]:
            raise self._error(max(self._text.rfind(alias), 0), f"{alias!r} follows a complete expression")
        return dict(chosen[0])

    def node(self, tree: dict[str, Any], variables: frozenset[str], depth: int) -> Node:
        position = self._position(tree["query_location"])
        if depth > _MAX_DEPTH:
            raise self._error(position, f"it is nested more than {_MAX_DEPTH} deep")
        if tree["class"] in _REFUSED_CLASSES:
            raise self._error(position, f"{_REFUSED_CLASSES[tree['class']]}. {_OWN_ROW}")
        if tree["class"] == "COLUMN_REF":
            return self._column(tree["column_names"], variables, position)
        if tree["class"] == "CONSTANT":
            kind, text = tree["literal"]["kind"], tree["literal"].get("text", "")
            sql = literal(text) if kind == "STRING" else text if kind == "INTEGER" else _sql_of(tree)
            sql = f"({sql})" if sql.startswith("-") else sql
            return Node("CONSTANT", kind, _escaped(sql), (), text, position)
        if tree["class"] == "FUNCTION":
            tree = self._call(tree, position)
        kind, operands = tree["type"], []
        fixed = []  # What looks like an operand, and is a part of the node's own SQL.
        if kind == "LAMBDA" and tree["syntax_type"] == "LAMBDA_KEYWORD":
            fixed = [tree["lhs"]]
            variables |= {name.casefold() for name in _names_in(tree["lhs"])}
        elif kind == "LAMBDA":
            kind = "JSON_ARROW"
        elif kind == "STRUCT_EXTRACT":
            fixed = tree["children"][1:]

        def with_holes(value: Any) -> Any:
            if isinstance(value, list):
                return [with_holes(item) for item in value]
            if not isinstance(value, dict) or value.get("class") == "TYPE" or any(value is f for f in fixed):
                return value
            if "class" not in value or value is tree:
                return {key: with_holes(item) for key, item in value.items()}
            operands.append(self.node(value, variables, depth + 1))
            return {**_column_tree([f"{_HOLE}{len(operands) - 1}"]), "alias": value["alias"]}

        template = re.sub(rf"{_HOLE}(\d+)", r"{\1}", _escaped(_sql_of(with_holes(tree))))
        if kind == "JSON_ARROW" and operands[0].kind == "COLUMN_REF" and operands[0] in operands[1].walk():
            raise self._error(position, "a function of each item is written as in lambda x: x + 1")
        return Node(kind, tree.get("function_name", "").lower(), template, tuple(operands), "", position)

    def check_calls(self, node: Node) -> None:
        """Has DuckDB look at each function and cast, with a null for each column, and the innermost first."""
        for operand in node.operands:
            self.check_calls(operand)
        if node.kind != "OPERATOR_CAST" and not (node.kind == "FUNCTION" and node.name.isidentifier()):
            return
        operands = [
            operand.sql(lambda _: "NULL") if operand.is_constant or operand.kind == "LAMBDA" else "NULL"
            for operand in node.operands
        ]
        try:
            # DuckDB allows no aggregate in WHERE, and no volatile function in TRY.
            query(f"DESCRIBE SELECT 1 WHERE TRY({node.template.format(*operands)}) IS NULL")
        except SqlError as error:
            if "volatile" in str(error):
                raise self._changing(node.position, f"{node.name}()") from None
            if "UNNEST" in str(error):
                problem = f"{node.name}() makes several rows of one. {_OWN_ROW}"
                raise self._error(node.position, problem) from None
            if "aggregates" in str(error):
                call = "count(*)" if node.name == "count_star" else f"{node.name}()"
                place = _place(self._label, self._text, node.position)
                raise AggregateError(f"{place}: {call} is an aggregate. {_OWN_ROW}") from None
            if _WRONG_FOR_ANY_TYPE.search(str(error)) or not isinstance(error, BindError):
                raise self._error(node.position, str(error).replace('"NULL"', "...")) from None

    def check_constants(self, node: Node) -> None:
        """A part with no column, such as `DATE '2024-13-01'`, would fail in every row."""
        if node.operands and node.is_constant and node.kind != "LAMBDA":
            try:
                query(f"SELECT CAST({node.sql()} AS VARCHAR)")
            except SqlError as error:
                raise self._error(node.position, str(error)) from None
        elif node.kind != "OPERATOR_TRY":
            for operand in node.operands:
                self.check_constants(operand)

    def _column(self, names: list[str], variables: frozenset[str], position: int) -> Node:
        if names[0].casefold() in variables:
            return Node("VARIABLE", names[0], _escaped(".".join(map(quoted, names))), position=position)
        name = ".".join(names)
        if re.fullmatch(_CLOCKS, name.lower()) and self._text[position : position + 1] != '"':
            raise self._changing(position, name)
        return Node("COLUMN_REF", name, "", position=position)

    def _call(self, tree: dict[str, Any], position: int) -> dict[str, Any]:
        """With `url.lower()` spelt as `lower(url)`, so that the column shows."""
        *owner, name = tree["qualified_name"]["path"]
        if owner and owner != ["main"]:
            first = {**_column_tree(owner), "query_location": tree["query_location"]}
            arguments = [{"name": "", "expression": first}, *tree["arguments"]]
            tree = {**tree, "schema": "", "catalog": "", "qualified_name": {"path": [name]}}
            tree["arguments"] = arguments
        if _OUTSIDE_THE_ROW.fullmatch(name.lower()) or (name.lower() == "age" and len(tree["arguments"]) < 2):
            raise self._changing(position, f"{name}()")
        return tree

    def _position(self, location: int) -> int:
        """DuckDB counts bytes, and gives a node that its parser made up a place beyond the end."""
        encoded, offset = self._text.encode(), location - len(_SELECT)
        return len(encoded[:offset].decode(errors="ignore")) if 0 <= offset <= len(encoded) else 0

    def _changing(self, position: int, name: str) -> UsageError:
        return self._error(position, f"{name} can differ from one run to the next. {_OWN_ROW}")

    def _syntax_error(self, message: str, position: int) -> UsageError:
        problem = " ".join(message.split())
        words = re.findall(r"\w+", self._text[:position])[-1:] + re.findall(r"^\w+", self._text[position:])
        for word in reversed(words):
            mended = re.sub(rf'(?<![\w"]){word}(?![\w"])', quoted(word), self._text)
            if word.lower() not in ("and", "or", "not", "in", "like") and '"error":false' in _serialized(
                mended
            ):
                problem += f". SQL reserves the word {word}, so write a column of that name as {quoted(word)}"
                break
        return self._error(position, problem)

    def _error(self, position: int, problem: str) -> UsageError:
        return UsageError(f"{_place(self._label, self._text, position)}: {problem}")


def _column_tree(names: list[str]) -> dict[str, Any]:
    return {**_plain_select()["statements"][0]["node"]["select_list"][0], "column_names": names}


def _names_in(parameters: dict[str, Any]) -> list[str]:
    """The parser gives a lambda's one parameter as a column, and several as a call of `row`."""
    several = [argument["expression"] for argument in parameters.get("arguments", ())]
    return [column["column_names"][0] for column in several or [parameters]]


def _sql_of(tree: dict[str, Any]) -> str:
    select = _plain_select()
    select["statements"][0]["node"]["select_list"] = [{**tree, "alias": ""}]
    sql = query(f"SELECT json_deserialize_sql({literal(json.dumps(select))})")[0][0]
    return str(sql).removeprefix(_SELECT)


def _escaped(sql: str) -> str:
    return sql.replace("{", "{{").replace("}", "}}")
