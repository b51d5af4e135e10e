"""Files appear whole or not at all, and users' text stays text."""

import csv
import datetime as dt
import gzip
import os
import pty
import resource
import shlex
import signal
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.running import read_jsonl, write_jsonl

COLUMNS = (
    "window_start window_end k metric column item estimate lower upper exact verdict count nulls pane timing"
)
COMMAND = [sys.executable, "-m", "beamsketch", "run"]
HOSTILE = [
    "=1+1",
    "+A1",
    "-2+3",
    "@SUM(A1)",
    "\t=1",
    " =1",
    "a;=1",
    "'=1",
    "\x1b[2Jx",
    "\x9b1m",
    "a\u202eb",
    'q"\nr',
    "",
]


def test_every_sink_has_the_same_rows(cli):
    write_jsonl(
        "in.jsonl",
        [{"k": 7, "v": "é", "at": "2013-01-01T10:00Z"}, {"k": None, "v": "x", "at": "2013-01-02T10:00Z"}],
    )
    assert (
        cli(
            "run in.jsonl --top v --by k --time at --window 1d -o a.jsonl -o a.csv -o a.tsv.gz -o "
            "new/a.parquet"
        ).out
        == ""
    )
    first, second = read_jsonl("a.jsonl")
    assert list(first) == COLUMNS.split()
    assert (first["window_start"], first["k"], first["item"], second["k"]) == (
        "2013-01-01T00:00:00Z",
        7,
        "é",
        None,
    )
    line = "2013-01-01T00:00:00Z,2013-01-02T00:00:00Z,7,top,v,é,1,1,1,true,yes,1,0,,"
    assert Path("a.csv").read_text().splitlines()[:2] == [COLUMNS.replace(" ", ","), line]
    assert (
        gzip.decompress(Path("a.tsv.gz").read_bytes()).decode().replace("\t", ",")
        == Path("a.csv").read_text()
    )
    times = {name: dt.datetime.fromisoformat(first[name]) for name in ("window_start", "window_end")}
    assert pq.read_table("new/a.parquet").to_pylist()[0] == first | times


def test_a_printed_table(cli):
    Path("in.csv").write_text("k,v\n" + "日本,a\n" * 1200 + ",b\n")
    assert cli("run in.csv --top v --by k").out.splitlines() == [
        "k       metric  column  item  estimate  lower  upper  exact  verdict  count  nulls",
        "(null)  top     v       b            1      1      1  true   yes          1      0",
        "日本    top     v       a        1,200  1,200  1,200  true   yes      1,200      0",
    ]


@pytest.mark.parametrize(
    "keys",
    [
        pa.array([False, True]),
        pa.array([1.5, 2.0]),
        pa.array([1, 2**64 - 1], pa.uint64()),
        pa.array([dt.date(1960, 1, 1), dt.date(2020, 1, 1)]),
        pa.array([0, 1], pa.timestamp("s", "UTC")),
        pa.array([0, 1], pa.timestamp("ns")),
        pa.array([Decimal("0.10"), Decimal("2.00")]),
        pa.array([b"\x00", b"\xff"]),
    ],
    ids=lambda keys: str(keys.type),
)
def test_keys_keep_their_values_in_parquet_and_through_a_rollup(cli, keys):
    pq.write_table(pa.table({"k": keys, "v": [1, 2]}), "in.parquet")
    assert (
        cli(
            "run in.parquet --by k --distinct v -o a.parquet -o a.csv -o a.jsonl --save-sketches s.parquet"
        ).status
        == 0
    )
    assert cli("rollup s.parquet --by k -o b.parquet").status == 0
    assert repr(pq.read_table("a.parquet")["k"].cast(keys.type).to_pylist()) == repr(keys.to_pylist())
    assert pq.read_table("a.parquet") == pq.read_table("b.parquet")
    assert len({row["k"] for row in read_jsonl("a.jsonl")}) == 2


@pytest.mark.parametrize(
    "keys",
    [
        pa.array([None, 0, 2**62], pa.timestamp("us")),
        pa.array([None, 0, 2**62], pa.timestamp("us", "UTC")),
        pa.array([None, 0, 2**30], pa.date32()),
        pa.array([None, 0, 1], pa.timestamp("ns", "UTC")),
        pa.array([None, 0, 1], pa.duration("ns")),
        pa.array([None, 0, 1], pa.time64("ns")),
    ],
    ids=lambda keys: str(keys.type),
)
def test_keys_that_python_cannot_hold_are_stored_as_they_are(cli, keys):
    pq.write_table(pa.table({"k": keys}), "in.parquet")
    direct = cli.rows("run in.parquet --by k --top k --save-sketches s.parquet")
    assert pq.read_table("s.parquet")["k"].sort(null_placement="at_start").combine_chunks().equals(keys)
    assert cli.rows("rollup s.parquet --by k") == direct


def test_a_uuid_in_parquet_is_a_uuid(cli):
    known = UUID(int=7)
    pq.write_table(pa.table({"k": pa.array([known.bytes, None], pa.uuid())}), "in.parquet")
    direct = cli.rows("run in.parquet --by k --top k --save-sketches s.parquet")
    assert [(row["k"], row["item"]) for row in direct] == [(None, None), (str(known), str(known))]
    assert cli.rows("rollup s.parquet --by k") == direct


def test_a_key_whose_name_is_taken(cli):
    write_jsonl("in.jsonl", [{"count": 1, "key_count": 2, "Item": 3}])
    (row,) = cli.rows("run in.jsonl --by count,key_count --by Item --distinct count")
    assert (row["key_key_count"], row["key_count"], row["key_Item"], row["item"]) == (1, 2, 3, None)


def test_text_formats_keep_every_digit(cli):
    Path("in.csv").write_text(f"v,n\na,{2**40 + 1}\n")
    (row,) = cli.rows("run in.csv --f2 v --weight n")
    assert (row["estimate"], row["exact"]) == ((2**40 + 1) ** 2, True)


def test_no_formula_fires_and_no_escape_reaches_the_terminal(cli):
    write_jsonl("in.jsonl", [{"=k": text, "v": text} for text in [*HOSTILE, "-5"]])
    outcome = cli("run in.jsonl --top v --by =k -o - -o a.csv -o a.jsonl")
    for text in (outcome.out, Path("a.jsonl").read_text()):
        assert all(line.isprintable() for line in text.split("\n"))
    assert {row["item"] for row in read_jsonl("a.jsonl")} == {*HOSTILE, "-5"}
    with open("a.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[2] == "'=k"
    assert {row[5].removeprefix("'") for row in rows} == {*HOSTILE, "-5"}
    assert [row[5] for row in rows if row[5].lstrip().startswith(("=", "+", "-", "@"))] == ["-5"]
    assert "\x1b" not in cli("run in.jsonl --top \x1b[2J").err


def test_a_link_and_the_mode_of_an_earlier_file_are_kept(cli):
    Path("in.csv").write_text("v\na\n")
    Path("real.csv").touch(0o600)
    Path("link.csv").symlink_to("real.csv")
    Path("alias.csv").symlink_to("in.csv")
    assert cli("run in.csv --top v -o link.csv").status == 0
    assert Path("link.csv").is_symlink()
    assert (Path("real.csv").stat().st_mode & 0o777, "top" in Path("real.csv").read_text()) == (0o600, True)
    cli("run in.csv --top v -o alias.csv").assert_refused(2, "also the input")


def test_a_write_that_runs_out_of_room_leaves_every_output_as_it_was(cli):
    Path("in.csv").write_text("v\n" + "".join(f"{n}\n" for n in range(3000)))
    assert cli("run in.csv --by v --distinct v -q -o /dev/null --output-format csv").status == 0
    for name in ("small.csv.gz", "large.jsonl"):
        Path(name).write_text("earlier")
    done = subprocess.run(
        [*COMMAND, "in.csv", "--by", "v", "--distinct", "v", "-o", "small.csv.gz", "-o", "large.jsonl"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (1, "error: cannot write large.jsonl: File too large\n")
    assert {path.name: path.read_text() for path in Path().iterdir() if path.name != "in.csv"} == {
        "small.csv.gz": "earlier",
        "large.jsonl": "earlier",
    }


def test_folders_of_results_and_sketches_are_read_like_single_files(cli):
    Path("in.csv").write_text("k,v\n" + "".join(f"{n % 50},{n % 7}\n" for n in range(400)))
    line = "run in.csv --by k --distinct v --count v"
    assert cli(f"{line} -o a.parquet --save-sketches s.parquet").status == 0
    for _ in range(2):
        outcome = cli(f"{line} -o out/ --save-sketches kept/ --rejects bad/")
        assert (outcome.status, "100 result rows" in outcome.err) == (0, True)
    order = [("k", "ascending"), ("metric", "descending")]
    assert pq.read_table("out").sort_by(order) == pq.read_table("a.parquet")
    assert pq.read_table("bad").num_rows == 0
    assert cli.rows("rollup kept/") == cli.rows("rollup s.parquet")
    assert cli("report out/ -o page.html").status == 0
    cli("rollup kept s.parquet").assert_refused(2, "hold the same rows")
    cli("rollup kept --save-sketches kept/").assert_refused(2, "holds the input")


def test_a_failed_run_leaves_a_folder_as_it_was(cli):
    Path("in.csv").write_text("v,n\na,1\n")
    assert cli("run in.csv --count v -o out/").status == 0
    earlier = {path: path.read_bytes() for path in Path("out").iterdir()}
    cli("run in.csv --count n --weight v -o out/ -o new/").assert_refused(1, "line 2")
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == earlier
    assert not Path("new").exists()


def read_terminal(terminal, until):
    shown = b""
    while until not in shown:
        shown += os.read(terminal, 4096)
    return shown


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_progress_shows_on_a_terminal_and_an_interrupt_leaves_nothing(cli, interrupt):
    Path("in.csv").write_text("v\n" + "".join(f"{n}\n" for n in range(500_000)))
    Path("out.csv").write_text("earlier")
    terminal, child_end = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, "in.csv", "--by", "v", "--top", "v", "-o", "out.csv", "--rejects", "bad.csv"],
        stderr=child_end,
        env={**os.environ, "TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(child_end)
        read_terminal(terminal, b"%")
        time.sleep(0.5)
        process.send_signal(interrupt)
        assert b"Traceback" not in read_terminal(terminal, b"interrupted")
    os.close(terminal)
    assert process.returncode == 130
    assert {path.name for path in Path().iterdir()} == {"in.csv", "out.csv"}
    assert Path("out.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("redirection", "status", "said"),
    [
        ("-o out.csv 2>/dev/full", 0, ""),
        (">/dev/full", 1, "cannot write to standard output: No space"),
        (">&-", 2, "standard output is closed"),
    ],
)
def test_standard_streams_that_take_nothing(cli, redirection, status, said):
    Path("in.csv").write_text("v\na\n")
    line = f"{shlex.join(COMMAND)} in.csv --count v {redirection}"
    done = subprocess.run(line, shell=True, capture_output=True, text=True)
    assert done.returncode == status
    assert said in done.stderr
