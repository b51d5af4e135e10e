import math
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamsketch._rows.cells import BadCell
from beamsketch._rows.encoded import EncodedRows
from beamsketch._rows.numbers import read_number
from beamsketch._rows.rows import Rows
from beamsketch._rows.selection import MetricInput
from beamsketch._rows.text_numbers import read_text_numbers

BAD = "bad"


def read(texts, mark=None):
    """Each cell's value and type. The array is a slice, as a filtered batch may be."""
    column = read_text_numbers(pa.array(["x", *texts], pa.string())[1:], mark, "column 'v'")
    found = [None] * len(texts)
    for part in column.parts:
        for at, cell in enumerate(part.cells.to_pylist()):
            found[at if part.rows is None else part.rows[at]] = (
                BAD if part.explain else (cell, part.cells.type)
            )
    return found


@pytest.mark.parametrize(
    ("text", "value", "kind"),
    [
        ("007", 7, pa.int64()),
        ("-20.00", -20, pa.int64()),
        ("1e3", 1000, pa.int64()),
        (" 1 200 ", 1200, pa.int64()),
        ("NaN", None, pa.int64()),
        (None, None, pa.int64()),
        (str(2**63 - 1), 2**63 - 1, pa.int64()),
        (str(2**63), 2**63, pa.decimal128(38, 0)),
        (str(-(2**64)), -(2**64), pa.decimal128(38, 0)),
        ("9" * 38, 10**38 - 1, pa.decimal128(38, 0)),
        ("-.1", Decimal("-0.1"), pa.decimal128(38, 4)),
        ("1.234,5", Decimal("1234.5"), pa.decimal128(38, 4)),
        ("1.5e-7", Decimal("0.00000015"), pa.decimal128(38, 9)),
        ("0.30000000000000004", Decimal("0.30000000000000004"), pa.decimal128(38, 18)),
        ("1e38", 1e38, pa.float64()),
        ("+1e-40", 1e-40, pa.float64()),
        ("-inf", -math.inf, pa.float64()),
    ],
)
def test_a_cell_gets_the_narrowest_type_that_is_exact(text, value, kind):
    assert read([text]) == [(value, kind)]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("NA", "'NA' is not a number; if it means a missing value, add --null 'NA'"),
        ("0x10", "is not a number"),
        ("1,200", "could mean 1.2 or 1200"),
        ("1e999", "too large"),
        (" 1e999", "too large"),
    ],
)
def test_says_why_a_cell_is_no_number(text, reason):
    ((row, found),) = read_text_numbers(pa.array(["1", text]), None, "column 'v'").faults().items()
    assert row == 1
    assert found.startswith("column 'v': ")
    assert reason in found


@pytest.mark.parametrize("more", [[], ["1e308", "-inf"]])
def test_cells_of_every_type_reach_a_sketch_together(more):
    texts = ["2", "0.1", str(10**30), "0.123456789012345678901", *more]
    metric = MetricInput(("v",), "numbers")
    column = read_text_numbers(pa.array([*texts, None]), None, "column 'v'")
    values = EncodedRows.of(Rows(len(column), {}), {metric: column}).values_of(metric)
    assert values.compact().decode()[:-1] == [*map(Decimal, texts[:4]), *map(float, more)]
    assert values.numbers().rounded()[0].tolist()[:-1] == list(map(float, texts))


CELLS = st.one_of(
    st.none(),
    st.text("0123456789.,-+eE nafi", max_size=8),
    st.from_regex(r"[+-]?[0-9]{0,42}(\.[0-9]{0,32})?(e-?[0-9]{1,3})?", fullmatch=True),
    st.floats().map(repr),
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(CELLS, max_size=12), st.sampled_from([None, ".", ","]))
def test_agrees_with_python_whatever_the_batch(texts, mark):
    together = read(texts, mark)
    assert together == [read([text], mark)[0] for text in texts]
    for text, found in zip(texts, together, strict=True):
        try:
            number = Decimal("nan") if text is None else read_number(text, mark, point_is_decimal=True)
        except BadCell:
            assert found == BAD
            continue
        if number.is_finite() and math.isinf(number):
            assert found == BAD
        else:
            assert found[0] == (
                None if number.is_nan() else float(number) if found[1] == pa.float64() else number
            )
