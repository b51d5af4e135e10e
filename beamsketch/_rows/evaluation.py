"""Evaluates an expression over a batch. A row on which it fails does not stop the others.

A failure counts only where the value is needed. `kind = 'price' AND value > 5` is false, and no failure, in a
row of another kind whose value is a word. The order of the two makes no difference.
"""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.cells import bits, python_cells, shown
from beamsketch._rows.coercion import ColumnType, Input, Query, coerce
from beamsketch._rows.expressions import Expression, Node
from beamsketch._rows.mixed import Mixed, Part, combinations
from beamsketch._rows.plain_filters import plain_filter
from beamsketch._rows.readings import Conventions, as_numbers, as_times, without_nan
from beamsketch._rows.reasons import FAULTS_TO_JUDGE
from beamsketch._rows.sql import BindError, SqlError, quoted, run, type_of

_TRAP = "trap"
"""A column of text that is no truth value. Casting it fails in just the rows where DuckDB comes to it."""
_MOST_PLACES = 28
"""A product of decimals with more places than this has too few digits left before its point."""
_FAILED_TYPES = {"number": pa.int64(), "time": pa.timestamp("us", "UTC")}


def evaluate(
    expression: Expression,
    columns: Mapping[str, Mixed],
    size: int,
    conventions: Conventions,
    *,
    is_condition: bool = False,
) -> Mixed:
    """Raises DataError if the expression does not fit the types that the source declares."""
    return _Evaluation(expression.label, conventions).of(expression.root, columns, size, is_condition)


def is_true(truths: Mixed) -> NDArray[np.bool_]:
    """Which rows meet a condition. One on which it failed does not."""
    found = np.zeros(len(truths), np.bool_)
    for part in truths.parts:
        if part.explain is None and part.cells.null_count < len(part.cells):
            cells = part.cells.fill_null(False) if part.cells.null_count else part.cells
            found[slice(None) if part.rows is None else part.rows] = bits(cells)
    return found


@dataclass(frozen=True)
class _Evaluation:
    label: str
    conventions: Conventions

    def of(self, root: Node, columns: Mapping[str, Mixed], size: int, is_condition: bool = False) -> Mixed:
        used = {n.name: columns[n.name].map(without_nan) for n in root.walk() if n.kind == "COLUMN_REF"}
        return Mixed.of(
            part.within(rows)
            for rows, parts in combinations(used)
            for part in self._of_one_typing(root, parts, size if rows is None else len(rows), is_condition)
        )

    def _of_one_typing(
        self, root: Node, parts: Mapping[str, Part], size: int, is_condition: bool
    ) -> Iterator[Part]:
        """Each column has one type here. Reading text as numbers may divide the rows once more."""
        try:
            query, kinds = self._query(root, parts, is_condition)
        except BindError as error:
            if not any(part.is_inferred or part.explain for part in parts.values()):
                raise DataError(f"{self.label} does not fit the types of its columns: {error}") from None
            message = str(error)
            yield self._failure(np.arange(size), parts, parts, None, lambda _: message)
            return
        columns = {
            name: Mixed((replace(part, cells=pa.nulls(size, kinds[name])) if _is_null(part) else part,))
            for name, part in parts.items()
        }
        inputs = {name: self._read(each, columns, size) for name, each in query.inputs.items()}
        failed_types = {
            name: _FAILED_TYPES.get(each.reading) or kinds.get(each.source.name, pa.int64())
            for name, each in query.inputs.items()
        }
        for rows, chosen in combinations(inputs):
            statement = _Statement.of(query, chosen, failed_types, size if rows is None else len(rows))
            results, failures = statement.results(self.conventions.timezone)
            if len(failures):
                ask = functools.partial(statement.error_in, timezone=self.conventions.timezone)
                results.append(self._failure(failures, chosen, parts, rows, ask))
            yield from (result.within(rows) for result in results)

    def _query(
        self, root: Node, parts: Mapping[str, Part], is_condition: bool
    ) -> tuple[Query, dict[str, pa.DataType]]:
        """A column with no value is taken for text, as in CSV, and failing that for SQL's NULL."""

        def with_unknown(unknown: pa.DataType) -> tuple[Query, dict[str, pa.DataType]]:
            kinds = {
                n: unknown if part.explain or _is_null(part) else part.cells.type for n, part in parts.items()
            }
            types = tuple(
                ColumnType(name, kinds[name], part.is_inferred, name in self.conventions.texts)
                for name, part in parts.items()
            )
            return coerce(root, types, self.conventions.time, is_condition=is_condition), kinds

        try:
            return with_unknown(pa.string())
        except BindError:
            if not any(part.explain or _is_null(part) for part in parts.values()):
                raise
            return with_unknown(pa.null())

    def _read(self, wanted: Input, columns: Mapping[str, Mixed], size: int) -> Mixed:
        source, conventions = wanted.source, self.conventions
        if source.kind == "COLUMN_REF":
            name, subject, column = source.name, f"column {source.name!r}", columns[source.name]
        else:
            name, subject, column = None, self.label, self.of(source, columns, size)
        if wanted.reading == "as it is":
            return column
        if wanted.reading == "time":
            time_format = conventions.format_of(name)
            return column.map(lambda part: as_times(part, subject, time_format, conventions.timezone))

        def numbers(part: Part) -> Mixed:
            found = as_numbers(part, subject, conventions)
            if wanted.reading == "number":
                return found
            takes_floats = wanted.reading == "number or null"
            return Mixed.of(
                Part(pa.nulls(len(each.cells), pa.int64()), each.rows)
                if each.explain or (each.cells.type == pa.float64() and not takes_floats)
                else each
                for each in found.parts
            )

        return column.map(numbers)

    def _failure(
        self,
        failures: I64,
        inputs: Mapping[str, Part],
        columns: Mapping[str, Part],
        rows: I64 | None,
        ask: Callable[[int], str],
    ) -> Part:
        """`failures` are positions in the `inputs`, which hold those `rows` of the `columns`.

        Reasons are worded only when they are asked for, since a filter may yet drop the rows. Each of
        DuckDB's own messages takes a query, so only the first have one.
        """

        def explain(positions: pa.Array) -> list[str]:
            for part in inputs.values():
                if part.explain is not None:
                    return part.explain(part.cells.take(positions))
            taken = positions if rows is None else rows[positions.to_numpy()]
            cells = {name: python_cells(part.cells.take(taken)) for name, part in columns.items()}
            reasons: list[str] = []
            messages: dict[str, str] = {}
            for at, position in enumerate(positions.to_pylist()):
                held = " and ".join(
                    f"column {name!r} is {'null' if column[at] is None else shown(column[at])}"
                    for name, column in cells.items()
                )
                if held not in messages and len(messages) < FAULTS_TO_JUDGE:
                    messages[held] = f": {ask(position)}"
                reasons.append(f"{self.label} fails{' where ' * bool(held)}{held}{messages.get(held, '')}")
            return reasons

        return Part(pa.array(failures), failures, explain=explain)


@dataclass(frozen=True)
class _Statement:
    """An expression, with one array for each of its inputs."""

    root: Node
    arrays: Mapping[str, pa.Array]
    failed: frozenset[str]
    """The inputs that have no value, so that a row fails if it needs one."""
    inferred: frozenset[str]
    is_widened: bool = False

    @classmethod
    def of(
        cls, query: Query, inputs: Mapping[str, Part], failed_types: Mapping[str, pa.DataType], size: int
    ) -> "_Statement":
        failed = frozenset(name for name, part in inputs.items() if part.explain)
        arrays = {n: pa.nulls(size, failed_types[n]) if n in failed else p.cells for n, p in inputs.items()}
        if failed or not arrays:
            arrays[_TRAP] = pa.repeat("x", size)
        inferred = frozenset(name for name, part in inputs.items() if part.is_inferred)
        statement = cls(query.root, arrays, failed, inferred)
        kinds = tuple((name, array.type) for name, array in arrays.items())
        has_fractions = any(getattr(arrays[name].type, "scale", 0) for name in inferred)
        return replace(statement, is_widened=has_fractions and _has_too_many_places(query.root, kinds))

    def results(self, timezone: str) -> tuple[list[Part], I64]:
        """The values, and the rows that have none. Only a batch with such a row takes more than one query."""
        failures = np.empty(0, np.int64)
        if not self.failed and (truths := plain_filter(self.root, self.arrays)) is not None:
            return [self._part(truths)], failures
        try:
            return [self._part(run(self.root.sql(self._column), self.arrays, timezone))], failures
        except BindError:
            parts, failures = [], np.arange(len(next(iter(self.arrays.values()))))
        except SqlError:
            # A failure makes the whole record null, and a null value only its field.
            records = run(f"TRY(struct_pack(v := {self._guarded_sql()}))", self.arrays, timezone)
            is_good = bits(records.is_valid())
            parts = [self._part(records.field(0)).take(np.flatnonzero(is_good))]
            failures = np.flatnonzero(~is_good)
        if self.failed or self.is_widened or not any(map(self._wider_type, self.arrays)) or not len(failures):
            return parts, failures
        arrays = {name: array.take(failures) for name, array in self.arrays.items()}
        wider, still = replace(self, arrays=arrays, is_widened=True).results(timezone)
        return [*parts, *(part.within(failures) for part in wider)], failures[still]

    def error_in(self, row: int, timezone: str) -> str:
        try:
            run(
                self._guarded_sql(),
                {name: array.take([row]) for name, array in self.arrays.items()},
                timezone,
            )
        except SqlError as error:
            return str(error)
        return "DuckDB gives no reason"

    def _part(self, cells: pa.Array) -> Part:
        if getattr(cells.type, "tz", None):  # DuckDB's name for a zone may be unknown to Python.
            cells = cells.view(pa.timestamp(cells.type.unit, "UTC"))
        return Part(cells, is_inferred=bool(self.inferred))

    def _wider_type(self, name: str) -> str | None:
        """We chose the types of inferred numbers, so an overflow of those is no fault of the row."""
        kind = self.arrays[name].type
        if name not in self.inferred:
            return None
        return "HUGEINT" if kind == pa.int64() else "DOUBLE" if pa.types.is_decimal(kind) else None

    def _column(self, name: str) -> str:
        if name in self.failed:
            return f"CASE WHEN CAST({_TRAP} AS BOOLEAN) THEN {quoted(name)} END"
        wider = self.is_widened and self._wider_type(name)
        return f"CAST({quoted(name)} AS {wider})" if wider else quoted(name)

    def _guarded_sql(self) -> str:
        return _guarded(self.root).sql(self._column)


def _guarded(node: Node) -> Node:
    """Rewrites each AND and OR so that a failed operand counts only if the others leave the answer open.

    DuckDB itself may or may not skip an operand, as its timing of earlier rows suggests.
    """
    node = replace(node, operands=tuple(map(_guarded, node.operands)))
    if node.kind == "CONJUNCTION_AND":
        decisive = [("TRY(NOT {})", "false"), ("TRY({} IS NULL)", "NULL")]
    elif node.kind == "CONJUNCTION_OR":
        decisive = [("TRY(CAST({} AS BOOLEAN))", "true")]
    else:
        return node
    holes = [f"({{{at}}})" for at in range(len(node.operands))]
    cases = " ".join(f"WHEN {test.format(hole)} THEN {answer}" for test, answer in decisive for hole in holes)
    return replace(node, template=f"CASE {cases} ELSE {node.template} END")


@functools.lru_cache(maxsize=1024)
def _has_too_many_places(root: Node, kinds: tuple[tuple[str, pa.DataType], ...]) -> bool:
    """Whether some product would overflow in most rows, which takes DuckDB long to find out row by row."""
    for node in root.walk():
        if (node.kind, node.name) == ("FUNCTION", "*"):
            try:
                kind = type_of(node.sql(), {name: pa.nulls(0, kind) for name, kind in kinds})
            except BindError:
                continue
            if (places := re.fullmatch(r"DECIMAL\(\d+,(\d+)\)", kind)) and int(places[1]) > _MOST_PLACES:
                return True
    return False


def _is_null(part: Part) -> bool:
    return part.explain is None and bool(pa.types.is_null(part.cells.type))
