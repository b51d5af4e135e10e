import json

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from beamsketch._errors import UsageError
from beamsketch._rows.zones import SECOND
from beamsketch.connectors.watermark import WatermarkPolicy, WatermarkTracker

NOW = 1_800_000_000
POLICY = WatermarkPolicy(max_delay=5, idle_after=10)


def see(clock, partition, *seconds):
    clock.observe(partition, np.array(seconds, np.int64) * SECOND, NOW * SECOND)


def empty(clock, partition, seconds):
    clock.confirm_empty(partition, NOW * SECOND)
    clock.confirm_empty(partition, (NOW + seconds) * SECOND)


def mark(clock, after=0):
    found = clock.advance(POLICY, (NOW + after) * SECOND)
    return None if found is None else found / SECOND


@pytest.fixture
def clock():
    return WatermarkTracker()


def test_the_slowest_partition_decides(clock):
    see(clock, "a", 990, 1000)
    see(clock, "b", 90, 100)
    assert mark(clock) == 95


def test_a_backlog_that_has_not_been_read_holds_the_watermark_however_long(clock):
    see(clock, "a", 990, 1000)
    clock.expect("b")
    assert mark(clock, after=10**6) is None


def test_an_empty_partition_is_waited_for_and_then_passed_over(clock):
    see(clock, "a", 990, 1000)
    empty(clock, "b", 9)
    assert mark(clock) is None
    empty(clock, "b", 10)
    assert mark(clock) == 995


def test_a_partition_that_wakes_holds_the_watermark_but_does_not_turn_it_back(clock):
    see(clock, "a", 990, 1000)
    empty(clock, "b", 10)
    mark(clock)
    see(clock, "b", 10, 20)
    see(clock, "a", 1990, 2000)
    assert mark(clock) == 995


def test_after_a_silence_every_partition_is_waited_for_again(clock):
    for partition in "ab":
        empty(clock, partition, 60)
    assert mark(clock) is None
    see(clock, "a", 990, 1000)
    assert mark(clock) is None
    see(clock, "b", 90, 100)
    assert mark(clock) == 95


@pytest.mark.parametrize("stray", [[10**9], [4 * 10**9], [4 * 10**9] * 3])
@pytest.mark.parametrize("pause", [0, 10])
def test_a_time_far_ahead_moves_nothing(clock, stray, pause):
    see(clock, "a", 100, 100, *stray)
    empty(clock, "a", pause)
    assert mark(clock) == 95
    see(clock, "a", 101, *stray, 102, 103)
    assert mark(clock) == 98


def test_a_real_gap_is_believed_at_its_second_row(clock):
    see(clock, "a", 100, 100, 10**9)
    see(clock, "a", 10**9 + 1)
    assert mark(clock) == 10**9 - 4


def test_a_fast_producer_clock_counts_as_now(clock):
    see(clock, "a", NOW + 100, NOW + 101)
    assert mark(clock) == NOW - 5


def test_when_all_is_idle_time_goes_on_from_the_newest_row(clock):
    see(clock, "a", 100, 5000)
    see(clock, "b", 100, 100)
    for partition in "ab":
        empty(clock, partition, 70)
    assert mark(clock, after=70) == 5000 + 60 - 5


def test_a_single_row_is_enough_once_idle(clock):
    see(clock, "a", 100)
    assert mark(clock) is None
    empty(clock, "a", 10)
    assert mark(clock) == 95


def test_the_stream_ends_only_when_every_partition_has_been_empty(clock):
    policy = WatermarkPolicy(stop_after_idle=3)
    assert not clock.has_ended(policy)
    empty(clock, "a", 3)
    empty(clock, "b", 2)
    assert not clock.has_ended(policy)
    empty(clock, "b", 3)
    assert clock.has_ended(policy)
    assert not clock.has_ended(POLICY)


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 200), st.integers(0, 5)), max_size=60))
@example([(partition, 1, delay) for delay in (0, 0, 0, 5) for partition in "abc"])  # Rows as late as allowed.
def test_no_row_within_the_delay_is_late_though_the_clock_is_stored_between_rows(steps):
    clock, newest = WatermarkTracker(), dict.fromkeys("abc", 0)
    for partition in newest:
        clock.expect(partition)
    for partition, step, delay in steps:
        newest[partition] += step
        assert clock.watermark is None or (newest[partition] - delay) * SECOND >= clock.watermark
        see(clock, partition, newest[partition] - delay)
        mark(clock)
        stored = WatermarkTracker.from_json(json.loads(json.dumps(clock.to_json())))
        assert stored == clock
        clock = stored


@pytest.mark.parametrize("seconds", [-1, float("nan"), float("inf")])
def test_a_policy_refuses_what_is_no_duration(seconds):
    with pytest.raises(UsageError, match="max_delay"):
        WatermarkPolicy(max_delay=seconds)


def test_the_stored_form_is_the_released_one():
    partition = {"progress": 5, "last": 7, "empty_since": None, "empty_for": -1}
    stored = {"lanes": {"0": partition}, "watermark": 3000, "all_idle": False}
    tracker = WatermarkTracker.from_json(stored)
    assert (tracker.partitions["0"].last, tracker.watermark) == (7, 3000)
    assert tracker.to_json() == stored
