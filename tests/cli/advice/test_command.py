"""Follows the advice that the command gives, and sees that the run then succeeds."""

import json
import os
import re
import shlex
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from beamsketch.connectors.files import lines
from beamsketch.connectors.files.json import reader
from beamsketch.sampling import Graph
from tests._engine.test_validator import of_users, users, validator
from tests.cli.advice.case import all_cases, column, pattern, write
from tests.cli.advice.flags import COUNT, ONE


@pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.says)
def test_following_the_advice_gives_the_right_answer(cli, caplog, case):
    write(case.files)
    for line in case.before:
        assert cli(line).status == 0
    message = cli(case.line).err + caplog.text  # Only the command's own process prints what is logged.
    assert re.search(pattern(case.says), message), message
    write(case.mended_files)
    for mend in case.mends:
        is_added = mend.startswith("--")
        assert mend in message or not is_added, message
        line = f"{case.line} {mend}" if is_added else mend
        gives_rows = shlex.split(line)[0] in ("run", "rollup", "overlap") and not case.output
        outcome = cli(line + " --output-format jsonl" * gives_rows)
        assert outcome.status == 0, outcome.err
        assert "warning" not in outcome.err or "were rejected" in outcome.err
        if case.output:
            assert case.answer.encode() in Path(case.output).read_bytes()
        elif isinstance(case.answer, str):
            assert case.answer in outcome.out
        else:
            assert [row["estimate"] for row in outcome.rows] == case.answer


def test_a_stream_takes_both_families_once_they_are_cast():
    (reject,) = validator(is_stream=True).split(of_users(7, 7, '"7"')).rejects
    assert "--type user=text takes both" in reject.reason
    assert users(validator(is_stream=True, types={"user": "text"}).split(of_users(7, 7, '"7"'))) == ["7"] * 3


def test_a_graph_file_is_checked_without_the_flags_for_reading(cli):
    with open("g.graph", "wb") as file:
        Graph.from_columns([1, 2], [2, 3]).write(file)
    cli("check bipartite g.graph --null NA").assert_refused(2, "is mapped as it stands")
    cli("check bipartite g.graph --column a --column b").assert_refused(2, "is a graph file")
    assert cli("check bipartite g.graph").status == 0


def test_json_lists_the_evidence_that_is_cut_short(cli):
    write({"in.csv": "source,target\n" + "".join(f"{n},{(n + 1) % 51}\n" for n in range(51))})
    assert "which --json lists" in cli("check bipartite in.csv").out
    assert max(map(len, json.loads(cli("check bipartite in.csv --json").out)["witness"].values())) >= 51


def estimates(cli, line):
    return [row["estimate"] for row in cli.rows(line)]


def test_a_field_that_first_appears_late_is_declared(cli, monkeypatch):
    monkeypatch.setattr(reader, "SEARCHED_ROWS", 10)
    write({"in.jsonl": f'{{"a": "{"x" * 1000}"}}\n' * 20_000 + '{"v": 7}\n'})
    cli("run in.jsonl --count v").assert_refused(2, "declare it with --type")
    assert estimates(cli, "run in.jsonl --count v --type v=int") == [1]


def test_a_row_that_is_too_long_is_divided_into_lines(cli, monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 1 << 20)
    cells = ["x" * 1000] * 20_000
    write(column(" ".join(cells)))
    cli(COUNT).assert_refused(1, "with one row on each line")
    write(column(*cells))
    assert estimates(cli, COUNT) == [20_000]


def test_debug_shows_where_a_run_failed(cli, monkeypatch):
    def fail(*_, **__):
        raise ZeroDivisionError("unforeseen")

    monkeypatch.setattr(Graph, "from_columns", fail)
    write({"in.csv": "source,target\n1,2\n"})
    cli("check bipartite in.csv").assert_refused(1, "--debug shows where")
    assert "in fail\n" in cli("check bipartite in.csv --debug").err


def test_a_file_takes_what_standard_output_cannot(cli, monkeypatch):
    write(ONE)
    parquet = f"{COUNT} --output-format parquet"
    ends = os.openpty()
    with open(ends[0], "rb"), open(ends[1], "w") as terminal:
        for stdout, says in [(None, "standard output is closed"), (terminal, "not for a terminal")]:
            with monkeypatch.context() as patch:
                patch.setattr(sys, "stdout", stdout)
                cli(parquet).assert_refused(2, says, "name a file with -o")
                assert cli(f"{parquet} -o r.parquet").status == 0
            assert pq.read_table("r.parquet")["estimate"].to_pylist() == [1]
            os.remove("r.parquet")


def test_a_key_gets_a_column_of_text(cli):
    def execute(script):
        with closing(sqlite3.connect("r.db")) as database:
            database.executescript(script)

    write(column("007"))
    line = f"{COUNT} --by v -o sqlite:///r.db?table="
    assert cli(line + "first").status == 0
    with closing(sqlite3.connect("r.db")) as database:
        others = ", ".join(row[1] for row in database.execute("PRAGMA table_info(first)") if row[1] != "v")
    execute(f"CREATE TABLE mine (v REAL, {others})".replace(" column,", ' "column",'))
    cli(line + "mine").assert_refused(2, "Make it text, or name another table with ?table=NAME")
    execute("ALTER TABLE mine DROP COLUMN v; ALTER TABLE mine ADD COLUMN v TEXT")
    assert cli(line + "mine").status == 0
    with closing(sqlite3.connect("r.db")) as database:
        for table in ("first", "mine"):
            assert database.execute(f"SELECT v, estimate FROM {table}").fetchall() == [("007", 1)]


def test_a_damaged_graph_file_is_converted_again(cli):
    write({"in.csv": "source,target\n1,2\n2,3\n"})
    with pytest.raises(Exception, match="Make one with `beamsketch check convert`"):
        Graph.open("in.csv")
    convert = "check convert in.csv -o g.graph"
    assert cli(convert).status == 0
    Graph.open("g.graph")
    write({"g.graph": Path("g.graph").read_bytes()[:-9]})
    cli("check bipartite g.graph").assert_refused(1, "Convert the edges again")
    assert cli(convert).status == 0
    assert cli("check bipartite g.graph").status == 0


def test_a_walk_arrives_with_more_steps_or_a_lower_error(cli):
    write({"in.csv": "source,target\n" + "".join(f"{n},{n + 1}\n" for n in range(300))})
    line = "check connected in.csv --from 0 --to 300"
    assert "Allow more steps, or lower the error" in cli(f"{line} --steps 10").out
    assert cli(f"{line} --steps 100000000").status == 0
    assert cli(f"{line} --steps 10 --error 0.001").status == 0


def test_results_that_overlap_are_added_up_by_rollup(cli):
    write({"a.csv": "v\n1\n", "b.csv": "v\n2\n3\n"})
    for name in "ab":
        assert cli(f"run {name}.csv --count v -o {name}.jsonl --save-sketches {name}.parquet").status == 0
    cli("report a.jsonl b.jsonl -o r.html").assert_refused(1, "To add them up")
    assert estimates(cli, "rollup a.parquet b.parquet") == [3]
