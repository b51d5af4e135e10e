"""Reads every partition of a topic from given offsets, and turns the messages into batches of rows."""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition

from beamsketch._errors import DataError
from beamsketch._rows.rows import Reject, Rows
from beamsketch.connectors.kafka.cluster import TopicProbe, connect
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.messages import Parser
from beamsketch.connectors.polling import Feed, wall_clock
from beamsketch.connectors.watermark import EventClock

_LOG = logging.getLogger(__name__)

_BATCH_MESSAGES = 20_000
_WAIT_SECONDS = 0.1
_SURVEY_SECONDS = 1.0
_ANSWER_SECONDS = 3.0
_SHOWN_BYTES = 10_000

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

    def __init__(self, topic: KafkaTopic, parse: Parser, start: str, record_time: bool) -> None:
        self._topic = topic
        self._parse = parse
        self._start = start
        self._record_time = record_time
        self._clients: tuple[Consumer, TopicProbe] | None = None
        self._consumer_at: dict[str, int] = {}
        self._surveyed = -math.inf

    def poll(self, position: dict[str, Any], clock: EventClock) -> list[Rows | Reject]:
        if self._clients is None:
            self._clients = connect(Consumer, self._topic, _CONSUMER), TopicProbe(self._topic)
        consumer, probe = self._clients
        if time.monotonic() - self._surveyed > _SURVEY_SECONDS:
            self._survey(probe, position, clock)
            self._surveyed = time.monotonic()
        if position != self._consumer_at:
            places = [TopicPartition(self._topic.name, int(lane), at) for lane, at in position.items()]
            consumer.assign(places)
        # If this poll fails midway, the consumer is somewhere unknown.
        self._consumer_at = {}
        messages = self._without_events(consumer.consume(_BATCH_MESSAGES, _WAIT_SECONDS), position)
        outputs = self._read(messages, position, clock) if messages else []
        self._consumer_at = dict(position)
        return outputs

    def close(self) -> None:
        if self._clients is not None:
            self._clients[0].close()
        self._clients, self._consumer_at = None, {}

    def _survey(self, probe: TopicProbe, position: dict[str, int], clock: EventClock) -> None:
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
        for lane, offset in position.items():
            if ends.get(int(lane)) == offset:
                clock.confirm_empty(lane, wall_clock())
            else:
                clock.expect(lane)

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

    def _read(self, messages: list[Any], position: dict[str, int], clock: EventClock) -> list[Rows | Reject]:
        rows, bad = self._rows(messages)
        partitions = np.array([message.partition() for message in messages])
        of_rows = np.delete(partitions, list(bad))
        now = wall_clock()
        for number in np.unique(partitions):
            lane, last = str(number), messages[np.flatnonzero(partitions == number)[-1]]
            position[lane] = max(position[lane], last.offset() + 1)
            # Rows with no time of their own happen as they are read.
            times = np.full(2, now) if rows.times is None else rows.times[of_rows == number]
            clock.observe(lane, times, now)
        rejects = [self._reject(messages[index], reason) for index, reason in sorted(bad.items())]
        return [rows, *rejects] if rows.size else [*rejects]

    def _rows(self, messages: list[Any]) -> tuple[Rows, Mapping[int, str]]:
        payloads = [message.value() or b"" for message in messages]
        if not self._record_time:
            rows, unread = self._parse(payloads)
            return rows, dict(unread)
        milliseconds = np.array([message.timestamp()[1] for message in messages], np.int64)
        # Kafka writes -1 for none. The upper end is the year 10000, well short of overflow.
        timed = (milliseconds >= 0) & (milliseconds < 253_402_300_800_000)
        kept = np.flatnonzero(timed)
        rows, unread = self._parse(payloads if timed.all() else [payloads[index] for index in kept])
        bad = dict.fromkeys(np.flatnonzero(~timed).tolist(), "the record has no usable timestamp")
        bad.update({int(kept[index]): reason for index, reason in unread})
        return replace(rows, times=np.delete(milliseconds, list(bad)) * 1000), bad

    def _reject(self, message: Any, reason: str) -> Reject:
        place = f"partition {message.partition()}, offset {message.offset()}"
        shown = (message.value() or b"")[:_SHOWN_BYTES].decode(errors="backslashreplace")
        return Reject(self._topic.url, place, reason, shown)
