"""Expressions, lists and ranges of time, against answers worked out by hand or by plain Python."""

import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

import pyarrow as pa
import pytest

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.choose import choose
from beamsketch._rows.readings import Conventions
from beamsketch._rows.selection import Condition, MetricInput, parse_selection
from beamsketch._rows.spec import RowSpec

BAD, OUT = "bad", "filtered"
CHOICE = ("where", "derive", "explode", "since", "until")


def chosen(columns, values=(), *, inferred=False, **given):
    zone = given.get("timezone", "UTC")
    selection = parse_selection(**{key: given.pop(key) for key in CHOICE if key in given}, timezone=zone)
    spec = RowSpec(tuple(values), selection=selection, **given)
    conventions = Conventions.of(spec)
    size = len(next(iter(columns.values())))
    return choose(
        {name: columns[name] for name in spec.needed}, size, spec, conventions, is_inferred=inferred
    )


def cells(column):
    return column if isinstance(column, list) else column.to_pylist()


def fates(columns, **given):
    """For each row, its column `out`, or why it has none."""
    found = chosen(columns, ["out"], **given)
    size = len(next(iter(columns.values())))
    rows = range(size) if found.origins is None else found.origins.tolist()
    outcome = dict(zip(rows, cells(found.columns["out"]), strict=True)) | {
        row: BAD for row, _ in found.faults
    }
    assert len(outcome) + found.filtered == size
    return [outcome.get(row, OUT) for row in range(size)]


def derived(sql, settings=None, **columns):
    """Also checks that each row has the same fate alone."""
    given = {"derive": {"out": sql}, **(settings or {})}
    together = fates(columns, **given)
    alone = [
        fates({n: c[row : row + 1] for n, c in columns.items()}, **given)[0] for row in range(len(together))
    ]
    assert together == alone
    return together


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("x > 10", [False, True, False, None, BAD]),
        ("x > '10'", [False, True, False, None, BAD]),
        ("x BETWEEN '1' AND '20'", [True, False, True, None, BAD]),
        ("x = 9", [True, False, False, None, BAD]),
        ("x IN (2, 100)", [False, True, False, None, BAD]),
        ("x = '9'", [True, False, False, None, False]),
        ("x + 0.2", [Decimal("9.2"), Decimal("100.2"), Decimal("1.7"), None, BAD]),
        ("x // 2", [4, 50, 0.75, None, BAD]),
        ("coalesce(x, 0)", [9, 100, Decimal("1.5"), 0, BAD]),
        ("nullif(x, 2)", [9, 100, Decimal("1.5"), None, BAD]),
        ("CASE WHEN x LIKE '%n%' THEN -1 ELSE x END", [9, 100, Decimal("1.5"), None, -1]),
        ("length(x) = 3 AND x > 5", [False, True, False, None, False]),
        ("x > 5 AND length(x) = 3", [False, True, False, None, False]),
        ("x > 5 OR x = 'none'", [True, True, False, None, True]),
        ("TRY(x > 5)", [True, True, False, None, None]),
        ("trim(x) > 10", [False, True, False, None, BAD]),
        ("substr('abcdefghij', x)", ["ij", "", BAD, None, BAD]),
        ("x::VARCHAR > '10'", [True, True, False, None, True]),
        ("x > 'a'", [False, False, False, None, True]),
        ("CAST(x AS TINYINT) * 2::TINYINT", [18, BAD, 4, None, BAD]),
    ],
)
@pytest.mark.parametrize("encode", [pa.array, lambda c: pa.array(c).dictionary_encode(), list])
def test_text_is_read_as_each_use_needs(sql, expected, encode):
    assert derived(sql, x=encode(["9", "100", "1.5", None, "none"])) == expected


def test_a_long_dictionary_column_is_read_through_its_dictionary():
    column = pa.array(["9", "1.5", None, "NA"] * 3).dictionary_encode()
    assert derived("x * 2", x=column) == [18, 3, None, BAD] * 3


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("a > b", [False, False, True, BAD, None, False]),
        ("a = b", [False, True, False, False, None, False]),
        ("a IN (b, b)", [False, True, False, False, None, False]),
        ("a BETWEEN b AND b", [False, True, False, BAD, None, False]),
        ("lower(a) >= lower(b)", [False, True, True, BAD, None, False]),
        ("greatest(a, b)", [100, 1, BAD, BAD, 5, 2**64 + 1]),
    ],
)
def test_two_columns_of_text_are_compared_as_numbers_where_both_are(sql, expected):
    a = pa.array(["9", "1.0", "pear", "NA", None, str(2**64)])
    b = pa.array(["100", "1", "apple", "5", "5", str(2**64 + 1)])
    assert derived(sql, a=a, b=b) == expected


def test_a_column_declared_as_text_is_compared_as_text():
    assert derived("a > b", {"types": {"a": "text"}}, a=pa.array(["9"]), b=pa.array(["100"])) == [True]


def test_decimals_are_exact_and_overflow_into_wider_types():
    assert derived("a + b = 0.3", a=pa.array(["0.1"]), b=pa.array(["0.2"])) == [True]
    squares = derived("x * x", x=pa.array(["1.1", "4000000000", "123.4567890123456", "1e200"]))
    assert squares[:2] == [Decimal("1.21"), 16 * 10**18]
    assert squares[2:] == [pytest.approx(123.4567890123456**2), float("inf")]
    assert derived("x * x", x=pa.array([3, 4_000_000_000])) == [9, BAD]
    assert derived("6 // x", x=pa.array(["0", "2"])) == [BAD, 3]


def test_each_cell_of_json_has_its_own_type():
    settings = {"inferred": True}
    assert derived("x // 2", settings, x=[7, 7.0, 7.5, None, "7", float("nan")]) == [
        3,
        3,
        3.75,
        None,
        3,
        None,
    ]
    assert derived("x // 2", settings, x=pa.array([7, 7.5])) == [3, 3.75]
    assert derived("x = 'timeout'", settings, x=[404, "timeout", None]) == [False, True, None]
    assert derived("x LIKE '4%'", settings, x=[404, "4a", 500]) == [True, True, False]
    assert derived("x + 1", settings, x=[2**64, Decimal("0.5"), [1]]) == [2**64 + 1, Decimal("1.5"), BAD]
    assert derived("list_contains(x, 'a')", settings, x=[["a"], ["b"], None, 5]) == [True, False, None, BAD]


def test_missing_values_apply_inside_expressions_and_not_to_their_results():
    settings = {"null_values": ("NA", "-1")}
    assert derived("coalesce(x, 0) - 1", settings, x=pa.array(["NA", "-1", "3"])) == [-1, -1, 2]
    assert derived("x > 1", x=pa.array([float("nan"), 2.0])) == [None, True]


def test_times_are_read_and_shown_in_the_zone_of_the_job():
    times = pa.array(["2024-03-01T03:00:00Z", "2024-03-01 03:00", "01/Mar/2024:09:00:00 +0100", "soon"])
    settings = {"timezone": "America/New_York"}
    assert derived("hour(t)", settings, t=times) == [22, 3, 3, BAD]
    assert derived("t >= '2024-03-01'", settings, t=times) == [False, True, True, BAD]
    assert derived("t < TIMESTAMP '2024-03-01 01:00'", settings, t=times) == [True, False, False, BAD]
    later = derived("t + INTERVAL 1 HOUR", {"timezone": "+05:30"}, t=times[:1])
    assert later == [datetime(2024, 3, 1, 4, tzinfo=UTC)]


def test_an_interval_becomes_a_duration():
    times = pa.array(["2024-03-02 01:00", None])
    assert derived("t - TIMESTAMP '2024-03-01'", t=times) == [timedelta(hours=25), None]


def test_a_filter_guards_what_is_derived():
    columns = {"kind": pa.array(["n", "s", "n"]), "v": pa.array(["5", "five", "six"])}
    assert fates(columns, where="kind = 'n'", derive={"out": "v::INT"}) == [5, OUT, BAD]
    assert fates(columns, where="out > 1 AND kind = 'n'", derive={"out": "v::INT"}) == [5, OUT, BAD]
    assert fates(columns, where="false", derive={"out": "v::INT"}) == [OUT] * 3


def test_a_derived_column_hides_its_namesake_only_from_what_follows():
    derive = {"before": "v + 1", "v": "v * 10", "out": "before + v"}
    assert fates({"v": pa.array(["1", "2"])}, derive=derive, where="v > 10") == [OUT, 23]


def test_derived_text_and_fields_of_derived_records_are_columns_like_any():
    derive = {"r": "{'id': split_part(path, '/', 2)}", "out": "r.id + 1"}
    assert fates({"path": pa.array(["a/9", "a/x"])}, derive=derive) == [10, BAD]


def test_the_reason_names_the_expression_and_the_cells():
    found = chosen({"v": pa.array(["1", "x"] + [f"y{n}" for n in range(110)])}, where="v::INT > 0")
    assert found.faults[0] == (
        1,
        "--where fails where column 'v' is 'x': Could not convert string 'x' to INT32",
    )
    assert found.faults[-1] == (111, "--where fails where column 'v' is 'y109'")


@pytest.mark.parametrize(("where", "message"), [("lower(n) = 'a'", "lower"), ("n + 1", "true or false")])
def test_an_expression_that_does_not_fit_a_schema_stops_the_job(where, message):
    with pytest.raises(DataError, match=f"^--where does not fit.*{message}"):
        chosen({"n": pa.array([1])}, where=where)


def test_random_conditions_agree_with_python():
    rng = random.Random(5)
    pool = ["9", "100", "-3", "2.50", "2.5", "0.000001", "1e2", str(2**70), None]
    rows = [(rng.choice(pool), rng.choice(pool)) for _ in range(60)]
    columns = {
        "a": pa.array([a for a, _ in rows]),
        "b": pa.array([b for _, b in rows]),
        "out": list(range(60)),
    }
    terms = ["a", "b", "a + b", "a - 2.5", "b * 3", "100", "2.5"]
    for _ in range(8):
        left, right, other = rng.sample(terms[:5], 1) + rng.sample(terms, 2)
        sign = rng.choice(["<", "<=", ">", "==", "!="])
        where = f"{left} {sign} {right} and not {other} > 50"

        def holds(a, b, where=where):
            names = {"a": a and Fraction(a), "b": b and Fraction(b), "F": Fraction}
            if any(names[name] is None and name in where.split() for name in "ab"):
                return False
            return eval(where.replace("2.5", "F(5, 2)"), names)

        assert fates(columns, where=where) == [n if holds(*row) else OUT for n, row in enumerate(rows)], where


COMMITS = [[{"who": {"name": "a"}, "files": ["x", "y"]}, {"who": None, "files": []}], [], None]


@pytest.mark.parametrize("encode", [pa.array, list, lambda c: pa.array([[], *c])[1:]])
def test_explodes_lists_and_accounts_for_the_empty_ones(encode):
    columns = {"commits": encode(COMMITS), "repo": ["r", "s", "t"]}
    found = chosen(columns, ["repo", "commits.who.name"], explode="commits")
    assert {name: cells(column) for name, column in found.columns.items()} == {
        "repo": ["r", "r"],
        "commits.who.name": ["a", None],
    }
    assert (found.origins.tolist(), found.filtered) == ([0, 0], 2)
    found = chosen(
        columns, ["commits.files"], explode=["commits.files", "commits"], where="commits.files > 'x'"
    )
    assert (cells(found.columns["commits.files"]), found.filtered) == (["y"], 4)


def test_a_field_inside_a_further_list_stops_a_typed_job_and_is_a_bad_row_of_json():
    commits, given = (
        pa.array([[{"files": [{"n": 1}]}], [{}]]),
        {"explode": "commits", "where": "commits.files.n > 0"},
    )
    with pytest.raises(DataError, match=r"add --explode commits\.files"):
        chosen({"commits": commits}, **given)
    for column in (commits, commits.to_pylist()):
        found = chosen({"commits": column}, inferred=True, **given)
        assert [(row, reason.rpartition("add ")[2]) for row, reason in found.faults] == [
            (0, "--explode commits.files")
        ]
        assert found.filtered == 1


def test_explodes_a_derived_list_and_rejects_what_is_no_list():
    found = chosen(
        {"v": ["1,20", None]}, ["v"], derive={"v": "string_split(v, ',')"}, explode="v", where="v > 3"
    )
    assert (cells(found.columns["v"]), found.filtered) == (["20"], 2)
    found = chosen({"v": [[1], 2, [3]]}, ["v"], explode="v", where="v > 1")
    assert (cells(found.columns["v"]), found.filtered) == ([3], 1)
    assert found.faults == [(1, "column 'v': 2 is not a list")]


def test_a_list_may_be_derived_under_the_name_of_the_text_that_it_is_cut_from():
    texts = [",".join(map(str, range(size))) for size in range(1, 60)]
    derive = {"n": "length(v)", "v": "string_split(v, ',')"}
    found = chosen({"v": pa.array(texts)}, ["v", "n"], derive=derive, explode="v", where="v > 3")
    assert list(zip(cells(found.columns["v"]), cells(found.columns["n"]), strict=True)) == [
        (item, len(text)) for text in texts for item in text.split(",") if int(item) > 3
    ]


def test_the_cast_of_a_derived_list_is_for_its_items():
    metric = MetricInput(("id",), "numbers")
    given = {"derive": {"id": "string_split(v, ',')"}, "explode": "id", "types": {"id": "int"}}
    found = chosen({"v": ["1,02", "3.5"]}, inputs=(metric,), **given)
    assert (cells(found.measures[metric].to_column()), found.filtered) == ([1, 2], 0)
    assert [row for row, _ in found.faults] == [1]


@pytest.mark.parametrize(
    "given",
    [
        {"where": "v > 0"},
        {"inputs": (MetricInput(("v",), "numbers"),)},
        {"derive": {"v": "v"}, "where": "v > 0"},
    ],
)
def test_a_cast_that_fails_names_its_column(given):
    ((row, reason),) = chosen({"v": ["1", "pear"]}, types={"v": "int"}, **given).faults
    assert (row, reason.partition(";")[0]) == (1, "column 'v': 'pear' is not a number")


@pytest.mark.parametrize("kind", [pa.string(), pa.binary()])
@pytest.mark.parametrize(("mark", "expected"), [(",", [Decimal("1.2")]), (".", [1200]), (None, [])])
def test_the_decimal_mark_holds_for_text_that_is_stored_as_bytes(kind, mark, expected):
    metric = MetricInput(("v",), "numbers")
    found = chosen({"v": pa.array(["1,200"], kind)}, inputs=(metric,), decimal_mark=mark)
    assert (cells(found.measures[metric].to_column()), len(found.faults)) == (expected, 1 - len(expected))


def test_a_range_of_time_includes_its_start_and_not_its_end():
    times = [
        "2024-02-29 23:59:59",
        "2024-03-01",
        "2024-03-01T22:59:59Z",
        "2024-03-01T23:00:00Z",
        "never",
        "never",
    ]
    columns = {"t": times, "out": [0, 1, 2, 3, 4, 5]}
    span = {"since": "2024-03-01", "until": "2024-03-02", "timezone": "Europe/Paris", "time": "t"}
    assert fates(columns, where="out < 5 AND 6 // out > 0", **span) == [OUT, 1, 2, OUT, BAD, OUT]


@pytest.mark.parametrize("span", [{"since": "soon"}, {"since": "2024-03-02", "until": "2024-03-02"}])
def test_refuses_a_range_with_no_time_in_it(span):
    with pytest.raises(UsageError, match="time"):
        parse_selection(**span)


def test_nan_is_missing_in_a_dictionary_of_floats():
    column = pa.array([9.0, float("nan"), 1.0]).dictionary_encode()
    assert derived("x > 5", x=column) == [True, None, False]


def test_min_and_max_read_what_text_spells():
    metric = MetricInput(("v",), "ordered")
    found = chosen({"v": pa.array(["9", "2024-03-01", "pear", "10.20.30.100", None])}, inputs=(metric,))
    expected = [9, datetime(2024, 3, 1, tzinfo=UTC), "pear", "10.20.30.100", None]
    assert found.measures[metric].to_column() == expected


def test_conditions_are_the_simple_conjuncts_on_columns_of_the_source():
    where = "5 < a AND b IN ('x', 'y') AND c BETWEEN 1.5 AND 2e0 AND d = 1"
    where += " AND (e = 1 OR a = 2) AND f = 1 AND l.g = 1"
    selection = parse_selection(where=where, derive={"d": "a"}, explode="l")
    assert RowSpec((), selection=selection, types={"f": "int"}).conditions == (
        Condition("a", ">", (5,)),
        Condition("b", "in", ("x", "y")),
        Condition("c", ">=", (Decimal("1.5"),)),
        Condition("c", "<=", (2.0,)),
    )


def test_a_definition_has_what_decides_the_metric_however_it_is_spaced():
    def definition(**given):
        return parse_selection(**given).definition(MetricInput(("h",)), ["key"])

    derive = {"unused": "1", "m": "s/60", "h": "m / 60"}
    expected = {"where": ["a <> 'X y' AND b > 1"], "derive": {"m": "s / 60", "h": "m / 60"}}
    assert definition(where="a!='X y' and \"b\">1", derive=derive, since="2024-01-01") == expected
    assert definition(derive={"unused": "1"}) == {}


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("(y, m) >= (2024, 6)", [True, False, True, False]),
        ("(y, m) >= ('2024', '6')", [True, False, True, False]),
        ("(m, y) > (y, m)", [False, False, True, False]),
        ("[y, m] < [2024, 10]", [False, True, False, True]),
        ("(y, m) IN ((2024, 12), (9, 100))", [True, False, False, False]),
        ("(w, m) > ('b', '9')", [False, False, True, True]),
        ("(w, m) > (y, m)", [BAD] * 4),
        ("(m::VARCHAR, y) > ('5', 1)", [False, True, False, True]),
        ("list_max([y, m])", [2024, 2024, 10_000, 999]),
        ("list_sort(ARRAY[y, m])[1]", [12, 5, 2024, 9]),
        ("list_min([w, 'b'])", ["a", "b", "b", "b"]),
        ("list_max(string_split(y || ',' || m, ',')::INT[])", [2024, 2024, 10_000, 999]),
    ],
)
def test_numbers_in_tuples_and_lists_are_not_compared_as_text(sql, expected):
    columns = {
        "y": ["2024", "2024", "2024", "999"],
        "m": ["12", "5", "10000", "9"],
        "w": ["a", "b", "b", "c"],
    }
    assert derived(sql, **{name: pa.array(cells) for name, cells in columns.items()}) == expected


def test_a_field_of_a_missing_list_is_null():
    items, settings = [[{"sku": "a"}], [], None], {"inferred": True}
    assert derived("items[1].sku", settings, items=items) == ["a", None, None]
    assert derived("coalesce(items[1].sku, 'none')", settings, items=items) == ["a", "none", "none"]


@pytest.mark.parametrize(
    ("where", "depends"),
    [("hour(t) < 6", True), ("t::DATE = d", True), ("t >= '2024-03-01'", True), ("lower(page) = 'a'", False)],
)
def test_a_definition_has_the_time_zone_only_if_it_works_on_times(where, depends):
    in_utc, in_tokyo = (
        parse_selection(where=where, timezone=zone).definition(MetricInput(("user",)), [])
        for zone in ("UTC", "Asia/Tokyo")
    )
    assert in_tokyo == in_utc | ({"timezone": "Asia/Tokyo"} if depends else {})
    assert "timezone" not in in_utc
