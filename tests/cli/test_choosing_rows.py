"""Filters, derived columns and lists in whole jobs, against plain Python."""

import csv
import gzip
import json
import subprocess
import sys
from collections import defaultdict
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.running import read_jsonl, write_jsonl

FLIGHTS = Path(__file__).parents[2] / "configs" / "flights-sample.csv.gz"
ORDERS = "at,shop,kind,amount,qty\n" + "".join(
    f"2024-03-0{day}T10:00:00Z,{shop},{kind},{amount},{qty}\n"
    for day, shop, kind, amount, qty in [
        (1, "007", "sale", "0.10", 1),
        (1, "7", "sale", "0.20", 2),
        (2, "7", "note", "see above", 1),
        (2, "100", "refund", "9", -1),
        (3, "100", "sale", "100", 3),
    ]
)


@pytest.fixture
def orders(cli):
    Path("orders.csv").write_text(ORDERS)


def answers(rows, *keys):
    return {tuple(row[key] for key in keys) if keys[1:] else row[keys[0]]: row["estimate"] for row in rows}


def test_a_filter_and_derived_keys_on_flights(cli):
    with gzip.open(FLIGHTS, "rt") as file:
        flights = list(csv.DictReader(file))
    late = [
        f for f in flights if f["dep_delay"] != "NA" and int(f["dep_delay"]) > 15 and f["origin"] != "LGA"
    ]
    expected = defaultdict(int)
    for flight in late:
        expected[int(flight["dep_delay"]) // 60, "count"] += 1
        expected[int(flight["dep_delay"]) // 60, "sum"] += int(flight["distance"])
    outcome = cli(
        f"run {FLIGHTS} --null NA --where \"dep_delay > 15 AND origin <> 'LGA'\" "
        "--derive 'hours=dep_delay // 60' --by hours --count '*' --sum distance --output-format jsonl"
    )
    assert answers(outcome.rows, "hours", "metric") == expected
    used, filtered = len(late), len(flights) - len(late)
    assert f"{len(flights):,} rows read = {used:,} used + {filtered:,} filtered + 0 rejected" in outcome.err


def test_a_failing_row_is_rejected_with_its_line_and_the_others_count(cli, orders):
    line = "run orders.csv --where 'amount < 50' --sum amount --output-format jsonl"
    cli(line).assert_refused(1, "orders.csv, line 4: column 'amount': 'see above' is not a number")
    outcome = cli(f"{line} --rejects bad.jsonl")
    assert answers(outcome.rows, "metric") == {"sum": float(Decimal("9.3"))}
    assert "5 rows read = 3 used + 1 filtered + 1 rejected" in outcome.err
    assert [row["place"] for row in read_jsonl("bad.jsonl")] == ["line 4"]


def test_filtering_on_a_column_does_not_change_its_hashes(cli, orders):
    for name, flags in (("plain", ""), ("filtered", "--where 'shop > 0' --sum shop")):
        assert cli(f"run orders.csv --distinct shop {flags} --save-sketches {name}.parquet").status == 0
    plain, filtered = (pq.read_table(f"{name}.parquet").to_pylist() for name in ("plain", "filtered"))
    assert plain[0]["sketch"] in [row["sketch"] for row in filtered]
    assert answers(cli.rows("rollup plain.parquet"), "metric") == {"distinct": 3}


def test_a_job_file_with_a_filter_in_single_metrics(cli, orders):
    sales = "kind = 'sale'"
    job = {
        "source": {"path": "orders.csv"},
        "time": {"column": "at", "until": "2024-03-04"},
        "derive": {"net": "qty * 2"},
        "weight": "net",
        "by": "shop",
        "verify": True,
        "metrics": [
            {"kind": "count", "column": "*"},
            {"kind": "sum", "column": "amount", "where": sales},
            {"kind": "top", "column": "kind", "where": "qty > 0", "k": 1},
        ],
    }
    Path("job.yaml").write_text(json.dumps(job))
    rows = cli.rows("run --config job.yaml --since 2024-03-02")
    assert {(row["shop"], row["metric"]): (row["estimate"], row["count"], row["nulls"]) for row in rows} == {
        ("7", "count"): (2, 2, 0),
        ("7", "sum"): (None, 0, 0),
        ("7", "top"): (2, 2, 0),
        ("100", "count"): (4, 4, 0),
        ("100", "sum"): (600, 6, 0),
        ("100", "top"): (6, 6, 0),
    }


def test_a_derived_time_places_rows_in_windows(cli):
    write_jsonl("in.jsonl", [{"id": f"x-{1_700_000_000 + 40 * n}"} for n in range(4)])
    rows = cli.rows("run in.jsonl --derive \"t=split_part(id, '-', 2)\" --time t --window 1m --count '*'")
    assert [row["estimate"] for row in rows] == [1, 2, 1]


@pytest.mark.parametrize("name", ["in.jsonl", "in.parquet"])
def test_lists(cli, name):
    pushes = [
        {"repo": "r", "commits": [{"author": a, "size": len(each)} for a in each]} for each in ("ab", "a", "")
    ]
    write_jsonl("in.jsonl", pushes)
    pq.write_table(pa.Table.from_pylist(pushes), "in.parquet")
    cli(f"run {name} --count commits.author").assert_refused(2, "--explode commits")
    outcome = cli(
        f"run {name} --explode commits --by commits.author --sum commits.size --output-format jsonl"
    )
    assert answers(outcome.rows, "commits.author") == {"a": 3, "b": 2}
    assert "4 rows read = 3 used + 1 filtered" in outcome.err
    assert answers(cli.rows(f"run {name} --where 'len(commits) > 0' --count '*'"), "metric") == {"count": 2}
    assert "Did you mean 'commits.author'" in cli(f"run {name} --explode commits --count commits.autor").err


@pytest.mark.parametrize("name", ["in.csv", "in.jsonl", "in.parquet"])
def test_counts_rows_without_reading_a_column(cli, name):
    rows = [{"a": 1, "b": None}, {"a": None, "b": 2}]
    Path("in.csv").write_text("a,b\n1,\n,2\n")
    write_jsonl("in.jsonl", rows)
    pq.write_table(pa.Table.from_pylist(rows), "in.parquet")
    assert [(row["column"], row["estimate"]) for row in cli.rows(f"run {name} --count '*'")] == [("*", 2)]


@pytest.mark.parametrize(
    ("flags", "phrases"),
    [
        (
            "--where 'qty > 1 AND amuont > 5'",
            ["--where, at character 13 (amuont > 5)", "Did you mean 'amount'"],
        ),
        ("--where 'kind = \"gift\"'", ["single quotes: 'gift'"]),
        ("--derive double=qty*2 --by duoble", ["Did you mean 'double'"]),
        ("--derive a=b+1 --derive b=qty", ["--derive a, at character 1", "only after it is derived"]),
        ("--where 'qty > (SELECT 1)'", ["at character 7", "subquery"]),
    ],
)
def test_a_wrong_expression_is_refused_before_any_work(cli, orders, flags, phrases):
    cli(f"run orders.csv --count '*' {flags}").assert_refused(2, *phrases)


@pytest.mark.parametrize(
    ("name", "where", "phrase"),
    [
        ("orders.csv", "qty + 1", "true or false"),
        ("in.parquet", "lower(qty) = 'a'", "lower(BIGINT)"),
        ("in.parquet", "qty = 'many'", "'many' is compared with a number"),
    ],
)
def test_the_types_of_a_file_are_checked_before_any_work(cli, orders, name, where, phrase):
    pq.write_table(pa.table({"qty": [1]}), "in.parquet")
    cli(f"run {name} --count '*' --where \"{where}\"").assert_refused(2, "--where does not fit", phrase)


def test_a_rollup_joins_days_and_refuses_two_definitions(cli, orders):
    run = "run orders.csv --time at --count '*' --save-sketches"
    cli(f"{run} a.parquet --until 2024-03-02 --where 'qty>0'")
    cli(f"{run} b.parquet --since 2024-03-02 --where 'qty > 0'")
    cli(f"{run} c.parquet --since 2024-03-02 --where 'qty > 1'")
    assert answers(cli.rows("rollup a.parquet b.parquet"), "metric") == {"count": 4}
    refusal = cli("rollup a.parquet c.parquet")
    assert refusal.status != 0
    assert "qty > 1" in refusal.err


def test_a_job_with_no_expression_does_not_import_duckdb(cli, orders):
    line = [
        "run",
        "orders.csv",
        "--time",
        "at",
        "--since",
        "2024-03-02",
        "--count",
        "*",
        "--sum",
        "qty",
        "-q",
    ]
    code = f"import sys; from beamsketch.cli import main; assert not main({line})"
    code += "; assert 'duckdb' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
