"""`beamsketch profile`, against answers computed in plain Python, and the command that it suggests."""

import csv
import datetime as dt
import gzip
import json
import math
import random
import shlex
import sqlite3
import subprocess
from collections import Counter
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch._errors import UNSAFE
from beamsketch.pipelines.profile.suggestion import shell_line
from tests.running import read_jsonl, write_jsonl

FLIGHTS = Path(__file__).parents[2] / "configs" / "flights-sample.csv.gz"
ON_A_CLUSTER = "--runner PortableRunner -- --job_endpoint=localhost:1 --environment_type=DOCKER"


class Profile:
    def __init__(self, cli, line):
        self._cli = cli
        self.rows = cli.rows(f"profile {line}")
        self.command = self.rows[-1]["item"]
        self.types = {row["column"]: row["item"] for row in reversed(self.of("type"))}
        self.columns = list(dict.fromkeys(row["column"] for row in self.of("type")))
        self.warnings = {(row["column"], row["verdict"]): row for row in self.of("warning")}

    def of(self, metric, column=None):
        return [row for row in self.rows if row["metric"] == metric and column in (None, row["column"])]

    def estimate(self, metric, column):
        (row,) = self.of(metric, column)
        return row["estimate"]

    def run(self):
        """The rows of the suggested command."""
        return self._cli.rows(self.command.removeprefix("beamsketch "))

    def rows_counted_by_command(self):
        return sum(row["estimate"] for row in self.run() if row["column"] == "*")


@pytest.fixture
def profile(cli):
    return lambda line: Profile(cli, line)


def write_csv(path, **columns):
    Path(path).parent.mkdir(exist_ok=True)
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def holds(row, truth):
    return row["lower"] <= truth <= row["upper"]


def check_column(found, name, cells, ordered=None):
    """`ordered` has the numbers among the cells."""
    counts = Counter(str(cell) for cell in cells if cell is not None)
    (count,) = found.of("count", name)
    assert (count["estimate"], count["nulls"]) == (counts.total(), len(cells) - counts.total())
    assert found.estimate("distinct", name) == pytest.approx(len(counts), rel=0.03)
    assert all(holds(row, counts[row["item"]]) for row in found.of("top", name))
    if counts.most_common(1)[0][1] > len(cells) / 500:
        assert holds(found.of("top", name)[0], counts.most_common(1)[0][1])
    if ordered is not None:
        ordered = sorted(ordered)
        assert (found.estimate("min", name), found.estimate("max", name)) == (ordered[0], ordered[-1])
        quantiles = found.of("quantiles", name)
        assert [row["item"] for row in quantiles] == ["0.5", "0.99"]
        assert all(holds(row, ordered[math.ceil(float(row["item"]) * len(ordered)) - 1]) for row in quantiles)


def test_the_flights(profile):
    with gzip.open(FLIGHTS, "rt") as file:
        rows = list(csv.DictReader(file))
    found = profile(str(FLIGHTS))
    assert found.columns == list(rows[0])
    for name in found.columns:
        cells = [row[name] for row in rows]
        is_number = name in ("flight", "dep_delay", "distance")
        assert found.types[name] == ("integer" if is_number else "time" if name == "time_hour" else "text")
        check_column(found, name, cells, [int(cell) for cell in cells if cell != "NA"] if is_number else None)
    times = sorted(row["time_hour"] for row in rows)
    assert [found.of(end, "time_hour")[0]["item"] for end in ("min", "max")] == [times[0], times[-1]]
    median = dt.datetime.fromisoformat(times[len(times) // 2 - 1]).timestamp()
    assert holds(found.of("time_quantiles", "time_hour")[0], median)
    assert {key: row["estimate"] for key, row in found.warnings.items()} == {
        (name, "null_marker"): sum(row[name] == "NA" for row in rows) for name in ("tailnum", "dep_delay")
    }
    assert found.rows_counted_by_command() == len(rows)


def test_typed_columns_in_many_batches_on_several_workers(profile):
    rng, size = random.Random(1), 90_000
    columns = {
        "unique": rng.sample(range(-(10**12), 10**12), size),
        "near": [rng.choice([None, -100, 0, 7, 7, 120]) for _ in range(size)],
        "runs": [row // 1000 * 10**9 for row in range(size)],
        "float": [rng.random() + 0.5 if row % 9 else None for row in range(size)],
        "text": [f"user {int(rng.paretovariate(0.3))}" for _ in range(size)],
    }
    table = pa.table(columns).cast(pa.table(columns).schema.set(1, pa.field("near", pa.int8())))
    Path("in").mkdir()
    for part in range(3):
        pq.write_table(table.slice(part * 30_000, 30_000), f"in/{part}.parquet")
    found = profile("in -- --direct_num_workers=2")
    assert found.columns == list(columns)
    for name, cells in columns.items():
        check_column(found, name, cells, None if name == "text" else [c for c in cells if c is not None])


def test_a_late_cell_of_another_kind_is_counted_and_flagged(profile):
    size = 300_000
    numbers = [*range(size), "twelve", "007"]
    write_csv("in.csv", v=numbers, t=["2024-01-01 10:00:00"] * size + ["2024-02-30", "2024-01-02"])
    found = profile("in.csv")
    assert found.estimate("count", "*") == size + 2
    assert [(row["item"], row["estimate"]) for row in found.of("type", "v")] == [
        ("integer", size + 1),
        ("text", 1),
    ]
    check_column(found, "v", numbers, [*range(size), 7])
    assert found.of("max", "v")[0]["count"] == size + 1
    assert found.warnings.keys() == {("v", "stray_text"), ("v", "two_spellings"), ("t", "stray_text")}
    assert "'twelve' in 1 row" in found.warnings["v", "stray_text"]["item"]
    assert found.rows_counted_by_command() == size + 2


def test_the_types_of_text(profile):
    samples = {
        "integer": ["-5", "+3", "1e3", "1 200"],
        "decimal": ["1.5", ".25", "1,234.50", "7,5"],
        "boolean": ["true", "FALSE", "True", "false"],
        "date": ["2024-01-31", "31/01/2024", "Jan 31, 2024", "31-Jan-2024"],
        "time": [
            "2024-01-31T10:00Z",
            "31/Jan/2024:15:04:05 -0700",
            "Wed, 31 Jan 2024 1:04 PM",
            "20240131T1000",
        ],
        "time of day": ["9:05", "23:59:59", "00:00:00.25", "12:00"],
        "text": ["192.168.100.200", "12 May Street", "1.2.3", "4e72edb8-2a7a-41c7-8d0c-aa0000000000"],
    }
    write_csv("in.csv", **{f"of {name}": cells for name, cells in samples.items()}, nothing=[""] * 4)
    found = profile("in.csv")
    assert [(row["item"], row["estimate"]) for row in found.of("type")] == [
        *((name, 4) for name in samples),
        ("empty", 0),
    ]
    assert [found.estimate("max", f"of {name}") for name in ("integer", "decimal")] == [1200, 1234.5]
    assert [found.of(end, "of time of day")[0]["item"] for end in ("min", "max")] == [
        "00:00:00.250000",
        "23:59:59",
    ]
    assert found.warnings == {}


def test_each_pitfall_is_flagged_and_the_command_avoids_them(profile):
    days = [f"2024-03-{day:02}" for day in range(1, 19)]
    write_csv(
        "in.csv",
        day=["1999-03-01", *days, "2042-03-01"],
        ambiguous=["01/02/2024"] * 20,
        proven=["01/02/2024"] * 19 + ["13/02/2024"],
        id=[7, "7.0", *range(18)],
        padded=[f"{number:05}" for number in range(20)],
        amount=["1,200"] * 20,
        degrees=[*range(19), -999],
        note=["NA", "N/A", "NA", *"abcdefghijklmnopq"],
    )
    found = profile("in.csv")
    assert {key: row["estimate"] for key, row in found.warnings.items()} == {
        ("day", "stray_time"): 2,
        ("ambiguous", "ambiguous_date"): 20,
        ("id", "two_spellings"): None,
        ("amount", "ambiguous_number"): 20,
        ("degrees", "sentinel"): None,
        ("note", "null_marker"): 3,
    }
    assert "--since 2024-03-01 --until 2024-03-19" in found.warnings["day", "stray_time"]["item"]
    assert found.of("min", "ambiguous") == found.of("min", "amount") == []
    assert found.of("min", "proven")[0]["item"] == "2024-02-01"
    assert found.rows_counted_by_command() == 20


def test_two_files_that_spell_ids_and_a_name_differently(profile):
    write_csv("in/a.csv", ID=[101, 102])
    write_csv("in/b.csv", id=["101.0", "103.0"])
    found = profile("in")
    assert (found.columns, found.estimate("distinct", "ID")) == (["ID"], 4)
    assert found.warnings.keys() == {("ID", "two_spellings")}
    assert [row["estimate"] for row in found.run() if row["metric"] == "distinct"] == [3]


@pytest.mark.parametrize("last", [("Total", 1), ("", 55)], ids=["labelled", "a bare sum"])
def test_a_row_of_totals(profile, last):
    write_csv("in.csv", item=[*"abcdefghij", last[0]], sold=[*range(1, 11), last[1]])
    assert "in.csv, line 12" in profile("in.csv").warnings["*", "footer"]["item"]


def test_a_title_above_semicolons_and_decimal_commas(profile):
    Path("in.csv").write_text("Sales, 2024\n\nitem;price\npen;1,5\ncup;2,25\n")
    found = profile("in.csv")
    assert (found.types, found.estimate("max", "price")) == ({"item": "text", "price": "decimal"}, 2.25)


@pytest.mark.parametrize("cells", [["New York", "San Jose", "Las Vegas"], ["1", "2", "none yet"]])
def test_one_column_whose_cells_have_spaces(profile, cells):
    write_csv("in.csv", v=cells)
    found = profile("in.csv")
    assert (found.columns, found.estimate("count", "v"), found.rows_counted_by_command()) == (["v"], 3, 3)


def test_a_comment_that_heads_numbers(profile):
    Path("in.txt").write_text("# Nodes: 3 Edges: 2\n# From\tTo\n1\t2\n2\t3\n")
    found = profile("in.txt")
    assert (found.columns, found.estimate("count", "*"), found.warnings) == (["From", "To"], 2, {})


NESTED = [
    {"user": {"id": 7, "geo": {"country": "FR"}}, "mixed": 7, "items": [{"sku": "a"}, {"sku": "b"}]},
    {"user": None, "mixed": "7", "items": []},
    {"user": {"id": 2**70}, "items": [{"sku": "a", "gift": True}], "late": 1.5},
]


def test_nested_json(profile):
    found = profile(write_jsonl("in.jsonl", NESTED))
    assert found.columns == ["user.id", "user.geo.country", "mixed", "items", "late"]
    assert [row["nulls"] for row in found.of("count")] == [0, 1, 2, 1, 0, 2]
    assert found.estimate("max", "user.id") == 2**70
    assert found.warnings.keys() == {("mixed", "mixed_types"), ("items", "list")}
    assert found.rows_counted_by_command() == 3

    items = profile("in.jsonl --explode items --where \"items.sku = 'a'\"")
    assert (items.estimate("count", "items.sku"), items.types["items.gift"]) == (2, "boolean")
    assert items.rows_counted_by_command() == 2


def test_a_field_that_only_the_last_row_has(profile):
    found = profile(write_jsonl("in.jsonl", [*({"a": n} for n in range(40_000)), {"a": 1, "b": {"c": "x"}}]))
    assert (found.columns, found.of("count", "b.c")[0]["nulls"]) == (["a", "b.c"], 40_000)


def test_the_types_of_parquet(profile):
    columns = {
        "decimal": [Decimal("0.1"), Decimal("12345678901234567890.5")],
        "float": [math.inf, math.nan],
        "duration": [dt.timedelta(seconds=-90), dt.timedelta(days=2)],
        "time of day": [dt.time(1, 2, 3), None],
        "date": [dt.date(2024, 1, 1)] * 2,
        "time": pa.array([0, 2**62], pa.timestamp("us")),
        "bytes": [b"\xff", b""],
        "uuid": pa.array([b"0" * 16] * 2, pa.binary(16)).cast(pa.uuid()),
        "list": [[1], None],
        "object": pa.array([[("k", 1)], []], pa.map_(pa.string(), pa.int64())),
    }
    pq.write_table(pa.table(columns), "in.parquet")
    found = profile("in.parquet --timezone Asia/Tokyo")
    assert found.types == {name: name for name in columns}
    assert [row["nulls"] for row in found.of("count")[1:]] == [0, 1, 0, 1, 0, 0, 0, 0, 1, 0]
    least = [found.of("min", name)[0]["item"] for name in ("duration", "date", "time")]
    assert least == ["-0:01:30", "2024-01-01", "1970-01-01T00:00:00+09:00"]
    assert {code for _, code in found.warnings} == {"time_out_of_range", "list", "object"}
    assert found.rows_counted_by_command() == 2


def test_a_lake_table_without_its_deleted_rows(profile):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake("t", pa.table({"n": [1, 2, 3], "shop": ["a", "a", "b"]}), partition_by="shop")
    deltalake.DeltaTable("t").delete("n = 3")
    found = profile("t")
    assert (sorted(found.columns), found.estimate("max", "n")) == (["n", "shop"], 2)
    assert profile("t --table-version 0").rows_counted_by_command() == 3


def test_a_cell_that_a_cast_cannot_read_keeps_its_row(profile):
    write_csv("in.csv", n=[1, "x", "NA"], zip=["007", "7", "8"])
    found = profile("in.csv --type n=int --type ZIP=text --null NA")
    assert (found.types, found.estimate("count", "n")) == ({"n": "integer", "zip": "text"}, 2)
    assert found.warnings.keys() == {("n", "not_cast")}
    assert found.rows_counted_by_command() == 3


def test_bad_rows_are_counted_and_kept(profile, cli):
    Path("in.csv").write_text("a,b\n1,2\n3\n4,5\n6,7,8\n")
    found = profile("in.csv --rejects bad.jsonl")
    assert (found.estimate("count", "*"), found.warnings["*", "bad_rows"]["estimate"]) == (2, 2)
    assert [row["place"] for row in read_jsonl("bad.jsonl")] == ["line 3", "line 5"]
    assert found.rows_counted_by_command() == 2
    cli("profile in.csv --max-rejects 1 -o p.csv --rejects kept.jsonl").assert_refused(1, "2 of 4")
    assert (Path("p.csv").exists(), len(read_jsonl("kept.jsonl"))) == (False, 2)


@pytest.mark.parametrize(("content", "columns"), [("", []), ("a,b\n", ["a", "b"])])
def test_no_rows(profile, content, columns):
    Path("in.csv").write_text(content)
    found = profile("in.csv")
    assert (found.estimate("count", "*"), found.columns, found.rows_counted_by_command()) == (0, columns, 0)


def test_a_thousand_columns(profile):
    write_csv("in.csv", **{f"c{at}": [at, at + 1, at + 1] for at in range(1000)})
    found = profile("in.csv")
    assert found.columns == [f"c{at}" for at in range(1000)]
    assert [row["estimate"] for row in found.of("max")] == list(range(1, 1001))


def test_every_output_gets_the_same_rows(cli):
    write_csv("in.csv", b=["x", "NA"], a=[1, 2])
    outcome = cli("profile in.csv -o p.jsonl -o p.parquet -o sqlite:///p.db -o p.html")
    assert (outcome.status, outcome.out) == (0, "")
    assert "2 rows read = 2 used + 0 rejected" in outcome.err
    assert "warning: column 'b' holds 'NA' in 1 row" in outcome.err
    rows = read_jsonl("p.jsonl")
    assert rows[-1]["item"] in outcome.err
    assert pq.read_table("p.parquet").to_pylist() == rows
    with closing(sqlite3.connect("p.db")) as database:
        stored = database.execute('SELECT metric, "column", item FROM beamsketch').fetchall()
    assert stored == [(row["metric"], row["column"], row["item"]) for row in rows]
    assert "beamsketch run in.csv" in Path("p.html").read_text()


def test_the_printed_profile(cli):
    write_csv("in.csv", at=["2024-01-01", "2024-01-03", "2024-01-03"], n=[1.5, "NA", 1200], who=[*"aab"])
    assert cli("profile in.csv").out.splitlines() == [
        "3 rows, 3 columns",
        "",
        "column  type           nulls  distinct  top values",
        "at      date               0         2  2024-01-03 (2), 2024-01-01 (1)",
        "n       decimal 66.7%      0         3  1.5 (1), 1200 (1), NA (1)",
        "who     text               0         2  a (2), b (1)",
        "",
        "numbers  least  median    p99  greatest",
        "n          1.5     1.5  1,200     1,200",
        "",
        "times  least       median      p99         greatest",
        "at     2024-01-01  2024-01-03  2024-01-03  2024-01-03",
        "",
        "Warnings:",
        "  - column 'n' holds 'NA' in 1 row. If that means a missing value, give --null 'NA'",
        "",
        "A job to start from:",
        "  beamsketch run in.csv --time at --window 1d --count '*' --distinct who --quantiles n --null NA",
    ]


def test_users_text_stays_text(cli, profile):
    odd = ["\x1b]0;title\x07", "[bold]{0}", "a\u202eb", "a\u202eb"]
    write_csv("-it's.csv", **{"\x1b[31m": odd, "a,b": odd, "*": odd, "$(touch x) `y`": odd})
    printed = cli('profile "./-it\'s.csv"').out
    assert not UNSAFE.search(printed.replace("\n", ""))
    assert "[bold]{0} (1)" in printed
    found = profile('"./-it\'s.csv"')
    assert shlex.split(found.command)[-2:] == ["--distinct", "$(touch x) `y`"]
    assert found.rows_counted_by_command() == 4


def test_a_shell_reads_the_words_back():
    words = ["it's", "$HOME `id`", "*", "", "a\nb\\'\x1b", "é\u202e", "\t1"]
    line = shell_line(words)
    assert not UNSAFE.search(line)
    said = subprocess.run(["bash", "-c", f"printf '%s\\0' {line}"], capture_output=True, check=True).stdout
    assert said.decode().split("\0")[:-1] == words


def test_beam_options_are_printed_but_not_saved(cli):
    write_csv("in.csv", a=[1])
    outcome = cli("profile in.csv -o - -o p.jsonl -- --s3_secret_access_key=hidden")
    assert outcome.out.endswith(" -- --s3_secret_access_key=hidden\n")
    assert "hidden" not in json.dumps(read_jsonl("p.jsonl"))


@pytest.mark.parametrize(
    ("line", "status", "says"),
    [
        ("in.csv --type usr=int", 1, "Did you mean 'user'?"),
        ("in.csv --where 'usr > 1'", 1, "Did you mean 'user'?"),
        ("in.jsonl --explode usr", 1, "Did you mean 'user'?"),
        ("in.csv --type user=number", 2, "there is no type 'number'"),
        ("in.csv -o in.csv", 2, "in.csv"),
        (f"in.csv {ON_A_CLUSTER}", 2, "needs workers on this machine"),
        ("pubsub://projects/p/subscriptions/s", 2, "takes its messages away"),
    ],
)
def test_wrong_calls(cli, line, status, says):
    write_csv("in.csv", user=[1])
    write_jsonl("in.jsonl", [{"user": [1]}])
    cli(f"profile {line}").assert_refused(status, says)


@pytest.mark.parametrize(
    "name", ["alltypes_plain", "nullable.impala", "nested_structs.rust", "float16_nonzeros_and_nans"]
)
def test_files_of_other_writers(profile, shared_data, name):
    path = shared_data / "parquet-testing" / f"{name}.parquet"
    found = profile(str(path))
    assert found.estimate("count", "*") == found.rows_counted_by_command() == pq.read_metadata(path).num_rows
