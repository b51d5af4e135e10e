"""What the command says of top lists: their verdicts, the advice on unproven ones, and deletions."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from beamsketch.sketches.frequent import table

VALUES = np.random.default_rng(0).integers(0, 6000, 30_000).tolist()
COUNTS = Counter(map(str, VALUES))
LEADERS = [(item, COUNTS[item], "yes") for item in sorted(COUNTS, key=lambda v: (-COUNTS[v], v))[:3]]
TOP = "run v.csv --top v --k 3 --output-format jsonl"


@pytest.fixture(autouse=True)
def _input(cli):
    Path("v.csv").write_text("v,n\n" + "".join(f"{value},1000\n" for value in VALUES))


def listed(outcome):
    return [(row["item"], row["estimate"], row["verdict"]) for row in outcome.rows]


def test_the_named_capacity_settles_the_list(cli):
    first = cli(f"{TOP} --capacity 100 -o - -o report.html --save-sketches kept.parquet")
    assert {row["verdict"] for row in first.rows} == {"unknown"}
    assert "\n1 list of top of 'v' is not proven" in first.err
    capacity = re.search(r"--capacity \d+ would settle", first.err)[0]
    assert capacity in Path("report.html").read_text()
    assert f"{capacity} that, in the runs that save" in cli("rollup kept.parquet").err
    for mend in (capacity.removesuffix(" would settle"), "--capacity 100 --verify"):
        outcome = cli(f"{TOP} {mend}")
        assert listed(outcome) == LEADERS
        assert "not proven" not in outcome.err


def test_a_capacity_beyond_the_limit_is_not_promised(cli):
    assert "--capacity 1000000, the limit, may" in cli(f"{TOP} --weight n --capacity 100").err
    assert listed(cli(f"{TOP} --weight n --capacity 1000000")) == [
        (v, 1000 * n, yes) for v, n, yes in LEADERS
    ]


def test_a_list_that_no_capacity_proves_stays_unknown(cli, monkeypatch):
    monkeypatch.setattr(table, "MAX_CAPACITY", 6)
    outcome = cli(f"{TOP} --capacity 3 --verify")
    assert all(row["exact"] and row["estimate"] == COUNTS[row["item"]] for row in outcome.rows)
    assert outcome.rows[-1]["verdict"] == "unknown"
    assert "at its limit. For exact counts, use --by v --count v" in outcome.err
    assert {str(row["v"]): row["estimate"] for row in cli.rows("run v.csv --by v --count v")} == COUNTS


def test_a_return_in_another_stored_sketch_is_taken_off_in_a_roll_up(cli):
    for name, rows in (("sold", "pen,10\ncup,4\n"), ("returned", "pen,-9\n")):
        Path(f"{name}.csv").write_text(f"item,qty\n{rows}")
        line = f"run {name}.csv --top item --majority item --weight qty --deletions"
        assert cli(f"{line} --save-sketches {name}.parquet").status == 0
    rows = cli.rows("rollup returned.parquet sold.parquet")
    assert [(row["metric"], row["item"], row["estimate"], row["verdict"], row["count"]) for row in rows] == [
        ("top", "cup", 4, "yes", 5),
        ("top", "pen", 1, "yes", 5),
        ("majority", "cup", 4, "yes", 5),
    ]
