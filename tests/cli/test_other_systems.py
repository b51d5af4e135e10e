"""Tables of other systems' sketches into `rollup` and `overlap`, and ours out to them."""

import base64
import csv
import datetime as dt
import json
from pathlib import Path

import datasketches
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.sketches.other_systems.test_columns import bigquery, hll, theta

WRITERS = {"distinct": hll, "set": theta, "hll_count": bigquery}
kinds = pytest.mark.parametrize("kind", WRITERS)
MONDAY = dt.date(2024, 4, 29)
# Each day of two weeks has 30 users of site a and 6,000 of site b. A third of them came the day before.
USERS = {
    (MONDAY + dt.timedelta(day), site): range(2 * size * day, 2 * size * day + 3 * size)
    for day in range(14)
    for site, size in (("a", 10), ("b", 2000))
}


def write_table(name, rows):
    if name.endswith(".parquet"):
        return pq.write_table(pa.Table.from_pylist(rows), name)
    if name.endswith(".avro"):
        types = {"day": {"type": "int", "logicalType": "date"}, "site": "string", "users": "bytes"}
        fields = [{"name": field, "type": kind} for field, kind in types.items()]
        with open(name, "wb") as out:
            return fastavro.writer(out, {"type": "record", "name": "row", "fields": fields}, rows)
    rows = [row | {"day": str(row["day"]), "users": base64.b64encode(row["users"]).decode()} for row in rows]
    with open(name, "w", newline="") as out:
        if name.endswith(".jsonl"):
            return out.writelines(f"{json.dumps(row)}\n" for row in rows)
        return csv.writer(out).writerows([rows[0], *(row.values() for row in rows)])


@pytest.fixture(scope="module")
def daily():
    return {
        kind: [{"day": day, "site": site, "users": write(users)} for (day, site), users in USERS.items()]
        for kind, write in WRITERS.items()
    }


def one_row(name, sketch):
    write_table(name, [{"day": MONDAY, "site": "a", "users": sketch}])


def users_file(values):
    pq.write_table(pa.table({"user": list(values)}), "in.parquet")


@kinds
def test_windows_and_keys_from_every_format(cli, daily, kind):
    answers = []
    for name in ("daily.parquet", "daily.csv", "daily.jsonl", "daily.avro"):
        write_table(name, daily[kind])
        answers.append(cli.rows(f"rollup {name} --sketch users --time day --window 1w --by site"))
    rows = answers[0]
    assert answers == [rows] * 4
    assert [(row["window_start"][:10], row["site"], row["metric"], row["column"]) for row in rows] == [
        (week, site, kind, "users") for week in ("2024-04-29", "2024-05-06") for site in "ab"
    ]
    for row, truth in zip(rows, [150, 30_000] * 2, strict=True):
        assert row["estimate"] == pytest.approx(truth, rel=0.04)
        assert row["exact"] == (kind == "set" and truth == 150)
    (total,) = cli.rows("rollup daily.parquet daily.csv --sketch users --where \"site = 'a'\"")
    assert total["lower"] <= 290 <= total["upper"]


@kinds
def test_theirs_are_saved_and_merged_with_ours(cli, kind):
    one_row("theirs.parquet", WRITERS[kind](range(100)))
    users_file(range(50, 150))
    assert cli(f"run in.parquet --{kind.replace('_', '-')} user --save-sketches ours.parquet").status == 0
    save = f"rollup theirs.parquet --sketch users --metric {kind}:user --save-sketches"
    assert cli(f"{save} saved.parquet").status == cli(f"{save} again.parquet").status == 0
    (row,) = cli.rows("rollup ours.parquet saved.parquet")
    assert (row["metric"], row["column"]) == (kind, "user")
    assert row["lower"] <= 150 <= row["upper"] < 160
    cli("rollup again.parquet saved.parquet").assert_refused(2, "hold the same rows")


@pytest.mark.parametrize(
    ("theirs", "ours", "values", "status", "phrase"),
    [
        ("hll_count", "--distinct user", [1], 2, "hll_count has BigQuery's hash"),
        ("distinct", "--hll-count user", [1], 2, "hll_count has BigQuery's hash"),
        ("hll_count", "--hll-count user", ["1"], 1, "integers and text or bytes do not merge"),
        ("distinct", "--distinct user --seed 1", [1], 2, "differ in seed"),
        ("distinct", "--distinct user", [b"1"], 1, "hashes differently"),
        ("set", "--set user", [MONDAY], 1, "hashes differently"),
    ],
)
def test_another_hash_is_refused(cli, theirs, ours, values, status, phrase):
    one_row("theirs.parquet", WRITERS[theirs]([1]))
    users_file(values)
    assert cli(f"run in.parquet {ours} --save-sketches ours.parquet").status == 0
    save = f"rollup theirs.parquet --sketch users --metric {theirs}:user --save-sketches saved.parquet"
    assert cli(save).status == 0
    cli("rollup ours.parquet saved.parquet -q").assert_refused(status, phrase)


def test_overlap_of_a_table_and_of_its_saved_sketches(cli, daily):
    write_table("daily.csv", [row for row in daily["set"] if row["site"] == "a"])
    direct = cli.rows("overlap daily.csv --sketch users --time day --window 1w")
    measures = {"both": 10, "only_here": 140, "only_there": 140, "either": 290, "jaccard": 10 / 290}
    assert {row["verdict"]: row["estimate"] for row in direct if row["exact"]} == measures
    assert cli("rollup daily.csv --sketch users --time day --window 1d --save-sketches s.parquet").status == 0
    assert cli.rows("overlap s.parquet --window 1w") == direct
    write_table("sites.parquet", daily["set"][:2])
    between = cli.rows("overlap sites.parquet --sketch users --between site")
    (both,) = (row for row in between if row["verdict"] == "both")
    assert both["lower"] <= 30 <= both["upper"]


@kinds
def test_a_damaged_sketch_is_a_bad_row(cli, kind):
    write, other = WRITERS[kind], bigquery if kind != "hll_count" else hll
    cells = [write(range(5))[:-2], write(range(3)), None, other([1]), write(range(2, 6)), *[write([1])] * 60]
    pq.write_table(pa.table({"users": cells}), "t.parquet")
    cli("rollup t.parquet --sketch users -q").assert_refused(1, "row 1: column 'users': the ")
    outcome = cli("rollup t.parquet --sketch users --rejects bad.jsonl --output-format jsonl")
    assert [(row["estimate"], row["nulls"]) for row in outcome.rows] == [(6, 1)]
    assert "65 rows read = 63 used + 2 rejected" in outcome.err
    first, second = map(json.loads, Path("bad.jsonl").read_text().splitlines())
    assert (first["place"], second["place"]) == ("row 1", "row 4")
    assert "damaged: it is cut off" in first["reason"]
    assert "does not merge with" in second["reason"]
    cli("rollup t.parquet --sketch users --max-rejects 1 -q").assert_refused(1, "--max-rejects")


@pytest.mark.parametrize(
    ("line", "status", "phrase"),
    [
        ("rollup t.csv --sketch users --q 0.5", 2, "q would have no effect"),
        ("rollup t.csv --sketch user", 2, "Did you mean 'users'?"),
        ("rollup t.csv --sketch day", 1, "holds no sketch of DataSketches or BigQuery: in the first row"),
        ("rollup t.csv --sketch users --window 1d", 2, "name it with --time"),
        (
            "rollup t.csv --sketch users --metric distinct:user",
            2,
            "with the kind hll_count and not with distinct",
        ),
        ("rollup t.csv --sketch users --metric a --metric b", 2, "only one name"),
        ("rollup t.csv --sketch users --export-datasketches d.csv", 2, "needs a distinct metric or a set"),
        ("rollup t.csv --sketch users -o t.csv", 2, "t.csv"),
        ("run t.csv --hll-count site --export-bigquery bigquery://nowhere", 2, "a BigQuery URL is"),
        ("run t.csv --hll-count site --export-bigquery sqlite:///x.db", 2, "written to files"),
        ("run t.csv --hll-count day --type day=time", 1, "integers that fit INT64, text or bytes, not"),
    ],
)
def test_refusals(cli, line, status, phrase):
    one_row("t.csv", bigquery([1]))
    cli(f"{line} -q").assert_refused(status, phrase)


def test_the_export_for_bigquery_has_the_bytes_of_the_reference(cli):
    Path("in.csv").write_text("site,user\nempty,\n" + "".join(f"s{n % 2},{n}\n" for n in range(12_000)))
    line = "run in.csv --by site --hll-count user --count user --precision 12 -o out.csv"
    assert cli(f"{line} --export-bigquery text.parquet").status == 0
    assert cli(f"{line} --type user=int --export-bigquery int.csv --save-sketches s.parquet").status == 0
    as_text = [bigquery(map(str, range(first, 12_000, 2)), value_type=str) for first in (0, 1)]
    assert pq.read_table("text.parquet")["hll"].to_pylist() == [None, *as_text]
    as_int = [base64.b64encode(bigquery(range(first, 12_000, 2))).decode() for first in (0, 1)]
    assert [row["hll"] for row in csv.DictReader(Path("int.csv").read_text().splitlines())] == ["", *as_int]
    for source in ("s.parquet", "int.csv --sketch hll"):
        assert cli(f"rollup {source} --export-bigquery all.parquet").status == 0
        assert pq.read_table("all.parquet")["hll"].to_pylist() == [bigquery(range(12_000))]


def test_a_set_is_exported_as_theta(cli):
    users_file(range(100))
    assert cli("run in.parquet --set user --export-datasketches out.parquet").status == 0
    (ours,) = pq.read_table("out.parquet")["hll"].to_pylist()
    shared = datasketches.theta_intersection()
    for data in (ours, theta(range(70, 200))):
        shared.update(datasketches.compact_theta_sketch.deserialize(data))
    assert shared.get_result().get_estimate() == 30


def test_ranking_by_the_metric_that_the_bytes_name(cli, daily):
    write_table("daily.parquet", daily["set"])
    rows = cli.rows("rollup daily.parquet --sketch users --by site --order-by set --limit 1")
    assert [row["site"] for row in rows] == ["b"]


@pytest.mark.parametrize("kind", ["distinct", "set"])
def test_one_of_the_two_formats_in_our_own_export(cli, kind):
    users_file(range(20))
    assert cli("run in.parquet --distinct user --set user --export-datasketches both.parquet").status == 0
    (row,) = cli.rows(f"rollup both.parquet --sketch hll --metric {kind} --where \"metric = '{kind}'\"")
    assert (row["metric"], row["estimate"]) == (kind, 20)
