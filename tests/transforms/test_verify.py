"""`verify` gives the lists that exact counts give, and reads no more often than it must."""

import datetime as dt
import random
from collections import defaultdict

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch._engine import resketch
from beamsketch.connectors import ReadFiles
from beamsketch.connectors.files import source
from beamsketch.transforms import Summarize
from tests import exact
from tests.running import collect
from tests.sketches.frequent.truth import net_counts


def results_of(read, metrics, **options):
    summarize = Summarize(metrics, verify=True, output="arrow", **options)
    return pa.Table.from_batches(collect(lambda p: read(p) | summarize, workers=2)).to_pylist()


@pytest.mark.parametrize(
    ("deletions", "options", "assign"),
    [
        (False, {}, exact.whole),
        (True, {"window": "10m"}, exact.periodic(600)),
        (False, {"window": "14m", "every": "2m"}, exact.periodic(840, 120)),
        (True, {"session_gap": "20s"}, exact.sessions(20)),
    ],
)
def test_every_list_is_the_exact_one(monkeypatch, deletions, options, assign):
    monkeypatch.setattr(resketch, "PART_COUNTERS", 300)
    rng = random.Random(0)
    rows = [
        {
            "at": dt.datetime.fromtimestamp(1_700_000_000 + rng.randrange(3600), dt.UTC),
            "site": rng.choice("aab"),
            "v": rng.choice([None, *range(60)]),
            "n": rng.randrange(-2 * deletions, 4),
        }
        for _ in range(1500)
    ]
    batches = [pa.RecordBatch.from_pylist(rows[at : at + 300]) for at in range(0, len(rows), 300)]
    metrics = [{"kind": "top", "column": "v", "k": 3, "capacity": 3, "deletions": deletions}]
    found = defaultdict(list)
    for row in results_of(
        lambda p: p | beam.Create(batches).with_output_types(object),
        metrics,
        by="site",
        time="at",
        weight="n",
        **options,
    ):
        listed = found[row["site"], exact.seconds(row["window_start"])]
        listed += [(row["item"], row["lower"], row["upper"], row["verdict"])] * (row["item"] is not None)
    expected = {}
    for site in "ab":
        for (start, _), held in assign([row for row in rows if row["site"] == site]).items():
            counts = +net_counts((row["v"], row["n"]) for row in held if row["v"] is not None)
            leaders = sorted(counts, key=lambda value: (-counts[value], value))[:3]
            expected[site, start] = [(str(value), counts[value], counts[value], "yes") for value in leaders]
    assert found == expected


def test_each_metric_is_verified_on_its_own_rows():
    rng = np.random.default_rng(0)
    values, sides = rng.integers(0, 500, 6000), rng.integers(0, 3, 6000)
    batches = pa.table({"v": values, "side": sides}).to_batches(1000)
    own = {"all": sides >= 0, "left": sides == 0, "others": sides > 0}
    top = {"kind": "top", "column": "v", "k": 2, "capacity": 4}
    metrics = [
        {**top, "name": "all"},
        {**top, "name": "left", "where": "side = 0"},
        {**top, "name": "others", "where": "side > 0"},
    ]
    results = results_of(lambda p: p | beam.Create(batches).with_output_types(object), metrics)
    for name, mask in own.items():
        counts = np.bincount(values[mask])
        found = [(r["item"], r["estimate"], r["verdict"], r["nulls"]) for r in results if r["metric"] == name]
        assert found == [(str(v), counts[v], "yes", 0) for v in np.argsort(-counts, kind="stable")[:2]]


def flat():
    return np.random.default_rng(0).integers(0, 50_000, 300_000)


def late_winner():
    noise = np.arange(100, 2_000_100)
    noise[::10_000] = 99
    return np.concatenate([np.repeat(np.arange(10), 1000), noise, np.full(900, 99)])


def late_leader():
    return np.concatenate([np.arange(1, 200_000), np.zeros(5000, np.int64)])


@pytest.mark.parametrize(
    ("make", "k", "passes"),
    [(lambda: np.arange(3000) % 7, 3, 1), (late_leader, 1, 2), (flat, 3, None), (late_winner, 10, None)],
    ids=["exact at once", "a recount is enough", "flat", "a late winner"],
)
def test_files_are_read_again_only_for_an_open_list(tmp_path, monkeypatch, make, k, passes):
    values, read = make(), []
    pq.write_table(pa.table({"v": values}), tmp_path / "v.parquet")
    read_batches = source.read_batches

    def counting(*arguments, **options):
        for batch in read_batches(*arguments, **options):
            read.append(batch.rows.size)
            yield batch

    monkeypatch.setattr(source, "read_batches", counting)
    results = results_of(
        lambda p: p | ReadFiles(tmp_path / "v.parquet"), {"kind": "top", "column": "v", "k": k}
    )
    counts = np.bincount(values)
    assert [(row["item"], row["estimate"], row["exact"], row["verdict"]) for row in results] == [
        (str(value), counts[value], True, "yes") for value in np.argsort(-counts, kind="stable")[:k]
    ]
    assert sum(read) / len(values) in ((passes,) if passes else (2, 3))


def test_input_that_changes_between_the_passes_is_refused(tmp_path, monkeypatch):
    pq.write_table(pa.table({"v": flat()[:9000]}), tmp_path / "v.parquet")
    read_batches = source.read_batches

    def twice_when_read_again(*arguments, **options):
        for _ in range(1 if options else 2):
            yield from read_batches(*arguments, **options)

    monkeypatch.setattr(source, "read_batches", twice_when_read_again)
    with pytest.raises(Exception, match="the input changed during the run"):
        results_of(lambda p: p | ReadFiles(tmp_path / "v.parquet"), {"kind": "top", "column": "v"})
