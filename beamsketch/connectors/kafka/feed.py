"""Reads every partition of a topic from given offsets, and turns the messages into batches of rows."""

import logging
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition

from beamsketch._errors import DataError
from beamsketch._rows.zones import LAST
from beamsketch.connectors.files.batch import ParsedBatch
from beamsketch.connectors.kafka.cluster import TopicProbe, connect
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.messages import MessageParser
from beamsketch.connectors.polling import Feed, wall_clock
from beamsketch.connectors.watermark import WatermarkTracker

_LOG = logging.getLogger(__name__)

_BATCH_MESSAGES = 20_000
_WAIT_SECONDS = 0.1
_REFRESH_SECONDS = 1.0
_ANSWER_SECONDS = 3.0

_CONSUMER = {
    # The client insists on a group. It is never joined, and no offset is committed to it.
    "group.id": "beamsketch",
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",
    "fetch.wait.max.ms": 100,
    # By default a full queue stops fetching for a second, far longer than it takes to empty.
    "fetch.queue.backoff.ms": 10,
    "reconnect.backoff.max.ms": 1000,
}


class KafkaFeed(Feed):
    """The position maps each partition's number, as text, to the offset of its next message.

    One consumer reads all partitions, because an idle partition can be passed over only by a reader
    that knows how far the others have come.
    """

    def __init__(self, topic: KafkaTopic, parser: MessageParser, start: str, uses_record_time: bool) -> None:
        self._topic = topic
        self.spec = parser.spec
        self._parser = parser
        self._start = start
        self._uses_record_time = uses_record_time
        self._clients: tuple[Consumer, TopicProbe] | None = None
        self._consumer_at: dict[str, int] = {}
        self._refreshed = -math.inf

    def poll(self, position: dict[str, Any], clock: WatermarkTracker) -> list[ParsedBatch]:
        if self._clients is None:
            self._clients = connect(Consumer, self._topic, _CONSUMER), TopicProbe(self._topic)
        consumer, probe = self._clients
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            self._refresh_partitions(probe, position, clock)
            self._refreshed = time.monotonic()
        if position != self._consumer_at:
            places = [
                TopicPartition(self._topic.name, int(partition), at) for partition, at in position.items()
            ]
            consumer.assign(places)
        # If this poll fails midway, the consumer is somewhere unknown.
        self._consumer_at = {}
        messages = self._without_events(consumer.consume(_BATCH_MESSAGES, _WAIT_SECONDS), position)
        batches = [self._read(messages, position, clock)] if messages else []
        self._consumer_at = dict(position)
        return batches

    def close(self) -> None:
        if self._clients is not None:
            self._clients[0].close()
        self._clients, self._consumer_at = None, {}

    def _refresh_partitions(
        self, probe: TopicProbe, position: dict[str, int], clock: WatermarkTracker
    ) -> None:
        """Finds new partitions, and those that have been read to their end."""
        try:
            partitions = probe.partitions(_ANSWER_SECONDS)
            ends = probe.ends(partitions, _ANSWER_SECONDS)
        except DataError as error:
            _LOG.warning("Waiting for %s", error)
            partitions, ends = [], {}
        if self._start == "latest" and not position:
            if len(ends) < len(partitions):
                return
            position.update({str(number): end for number, end in ends.items()})
        for number in partitions:
            position.setdefault(str(number), OFFSET_BEGINNING)
        for partition, offset in position.items():
            if ends.get(int(partition)) == offset:
                clock.confirm_empty(partition, wall_clock())
            else:
                clock.expect(partition)

    def _without_events(self, received: list[Any], position: dict[str, int]) -> list[Any]:
        events = [message for message in received if message.error() is not None]
        for event in events:
            error = event.error()
            if error.code() == KafkaError._PARTITION_EOF:
                # Transaction markers and compaction can leave the end beyond the last message.
                position[str(event.partition())] = event.offset()
            elif error.fatal() or error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise DataError(f"{self._topic.url}: {self._topic.redact(error.str())}")
            else:
                _LOG.warning("%s: %s", self._topic.url, self._topic.redact(error.str()))
        return [message for message in received if message.error() is None] if events else received

    def _read(self, messages: list[Any], position: dict[str, int], clock: WatermarkTracker) -> ParsedBatch:
        now = wall_clock()
        batch = self._parse(messages)
        partitions = np.array([message.partition() for message in messages])
        of_rows = partitions[batch.records]
        for number in np.unique(partitions):
            partition, last = str(number), messages[np.flatnonzero(partitions == number)[-1]]
            position[partition] = max(position[partition], last.offset() + 1)
            # Rows with no time of their own take the time of reading. Two equal times confirm each other.
            times = np.full(2, now) if batch.rows.times is None else batch.rows.times[of_rows == number]
            clock.observe(partition, times, now)
        return batch.with_times(np.full(len(messages), now)) if batch.rows.times is None else batch

    def _parse(self, messages: list[Any]) -> ParsedBatch:
        def place(index: int) -> str:
            return f"partition {messages[index].partition()}, offset {messages[index].offset()}"

        parser = replace(self._parser, spec=self.spec)
        payloads = [message.value() for message in messages]
        if self.spec.time is not None or not self._uses_record_time:
            return parser.parse(payloads, place)
        milliseconds = np.array([message.timestamp()[1] for message in messages], np.int64)
        # Kafka writes -1 for a record with no timestamp.
        untimed = np.flatnonzero((milliseconds < 0) | (milliseconds > LAST // 1000)).tolist()
        faults = dict.fromkeys(untimed, "the record has no usable timestamp")
        return parser.parse(payloads, place, faults).with_times(milliseconds * 1000)
