"""The path from rows to groups, without Beam, under caps small enough to be reached."""

import random
from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._engine import assembly, packs, partials
from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.results import RESULT_COLUMNS, WINDOW_COLUMNS, result_rows
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import parse_windows
from beamsketch._rows.rows import Rows
from beamsketch.sketches import DistinctCount
from tests import exact
from tests.exact import ALL_FOUR


def batch(rows, encode):
    columns = {name: encode([row[name] for row in rows]) for name in ("site", "user", "page", "n")}
    times = np.array([int(row["at"].timestamp()) * 10**6 for row in rows])
    return Rows(len(rows), columns, times, np.array([row["n"] for row in rows]))


def summarize(summary, batches, workers):
    builders, shards = [partials.Partials(summary, strict=True) for _ in range(workers)], defaultdict(list)
    emitted = [pack for at, rows in enumerate(batches) for pack in builders[at % workers].add(rows)]
    for shard, data in emitted + [pack for builder in builders for pack in builder.finish()]:
        shards[shard].append(data)
    names = [*WINDOW_COLUMNS, *summary.by, *RESULT_COLUMNS]
    return [
        dict(zip(names, (*(time and time // 10**6 for time in row[:2]), *row[2:]), strict=True))
        for shard, held in shards.items()
        for group in assembly.Shard(shard, held).groups(summary.windows)
        for head, sketch in summary.labelled(group)
        for row in result_rows(head, sketch)
    ]


@pytest.mark.parametrize(
    ("windows", "assign"),
    [
        (parse_windows(), exact.whole),
        (parse_windows("7m"), exact.periodic(420)),
        (parse_windows("1h", "1m"), exact.periodic(3600, 60)),
        (parse_windows("25s", "10s"), exact.periodic(25, 10)),
        (parse_windows(session_gap="90s"), exact.sessions(90)),
    ],
)
@pytest.mark.parametrize("by", [(), ("site",), ("site", "n")])
@pytest.mark.parametrize("tight", [False, True])
def test_any_batching_gives_the_exact_answer(windows, assign, by, tight, monkeypatch):
    rng = random.Random(len(by))
    rows = exact.visits(rng, 200, span=6000)
    if tight:
        rows.sort(key=lambda row: row["at"])
        for name, value in {
            "LEAST_ROWS": 1,
            "ROWS_PER_GROUP": 1,
            "IDLE_BYTES": 1,
            "HELD_BYTES": 30_000,
        }.items():
            monkeypatch.setattr(partials, name, value)
        monkeypatch.setattr(assembly, "_MOST_PARTIALS", 2)
        monkeypatch.setattr(packs, "_PACK_BYTES", 500)
    encodings = [list, pa.array, lambda cells: pa.array(cells).dictionary_encode()]
    batches = [batch(rows[at : at + 10], rng.choice(encodings)) for at in range(0, len(rows), 10)]
    results = summarize(Summary(parse_metrics(ALL_FOUR), by, windows), batches, workers=3)
    exact.check(results, rows, ALL_FOUR, by, assign, "n")


def test_many_small_groups_beside_large_ones_equal_a_sketch_each():
    rng = np.random.default_rng(0)
    sites, users = rng.zipf(1.3, 60_000) % 3000, rng.integers(0, 5000, 60_000)
    users = pa.array(users, mask=users % 7 == 0)
    summary = Summary(
        parse_metrics([{"kind": "distinct", "column": "user", "precision": 11}]), ("site",), parse_windows()
    )
    builder = partials.Partials(summary, strict=True)
    for half in (slice(0, 30_000), slice(30_000, None)):
        list(builder.add(Rows(30_000, {"site": pa.array(sites[half]), "user": users[half]})))
        builder._count(*builder._group_waiting())
    held = {builder.census.decode_key(key)[0]: sketch for (key, _, _), (sketch,) in builder._held.items()}
    assert set(held) == set(sites)
    assert {sketch.estimate().exact for sketch in held.values()} == {True, False}
    for site, sketch in held.items():
        alone = DistinctCount(11)
        alone.update(users.filter(sites == site))
        assert sketch.to_bytes() == alone.to_bytes()


def test_rows_in_time_order_leave_few_sketches_held():
    builder = partials.Partials(Summary(parse_metrics(ALL_FOUR[:1]), (), parse_windows("1s")), strict=True)
    most = 0
    for start in range(0, 6_000_000, 60_000):
        numbers = np.arange(start, start + 60_000)
        list(builder.add(Rows(len(numbers), {"user": pa.array(numbers)}, numbers * 500)))
        most = max(most, len(builder._held))
    assert most < 1200  # Of 3,000 windows at 16 KB each.


def test_what_is_shuffled_follows_the_groups_and_not_the_rows():
    def shuffled(size):
        builder = partials.Partials(
            Summary(parse_metrics(ALL_FOUR[:1]), ("site",), parse_windows()), strict=True
        )
        numbers = np.arange(size)
        rows = Rows(size, {"user": pa.array(numbers), "site": pa.array(numbers % 3)})
        return sum(len(data) for _, data in [*builder.add(rows), *builder.finish()])

    assert shuffled(3_000_000) < 1.1 * shuffled(300_000) < 35_000
