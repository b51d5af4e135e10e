import contextlib
import sqlite3
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.running import read_jsonl

RUN = "run in.csv --distinct user --weight n"


def write(good, words=0, short=0):
    """`words` rows are refused by the summary, and `short` ones by the reader."""
    lines = [*(f"u{n},1" for n in range(good)), *(f"v,lots{n}" for n in range(words)), *["w"] * short]
    Path("in.csv").write_text("user,n\n" + "".join(f"{line}\n" for line in lines))


@pytest.mark.parametrize(("words", "short"), [(3, 0), (0, 3), (2, 1)])
def test_a_run_in_which_every_row_is_rejected_fails_and_leaves_only_the_rejects(cli, words, short):
    Path("in.csv").write_text("user,n\n" + "v,lots\n" * words + "w,1,2\n" * short)
    Path("out.csv").write_text("earlier")
    outcome = cli(f"{RUN} --delimiter , --rejects bad.jsonl -o out.csv --save-sketches kept.parquet")
    outcome.assert_refused(1, "every row was rejected: 3 of 3", "bad.jsonl")
    assert Path("out.csv").read_text() == "earlier"
    assert [row["place"] for row in read_jsonl("bad.jsonl")] == ["line 2", "line 3", "line 4"]
    assert {path.name for path in Path().iterdir()} == {"in.csv", "out.csv", "bad.jsonl"}


def test_a_file_with_no_rows_has_none_rejected(cli):
    write(0)
    assert cli.rows(f"{RUN} --rejects bad.csv")[0]["estimate"] == 0


@pytest.mark.parametrize(("limit", "status"), [("5", 0), ("4", 1), ("2.5%", 0), ("2.49%", 1), ("0", 1)])
def test_the_limit_counts_the_rejects_of_both_steps(cli, limit, status):
    write(195, words=3, short=2)
    outcome = cli(f"{RUN} --max-rejects {limit}")
    assert outcome.status == status
    assert "3 rows: column 'n': ... is not a number | 2 rows: the row has" in outcome.err
    assert (f"5 of 200 (2.5%), and --max-rejects allows {limit}." in outcome.err) == bool(status)


def test_beyond_the_limit_neither_a_folder_nor_a_database_changes(cli):
    write(10)
    line = f"{RUN} -o out/ -o sqlite:///out.db --rejects bad/ --max-rejects 1"
    assert cli(line).status == 0
    earlier = {path: path.read_bytes() for path in Path("out").iterdir()}
    write(20, words=1, short=1)
    cli(line).assert_refused(1, "too many rows were rejected: 2 of 22")
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == earlier
    with contextlib.closing(sqlite3.connect("out.db")) as database:
        assert database.execute("select estimate from beamsketch").fetchall() == [(10,)]
    assert sorted(pq.read_table("bad")["row"].to_pylist()) == ["v,lots0", "w"]


def test_above_one_percent_the_reasons_are_a_warning_that_quiet_does_not_hide(cli):
    write(198, words=2)
    assert cli(f"{RUN} --rejects bad.csv -q").err == ""
    summary = cli(f"{RUN} --rejects bad.csv").err
    assert "2 rows: column 'n': ... is not a number" in summary
    assert "warning" not in summary
    write(197, words=3)
    (warning,) = cli(f"{RUN} --rejects bad.csv -q").err.splitlines()
    assert warning.startswith("warning: 3 of 200 rows (1.5%) were rejected")
    assert "3 rows: column 'n': ... is not a number" in warning


def test_a_job_file_takes_the_limit_as_a_number(cli):
    write(5, words=2)
    Path("job.yaml").write_text(
        "source: {path: in.csv}\nweight: n\nmetrics: [{kind: distinct, column: user}]\nmax_rejects: 1\n"
    )
    cli("run --config job.yaml").assert_refused(1, "allows 1.")
    assert cli.rows("run --config job.yaml --max-rejects 2")[0]["estimate"] == 5


@pytest.mark.parametrize("limit", ["-1", "1.5", "101%", "few"])
def test_a_wrong_limit_is_refused(cli, limit):
    write(1)
    cli(f"{RUN} --max-rejects={limit}").assert_refused(2, repr(limit))


@pytest.mark.parametrize(
    ("cells", "is_offered"),
    [
        (["1"] * 50 + ["lots"], True),
        (["1"] * 50 + ["-9"], False),
        (["1"] * 50 + ["1.25"], False),
        (["1"] * 50 + ["1.200"], False),
        (["1", "$5", "$6"] * 100, False),
        (["1", "1,2"] * 20, False),
    ],
)
def test_rejects_are_offered_only_for_stray_rows(cli, cells, is_offered):
    Path("in.csv").write_text("user,n\n" + "".join(f"u,{cell}\n" for cell in cells))
    outcome = cli(RUN)
    outcome.assert_refused(1, "in.csv, line")
    assert ("--rejects" in outcome.err) == is_offered
