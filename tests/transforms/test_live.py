"""Streams on Beam's own test runner. tests/streaming has the real engines."""

import random

import apache_beam as beam
import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import window

from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.stream_format import packs_by_shard, read_pack
from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import parse_windows
from beamsketch.transforms import BuildSketches, ExtractEstimates, Summarize
from tests import exact
from tests._engine.driving import encoded, partial_states
from tests.running import as_dicts, collect
from tests.timelines import KINDS, USERS, expected, story, told


def stream(build):
    return collect(lambda p: as_dicts(build(p)), runner=BundleBasedDirectRunner(), options=["--streaming"])


@pytest.mark.parametrize("kind", KINDS)
def test_early_on_time_late_and_too_late(kind):
    arguments, panes = expected(kind, with_early=True)
    results = stream(lambda p: p | story(with_early=True) | Summarize(USERS, **arguments, shards=2))
    assert told(results) == panes
    assert [row["pane"] for row in results if row["timing"] == "late"] in ([3], [3, 3])


def test_running_totals_without_windows():
    results = stream(
        lambda p: p | story(with_early=True) | BuildSketches(USERS, shards=1) | ExtractEstimates()
    )
    assert [(row["pane"], row["estimate"]) for row in results] == list(enumerate([2, 3, 4, 6, 6]))
    assert {row["window_start"] for row in results} == {None}


def test_windows_and_lateness_of_the_input_are_kept():
    windowed = beam.WindowInto(window.FixedWindows(60), allowed_lateness=100)
    results = stream(lambda p: p | story(with_early=False) | windowed | Summarize(USERS, shards=1))
    assert told(results) == expected("fixed", with_early=False)[1]


def test_a_key_in_another_shard_knows_that_its_window_is_gone():
    keys = [window.TimestampedValue({"user": 1, "key": key}, 30) for key in range(8)]
    source = (
        TestStream()
        .add_elements(keys[:1])
        .advance_watermark_to(100)
        .add_elements(keys[1:])
        .advance_watermark_to_infinity()
    )
    assert [
        row["key"] for row in stream(lambda p: p | source | Summarize(USERS, by="key", window="1m", shards=4))
    ] == [0]


@pytest.mark.parametrize(
    ("batches", "last"),
    [([[1005, 1030]], (1010.001, 1060, 2)), ([[1030], [1005]], (1030, 1060, 1))],
    ids=["in one batch", "apart"],
)
def test_rows_that_are_too_late_make_no_session_that_would_replace_an_expired_one(batches, last):
    def rows(times):
        return [window.TimestampedValue({"user": user, "at": at}, 1045) for user, at in enumerate(times)]

    source = TestStream().advance_watermark_to(1000).add_elements(rows([1010] * 5)).advance_watermark_to(1045)
    for times in batches:
        source = source.add_elements(rows(times))
    summarize = Summarize(USERS, time="at", session_gap="30s", shards=1)
    results = stream(lambda p: p | source.advance_watermark_to_infinity() | summarize)
    assert [(float(row["window_start"]), float(row["window_end"]), row["estimate"]) for row in results] == [
        (1010, 1040, 5),
        last,
    ]


def test_a_time_column_that_lags_the_watermark_within_the_delay():
    rows = sorted(exact.visits(random.Random(0), 120), key=lambda row: row["at"])
    source = TestStream()
    for at in range(0, len(rows), 10):
        arrival = rows[at]["at"].timestamp() + 500
        source = source.advance_watermark_to(arrival).add_elements(
            [window.TimestampedValue(row, arrival) for row in rows[at : at + 10]]
        )
    summarize = Summarize(exact.ALL_FOUR, by="site", time="at", window="10m", max_delay="501s", shards=3)
    results = stream(lambda p: p | source.advance_watermark_to_infinity() | summarize)
    exact.check(results, rows, exact.ALL_FOUR, ["site"], exact.periodic(600))


@pytest.mark.parametrize(("key", "shard"), [("a", 3), (7, 14), (None, 13), ("carrier", 14)])
def test_a_key_stays_in_the_shard_where_savepoints_have_it(key, shard):
    summary = Summary(parse_metrics(USERS), ("site",), parse_windows())
    (states,) = partial_states(summary, [encoded({"site": [key], "user": [1]})], is_stream=True)
    packs = packs_by_shard(states, SeenTypes(), 16)
    assert [number for number, pack in packs if len(read_pack(pack, 1).states)] == [shard]
