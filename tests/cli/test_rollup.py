import base64
import json
import random
import shutil
from collections import Counter
from pathlib import Path

import datasketches
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch._engine import partials, shards
from tests import exact
from tests.exact import ALL_FOUR
from tests.running import read_jsonl, write_jsonl

ROWS = exact.visits(random.Random(3), 300, span=5 * 3600)
FOUR_FLAGS = "--distinct user --f2 user --top page --k 2 --majority page --time at"
GOLDEN = Path(__file__).parents[1] / "golden"


@pytest.fixture
def save(cli):
    def run(name, flags, rows=ROWS):
        write_jsonl(f"{name}.jsonl", rows)
        assert cli(f"run {name}.jsonl {flags} --save-sketches {name}.parquet").status == 0

    return run


@pytest.mark.parametrize(
    ("flags", "by", "assign"),
    [
        ("", [], exact.whole),
        ("--by site", ["site"], exact.whole),
        ("--window 2h --by n", ["n"], exact.periodic(7200)),
        ("--window 3h --every 1h --by n --by site", ["n", "site"], exact.periodic(10_800, 3600)),
    ],
)
def test_several_files_into_coarser_windows_and_fewer_keys(cli, save, flags, by, assign):
    save("a", f"{FOUR_FLAGS} --window 1h --by site --by n", ROWS[:100])
    save("b", f"{FOUR_FLAGS} --window 30m --by n --by page --by site", ROWS[100:])
    exact.check(cli.rows(f"rollup *.parquet {flags}"), ROWS, ALL_FOUR, by, assign)


def test_a_rollup_of_a_rollup_equals_a_direct_run_on_the_flights(cli, shared_data):
    run = f"run {shared_data / 'flights.csv.gz'} --null NA --time time_hour --timezone America/New_York"
    run += " --distinct tailnum --f2 tailnum --precision 10 --error 0.2"
    assert cli(f"{run} --window 6h --by origin --save-sketches quarter.parquet").status == 0
    cli("rollup quarter.parquet --window 1d --timezone America/New_York").assert_refused(
        1, "do not nest", "--timezone"
    )
    assert cli(f"{run} --window 1d --by origin --save-sketches daily.parquet").status == 0
    assert (
        cli(
            "rollup daily.parquet --window 1mo --timezone America/New_York --by origin --save-sketches "
            "monthly.parquet"
        ).status
        == 0
    )
    rolled = cli.rows("rollup monthly.parquet --window 3mo --timezone America/New_York")
    assert rolled == cli.rows(f"{run} --window 3mo")
    assert (len(rolled), any(row["exact"] for row in rolled)) == (8, False)


def test_sessions_merge_away(cli, save):
    save("a", f"{FOUR_FLAGS} --session-gap 10m --by site")
    exact.check(cli.rows("rollup a.parquet"), ROWS, ALL_FOUR)


def test_sliding_windows_roll_up_only_as_they_are(cli, save):
    save("a", f"{FOUR_FLAGS} --window 2h --every 1h --by site")
    for flags in ("", "--window 1d", "--window 2h"):
        cli(f"rollup a.parquet {flags}").assert_refused(2, "a.parquet has sliding windows, which overlap")
    exact.check(
        cli.rows("rollup a.parquet --window 2h --every 1h"), ROWS, ALL_FOUR, [], exact.periodic(7200, 3600)
    )


def test_the_same_rows_are_never_counted_twice(cli, save):
    save("a", "--distinct user")
    shutil.copy("a.parquet", "copy.parquet")
    assert cli("run a.jsonl --distinct user --save-sketches again.parquet").status == 0
    assert cli("rollup a.parquet --save-sketches rolled.parquet").status == 0
    for other in ("a.parquet", "./a.parquet", "'a.par*'"):
        cli(f"rollup a.parquet {other}").assert_refused(2, "given twice")
    for other in ("copy.parquet", "again.parquet", "rolled.parquet"):
        cli(f"rollup a.parquet {other}").assert_refused(2, "hold the same rows")
    save("twin", "--distinct user")
    assert (
        cli.rows("rollup a.parquet twin.parquet")[0]["count"] == 2 * cli.rows("rollup a.parquet")[0]["count"]
    )


@pytest.mark.parametrize(
    ("first", "second", "flags", "status", "phrases"),
    [
        ("--f2 user", "--f2 user --error 0.1", "", 2, ["a.parquet", "b.parquet", "error=0.05", "error=0.1"]),
        ("--f2 user", "--f2 user --seed 1", "", 2, ["differ in seed"]),
        ("--f2 user", "--f2 user --top page", "", 2, ["b.parquet has the top metric", "--metric"]),
        ("--f2 user", "--f2 user --weight n", "", 2, ["not weighted", "weighted by 'n'"]),
        ("--f2 user", "--f2 user --type user=text", "", 1, ["numbers and text", "--type user=text"]),
        (
            "--f2 user --by n",
            "--f2 user --by n --type n=text",
            "--by n",
            1,
            ["numbers and text", "--type n=text"],
        ),
        ("--f2 user --by site", "--f2 user --by site", "--by sit", 2, ["Did you mean 'site'"]),
        ("--f2 user", "--f2 user", "--window 1d", 1, ["without windows"]),
        (
            "--f2 user --time at --window 2h",
            "--f2 user --time at --window 1h",
            "--window 3h",
            1,
            ["a.parquet", "do not nest"],
        ),
        ("--f2 user", "--f2 user", "-o b.parquet", 2, ["also the input"]),
        ("--f2 user", "--f2 user", "--metric f3", 2, ["no file has a metric 'f3'"]),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(cli, save, first, second, flags, status, phrases):
    save("a", first)
    save("b", second)
    cli(f"rollup a.parquet b.parquet {flags}").assert_refused(status, *phrases)


def test_common_metrics_can_be_chosen_and_precisions_may_differ(cli, save):
    save("a", "--distinct user --top page", ROWS[:100])
    save("b", "--distinct user --precision 10", ROWS[100:])
    exact.check(cli.rows("rollup a.parquet b.parquet --metric distinct"), ROWS, ALL_FOUR[:1])


def test_a_file_that_another_tool_rewrote_still_rolls_up_or_is_refused(cli, save):
    save("a", f"{FOUR_FLAGS} --window 1h --by site")
    save("b", f"{FOUR_FLAGS} --window 2h --every 1h")
    for name in ("a.parquet", "b.parquet"):
        pq.write_table(pq.read_table(name).replace_schema_metadata(), name)
    exact.check(cli.rows("rollup a.parquet --by site"), ROWS, ALL_FOUR, ["site"])
    cli("rollup b.parquet").assert_refused(2, "overlap")


def test_a_damaged_file_is_refused_or_gives_the_same_rows(cli, save):
    save("a", f"{FOUR_FLAGS} --window 3h --by site")
    stored, rng = Path("a.parquet").read_bytes(), random.Random(0)
    line = "rollup b.parquet --by site --window 3h --output-format jsonl"
    sound = cli(line.replace("b.parquet", "a.parquet"))
    exact.check(sound.rows, ROWS, ALL_FOUR, ["site"], exact.periodic(10_800))
    for at in rng.sample(range(len(stored)), 25):
        Path("b.parquet").write_bytes(stored[:at] + bytes([stored[at] ^ 0x10]) + stored[at + 1 :])
        outcome = cli(line)
        if (outcome.status, outcome.out) != (0, sound.out):
            outcome.assert_refused(1, "b.parquet")
    Path("b.parquet").write_bytes(stored[:-20])
    cli(line).assert_refused(1, "b.parquet", "cut off")
    cli("rollup a.jsonl").assert_refused(1, "not a sketch file")


def test_results_and_newer_files_are_refused(cli, save):
    save("a", "--distinct user -o results.parquet")
    cli("rollup results.parquet").assert_refused(1, "no column 'sketch'")
    table = pq.read_table("a.parquet")
    newer = json.loads(table.schema.metadata[b"beamsketch"]) | {"version": 2}
    pq.write_table(table.replace_schema_metadata({"beamsketch": json.dumps(newer)}), "a.parquet")
    cli("rollup a.parquet").assert_refused(1, "upgrade beamsketch")


@pytest.mark.parametrize("folder", sorted(GOLDEN.glob("v*")), ids=lambda folder: folder.name)
def test_golden_sketch_files_give_the_golden_results(cli, folder):
    # The golden results are from before top lists had verdicts. All their lists are exact, and so proven.
    expected = [
        row | {"verdict": "yes"} if row["metric"] == "top" and row["item"] is not None else row
        for row in read_jsonl(folder / "results.jsonl")
    ]
    assert cli.rows(f"rollup {folder / 'sketches.parquet'} --window 6h --by site") == expected


def test_export_for_datasketches(cli, save):
    rows = [{"user": number, "site": number % 2} for number in range(6000)]
    save("a", "--distinct user --top user --by site --export-datasketches by-site.parquet", rows)
    assert cli("rollup a.parquet --export-datasketches all.jsonl").status == 0
    table = pq.read_table("by-site.parquet")
    assert (table["site"].to_pylist(), table["hll"].type) == ([0, 1], pa.binary())
    (whole,) = read_jsonl("all.jsonl")
    for stored, size in [(table["hll"][0].as_py(), 3000), (base64.b64decode(whole["hll"]), 6000)]:
        assert datasketches.hll_sketch.deserialize(stored).get_estimate() == pytest.approx(size, rel=0.03)
    cli("run a.jsonl --top user --export-datasketches x.parquet").assert_refused(2, "needs a distinct metric")


def test_a_rollup_of_no_rows_has_the_answer_of_a_direct_run(cli):
    Path("in.csv").write_text("at,v\n")
    line = "run in.csv --distinct v --top v --time at"
    assert cli(f"{line} --window 1mo --by v --save-sketches s.parquet").status == 0
    rolled = cli.rows("rollup s.parquet")
    assert (len(rolled), rolled) == (2, cli.rows(line))


@pytest.mark.parametrize("limit", [None, 3])
def test_merging_the_windows_away_leaves_each_key_once(cli, save, monkeypatch, limit):
    """Each key first occurs in another window in each file, and there are several shards."""
    monkeypatch.setattr(shards, "LEAST_SHARED_BYTES", 1)
    monkeypatch.setattr(partials, "LEAST_HELD_BYTES", 0)  # So that no worker merges both files.
    chance = random.Random(0)
    rows = [{"at": 1_700_000_000 + 600 * row, "key": chance.randrange(40)} for row in range(400)]
    for name, part in (("a", rows[:200]), ("b", rows[200:])):
        save(name, "--time at --window 1h --by key --count '*'", part)
    totals = sorted(Counter(row["key"] for row in rows).items())
    expected = sorted(totals, key=lambda pair: -pair[1])[:limit] if limit else totals
    found = cli.rows("rollup a.parquet b.parquet --by key" + f" --limit {limit}" * bool(limit))
    assert [(row["key"], row["estimate"]) for row in found] == expected
