import pickle
import subprocess
import sys

import pyarrow as pa
import pytest

from beamsketch._errors import UsageError
from beamsketch._rows import sql
from beamsketch._rows.expressions import parse


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a.b > 1.5 AND \"x y\" IN (1, -2) AND NOT z BETWEEN '{0}' AND 3", ("a.b", "x y", "z")),
        ("list_filter(l, lambda x, i: x.a > y + i)", ("l", "y")),
        ("url.lower() = url", ("url",)),
        ("{'a': x}.a", ("x",)),
        ("j -> 'a'", ("j",)),
        ('user = "current_date" -- a comment', ("user", "current_date")),
        ("1 + 1", ()),
    ],
)
def test_finds_the_columns(text, columns):
    assert pickle.loads(pickle.dumps(parse(text, "--where"))).columns == columns


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(-2) ^ n - -n", 6),
        ("CASE n WHEN 2 THEN '{0}' ELSE 'it''s' END || '{}'", "{0}{}"),
        ("{'a': n, 'b': 1}.a * (n + 1)", 6),
        ("list_transform([1, 2, 3], lambda x: x * n)[2:3]", [4, 6]),
        ("CAST(n AS DECIMAL(4, 1))::VARCHAR", "2.0"),
        ("NOT n NOT BETWEEN 1 AND 2", True),
    ],
)
def test_the_tree_gives_back_sql_of_the_same_meaning(text, value):
    assert sql.run(parse(text, "--derive").root.sql(), {"n": pa.array([2])}).to_pylist() == [value]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("'é' = é AND > 3", r"at character 13 \(> 3\): syntax error"),
        ("at > 3", 'write a column of that name as "at"'),
        ("a b", "'b' follows a complete expression"),
        ("a, b", "takes one expression"),
        ("a FROM 'secret.csv'", "takes one expression"),
        ("1; COPY (SELECT 1) TO 'x'", "takes one expression"),
        ("1 UNION SELECT 2", "takes one expression"),
        ("a IN (SELECT 1 FROM 'secret.csv')", "at character 6 .*subquery"),
        ("read_text('secret.csv')", "table function"),
        ("a > 1 AND sum(x) > 1", r"at character 11 .*sum\(\) is an aggregate"),
        ("geomean(x)", "is an aggregate"),
        ("row_number() OVER ()", "window function"),
        ("unnest(a)", "several rows"),
        ("COLUMNS('a') > 1", "COLUMNS"),
        ("a > ?", "parameter"),
        ("random() < 0.5", "can differ"),
        ("list_transform(l, lambda x: x + random())", "can differ"),
        ("t > now()", "can differ"),
        ("t.age()", "can differ"),
        ("t > current_date", "can differ"),
        ("t > ago(INTERVAL 1 DAY)", "can differ"),
        ("'é' = lowr(a)", 'at character 7 .*Did you mean "lower"'),
        ("lower(a, b)", "No function matches"),
        ("t > DATE '2024-13-01'", "at character 5"),
        ("a::nothing", "does not exist"),
        ("list_filter(l, x -> x > 1)", "lambda x:"),
        (" + ".join("x" * 200), "nested"),
        ("a = '\udcff'", "not text"),
        (" ", "needs an expression"),
        (True, "needs an expression"),
    ],
)
def test_refuses(text, message):
    with pytest.raises(UsageError, match=f"^--where.*{message}"):
        parse(text, "--where")


def test_names_the_place_and_the_nearest_column():
    with pytest.raises(UsageError, match=r"at character 11 \(stauts = 4\).*Did you mean 'status'"):
        parse("a > 1 AND stauts = 4", "--where").refuse_unknown(["a", "status"])


def test_the_connection_opens_no_file_and_cannot_be_told_to(tmp_path):
    (tmp_path / "a.csv").write_text("a\n1\n")
    with pytest.raises(sql.SqlError, match="disabled"):
        sql.query(f"SELECT * FROM read_csv('{tmp_path}/a.csv')")
    with pytest.raises(sql.SqlError, match="locked"):
        sql.query("SET enable_external_access = true")


@pytest.mark.parametrize(("zone", "minutes"), [("UTC", 0), ("+05:30", 330), ("America/New_York", 19 * 60)])
def test_times_are_in_the_zone_given(zone, minutes):
    epoch = pa.array([0], pa.timestamp("us", "UTC"))
    assert sql.run("60 * hour(t) + minute(t)", {"t": epoch}, zone).to_pylist() == [minutes]


def test_running_an_expression_does_not_import_pandas():
    code = (
        "import sys, pyarrow as pa; from beamsketch._rows import sql; assert 'duckdb' not in sys.modules;"
        "sql.run('a IS NULL', {'a': pa.nulls(3, pa.int64())}); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_reserved_word_is_quoted():
    with pytest.raises(UsageError, match='as "end"'):
        parse("a AND end = 1", "--where")
    assert parse('a AND "end" = 1', "--where").columns == ("a", "end")
