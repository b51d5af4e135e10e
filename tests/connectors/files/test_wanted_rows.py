"""Skipping files and row groups changes no answer, and does skip."""

import datetime as dt
import math
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch.connectors import ReadFiles
from beamsketch.connectors.files.parquet.reader import Parquet
from beamsketch.transforms import Summarize
from tests.running import as_dicts, collect

START = dt.datetime(2024, 3, 1)
ROWS, GROUP = 240, 8
TIMES = [START + dt.timedelta(hours=3 * n) for n in range(ROWS)]
SECONDS = [int(time.replace(tzinfo=dt.UTC).timestamp()) for time in TIMES]
TABLE = pa.table(
    {
        "n": range(ROWS),
        "unsigned": pa.array([2**63 + n for n in range(ROWS)], pa.uint64()),
        "single": pa.array([n / 10 for n in range(ROWS)], pa.float32()),
        "double": [math.nan if n == 3 else float(n) for n in range(ROWS)],
        "price": [Decimal(n) / 100 for n in range(ROWS)],
        "name": [f"é{n:03}" for n in range(ROWS)],
        "digits": [str(n) for n in range(ROWS)],
        "record": [{"n": n} for n in range(ROWS)],
        "naive": pa.array(TIMES, pa.timestamp("ns")),
        "zoned": pa.array(TIMES, pa.timestamp("ms", "UTC")),
        "day": [time.date() for time in TIMES],
        "seconds": SECONDS,
        "text": [f"{time + dt.timedelta(hours=11):%Y-%m-%dT%H:%M}+11:00" for time in TIMES],
    }
)
TENTH = "--since 2024-03-10 --until 2024-03-11"


@pytest.fixture
def groups_read(monkeypatch):
    read, real = [], Parquet._read

    def noting(self, source, metadata, groups):
        read.extend(groups)
        return real(self, source, metadata, groups)

    monkeypatch.setattr(Parquet, "_read", noting)
    return read


def chosen(cli, line):
    return [row["n"] for row in cli.rows(f"run {line} --by n --count '*'")]


@pytest.mark.parametrize(
    ("choice", "most_groups"),
    [
        ("--where 'n = 8'", 1),
        ("--where 'n >= 15 AND n <= 16'", 2),
        ("--where '15 < n AND n < 24'", 1),
        ("--where 'n IN (0, 100, 239)'", 3),
        ("--where 'n BETWEEN 7.5 AND 8.5'", 1),
        ("--where 'n < 8 OR n > 231'", 30),
        ("--where 'NOT n > 7'", 30),
        (f"--where 'unsigned = {2**63 + 8}'", 1),
        ("--where 'single = 0.8'", 1),
        ("--where 'single <= 0.8'", 2),
        ("--where 'double > 230'", 30),
        ("--where 'price = 0.16'", 1),
        ("--where 'record.n = 9'", 1),
        ("--where \"name >= 'é232'\"", 1),
        ("--where 'digits > 231'", 30),
        ("--type n=text --where \"n LIKE '23%'\"", 30),
        ("--derive 'price=240 - n' --where 'price < 5'", 30),
        ("--where \"day = '2024-03-10'\"", 1),
        ("--where \"zoned >= '2024-03-30 00:00:00+11:00'\"", 2),
        ("--timezone Pacific/Auckland --where \"zoned >= '2024-03-30'\"", 4),
        ("--where \"naive < '2024-03-02 03:00:00'\"", 4),
        ("--where \"day = DATE '2024-03-10'\"", 1),
        ("--where \"naive < TIMESTAMP '2024-03-02 03:00:00'\"", 2),
        (f"--time zoned {TENTH}", 1),
        (f"--time naive {TENTH}", 1),
        (f"--time day {TENTH}", 1),
        (f"--time seconds {TENTH}", 1),
        (f"--time text {TENTH}", 5),
        (f"--time naive --timezone America/New_York {TENTH}", 4),
        (f"--time zoned --timezone Asia/Tokyo {TENTH}", 2),
        (f"--derive 'later=zoned + INTERVAL 5 DAY' --time later {TENTH}", 30),
    ],
)
def test_row_groups(cli, groups_read, choice, most_groups):
    pq.write_table(TABLE, "plain.parquet", write_statistics=False)
    pq.write_table(TABLE, "grouped.parquet", row_group_size=GROUP)
    expected = chosen(cli, f"plain.parquet {choice}")
    groups_read.clear()
    assert chosen(cli, f"grouped.parquet {choice}") == expected
    assert 0 < len(expected) < ROWS
    assert len(groups_read) <= most_groups


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ("--where \"day = '2024-03-10'\"", [9, 10]),
        ("--where \"day >= '2024-03-10' AND hour > 9\"", [10]),
        ("--time day --since 2024-03-10", [9, 10]),
    ],
)
def test_folders(cli, choice, expected):
    """A file that is read has a row with too many cells."""
    for folder, cells in {
        "day=2024-03-01/hour=11": "1,2,3",
        "day=2024-03-10/hour=9": "9,a",
        "day=2024-03-10/hour=10": "10,a",
    }.items():
        Path("in", folder).mkdir(parents=True)
        Path("in", folder, "part.csv").write_text(f"n,v\n0,\n{cells}\n")
    assert cli("run in --count n").status == 1
    assert chosen(cli, f"in --type n=int {choice}") == [0, *expected]


def test_a_column_of_the_file_outranks_the_folder_of_that_name(cli):
    Path("in/day=1").mkdir(parents=True)
    Path("in/day=1/a.csv").write_text("n,day\na,2\n")
    Path("in/day=1/b.jsonl").write_text('{"n": "b", "day": "2"}\n')
    assert chosen(cli, "in --where 'day = 2'") == ["a", "b"]


def test_a_bad_row_after_skipped_groups_has_its_own_number(cli):
    pq.write_table(pa.table({"n": [0, 1, 2, 3], "v": ["1", "1", "1", "x"]}), "in.parquet", row_group_size=1)
    cli("run in.parquet --where 'n IN (1, 3)' --sum v").assert_refused(1, "row 4")


def test_a_source_skips_for_the_summary_that_it_is_given(tmp_path, groups_read):
    pq.write_table(TABLE, tmp_path / "in.parquet", row_group_size=GROUP)
    summary = Summarize([{"kind": "sum", "column": "n"}], time="zoned", since="2024-03-30")
    rows = collect(
        lambda start: as_dicts(start | ReadFiles(tmp_path / "in.parquet", needed_by=summary) | summary)
    )
    assert ([row["estimate"] for row in rows], groups_read) == ([sum(range(232, 240))], [29])
