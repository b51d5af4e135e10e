"""Batches that wait while the kernels load are all counted, in their order."""

import subprocess
import sys

import apache_beam as beam
import pyarrow as pa
import pytest

from beamsketch.transforms import Summarize, head_start
from beamsketch.transforms.head_start import HeadStart
from tests.running import collect


@pytest.fixture
def loading(monkeypatch):
    state = [True]
    monkeypatch.setattr(head_start, "_is_loading", lambda: state[0])
    monkeypatch.setattr(head_start.os, "cpu_count", lambda: 4)
    return state


def test_batches_wait_until_the_kernels_are_loaded(loading):
    held = HeadStart()
    assert [*held.add("a", 1), *held.add("b", 1)] == []
    loading[0] = False
    assert list(held.add("c", 1)) == ["a", "b", "c"]
    assert list(held.finish()) == []


def test_a_worker_holds_no_more_than_its_share(loading):
    held = HeadStart()
    assert list(held.add("a", head_start.MOST_BYTES // 4 - 1)) == []
    assert list(held.add("b", 1)) == ["a", "b"]
    assert list(held.add("c", 1)) == ["c"]


def test_batches_that_still_wait_at_the_end_keep_their_timestamps(loading):
    elements = [
        (pa.record_batch({"user": ["a", "b"]}), 10),
        (pa.table({"user": ["c"]}), 20),
        ({"user": "d"}, 30),
        (pa.record_batch({"user": ["a", "e", "e"]}), 70),
    ]

    def build(pipeline):
        stamped = pipeline | beam.Create([0]) | beam.FlatMap(lambda _: elements)
        rows = stamped | beam.MapTuple(beam.window.TimestampedValue)
        return rows | Summarize([{"kind": "distinct", "column": "user"}], window="1m") | beam.Map(tuple_of)

    def tuple_of(row):
        return row.window_start.micros, row.estimate, row.count

    assert sorted(collect(build)) == [(0, 4, 4), (60_000_000, 2, 3)]


def test_a_new_process_loads_numba_in_a_thread_that_ends():
    script = """
import sys
from beamsketch.transforms import head_start
assert "numba" not in sys.modules
assert head_start._is_loading()
head_start._loader().join()
assert "numba" in sys.modules and not head_start._is_loading()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
