"""Rankings in Beam pipelines: across shards, from stored sketches, and on streams."""

import random
import sqlite3
from collections import Counter
from contextlib import closing

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue

from beamsketch._engine import shards
from beamsketch.connectors import WriteResults
from beamsketch.transforms import BuildSketches, ExtractEstimates, Summarize
from tests.running import as_dicts, collect, read_jsonl

METRICS = [{"kind": "count", "column": "user"}, {"kind": "distinct", "column": "user"}]


def test_only_the_leaders_of_each_shard_cross_the_shuffle(monkeypatch, tmp_path):
    monkeypatch.setattr(shards, "LEAST_SHARED_BYTES", 1)
    keys = random.Random(0).choices(range(5000), k=20_000)
    pipeline = beam.Pipeline(FnApiRunner())
    batches = pipeline | beam.Create([pa.record_batch({"key": keys, "user": keys})])
    batches | Summarize(METRICS, by="key", limit=20, output="arrow") | WriteResults(tmp_path / "top.jsonl")
    result = pipeline.run()
    expected = sorted(Counter(keys).items(), key=lambda pair: (-pair[1], pair[0]))[:20]
    assert [(row["key"], row["estimate"]) for row in read_jsonl(tmp_path / "top.jsonl")[::2]] == expected
    counters = result.metrics().query(beam.metrics.MetricsFilter().with_name("ranked_keys_shuffled"))
    assert [counter.committed for counter in counters["counters"]] == [4 * 20]


@pytest.mark.parametrize("window", [None, "1m"])
@pytest.mark.parametrize("stored", [False, True])
def test_beam_rows_come_in_the_order_of_the_ranking(window, stored):
    users = {"a": [1, 1, 1], "b": [1, 2], "c": [1, 2, 3], "d": [1]}
    rows = [{"at": 5, "key": key, "user": user} for key, own in users.items() for user in own]
    job = {"by": "key", "time": "at", "window": window}
    choice = {"order_by": "distinct", "ascending": True, "limit": 2, "having": "count > 1"}
    summarize = (
        BuildSketches(METRICS, **job) | ExtractEstimates(**choice)
        if stored
        else Summarize(METRICS, **job, **choice)
    )
    results = collect(lambda p: as_dicts(p | beam.Create(rows) | summarize))
    assert [(row["key"], row["estimate"]) for row in results] == [("a", 3), ("a", 1), ("b", 2), ("b", 2)]
    assert {row["window_end"] and int(row["window_end"]) for row in results} == {window and 60}


def visits(at=1030, **counts):
    return [
        TimestampedValue({"key": key, "user": n}, at) for key, count in counts.items() for n in range(count)
    ]


def story():
    """The test clock starts at zero and timers are set by the real one, so each early pane is due at once."""
    return (
        TestStream()
        .advance_watermark_to(1000)
        .advance_processing_time(4e9)
        .add_elements(visits(a=1, b=2, c=3, d=4, e=5))
        .add_elements(visits(a=5))
        .advance_watermark_to(1100)
        .add_elements(visits(b=9))
        .advance_watermark_to_infinity()
    )


def run_stream(build):
    return collect(build, runner=BundleBasedDirectRunner(), options=["--streaming"])


def test_a_stream_ranks_all_keys_of_all_shards_in_each_pane():
    """In ascending order a key comes to lead without any row of its own."""
    summarize = Summarize(
        METRICS[:1], by="key", window="1m", early="1s", lateness="1h", shards=3, ascending=True, limit=2
    )
    panes = {}
    for row in run_stream(lambda p: as_dicts(p | story() | summarize)):
        panes.setdefault((row["pane"], row["timing"]), []).append((row["key"], row["estimate"]))
    assert [number for number, _ in panes] == list(range(len(panes)))
    assert [("a", 1), ("b", 2)] in panes.values()
    assert [(timing, ranking) for (_, timing), ranking in panes.items()][-3:] == [
        ("early", [("b", 2), ("c", 3)]),
        ("on_time", [("b", 2), ("c", 3)]),
        ("late", [("c", 3), ("d", 4)]),
    ]


def test_without_early_or_late_panes_a_window_has_one_ranking():
    summarize = Summarize(METRICS[:1], by="key", window="2m", every="1m", shards=3, limit=2)
    rows = run_stream(lambda p: as_dicts(p | story() | summarize))
    assert [(int(row["window_end"]), row["pane"], row["key"], row["estimate"]) for row in rows] == [
        (1080, 0, "a", 6),
        (1080, 0, "e", 5),
        (1140, 0, "b", 11),
        (1140, 0, "a", 6),
    ]


@pytest.mark.parametrize(
    ("arguments", "wide", "expected"),
    [
        ({"window": "1m", "limit": 2}, False, {"a": 6, "b": 11}),
        ({"limit": 1}, True, {"b": 11}),
        ({"window": "1m", "having": "count < 3", "limit": 5}, True, {}),
        ({"window": "1m", "having": "count < 5"}, False, {"c": 3, "d": 4}),
        ({"session_gap": "30s", "having": "count < 5"}, True, {"c": 3, "d": 4}),
    ],
)
def test_a_key_that_leaves_the_ranking_leaves_the_table(tmp_path, arguments, wide, expected):
    def build(pipeline):
        summarize = Summarize(
            METRICS[:1], by="key", early="1s", lateness="1h", shards=2, output="arrow", **arguments
        )
        batches = pipeline | story() | summarize
        batches | WriteResults(f"sqlite:///{tmp_path}/out.db", wide=wide)
        batches | "Panes" >> WriteResults(tmp_path / "panes/out.jsonl", wide=wide)
        return batches

    assert {"a", "b"} & {key for batch in run_stream(build) for key in batch["key"].to_pylist()}
    with closing(sqlite3.connect(tmp_path / "out.db")) as connection:
        column = "count_user" if wide else "estimate"
        assert sorted(connection.execute(f"SELECT key, {column} FROM beamsketch")) == sorted(expected.items())
    if "limit" in arguments:
        last = read_jsonl(max((tmp_path / "panes").iterdir()))
        assert {row["key"]: row[column] for row in last} == expected


def test_a_maximum_that_is_text_does_not_hide_the_numbers_of_other_keys():
    rows = [
        TimestampedValue({"key": key, "ms": ms}, 5) for key, ms in (("a", "9"), ("b", "NA"), ("c", "100"))
    ]
    stream = TestStream().add_elements(rows).advance_watermark_to_infinity()
    summarize = Summarize(
        [{"kind": "max", "column": "ms"}], by="key", window="1m", shards=1, having="max > 50"
    )
    found = run_stream(lambda p: as_dicts(p | stream | summarize))
    assert [(row["key"], row["estimate"]) for row in found] == [("c", 100)]
