"""Several readers of one topic, polled by hand. A runner's watermark is the least of theirs."""

import datetime as dt
import time

import pytest

from beamsketch.connectors import polling
from beamsketch.connectors.kafka import feed
from beamsketch.connectors.watermark import WatermarkPolicy
from tests.streaming.counting import FIRST_HOUR, HOUR, events
from tests.streaming.engines import eventually
from tests.streaming.test_kafka_feed import Reader, source_of


@pytest.fixture
def readers_of(monkeypatch):
    """Makes two readers. The first has the even partitions."""
    monkeypatch.setattr(feed, "_REFRESH_SECONDS", 0.05)
    made = []

    def make(topic, **options):
        for number in range(2):
            made.append(Reader(source_of(topic, **options)))
            made[-1].feed.reader = polling.ReaderShare(number, 2)
        return made[-2:]

    yield make
    for reader in made:
        reader.feed.close()


def named(prefix, count, hour=0):
    return [row | {"user": f"{prefix}{index}"} for index, row in enumerate(events(hour, count))]


def hour_of(reader, idle_after=3600):
    """The hour that the reader's watermark is in, or None."""
    mark = reader.clock.advance(WatermarkPolicy(idle_after=idle_after), polling.wall_clock())
    return None if mark is None else mark // (HOUR * 10**6) - FIRST_HOUR


def sees(reader, offsets):
    """Reads until the reader has come to those offsets in the partitions of both readers."""
    wanted = {str(partition): offset for partition, offset in enumerate(offsets)}
    eventually(lambda: reader.poll() is not None and reader.position == wanted and reader.is_caught_up())


def test_each_reads_its_own_partitions_and_a_new_one(readers_of, topic):
    for partition, name in enumerate("abc"):
        topic.send(partition, named(name, 2))
    even, odd = readers_of(topic)
    assert (even.drain(4), odd.drain(2)) == (["a0", "a1", "c0", "c1"], ["b0", "b1"])
    topic.grow_to(4)
    topic.send(3, [*named("d", 1), b"not json"])
    assert (odd.drain(2), len(odd.rejects)) == (["d0"], 1)
    sees(even, [2, 2, 2, 2])
    assert (even.counts, odd.counts) == ({"messages_read_reader_0": 4}, {"messages_read_reader_1": 4})


def test_a_reader_does_not_run_ahead_of_a_partition_of_the_other(readers_of, topic):
    for partition, hour in enumerate([9, 1, 9]):
        topic.send(partition, events(hour))
    even, _ = readers_of(topic)
    sees(even, [60, 60, 60])
    assert hour_of(even) == 1
    # So it can still hold the watermark for a new partition of its own that is far behind its others.
    topic.grow_to(5)
    topic.send(4, events(2))
    for partition in (1, 3):
        topic.send(partition, events(5))
    sees(even, [60, 120, 60, 60, 60])
    assert hour_of(even) == 2


def test_a_reader_with_idle_partitions_follows_the_other_but_not_its_stray_timestamps(readers_of, topic):
    stray = {"at": (FIRST_HOUR + 5000) * HOUR, "user": "stray"}
    topic.send(0, [*events(0, 5000), *events(3), stray])
    _, odd = readers_of(topic)
    sees(odd, [5061, 0, 0])
    assert hour_of(odd) is None
    assert hour_of(odd, idle_after=0) == 3
    assert not odd.counts


def test_an_open_transaction_in_a_partition_of_the_other_is_not_idle(readers_of, topic):
    producer = topic.producer(**{"transactional.id": topic.name, "transaction.timeout.ms": 600_000})
    producer.init_transactions(120)
    producer.begin_transaction()
    producer.produce(topic.name, b'{"at": 0}', partition=0)
    producer.flush(60)
    topic.send(1, events(4))
    _, odd = readers_of(topic)
    eventually(lambda: odd.poll() is not None and odd.position.get("1") == 60)
    assert hour_of(odd, idle_after=0) is None
    producer.abort_transaction(60)
    sees(odd, [2, 60, 0])
    assert hour_of(odd, idle_after=0) == 4


def test_a_reader_with_a_backlog_holds_its_watermark_and_ends_at_the_same_pause(
    readers_of, topic, monkeypatch
):
    monkeypatch.setattr(feed, "_BATCH_MESSAGES", 1)
    topic.send(0, events(0, 300))
    topic.send(1, events(7))
    even, _ = readers_of(topic, stop_after_idle="1ms")
    while even.counts["messages_read_reader_0"] < 5:
        even.poll()
        time.sleep(0.1)
    assert hour_of(even, idle_after=0) == 0
    assert 290 <= even.feed.lag() < 300
    # The other reader has ended by now, so these could be counted only in part.
    topic.send(0, events(8))
    topic.send(1, events(8))
    monkeypatch.setattr(feed, "_BATCH_MESSAGES", 1000)
    sees(even, [300, 60, 0])
    assert even.counts["messages_read_reader_0"] == 300
    assert even.feed.lag() == 0


@pytest.mark.parametrize(
    "start",
    [{"start": "2020-01-01T01:00:00Z"}, {"start": dt.datetime(2020, 1, 1, 2), "timezone": "Europe/Paris"}],
)
def test_a_start_time_is_found_in_each_partition(readers_of, topic, start):
    one_o_clock = 1_577_840_400_000
    for partition, name in enumerate("abc"):
        topic.send(partition, named(f"old-{name}", 1), timestamp=one_o_clock - 1)
    topic.send(0, named("a", 1), timestamp=one_o_clock)
    topic.send(2, named("c", 1), timestamp=one_o_clock + 1)
    even, odd = readers_of(topic, **start)
    assert (even.drain(2), odd.drain()) == (["a0", "c0"], [])
    topic.send(1, named("b", 1))
    assert odd.drain(1) == ["b0"]


def test_offsets_go_to_a_named_group_only_and_are_never_read_from_it(readers_of, topic):
    for partition in range(3):
        topic.send(partition, events(0, partition + 1))
    unnamed, _ = readers_of(topic)
    unnamed.drain(4)
    unnamed.feed.finish(unnamed.position)
    assert max(topic.committed("beamsketch")) < 0

    even, odd = readers_of(topic, consumer_group="watched")
    even.drain(4)
    even.feed.finish(even.position)
    first, second, third = topic.committed("watched")
    assert (first, second < 0, third) == (1, True, 3)
    eventually(lambda: odd.poll() is not None and topic.committed("watched") == [1, 2, 3])
    assert len(readers_of(topic, consumer_group="watched")[0].drain(4)) == 4
