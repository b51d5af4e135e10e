"""`beamsketch overlap` against Python's sets and counters."""

import datetime as dt
import itertools
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.running import write_jsonl

MONDAY = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
STORE = "run visits.jsonl --time at --window 1d --by site --set user --distinct user -q"


@pytest.fixture
def visits(cli):
    """Three weeks. The site c has no visit in the second, and one site is null."""
    rng = np.random.default_rng(0)
    rows = [
        {"at": MONDAY + dt.timedelta(days=day), "site": site, "user": user, "week": day // 7}
        for day, site in itertools.product(range(21), ["a", "c", None])
        for user in rng.integers(10 * day, 10 * day + 400, 30).tolist()
        if (site, day // 7) != ("c", 1)
    ]
    write_jsonl("visits.jsonl", rows)
    assert cli(f"{STORE} --save-sketches daily.parquet").status == 0
    return rows


def users(visits, **wanted):
    return {row["user"] for row in visits if wanted.items() <= row.items()}


def measures(here, there):
    sizes = map(len, (here & there, here - there, there - here, here | there))
    jaccard = len(here & there) / len(here | there)
    return list(zip(["both", "only_here", "only_there", "either", "jaccard"], [*sizes, jaccard], strict=True))


def test_each_week_with_the_one_before(cli, visits):
    rows = cli.rows("overlap daily.parquet --window 1w --by site")
    assert [(r["window_start"][:10], r["site"], r["item"], r["verdict"], r["estimate"]) for r in rows] == [
        (f"2024-01-{1 + 7 * week:02}", site, f"2024-01-{7 * week - 6:02}T00:00:00Z", *measure)
        for week, site in itertools.product((1, 2), (None, "a", "c"))
        for measure in measures(users(visits, week=week, site=site), users(visits, week=week - 1, site=site))
    ]
    assert {(row["metric"], row["exact"]) for row in rows} == {("set", True)}


def test_each_pair_of_keys(cli, visits):
    assert cli("overlap daily.parquet --between site -o pairs.parquet").status == 0
    rows = pq.read_table("pairs.parquet").to_pylist()
    assert [(row["site"], row["item"], row["verdict"], row["estimate"]) for row in rows] == [
        (a, b, *measure)
        for a, b in itertools.combinations((None, "a", "c"), 2)
        for measure in measures(users(visits, site=a), users(visits, site=b))
    ]
    weekly = cli.rows("overlap daily.parquet --between site --window 1w")
    assert len(weekly) == 5 * (3 + 1 + 3)


def test_sets_beyond_their_capacity_have_bounds(cli, visits):
    assert cli(f"{STORE} --capacity 64 --confidence 0.999 --save-sketches small.parquet").status == 0
    rows = cli.rows("overlap small.parquet --window 1w")[:5]
    for row, (_, truth) in zip(rows, measures(users(visits, week=1), users(visits, week=0)), strict=True):
        assert row["lower"] <= truth <= row["upper"]
        assert not row["exact"]


def test_refusals(cli, visits):
    shutil.copy("daily.parquet", "copy.parquet")
    assert cli(f"{STORE} --seed 1 --save-sketches seeded.parquet").status == 0
    assert cli(f"{STORE} --every 12h --save-sketches sliding.parquet").status == 0
    assert cli("run visits.jsonl --distinct user --by site --save-sketches no-set.parquet").status == 0
    for arguments, status, phrase in [
        ("daily.parquet", 2, "say what to compare"),
        ("daily.parquet --between site --by site", 2, "both --between and --by"),
        ("daily.parquet --between sight", 2, "Did you mean 'site'"),
        ("daily.parquet --window 1w --metric distinct", 2, "no file has a set or f2 metric 'distinct'"),
        ("daily.parquet --window 1w --save-sketches x.parquet", 2, "--save-sketches"),
        ("no-set.parquet --between site", 2, "--set COLUMN"),
        ("daily.parquet copy.parquet --window 1w", 2, "count twice"),
        ("daily.parquet seeded.parquet --window 1w", 2, "differ in seed"),
        ("sliding.parquet --window 1w", 2, "sliding windows"),
        ("daily.parquet --window 1h", 1, "do not nest"),
    ]:
        cli(f"overlap {arguments} -q -o out.csv").assert_refused(status, phrase)
    assert not Path("out.csv").exists()


def join_size(visits, here, there):
    ours, theirs = (
        Counter(row["user"] for row in visits if side.items() <= row.items()) for side in (here, there)
    )
    return sum(count * theirs[user] for user, count in ours.items())


def test_f2_metrics_give_the_size_of_a_join(cli, visits):
    assert cli(f"{STORE} --f2 user --save-sketches both.parquet").status == 0
    rows = cli.rows("overlap both.parquet --between site")
    assert [row["metric"] for row in rows].count("set") == 15
    assert [
        (r["site"], r["item"], r["verdict"], r["estimate"], r["exact"]) for r in rows if r["metric"] == "f2"
    ] == [
        (a, b, "join", join_size(visits, {"site": a}, {"site": b}), True)
        for a, b in itertools.combinations((None, "a", "c"), 2)
    ]
    weekly = cli.rows("overlap both.parquet --window 1w --by site --metric f2")
    assert [(row["site"], row["estimate"]) for row in weekly] == [
        (site, join_size(visits, {"site": site, "week": week}, {"site": site, "week": week - 1}))
        for week, site in itertools.product((1, 2), (None, "a", "c"))
    ]


def test_a_join_beyond_the_exact_form_has_bounds(cli, visits):
    assert cli("run visits.jsonl --by week --f2 user --error 0.3 --save-sketches f2.parquet -q").status == 0
    rows = cli.rows("overlap f2.parquet --between week")
    assert len(rows) == 3
    for row in rows:
        assert (
            row["lower"]
            <= join_size(visits, {"week": row["week"]}, {"week": int(row["item"])})
            <= row["upper"]
        )
        assert not row["exact"]


def test_a_join_that_no_float_holds_is_not_called_exact(cli):
    write_jsonl("big.jsonl", [{"side": side, "id": 1, "n": 2**40 + 1} for side in "ab"])
    assert cli("run big.jsonl --by side --f2 id --weight n --save-sketches big.parquet -q").status == 0
    assert cli("overlap big.parquet --between side -o join.parquet -q").status == 0
    (row,) = pq.read_table("join.parquet").to_pylist()
    assert row["lower"] < (2**40 + 1) ** 2 < row["upper"]
    assert not row["exact"]


def test_a_join_of_weights_with_decimals(cli):
    Path("prices.csv").write_text("side,id,price\na,1,0.10\nb,1,0.30\nb,2,5.00\n")
    store = "run prices.csv --by side --f2 id --weight price --weight-decimals 2 --save-sketches p.parquet -q"
    assert cli(store).status == 0
    (row,) = cli.rows("overlap p.parquet --between side")
    assert (row["estimate"], row["lower"], row["upper"], row["exact"]) == (0.03, 0.03, 0.03, True)


def test_sets_are_compared_although_only_some_files_have_an_f2(cli):
    for side, more in (("a", "--f2 id"), ("b", "")):
        Path(f"{side}.csv").write_text(f"side,id\n{side},1\n")
        assert cli(f"run {side}.csv --by side --set id {more} --save-sketches {side}.parquet").status == 0
    assert {row["metric"] for row in cli.rows("overlap a.parquet b.parquet --between side")} == {"set"}
