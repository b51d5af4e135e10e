"""The metrics beyond the four core ones, from a file to result rows and through a roll-up."""

import math
from collections import Counter
from pathlib import Path

import networkx as nx
import numpy as np
import pyarrow.parquet as pq
import pytest

JOB = """
source: {path: events.csv}
time: {column: at, format: epoch_s}
window: {size: 1h}
metrics:
  - {kind: count, column: user}
  - {kind: approx_count, column: user}
  - {kind: rough_distinct, column: user}
  - {kind: moment, column: user, p: 2.5}
  - {kind: entropy, column: user}
  - {kind: rare, column: user, at_most: 2, examples: 3}
  - {kind: set, column: user}
  - {kind: missing, column: id, capacity: 4}
  - {kind: components, column: [user, friend]}
"""
FIRST = 2**63 + 5


def assert_answers(rows, events):
    counts = Counter(user for _, _, user, _ in events)
    shares = [count / len(events) for count in counts.values()]
    truths = {
        "count": len(events),
        "approx_count": len(events),
        "moment": sum(count**2.5 for count in counts.values()),
        "entropy": -sum(share * math.log2(share) for share in shares),
        "rare": sum(count <= 2 for count in counts.values()),
        "set": len(counts),
        "components": nx.number_connected_components(nx.Graph(event[2:] for event in events)),
    }
    exact = {row["metric"]: row["estimate"] for row in rows if row["exact"] and row["verdict"] is None}
    assert exact == pytest.approx(truths)
    (rough,) = (row for row in rows if row["metric"] == "rough_distinct")
    assert rough["lower"] <= len(counts) <= rough["upper"]
    examples = [row for row in rows if row["verdict"] == "example"]
    assert len(examples) == 3
    assert all(row["estimate"] == counts[row["item"]] <= 2 for row in examples)


def ids(rows):
    return [(row["item"], row["verdict"], row["estimate"]) for row in rows if row["metric"] == "missing"]


def test_every_kind_in_windows_and_rolled_up(cli):
    rng = np.random.default_rng(0)
    numbers = [n for n in (*range(1080), 400) if n != 500 and not 800 <= n < 810]
    events = [(10 * n, FIRST + n, f"u{rng.zipf(1.3) % 500}", f"u{rng.integers(3000)}") for n in numbers]
    Path("events.csv").write_text("at,id,user,friend\n" + "".join("{},{},{},{}\n".format(*e) for e in events))
    Path("job.yaml").write_text(JOB)
    rows = cli.rows("run --config job.yaml --save-sketches hourly.parquet")
    for hour in range(3):
        window = [row for row in rows if row["window_start"] == f"1970-01-01T0{hour}:00:00Z"]
        assert_answers(window, [event for event in events if event[0] // 3600 == hour])
    faults = [(str(FIRST + 400), "duplicate", 2), (str(FIRST + 500), "missing", 0)]
    assert ids(rows) == [(None, "complete", 0), *faults, (None, "overflow", 10)]
    assert_answers(cli.rows("rollup hourly.parquet"), events)
    assert ids(cli.rows("rollup hourly.parquet --window 2h --metric missing"))[:2] == faults


def test_a_range_beyond_what_a_float_holds(cli):
    Path("ids.csv").write_text(f"id\n{2**64 - 2}\n")
    rows = cli.rows(f"run ids.csv --missing id --first {2**64 - 3} --last {2**64 - 1}")
    assert ids(rows) == [(str(2**64 - 3), "missing", 0), (str(2**64 - 1), "missing", 0)]


def test_an_overflow_that_repeated_ids_caused_is_explained(cli, caplog):
    Path("lost.csv").write_text("id\n0\n99\n")
    Path("twice.csv").write_text("id\n" + "".join(f"{n % 50}\n" for n in range(100)))
    assert ids(cli.rows("run lost.csv --missing id --capacity 5")) == [(None, "overflow", 98)]
    assert "Repeated ids" not in caplog.text
    assert ids(cli.rows("run twice.csv --missing id --capacity 5")) == [(None, "overflow", 0)]
    assert "Repeated ids used up the capacity of 5" in caplog.text


def test_deletions(cli):
    Path("edges.csv").write_text("a,b,change\n1,2,1\n2,3,1\n3,2,1\n3,4,1\n2,3,-1\n4,3,-1\n")
    line = "run edges.csv --components a,b --count a --weight change"
    rows = cli.rows(f"{line} --deletions --edges-per-vertex 0")
    assert [(row["estimate"], row["exact"]) for row in rows] == [(2, True), (2, True)]
    cli(f"{line} -q").assert_refused(1, "'components' cannot take the negative weight")


def test_a_number_beyond_floats_is_null_in_every_format(cli):
    Path("values.csv").write_text("v\na\na\n")
    line = "run values.csv --moment v --p 2000 -o out.jsonl -o out.parquet -o out.csv -o out.txt"
    assert cli(line).status == 0
    assert '"estimate":null,"lower":1.7976931348623157e+308,"upper":null' in Path("out.jsonl").read_text()
    assert pq.read_table("out.parquet")["upper"].to_pylist() == [None]


@pytest.mark.parametrize(
    ("flags", "status", "phrase"),
    [
        ("--moment a", 2, "needs `p`"),
        ("--moment a --p 0", 2, "above 0"),
        ("--components a", 2, "reads 2 columns (source,target)"),
        ("--missing a,b", 2, "reads 1 column (id)"),
        (
            "--missing b",
            1,
            "the missing metric of 'b': an id must be a whole number of at most 64 bits, not 'x'",
        ),
    ],
)
def test_refusals(cli, flags, status, phrase):
    Path("values.csv").write_text("a,b\n1,x\n")
    cli(f"run values.csv -q {flags}").assert_refused(status, phrase)
