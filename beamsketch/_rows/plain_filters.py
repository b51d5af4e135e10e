"""Has Arrow evaluate the commonest filters, such as `status < 400 AND method = 'GET'`.

A query costs DuckDB a few milliseconds for each batch, which is a fifth of a fast job. These comparisons
cannot fail and mean the same in both, and take Arrow a tenth of that.
"""

import functools
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._rows.cells import is_text
from beamsketch._rows.expressions import Node

_CONJUNCTIONS = {"CONJUNCTION_AND": pc.and_kleene, "CONJUNCTION_OR": pc.or_kleene}
_COMPARISONS = {
    "COMPARE_EQUAL": pc.equal,
    "COMPARE_NOTEQUAL": pc.not_equal,
    "COMPARE_LESSTHAN": pc.less,
    "COMPARE_LESSTHANOREQUALTO": pc.less_equal,
    "COMPARE_GREATERTHAN": pc.greater,
    "COMPARE_GREATERTHANOREQUALTO": pc.greater_equal,
}
_LONGEST_FLOAT = 15
"""DuckDB rounds a decimal of up to this many digits to the nearest float, as Python does."""


def plain_filter(node: Node, columns: Mapping[str, pa.Array]) -> pa.Array | None:
    """The truth of the expression in each row, or None if it is not so plain. No column may hold NaN."""
    if node.kind in _CONJUNCTIONS:
        operands = [plain_filter(operand, columns) for operand in node.operands]
        is_plain = all(operand is not None for operand in operands)
        return functools.reduce(_CONJUNCTIONS[node.kind], operands) if is_plain else None
    if node.kind not in _COMPARISONS or [each.kind for each in node.operands] != ["COLUMN_REF", "CONSTANT"]:
        return None
    column = columns[node.operands[0].name]
    is_encoded = isinstance(column, pa.DictionaryArray)
    cells = column.dictionary if is_encoded else column
    value = _value_beside(cells.type, node.operands[1])
    if value is None or (is_encoded and not is_text(cells.type)):
        return None
    truths = _COMPARISONS[node.kind](cells, pa.scalar(value, cells.type))
    return truths.take(column.indices) if is_encoded else truths


def _value_beside(kind: pa.DataType, constant: Node) -> Any:
    """The constant as a value of a column's type, if that type holds it."""
    if constant.name == "STRING":
        return constant.text if is_text(kind) else None
    digits = constant.text.removeprefix("-").replace(".", "", 1)
    if not digits.isdecimal():
        return None
    if kind == pa.float64():
        return float(constant.text) if len(digits) <= _LONGEST_FLOAT else None
    if pa.types.is_integer(kind) and constant.name == "INTEGER":
        least = -(2 ** (kind.bit_width - 1)) if pa.types.is_signed_integer(kind) else 0
        return int(constant.text) if least <= int(constant.text) < least + 2**kind.bit_width else None
    return None
