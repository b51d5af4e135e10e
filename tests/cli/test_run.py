import csv
import datetime as dt
import gzip
import json
import random
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch.transforms import local_shuffle
from tests import exact
from tests.exact import ALL_FOUR
from tests.running import read_jsonl, write_jsonl

ROWS = exact.visits(random.Random(2), 300)
FOUR_FLAGS = "--distinct user --f2 user --top page --k 2 --majority page"
FLIGHT_FLAGS = "--null NA --distinct tailnum --f2 dest --top dest --k 3 --majority origin"
FLIGHT_METRICS = [
    {"kind": "distinct", "column": "tailnum"},
    {"kind": "f2", "column": "dest"},
    {"kind": "top", "column": "dest", "k": 3},
    {"kind": "majority", "column": "origin"},
]


@pytest.fixture(autouse=True)
def visits(cli):
    write_jsonl("visits.jsonl", ROWS)


def test_the_flights_by_day_and_carrier(cli, shared_data):
    path = shared_data / "flights.csv.gz"
    with gzip.open(path, "rt") as file:
        flights = [
            {
                name: None if row[name] == "NA" else row[name]
                for name in ("carrier", "tailnum", "dest", "origin")
            }
            | {"at": dt.datetime.fromisoformat(row["time_hour"])}
            for row in csv.DictReader(file)
        ]
    outcome = cli(f"run {path} {FLIGHT_FLAGS} --time time_hour --window 1d --by carrier -o daily.jsonl")
    assert "336,776 rows read = 336,776 used + 0 rejected" in outcome.err
    results = read_jsonl("daily.jsonl")
    assert len({(row["window_start"], row["carrier"]) for row in results}) == 5442
    assert exact.check(results, flights, FLIGHT_METRICS, ["carrier"], exact.periodic(86_400)) >= 0.95


def test_the_flights_as_a_whole(cli, shared_data):
    distinct, f2, *top, majority = cli.rows(f"run {shared_data / 'flights.csv.gz'} {FLIGHT_FLAGS}")
    assert distinct["lower"] <= 4043 <= distinct["upper"]
    assert (distinct["nulls"], f2["estimate"], majority["verdict"]) == (2512, 2_970_896_868, "no")
    assert [(row["item"], row["estimate"]) for row in top] == [
        ("ORD", 17_283),
        ("ATL", 17_215),
        ("LAX", 16_174),
    ]


@pytest.mark.parametrize(
    ("flags", "assign"),
    [
        ("", exact.whole),
        ("--window 10m", exact.periodic(600)),
        ("--window 10m --every 4m", exact.periodic(600, 240)),
        ("--session-gap 1m", exact.sessions(60)),
    ],
)
def test_windows_keys_and_weights(cli, flags, assign):
    results = cli.rows(f"run visits.jsonl {FOUR_FLAGS} --time at --by site --weight n {flags}")
    exact.check(results, ROWS, ALL_FOUR, ["site"], assign, "n")
    order = [
        (row["window_start"] or "", row["window_end"] or "", row["site"] is not None, row["site"] or "")
        for row in results
    ]
    assert order == sorted(order)


def test_files_of_different_formats_together(cli):
    rows = [{**row, "site": row["site"] or None} for row in ROWS]
    write_jsonl("part-1.jsonl", rows[:100])
    pq.write_table(pa.Table.from_pylist(rows[100:200]), "part-2.parquet")
    with gzip.open("part-3.csv.gz", "wt", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows[200:])
    line = f"run part-* {FOUR_FLAGS} --time at --window 30m --by site"
    cli(line).assert_refused(1, "'user' holds both numbers and text", "--type user=int")
    exact.check(cli.rows(f"{line} --type user=int"), rows, ALL_FOUR, ["site"], exact.periodic(1800))


def test_a_key_that_is_a_number_in_one_file_and_text_in_another(cli):
    write_jsonl("a.jsonl", [{"k": 7, "v": 1}])
    write_jsonl("b.jsonl", [{"k": "7", "v": 2}])
    cli("run a.jsonl b.jsonl --by k --distinct v").assert_refused(1, "--type k=text")
    assert [
        (row["k"], row["estimate"])
        for row in cli.rows("run a.jsonl b.jsonl --by k --distinct v --type k=text")
    ] == [("7", 2)]


def test_a_large_file_is_split_and_a_repeated_run_gives_the_same_rows(cli):
    rng = random.Random(0)
    rows = [
        {"user": f"u{int(rng.paretovariate(0.02)) % 10**7}", "site": str(at % 3)} for at in range(400_000)
    ]
    Path("big.csv").write_text(
        "user,site,padding\n" + "".join(f"{row['user']},{row['site']},.....\n" for row in rows)
    )
    metrics = [{"kind": "top", "column": "user", "capacity": 20}, {"kind": "distinct", "column": "user"}]
    line = "run big.csv --by site --top user --capacity 20 --distinct user -- --direct_num_workers=4"
    first = cli.rows(line)
    exact.check(first, rows, metrics, ["site"])
    assert not all(row["exact"] for row in first if row["metric"] == "top")
    assert cli.rows(line) == cli.rows(line) == first


def test_a_shuffle_that_goes_by_way_of_files_gives_the_same_rows(cli, monkeypatch):
    line = f"run visits.jsonl {FOUR_FLAGS} --time at --window 10m --every 5m --by site"
    in_memory = cli.rows(line)
    monkeypatch.setattr(local_shuffle, "MEMORY_BUDGET", 500)
    opened = []

    def recording(path, mode, **options):
        opened.append(mode)
        return open(path, mode, **options)

    monkeypatch.setattr(local_shuffle, "open", recording, raising=False)
    assert cli.rows(line) == in_memory
    assert set(opened) == {"xb", "rb"}


def test_a_file_with_no_rows_is_no_error(cli):
    Path("empty.csv").write_text("user,site\n")
    assert [
        (row["estimate"], row["count"]) for row in cli.rows("run empty.csv --distinct user --top user")
    ] == [(0, 0)] * 2
    assert cli("run empty.csv --distinct user --by site -o out.csv -o out.parquet").status == 0
    assert Path("out.csv").read_text().startswith("window_start,window_end,site,metric")
    assert pq.read_table("out.parquet").num_rows == 0


@pytest.mark.parametrize(
    ("flags", "phrases"),
    [
        ("--distinct usr", ["Did you mean 'user'"]),
        ("--distinkt user", ["--distinct"]),
        ("", ["nothing to compute"]),
        ("--distinct user --window 1h", ["--time"]),
        ("--distinct user --time at --window 1fortnight", ["such as 10m"]),
        ("--distinct user --precision 3", ["precision", "from 4 to 24"]),
        ("--distinct user --k 3", ["--k would have no effect", "top"]),
        ("--distinct user --type user", ["user=int"]),
        ("--distinct user --type user=itn", ["Did you mean 'int'"]),
        ("--distinct user -o out.xlsx", [".parquet"]),
        ("--distinct user -o .", ["cannot tell"]),
        ("--distinct user -o visits.jsonl", ["also the input"]),
        ("--distinct user -o a.csv -o ./a.csv", ["two outputs"]),
        ("--distinct user --runner Flnk", ["FlinkRunner"]),
        ("--distinct user -- --direct_num_worker=1", ["Did you mean '--direct_num_workers'"]),
        ("--distinct user -- more.csv", ["'more.csv'", "before the --"]),
        ("--distinct user nothing-*.csv", ["No file matches"]),
    ],
)
def test_a_wrong_call_exits_with_2_and_says_how_to_mend_it(cli, flags, phrases):
    cli(f"run visits.jsonl {flags}").assert_refused(2, *phrases)
    assert [path.name for path in Path().iterdir()] == ["visits.jsonl"]


BAD = "user,n\na,1\nb,lots\nc,2,extra\nd,-1\ne,3\n"


def test_a_bad_row_stops_the_run_and_leaves_earlier_output(cli):
    Path("bad.csv").write_text(BAD)
    Path("out.csv").write_text("earlier")
    cli("run bad.csv --distinct user --weight n -o out.csv").assert_refused(
        1, "bad.csv, line 3", "lots", "--rejects"
    )
    assert Path("out.csv").read_text() == "earlier"
    assert {path.name for path in Path().iterdir()} == {"visits.jsonl", "bad.csv", "out.csv"}
    assert "Traceback" in cli("run bad.csv --distinct user --weight n --debug").err


@pytest.mark.parametrize("name", ["rejects.jsonl", "rejects.csv", "rejects.parquet"])
def test_with_rejects_every_row_is_accounted_for(cli, name):
    Path("bad.csv").write_text(BAD)
    outcome = cli(f"run bad.csv --distinct user --weight n --rejects {name} --output-format jsonl")
    assert [(row["estimate"], row["count"]) for row in outcome.rows] == [(2, 4)]
    assert "5 rows read = 2 used + 3 rejected" in outcome.err
    readers = {
        "jsonl": read_jsonl,
        "csv": lambda path: list(csv.DictReader(Path(path).read_text().splitlines())),
        "parquet": lambda path: pq.read_table(path).to_pylist(),
    }
    rejects = readers[name.split(".")[1]](name)
    assert [(row["file"], row["place"]) for row in rejects] == [("bad.csv", f"line {n}") for n in (3, 4, 5)]
    assert "distinct" in rejects[2]["reason"]
    assert {path.name for path in Path().iterdir()} == {"visits.jsonl", "bad.csv", name}


def test_a_value_that_a_sketch_refuses_is_a_bad_row(cli):
    bad = {3: "x3", 300: "1.5", 301: "x", 999: "-"}
    cells = [bad.get(n, "" if n == 2 else n) for n in range(1000)]
    Path("ids.csv").write_text("id,v\n" + "".join(f"{cell},a\n" for cell in cells))
    line = "run ids.csv --missing id --top v"
    cli(line).assert_refused(1, "ids.csv, line 5", "'x3'", "--rejects")
    outcome = cli(f"{line} --verify --rejects bad.jsonl --output-format jsonl")
    assert "1,000 rows read = 996 used + 4 rejected" in outcome.err
    assert {(row["metric"], row["count"]) for row in outcome.rows} == {("missing", 995), ("top", 996)}
    assert [(row["place"], row["row"]) for row in read_jsonl("bad.jsonl")] == [
        (f"line {n + 2}", f"{cell},a") for n, cell in bad.items()
    ]


@pytest.mark.parametrize("cast", ["", "--type n=int", "--type n=float"])
@pytest.mark.parametrize(
    ("cells", "by_point", "by_comma"), [(["2,000", "7"], 2007, 9), (["3.000", "7"], 10, 3007)]
)
def test_the_decimal_mark_settles_a_weight(cli, cast, cells, by_point, by_comma):
    Path("n.csv").write_text("v;n\n" + "".join(f"a;{cell}\n" for cell in cells))
    line = f"run n.csv --top v --weight n {cast}"
    if not cast:
        cli(line).assert_refused(1, "line 2", "--decimal-mark point")
    totals = [cli.rows(f"{line} --decimal-mark {mark}")[0]["count"] for mark in ("point", "comma")]
    assert totals == [by_point, by_comma]


def test_weights_past_64_bits_name_the_metric(cli):
    Path("heavy.csv").write_text(f"v,n\na,{2**62}\nb,{2**62}\n")
    cli("run heavy.csv --top v --weight n").assert_refused(1, "top metric", "2^63")


@pytest.mark.parametrize(
    ("flags", "assign"),
    [
        ("", exact.whole),
        ("--window 20m --every 10m", exact.periodic(1200, 600)),
        ("--session-gap 40s", exact.sessions(40)),
    ],
)
def test_verify_makes_counts_exact_and_verdicts_known(cli, flags, assign):
    rows = [
        {**row, "page": "home" if at % 2 else f"p{at % 37}"}
        for at, row in enumerate(exact.visits(random.Random(5), 900))
    ]
    for part in range(4):
        write_jsonl(f"part-{part}.jsonl", rows[part * 225 : (part + 1) * 225])
    metrics = [
        {"kind": "top", "column": "page", "k": 2, "capacity": 2},
        {"kind": "majority", "column": "page", "capacity": 2},
    ]
    line = f"--top page --k 2 --majority page --capacity 2 --by site --time at --weight n {flags}"
    line += " -- --direct_num_workers=4"
    assert not all(row["exact"] for row in cli.rows(f"run part-* {line}"))
    verified = cli.rows(f"run part-* --verify --save-sketches kept.parquet {line}")
    exact.check(verified, rows, metrics, ["site"], assign, "n")
    assert all(row["exact"] and row["verdict"] != "unknown" for row in verified)


def test_verify_drops_an_item_that_only_might_have_had_the_share(cli):
    Path("v.csv").write_text("v\n" + "".join(f"{n}\n" for n in range(9000)) + "near\n" * 2249)
    line = "run v.csv --top v --share 0.2 --capacity 5"
    assert [row["item"] for row in cli.rows(line)] == ["near"]
    assert [(row["item"], row["estimate"]) for row in cli.rows(f"{line} --verify")] == [(None, 0)]


def test_standard_input_in_a_process_of_its_own():
    command = [
        sys.executable,
        "-m",
        "beamsketch",
        "run",
        "-",
        "--top",
        "v",
        "--verify",
        "-q",
        "--output-format",
        "jsonl",
    ]
    done = subprocess.run(command, input="v\na\nb\na\n", capture_output=True, text=True, check=True)
    assert [json.loads(line)["item"] for line in done.stdout.splitlines()] == ["a", "b"]
    assert done.stderr == ""


@pytest.mark.parametrize(
    "arguments", [["run", "--help"], ["run", "x.csv", "--distinct", "a", "--precision", "2"]]
)
def test_help_and_a_wrong_call_load_nothing_heavy(arguments):
    code = f"import sys, beamsketch.cli as c; c.main({arguments})\n"
    code += "print({'apache_beam', 'numba', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")
