"""--order-by, --limit, --having and --wide, against answers computed in plain Python."""

import csv
import json
import random
import sqlite3
from collections import Counter, defaultdict
from contextlib import closing
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.running import read_jsonl, write_jsonl

JOB = "run in.jsonl --time at --window 1h --by site --count user --distinct user --distinct page"
HOURS = [f"2025-03-01T0{hour}:00:00Z" for hour in range(3)]


@pytest.fixture
def truth(cli):
    """For each hour and site: the users with repeats, the different users, and the different pages."""
    rng, sites = random.Random(1), [None, "=cmd", *(f"s{n}" for n in range(20))]
    rows = [
        {
            "at": rng.choice(HOURS),
            "site": rng.choice(sites),
            "user": rng.randrange(9),
            "page": rng.choice("abcde"),
        }
        for _ in range(400)
    ]
    write_jsonl("in.jsonl", rows)
    groups = defaultdict(list)
    for row in rows:
        groups[row["at"], row["site"]].append(row)
    return {
        group: (len(own), len({row["user"] for row in own}), len({row["page"] for row in own}))
        for group, own in groups.items()
    }


def ranked(truth, score, limit=None, keeps=lambda *_: True):
    """Ties go by key, with null first."""
    found = []
    for hour in HOURS:
        own = [(*group, *numbers) for group, numbers in truth.items() if group[0] == hour]
        kept = [row for row in own if keeps(*row[1:])]
        found += sorted(kept, key=lambda row: (score(*row[2:]), row[1] or ""))[:limit]
    return found


def long_rows(rows):
    triples = zip(*[iter(rows)] * 3, strict=True)
    return [
        (a["window_start"], a["site"], a["estimate"], b["estimate"], c["estimate"]) for a, b, c in triples
    ]


def wide_rows(rows):
    names = ("window_start", "site", "count_user", "distinct_user", "distinct_page")
    return [tuple(row[name] for name in names) for row in rows]


def stored(columns="*"):
    with closing(sqlite3.connect("out.db")) as connection:
        connection.row_factory = sqlite3.Row
        return list(map(dict, connection.execute(f"SELECT {columns} FROM beamsketch")))


@pytest.mark.parametrize(
    ("flags", "score", "limit", "keeps"),
    [
        ("--order-by distinct:user --limit 3", lambda n, users, pages: -users, 3, None),
        ("--order-by DISTINCT_page --ascending", lambda n, users, pages: pages, None, None),
        ("--limit 2", lambda n, users, pages: -n, 2, None),
        (
            """--having "count > 6 AND distinct_user_upper < 7 AND site IS DISTINCT FROM 's3'" """,
            lambda *_: 0,
            None,
            lambda site, n, users, pages: n > 6 and users < 7 and site != "s3",
        ),
        (
            "--having 'distinct_page < 4' --order-by count --limit 2",
            lambda n, users, pages: -n,
            2,
            lambda site, n, users, pages: pages < 4,
        ),
    ],
)
def test_each_window_keeps_its_own_leaders_in_order(cli, truth, flags, score, limit, keeps):
    expected = ranked(truth, score, limit, keeps or (lambda *_: True))
    assert len(expected) > 3
    assert long_rows(cli.rows(f"{JOB} {flags}")) == expected


def test_saved_sketches_keep_all_keys_and_a_roll_up_ranks_them(cli, truth):
    assert len(cli.rows(f"{JOB} --limit 1 --save-sketches all.parquet")) == 3 * 3
    line = "rollup all.parquet --window 1h --by site --order-by distinct_page --having 'count > 5' --limit 4"
    expected = ranked(truth, lambda n, users, pages: -pages, 4, lambda site, n, *_: n > 5)
    assert wide_rows(cli.rows(f"{line} --wide --save-sketches again.parquet")) == expected
    assert pq.read_table("again.parquet").num_rows == 3 * len(truth)


def test_every_sink_takes_wide_results(cli, truth):
    sinks = "-o a.jsonl -o a.csv -o a.parquet -o folder/ -o sqlite:///out.db -o a.txt"
    assert cli(f"{JOB} --top page --k 2 --order-by count --wide {sinks}").status == 0
    rows = read_jsonl("a.jsonl")
    assert wide_rows(rows) == ranked(truth, lambda n, *_: -n) == wide_rows(stored())
    metrics = ("count_user", "distinct_user", "distinct_page")
    names = [name + end for name in metrics for end in ("", "_lower", "_upper")]
    assert list(rows[0]) == ["window_start", "window_end", "site", *names, "top_page"]
    pages = defaultdict(Counter)
    for row in read_jsonl("in.jsonl"):
        pages[row["at"], row["site"]][row["page"]] += 1
    for row in rows:
        counts = pages[row["window_start"], row["site"]]
        assert [counts[entry["item"]] for entry in row["top_page"]] == [n for _, n in counts.most_common(2)]
        assert all(entry["lower"] == entry["estimate"] == counts[entry["item"]] for entry in row["top_page"])
    lists = [row["top_page"] for row in rows]
    cells = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [json.loads(row["top_page"]) for row in cells] == lists
    assert [json.loads(row["top_page"]) for row in stored()] == lists
    assert "'=cmd" in {row["site"] for row in cells}
    assert pq.read_table("a.parquet")["top_page"].to_pylist() == lists
    assert pq.read_table("folder").equals(pq.read_table("a.parquet"))
    header, first, *_ = Path("a.txt").read_text().splitlines()
    assert header.split() == ["window_start", "window_end", "site", *metrics, "top_page"]
    assert first.endswith(", ".join("{item} ({estimate}, {verdict})".format_map(entry) for entry in lists[0]))


def test_lists_and_totals_in_wide_results(cli):
    rows = [{"k": "a", "id": n, "v": v} for n, v in [(1, "x"), (2, "x"), (2, "x"), (5, "y")]]
    write_jsonl("in.jsonl", [*rows, {"k": "b", "id": 1, "v": None}])
    a, b = cli.rows(
        "run in.jsonl --by k --missing id --rare v --majority v --top v --order-by missing --wide"
    )
    faults = [(entry["item"], entry["verdict"]) for entry in a["missing_id_items"]]
    assert (a["missing_id"], faults) == (2, [("2", "duplicate"), ("3", "missing"), ("4", "missing")])
    assert (a["rare_v"], [entry["item"] for entry in a["rare_v_items"]]) == (1, ["y"])
    assert [(entry["item"], entry["verdict"]) for entry in a["majority_v"]] == [("x", "yes")]
    assert (b["missing_id"], b["missing_id_verdict"], b["top_v"]) == (0, "complete", [])


def test_counts_that_floats_cannot_tell_apart_are_ranked_and_written_exactly(cli):
    weights = {"a": 2**60, "b": 2**60 + 2, "c": 2**60 + 1}
    write_jsonl("in.jsonl", [{"k": key, "n": n} for key, n in weights.items()])
    rows = cli.rows("run in.jsonl --by k --weight n --count k --top k --limit 2 --wide")
    assert [(row["k"], row["count_k"], row["top_k"][0]["estimate"]) for row in rows] == [
        (key, weights[key], weights[key]) for key in "bc"
    ]


def test_the_ranking_is_of_the_verified_answers(cli):
    values = random.Random(0).choices(range(6000), k=30_000)
    Path("in.csv").write_text("k,v\nfew,1\n" + "".join(f"many,{value}\n" for value in values))
    line = "run in.csv --by k --top v --k 3 --capacity 100 --limit 1"
    assert "unknown" in {row["verdict"] for row in cli.rows(line)}
    assert [(row["k"], row["estimate"], row["verdict"]) for row in cli.rows(f"{line} --verify")] == [
        ("many", count, "yes") for _, count in Counter(values).most_common(3)
    ]


@pytest.mark.parametrize("wide", ["", "--wide"])
def test_a_run_replaces_the_keys_of_an_earlier_one_in_a_table(cli, truth, wide):
    def keys_after(flags):
        assert cli(f"{JOB} {wide} {flags} -o sqlite:///out.db").status == 0
        return {tuple(row.values()) for row in stored("window_start, site")}

    assert keys_after("--ascending --limit 2") == {row[:2] for row in ranked(truth, lambda n, *_: n, 2)}
    most = max(n for n, *_ in truth.values())
    assert keys_after(f"--having 'count = {most}'") == {key for key, (n, *_) in truth.items() if n == most}
    assert keys_after("--having 'count < 0' --limit 1") == set()


def test_a_job_file_names_its_metrics_and_says_which_sinks_are_wide(cli, truth):
    Path("job.yaml").write_text(
        """
        source: {path: in.jsonl}
        by: site
        metrics: [{kind: distinct, column: page}, {kind: count, column: user, name: site}]
        having: distinct > 1
        order_by: site_2
        limit: 1
        sinks: [{path: wide.jsonl, wide: true}, {path: long.jsonl}]
        """
    )
    assert cli("run --config job.yaml").status == 0
    site, visits = Counter(row["site"] for row in read_jsonl("in.jsonl")).most_common(1)[0]
    assert [(row["site"], row["site_2"]) for row in read_jsonl("wide.jsonl")] == [(site, visits)]
    assert [row["estimate"] for row in read_jsonl("long.jsonl")] == [5, visits]


def test_no_rows_still_give_the_columns(cli):
    Path("in.csv").write_text("k,v\n")
    assert (
        cli("run in.csv --by k --top v --count v --limit 1 --having 'count > 1' --wide -o o.csv").status == 0
    )
    assert (
        Path("o.csv").read_text() == "window_start,window_end,k,top_v,count_v,count_v_lower,count_v_upper\n"
    )


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--order-by distinct", "Write distinct_user or distinct_page"),
        ("--order-by cuont_user", "Did you mean 'count_user'?"),
        ("--limit 0", "from 1 up"),
        ("--having 'count > 1 AND distnct_user > 2'", "at character 15"),
        ("--having 'count + 1'", "true or false"),
        ("--having 'count > (SELECT 1)'", "subquery"),
        ("--having 'sum(count) > 1'", "aggregate"),
    ],
)
def test_a_mistake_is_refused_before_the_input_is_looked_for(cli, flags, phrase):
    cli(f"{JOB} {flags}").assert_refused(2, phrase)


def test_quantiles_extremes_null_answers_and_keys_from_csv(cli):
    Path("in.csv").write_text(
        "status,at,price\n200,2024-03-01T10:00:00Z,-19.99\n404,2024-03-01T10:00:00.5Z,123456.78\n"
        "404,2024-03-01T09:00:00Z,0.01\n500,2024-03-01T08:00:00Z,\n99,2024-03-01T11:00:00Z,5\n"
    )
    job = "run in.csv --by status --sum price --max at --quantiles price --q 0.5,0.99 --wide"

    def statuses(flags):
        return [int(row["status"]) for row in cli.rows(f"{job} {flags}")]

    assert statuses("--order-by p50") == [99, 404, 200, 500]
    assert statuses("--order-by quantiles:0.99 --ascending") == [200, 99, 404, 500]
    assert statuses("--order-by max --having 'status >= 100'") == [404, 200, 500]
    cli(f"{job} --order-by quantiles").assert_refused(2, "quantiles_price_p50 or quantiles_price_p99")
    shown = cli(f"{job} --limit 1 -o - -o o.parquet").out.splitlines()[1].split()
    assert shown == ["404", "123,456.79", "2024-03-01T10:00:00.500000Z", "0.01", "123,456.78"]
    assert pq.read_table("o.parquet")["max_at"][0].as_py().isoformat() == "2024-03-01T10:00:00.500000+00:00"


def test_keys_that_are_text_are_ranked_as_the_numbers_that_they_spell(cli):
    numbers = ["1e999", "9007199254740993", "9007199254740992", "100", "+10.", "9", ".5", "-20"]
    Path("in.csv").write_text("key,n\n" + "".join(f"{key},1\n" for key in ["b", "", *numbers, "a"]))

    def keys(flags):
        return [row["key"] for row in cli.rows(f"run in.csv --by key --count n --order-by key {flags}")]

    assert keys("") == [*numbers, "b", "a", None]
    assert keys("--ascending") == [*reversed(numbers), "a", "b", None]
    assert keys("--where \"key = 'a'\"") == ["a"]


def test_a_key_cannot_take_the_name_of_a_wide_tables_own_column(cli):
    Path("in.csv").write_text("Rows_Seen\n1\n")
    outcome = cli("run in.csv --by Rows_Seen --count '*' --wide -o sqlite:///out.db")
    outcome.assert_refused(2, "rows_seen", "no key can have that name")
