"""Input that would give a wrong answer in silence: it is refused, or a warning names the cause."""

import io
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

NOON, ID = datetime(2024, 1, 1, 12), UUID(int=2**127 + 0xABC)
MIDNIGHT = datetime(2024, 1, 1)


def write(**files):
    Path("in").mkdir(exist_ok=True)
    for name, content in files.items():
        if isinstance(content, str):
            Path(f"in/{name}.csv").write_text(content)
        else:
            pq.write_table(pa.table(content), f"in/{name}.parquet")


def warnings(cli, flags):
    outcome = cli(f"run in -q {flags}")
    assert outcome.status == 0, outcome.err
    return outcome.err.splitlines()


@pytest.mark.parametrize(
    ("one", "other", "cast"),
    [
        ([NOON], [NOON.replace(tzinfo=UTC)], "time"),
        ([MIDNIGHT.date()], [MIDNIGHT], "time"),
        ([MIDNIGHT.date()], [MIDNIGHT.replace(tzinfo=UTC)], "time"),
        ([NOON], ["2024-01-01 12:00:00"], "time"),
        ([NOON], [1704110400], "time"),
        (pa.array([ID.bytes], pa.uuid()), [str(ID).upper()], "uuid"),
        (pa.array([ID.bytes], pa.uuid()), [ID.bytes], "uuid"),
        ([Decimal("1.10")], [1.1], "decimal"),
        (pa.array([1.1], pa.float32()), [1.1], "decimal"),
        (pa.array([1.1], pa.float32()), ["1.10"], "decimal"),
        ([1.1], ["1.10"], "float"),
        ([True], ["True"], "bool"),
        ([b"a"], ["a"], "text"),
        ([time(10, 5)], ["10:05:00"], "text"),
    ],
)
def test_one_value_in_two_types_is_refused_with_a_cast_that_makes_it_one(cli, one, other, cast):
    write(a={"v": one}, b={"v": other})
    cli("run in --distinct v").assert_refused(1, f"--type v={cast}")
    (row,) = cli.rows(f"run in --distinct v --by v --type v={cast}")
    assert (row["estimate"], row["count"]) == (1, 2)


def test_types_that_give_the_right_answer_are_not_refused(cli):
    write(
        a={"t": [NOON], "v": pa.array([0.5], pa.float32()), "d": [Decimal("2.00")]},
        b={"t": [NOON.replace(tzinfo=UTC)], "v": [0.5], "d": [0.1]},
    )
    rows = cli.rows("run in --count t --distinct v --distinct d --time t --window 1h")
    assert [row["estimate"] for row in rows] == [2, 1, 2]


def test_a_cast_to_time_places_naive_times_in_the_zone_and_keeps_nulls(cli):
    write(a={"v": [NOON, None]}, b={"v": [datetime(2024, 1, 1, 11, tzinfo=UTC)]})
    (row,) = cli.rows("run in --distinct v --type v=time --timezone Europe/Paris")
    assert (row["estimate"], row["count"], row["nulls"]) == (1, 2, 1)


@pytest.mark.parametrize(("flags", "kept"), [("--distinct v", ""), ("--distinct u --by v", "--by v")])
def test_a_roll_up_refuses_two_types_even_through_an_earlier_roll_up(cli, flags, kept):
    write(a={"v": [NOON], "u": ["x"]}, b={"v": [NOON.replace(tzinfo=UTC)], "u": ["x"]})

    def store(cast):
        for name in "ab":
            assert cli(f"run in/{name}.parquet {flags} {cast} --save-sketches {name}.parquet").status == 0
        assert cli(f"rollup a.parquet {kept} --save-sketches c.parquet").status == 0

    store("")
    cli(f"rollup b.parquet c.parquet {kept}").assert_refused(1, "again, all with --type v=time")
    store("--type v=time")
    assert [(row["estimate"], row["count"]) for row in cli.rows(f"rollup b.parquet c.parquet {kept}")] == [
        (1, 2)
    ]


def ids(numbers, suffix=""):
    return "id\n" + "".join(f"{number}{suffix}\n" for number in numbers)


@pytest.mark.parametrize(
    ("files", "cast"),
    [
        ({"a": ids([101, 102]), "b": ids([101], ".0")}, "int"),
        ({"a": ids(range(5000)), "b": ids(range(9001, 9900), ".0")}, "int"),
        ({"a": ids([*range(3001), "7.0", *range(3000)])}, "int"),
        ({"a": ids(["007", "7"])}, "int"),
        ({"a": ids(["1.5", "1.50"])}, "float"),
        ({"a": ids(["1", "2.5", "3.0"])}, None),
        ({"a": ids(["1", "1.0", "cat", "dog", "eel"])}, None),
        ({"a": ids(range(900), ".0")}, None),
    ],
)
def test_two_spellings_of_a_number_give_one_warning(cli, files, cast):
    write(**files)
    found = warnings(cli, "--distinct id")
    assert [f"--type id={cast} " in warning for warning in found] == [True] * bool(cast)


def test_workers_in_other_processes_warn_once(cli):
    write(a=ids([1, 2]), b=ids([1, 3], ".0"))
    found = warnings(cli, "--distinct id -- --direct_num_workers=2 --direct_running_mode=multi_processing")
    assert sum("--type id=int" in line for line in found) == 1


@pytest.mark.parametrize(
    ("cells", "flags", "warns"),
    [
        (["2024-03-01"], "--window 1h", True),
        (["20240301"], "--session-gap 30m", True),
        ([date(2024, 3, 1)], "--window 1h --timezone Asia/Kolkata", True),
        ([MIDNIGHT + timedelta(days) for days in range(3)], "--window 6h", True),
        (["2024-03-01"], "--window 1d", False),
        (["2024-03-01 00:00:00"], "--window 1h", False),
        ([1704067200], "--window 1h", False),
    ],
)
def test_dates_in_windows_shorter_than_a_day_give_a_warning(cli, cells, flags, warns):
    write(a={"day": cells})
    found = warnings(cli, f"--count day --time day {flags}")
    assert ["--time day,time" in warning for warning in found] == [True] * warns


@pytest.mark.parametrize(
    ("days", "times", "flags"),
    [
        (["2024-03-13"] * 2, ["10:05:00", "11:05"], ""),
        (["13/03/2024"] * 2, ["10:05 AM", "11:05 AM"], ""),
        (["13.03.24"] * 2, ["1005", "1105"], "--time-format '%d.%m.%y %H%M'"),
        (["2024-03-13 00:00:00"] * 2, ["11:05:00", "12:05:00"], "--timezone Europe/Paris"),
        ([date(2024, 3, 13)] * 2, [time(10, 5), time(11, 5)], ""),
        ([datetime(2024, 3, 13)] * 2, [timedelta(hours=10), timedelta(hours=11)], ""),
    ],
)
def test_a_date_and_a_time_of_day_are_joined(cli, days, times, flags):
    write(a={"date": [*days, days[0]], "time": [*times, None]})
    rows = cli.rows(f"run in --time date,time --window 1h --count date --max-rejects 1 {flags}")
    assert [(row["window_start"], row["count"]) for row in rows] == [
        ("2024-03-13T10:00:00Z", 1),
        ("2024-03-13T11:00:00Z", 1),
    ]


@pytest.mark.parametrize(("header", "hour"), [('"date,time"', "07"), ("other", "10")])
def test_a_column_with_a_comma_in_its_name_comes_first_even_in_a_pipe(cli, monkeypatch, header, hour):
    text = f"date,time,{header}\n2024-03-01,10:05,2024-03-01 07:00\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    (row,) = cli.rows("run - --time date,time --window 1h --count date")
    assert row["window_start"] == f"2024-03-01T{hour}:00:00Z"


MANY = "".join(f"d,i{n % 50},2\n" for n in range(3000))


@pytest.mark.parametrize(
    ("lines", "flags", "line"),
    [
        ("d,pen,3\nd,cup,2\n,Total,5\n", "--top item --weight qty", 4),
        ("d,pen,3\nd,cup,2\n,Grand Total:,5\n,Average,2\n", "--distinct item", 4),
        ("d,pen,3\nd,cup,2\nTOTAL,,5\n", "--count qty", 4),
        (MANY + ",Summe,6000\n", "--distinct item", 3002),
        (MANY + "Total,all,6000\n", "--top item --weight qty", 3002),
        ("d,pen,3\n" * 9 + "d,all,27\n", "--top item --weight qty", 11),
        ("d,pen,0.1\nd,cup,0.2\nd,Total,0.3\n", "--sum qty", 4),
        (MANY + "Total,all,6000\n", "--sum qty", 3002),
        ("d,Shell,3\nd,BP,2\nd,Total,4\n", "--sum qty --by item", None),
        ("d,Shell,3\nd,BP,2\nd,Total,4\n", "--top item --weight qty", None),
        ("d,Total,3\nd,BP,2\nd,Total,4\n", "--top item", None),
        ("d,pen,3\nd,cup,2\nd,ink,5\n", "--top item --weight qty", None),
        (MANY, "--top item --weight qty", None),
    ],
    ids=range(13),
)
def test_a_footer_gives_a_warning_that_names_its_line(cli, lines, flags, line):
    write(a="day,item,qty\n" + lines)
    found = warnings(cli, flags)
    assert [f"a.csv, line {line} " in warning for warning in found] == [True] * bool(line)
