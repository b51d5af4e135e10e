from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from beamsketch._rows.prepare import prepare
from beamsketch._rows.spec import RowSpec


def cells_of(column):
    return column if isinstance(column, list) else column.to_pylist()


def values(column, **spec):
    rows, bad = prepare({"v": column}, len(column), RowSpec(("v",), **spec))
    return cells_of(rows.columns["v"]), dict(bad)


def weights(column, **spec):
    rows, bad = prepare({"w": column}, len(column), RowSpec((), weight="w", **spec))
    return rows.weights.tolist(), dict(bad)


ENCODINGS = {
    "list": lambda cells: cells,
    "numpy": lambda cells: np.array(cells, object),
    "array": pa.array,
    "slice": lambda cells: pa.array(["x", *cells]).slice(1),
    "chunks": lambda cells: pa.chunked_array([cells[:1], [], cells[1:]], pa.large_string()),
    "dictionary": lambda cells: pa.array(cells).dictionary_encode(),
    "dictionaries": lambda cells: pa.chunked_array(
        [pa.array([c], pa.string()).dictionary_encode() for c in cells]
    ),
    "view": lambda cells: pa.array(cells, pa.string_view()),
    "runs": lambda cells: pc.run_end_encode(pa.array(cells)),
}


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_bad_rows_leave_every_column_in_any_encoding(encode):
    columns = {
        "v": ["a", "NA", "c", "d", None],
        "t": ["1970-01-02", "1970-01-03", "NA", "1970-01-05", "1970-01-06"],
        "w": ["1", "2", "3", "many", "-5"],
    }
    spec = RowSpec(("v", "w"), time="t", weight="w", null_values=("NA",))
    rows, bad = prepare({name: encode(cells) for name, cells in columns.items()}, 5, spec)
    assert rows.size == 3
    assert {name: cells_of(c) for name, c in rows.columns.items()} == {
        "v": ["a", None, None],
        "w": ["1", "2", "-5"],
    }
    assert (rows.times // 86_400_000_000).tolist() == [1, 2, 5]
    assert rows.weights.tolist() == [1, 2, -5]
    assert [index for index, _ in bad] == [2, 3]
    assert bad[0][1] == "column 't': the time is missing"
    assert "column 'w': 'many' is not a number" in bad[1][1]


def test_an_empty_batch():
    spec = RowSpec(("v",), time="t", weight="w", types={"v": "int"}, null_values=("NA",))
    for empty in ([], pa.array([], pa.string()), pa.chunked_array([], pa.timestamp("s"))):
        rows, bad = prepare(dict.fromkeys("vtw", empty), 0, spec)
        assert (rows.size, len(rows.times), len(rows.weights), bad) == (0, 0, 0, [])


def test_a_dictionary_stays_encoded():
    column = pa.array(["a", "NA", "a"]).dictionary_encode()
    rows, _ = prepare({"v": column}, 3, RowSpec(("v",), null_values=("NA", "-"), types={"v": "text"}))
    assert pa.types.is_dictionary(rows.columns["v"].type)
    assert rows.columns["v"].to_pylist() == ["a", None, "a"]


def test_mixed_cells_pass_unchanged():
    cells = [7, "7", 2**63 + 1, 0.5, None, "\ud800"]
    assert list(map(repr, values(cells)[0])) == list(map(repr, cells))
    assert values([2**53 + 1, 0.5])[0] == [2**53 + 1, 0.5]


def test_a_null_marker_matches_the_number_too():
    for column in (["-999", "1"], [-999, 1], [-999.0, 1.0], pa.array([-999, 1], pa.int16()), [-999, "1"]):
        assert values(column, null_values=("-999", "NA"))[0][0] is None
    assert values(pa.array([25, 1], pa.uint8()), null_values=("-999", "1.5"))[0] == [25, 1]


@pytest.mark.parametrize(
    ("type_name", "expected", "cells"),
    [
        ("text", "7", [7, "7", 7.0, np.int8(7), Decimal("7.00"), b"7"]),
        ("text", "0", [0, -0.0, Decimal("-0.0")]),
        ("text", "0.1", [0.1, Decimal("0.10")]),
        ("text", "true", [True]),
        ("text", "100000000000000000000", [10**20, 1e20, Decimal("1e20")]),
        ("text", "2024-01-31", [date(2024, 1, 31)]),
        ("text", "2024-01-31T00:00:00Z", [datetime(2024, 1, 31, tzinfo=UTC)]),
        ("text", str(UUID(int=5)), [UUID(int=5)]),
        ("int", 7, [7, "7", "007", "+7", " 7 ", "7.0", "7,0", "0.7e1", 7.0, Decimal(7)]),
        ("int", 2**64 + 1, [str(2**64 + 1)]),
        ("int", None, [float("nan"), None]),
        ("float", 1234.5, ["1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5", 1234.5, Decimal("1234.5")]),
        ("float", 1.5, ["1.500"]),
    ],
)
def test_casts_make_one_value(type_name, expected, cells):
    for column in (cells, *([cell] for cell in cells)):
        assert values(column, types={"v": type_name}) == ([expected] * len(column), {})


@pytest.mark.parametrize(
    ("type_name", "cell", "reason"),
    [
        ("int", "0x10", "not a number"),
        ("int", "1_000", "not a number"),
        ("int", "10.20.30.100", "not a number"),
        ("int", "NA", "--null 'NA'"),
        ("int", 1.5, "not a whole number"),
        ("int", "9" * 5000, "longer than"),
        ("float", "1,500", "could mean 1.5 or 1500"),
        ("text", b"\xff", "not UTF-8"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_failed_cast_is_a_bad_row(type_name, cell, reason):
    good, bad = values([cell], types={"v": type_name})
    assert good == []
    assert reason in bad[0]


def test_whole_weights():
    cells = ["3", "3.0", "3,0", "-3", "1,000,000", "1.000.000", "1 000", "12,34,567", "0.000", str(2**63 - 1)]
    assert weights(cells) == ([3, 3, 3, -3, 10**6, 10**6, 1000, 1234567, 0, 2**63 - 1], {})
    assert weights(["3.000"], types={"w": "float"}) == ([3], {})
    assert weights(pa.array([Decimal("3.000")])) == ([3], {})


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        (1.5, "1.5 is not a whole number"),
        ("1,5", "not a whole number"),
        ("1,000", "could mean 1 or 1000"),
        ("1.000", "could mean 1 or 1000"),
        (None, "missing"),
        (float("nan"), "missing"),
        (float("inf"), "not a whole number"),
        (2**63, "too large"),
        (-(2**63), "too large"),
        (1e19, "too large"),
    ],
)
def test_bad_weights(cell, reason):
    good, bad = weights([cell])
    assert good == []
    assert reason in bad[0]


def test_a_negative_weight_names_the_metric_that_refuses_it():
    assert weights([2, -1, 0], refuses_deletions="top") == (
        [2, 0],
        {1: "column 'w': the metric 'top' cannot take the negative weight -1"},
    )


@pytest.mark.parametrize(
    "column", [[None, [1]], [None, {"a": 1}], pa.array([None, [1]]), pa.array([None, {"a": 1}])]
)
def test_nested_values_are_bad_rows(column):
    good, bad = values(column)
    assert good == [None]
    assert "list or an object" in bad[1]


def test_a_cell_that_python_cannot_hold_costs_one_row():
    good, bad = values(pa.array([2**30, 0], pa.date32()), types={"v": "text"})
    assert (good, list(bad)) == (["1970-01-01"], [0])


@pytest.mark.parametrize("wrap", [list, pa.array])
@pytest.mark.parametrize("cells", [[Decimal("-999.90"), Decimal("1.50")], [b"NA", b"x"]], ids=str)
def test_null_markers_match_decimals_and_unmarked_text(wrap, cells):
    markers = ("NA", "-999.9", "1.505", "123456789")
    assert values(wrap(cells), null_values=markers) == ([None, cells[1]], {})


@pytest.mark.parametrize(("zone", "mark"), [(None, ""), ("Asia/Tokyo", "Z")])
def test_nanosecond_times_as_text_need_no_pandas(monkeypatch, zone, mark):
    monkeypatch.setattr("beamsketch._rows.cells.python_cells", None)  # It would make pandas' Timestamps.
    texts, _ = values(pa.array([0, 10**6, 1, None], pa.timestamp("ns", zone)), types={"v": "text"})
    assert texts == [*(f"1970-01-01T00:00:00{part}{mark}" for part in ("", ".001000", ".000000001")), None]


def test_a_bad_weight_is_not_told_to_become_null():
    assert weights(["n/a"]) == ([], {0: "column 'w': 'n/a' is not a number"})
