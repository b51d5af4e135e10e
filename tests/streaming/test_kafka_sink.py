"""The Kafka sink against a real broker."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import Consumer, TopicPartition

from beamsketch._errors import DataError
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.kafka.sink import KafkaSink
from tests.batches import batch_of
from tests.sql_cases import pane
from tests.streaming.engines import eventually
from tests.streaming.topics import Topic


def write(sink, items, timing="on_time"):
    sink.write(batch_of(pane(dict.fromkeys(items, 1), timing and 0, timing), ["site"]))


def items_in(topic):
    """Of a topic with one partition."""
    consumer = Consumer({"bootstrap.servers": topic.address, "group.id": "test"})
    _, end = consumer.get_watermark_offsets(TopicPartition(topic.name, 0), timeout=60)
    consumer.assign([TopicPartition(topic.name, 0, 0)])
    received = consumer.consume(end, 60)
    consumer.close()
    return sorted(json.loads(message.value())["item"] for message in received)


@pytest.fixture
def small(kafka):
    kafka.start()
    return Topic.create(kafka.address, 1, config={"max.message.bytes": "2000"})


def test_a_stream_leaves_out_only_the_row_that_is_too_large(small, caplog):
    sink, items = KafkaSink(KafkaTopic(small.url)), list("abcdefghijklmnopqrst")
    write(sink, [*items[:10], "x" * 3000, "y" * 2_000_000, *items[10:]])
    assert items_in(small) == items
    assert f"Left 2 result rows out of {small.url}: too large" in caplog.text
    with pytest.raises(DataError, match="too large"):
        write(sink, ["x" * 3000], timing=None)


def test_a_full_queue_is_waited_for(small):
    write(KafkaSink(KafkaTopic(small.url, {"queue.buffering.max.messages": "2"})), "abcde")
    assert items_in(small) == list("abcde")


def test_messages_that_time_out_are_sent_again(kafka, small, caplog):
    sink = KafkaSink(KafkaTopic(small.url, {"message.timeout.ms": "3000"}))
    with ThreadPoolExecutor() as pool:
        os.kill(kafka.broker.pid, signal.SIGSTOP)
        try:
            written = pool.submit(write, sink, "abc")
            eventually(lambda: "again: Local: Message timed out" in caplog.text, 60)
        finally:
            os.kill(kafka.broker.pid, signal.SIGCONT)
    written.result()
    assert set(items_in(small)) == set("abc")
