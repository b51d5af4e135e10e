"""A profile of a real topic, and on real engines."""

import json
from pathlib import Path

import pytest

from scripts.services import FlinkJobServer
from tests.running import read_jsonl


def of(rows, metric, column):
    return [row for row in rows if (row["metric"], row["column"]) == (metric, column)]


def test_only_the_latest_messages_are_read(cli, topic):
    topic.send(0, [{"n": n, "user": {"id": "old" if n < 75 else "new"}} for n in range(100)])
    topic.send(1, [{"n": 1000 + n} for n in range(5)])
    topic.send(2, [*({"n": 2000 + n} for n in range(100)), "not json"])
    rows = cli.rows(f"profile {topic.url} --messages 55 --rejects bad.jsonl")
    assert of(rows, "count", "*")[0]["estimate"] == 25 + 5 + 24
    assert [of(rows, end, "n")[0]["estimate"] for end in ("min", "max")] == [75, 2099]
    assert [(row["item"], row["estimate"]) for row in of(rows, "top", "user.id")] == [("new", 25)]
    assert [row["place"] for row in read_jsonl("bad.jsonl")] == ["partition 2, offset 100"]
    assert topic.committed("beamsketch") == [-1001] * 3


def test_an_empty_topic_and_one_that_does_not_exist(cli, topic):
    assert cli(f"profile {topic.url}").out.startswith("0 rows from the latest messages, 0 columns")
    cli(f"profile {topic.url}x").assert_refused(1, "there is no such topic")


def test_the_suggested_command_runs_on_the_topic(cli, command, topic, tmp_path):
    topic.send(0, [f"2024-01-01T10:{minute:02}:00Z,user {minute % 3}" for minute in range(10)])
    outcome = cli(f"profile {topic.url} --columns at,user -o p.html -o p.jsonl")
    assert outcome.status == 0, outcome.err
    line = read_jsonl("p.jsonl")[-1]["item"].removeprefix("beamsketch ")
    assert "--time at --window 1m" in line
    job = command(f"{line} --stop-after-idle 2s --output-format jsonl").finish()
    rows = [json.loads(each) for each in job.out.splitlines()]
    assert [row["estimate"] for row in of(rows, "count", "*")] == [1] * 10


@pytest.mark.parametrize("runner", ["PrismRunner", "FlinkRunner"])
def test_an_engine_gives_the_same_profile_of_a_file(cli, command, runner):
    Path("in.csv").write_text("at,n\n2024-01-01,1\n2024-01-02,NA\ncut off\n2024-01-02,2.5\n")
    flink = f" -- --flink_job_server_jar={FlinkJobServer.fetch()} --parallelism=2" * (runner == "FlinkRunner")
    job = command(f"profile in.csv --output-format jsonl --runner {runner}{flink}").finish()
    assert [json.loads(line) for line in job.out.splitlines()] == cli.rows("profile in.csv")
    assert "4 rows read = 3 used + 1 rejected" in job.err
