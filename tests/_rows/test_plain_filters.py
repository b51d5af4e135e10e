import operator

import pyarrow as pa
import pytest

from beamsketch._rows import sql
from beamsketch._rows.expressions import parse
from beamsketch._rows.plain_filters import plain_filter

SIGNS = {"=": operator.eq, "<>": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt}
SIGNS[">="] = operator.ge
TEXTS = ["", "a", "B", "é", "it's", None]


@pytest.mark.parametrize(
    ("column", "constant", "value"),
    [
        (pa.array([-128, -5, 127, None], pa.int8()), "-5", -5),
        (pa.array([0, 2**63, 2**64 - 1], pa.uint64()), str(2**63), 2**63),
        (pa.array([0.1, 0.3, 0.1 + 0.2, float("inf"), None]), "0.3", 0.3),
        (pa.array([-0.0, 1.0]), "0", 0),
        (pa.array(TEXTS), "'it''s'", "it's"),
        (pa.array(TEXTS, pa.large_string()).dictionary_encode()[1:], "'a'", "a"),
    ],
)
def test_agrees_with_python_and_duckdb(column, constant, value):
    for sign, compare in SIGNS.items():
        root = parse(f"v {sign} {constant}", "--where").root
        expected = [None if cell is None else compare(cell, value) for cell in column.to_pylist()]
        assert plain_filter(root, {"v": column}).to_pylist() == expected
        assert sql.run(root.sql(), {"v": column}).to_pylist() == expected


def test_null_is_unknown():
    columns = {"a": pa.array([None, None, 1]), "b": pa.array([0, 1, None])}
    assert plain_filter(parse("a = 1 AND b = 1", "").root, columns).to_pylist() == [False, None, None]
    assert plain_filter(parse("a = 1 OR b = 1", "").root, columns).to_pylist() == [None, True, True]


@pytest.mark.parametrize(
    "text", ["n < 128", "n < 1.5", "n = '1'", "f = 0.1", "n < 1 AND n + 1 > 0", "n = NULL"]
)
def test_leaves_the_rest_to_duckdb(text):
    columns = {"n": pa.array([1], pa.int8()), "f": pa.array([0.1], pa.float32())}
    assert plain_filter(parse(text, "--where").root, columns) is None
