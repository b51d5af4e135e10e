"""Reads the partitions of a topic from given offsets, and turns the messages into batches of rows."""

import logging
import math
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from beamsketch._errors import DataError
from beamsketch._rows.zones import LAST
from beamsketch.connectors.files.batch import ParsedBatch
from beamsketch.connectors.kafka.cluster import PartitionOffsets, TopicDescription, TopicProbe, connect
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.kafka.other_readers import TopicEnd, newest_messages
from beamsketch.connectors.kafka.registry.errors import RegistryUnavailable
from beamsketch.connectors.messages import MessageParser
from beamsketch.connectors.polling import Feed, wall_clock
from beamsketch.connectors.watermark import WatermarkTracker

_LOG = logging.getLogger(__name__)

_BATCH_MESSAGES = 20_000
_WAIT_SECONDS = 0.1
_REFRESH_SECONDS = 1.0
_ANSWER_SECONDS = 3.0
_COMMIT_SECONDS = 5.0
_REGISTRY_RETRY_SECONDS = 0.5
_REGISTRY_WARNING_SECONDS = 30.0

CONSUMER_SETTINGS = {
    # The client insists on a group. It is never joined, and its offsets are never read.
    "group.id": "beamsketch",
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    # Left to itself, the client would skip lost messages or read a partition again, and tell no one.
    "auto.offset.reset": "error",
    "fetch.wait.max.ms": 100,
    # By default a full queue stops fetching for a second, far longer than it takes to empty.
    "fetch.queue.backoff.ms": 10,
    "reconnect.backoff.max.ms": 1000,
}


class KafkaFeed(Feed):
    """The position maps each partition's number, as text, to the offset of its next message.

    Of several readers, each reads the partitions whose number, modulo the readers, is its own. It follows the
    others too, by samples, because an idle partition can be passed over only by a reader that knows how far
    the rest have come. For those, the position is the end of the last sample.
    """

    def __init__(
        self,
        topic: KafkaTopic,
        parser: MessageParser,
        start: str | int,
        uses_record_time: bool,
        group: str | None = None,
        stop_after_idle: float | None = None,
    ) -> None:
        """`start` is as `checked_start` gives it. Offsets are committed to the `group`, if there is one."""
        self._topic = topic
        self.spec = parser.spec
        self._parser = parser
        self._start = start
        self._uses_record_time = uses_record_time
        self._clients: tuple[Consumer, TopicProbe] | None = None
        self._group = group
        self._sampler: Consumer | None = None
        self._consumer_at: dict[str, int] = {}
        self._committed = -math.inf
        self._warned_of_registry = -math.inf
        self._lag: int | None = None
        self._end = TopicEnd(stop_after_idle)
        self._refreshed = -math.inf
        self._has_answered = False
        """Whether the broker gave the topic's id when it was last asked."""
        self._out_of_range: dict[str, int] = {}
        """The partitions that the consumer has stopped reading, each with the offset that its log lacks."""
        self._seen_ends: dict[tuple[str | None, str], int] = {}
        """The highest stable offset seen, by topic id and partition."""
        self._deleted_ids: set[str] = set()
        self._counts: Counter[str] = Counter()

    def poll(self, position: dict[str, Any], clock: WatermarkTracker) -> list[ParsedBatch]:
        self._counts.clear()
        if time.monotonic() - self._committed > _COMMIT_SECONDS:
            self._commit(position, wait=False)
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            self._refresh(position, clock)
            self._refreshed = time.monotonic()
        consumer, _ = self._connected()
        if self._own(position) != self._consumer_at:
            consumer.assign(self._places(position))
            self._out_of_range.clear()
        # If this poll fails midway, the consumer is somewhere unknown.
        self._consumer_at = {}
        received = consumer.consume(_BATCH_MESSAGES, _WAIT_SECONDS)
        if received and self._may_be_of_new_topic(position, clock):
            self._refreshed = -math.inf
            return []
        before = dict(position)
        messages = self._end.cut(self._without_events(received, position), position)
        try:
            batches = [self._read(messages, position, clock)] if messages else []
        except RegistryUnavailable as error:
            # The next poll goes back to these messages. Until then their partitions are not idle.
            position.update(before)
            for number in {message.partition() for message in messages}:
                clock.expect(str(number))
            self._wait_for_registry(error)
            return []
        if self.reader.readers > 1:
            self._counts[self.reader.metric("messages_read")] += len(messages)
        self._consumer_at = self._own(position)
        return batches

    def counts(self) -> Mapping[str, int]:
        return self._counts

    def lag(self) -> int | None:
        return self._lag

    def finish(self, position: dict[str, Any]) -> None:
        self._commit(position, wait=True)

    def close(self) -> None:
        if self._clients is not None:
            self._clients[0].close()
        if self._sampler is not None:
            self._sampler.close()
        self._clients, self._sampler, self._consumer_at = None, None, {}

    def _connected(self) -> tuple[Consumer, TopicProbe]:
        if self._clients is None:
            group = {} if self._group is None else {"group.id": self._group, "on_commit": self._on_commit}
            self._clients = connect(Consumer, self._topic, CONSUMER_SETTINGS | group), TopicProbe(self._topic)
        return self._clients

    def _wait_for_registry(self, error: RegistryUnavailable) -> None:
        if time.monotonic() - self._warned_of_registry > _REGISTRY_WARNING_SECONDS:
            self._warned_of_registry = time.monotonic()
            _LOG.warning("warning: %s waits, since %s", self._topic.url, error)
        time.sleep(_REGISTRY_RETRY_SECONDS)

    def _own(self, position: dict[str, int]) -> dict[str, int]:
        return {partition: at for partition, at in position.items() if self.reader.reads(int(partition))}

    def _places(self, position: dict[str, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic.name, int(each), at) for each, at in self._own(position).items()]

    def _commit(self, position: dict[str, int], *, wait: bool) -> None:
        """Only monitors read these offsets, so a failure stops nothing."""
        if self._group is None or not (places := [at for at in self._places(position) if at.offset >= 0]):
            return
        self._committed = time.monotonic()
        try:
            self._connected()[0].commit(offsets=places, asynchronous=not wait)  # type: ignore[call-overload]
        except KafkaException as error:
            self._on_commit(error.args[0], [])

    def _on_commit(self, error: KafkaError | None, places: list[TopicPartition]) -> None:
        if cause := error or next((place.error for place in places if place.error), None):
            reason = self._topic.redact(cause.str())
            _LOG.warning("warning: offsets were not committed to the group %s: %s", self._group, reason)

    def _refresh(self, position: dict[str, int], clock: WatermarkTracker) -> None:
        """Follows changes to the topic, and finds the partitions that have been read to their end."""
        try:
            topic = self._connected()[1].describe(_ANSWER_SECONDS)
        except DataError as error:
            _LOG.warning("Waiting for %s", error)
            topic = TopicDescription(None, [])
        if topic.id in self._deleted_ids:  # From a broker that has not heard of the deletion yet.
            topic = TopicDescription(None, [])
        self._has_answered = topic.id is not None
        if _is_made_again(topic, position, clock):
            self._start_over(topic, position, clock)
        clock.source_id = topic.id or clock.source_id
        offsets = self._connected()[1].offsets(topic.partitions, _ANSWER_SECONDS)
        if self.reader.readers > 1 and (final := self._end.find(offsets, len(topic.partitions))):
            offsets, topic = final, topic._replace(partitions=list(final))
        if not position:
            position.update(self._first_position(topic.partitions, offsets))
            if not position:
                return
        for number in topic.partitions:
            position.setdefault(str(number), 0)
        self._sample_others(position, offsets, clock)
        for partition in position:
            if (known := offsets.get(int(partition))) and self.reader.reads(int(partition)):
                position[partition] = self._within_log(partition, position[partition], known)
                seen = clock.source_id, partition
                self._seen_ends[seen] = max(known.stable, self._seen_ends.get(seen, 0))
            # The messages of an open transaction cannot be read yet, but they wait all the same.
            if known and position[partition] == known.end:
                clock.confirm_empty(partition, wall_clock())
            else:
                clock.expect(partition)
        own = {int(partition): at for partition, at in self._own(position).items()}
        if own.keys() <= offsets.keys():
            self._lag = sum(max(0, offsets[number].end - at) for number, at in own.items())

    def _first_position(self, partitions: list[int], logs: dict[int, PartitionOffsets]) -> dict[str, int]:
        """Empty unless it is known for every partition."""
        if self._start == "earliest":
            return {str(number): OFFSET_BEGINNING for number in partitions}
        if not partitions or len(logs) < len(partitions):
            return {}
        found: dict[int, int | None] = dict.fromkeys(partitions)
        if isinstance(self._start, int):
            found = self._connected()[1].offsets_at(partitions, self._start, _ANSWER_SECONDS)
        if len(found) < len(partitions):
            return {}
        return {str(number): logs[number].stable if at is None else at for number, at in found.items()}

    def _sample_others(
        self, position: dict[str, int], logs: dict[int, PartitionOffsets], clock: WatermarkTracker
    ) -> None:
        """Tells the clock of the newest rows of other readers' partitions. Those rows are then discarded."""
        others = {number: position[str(number)] for number in logs if not self.reader.reads(number)}
        if not (moved := {number: at for number, at in others.items() if at != logs[number].stable}):
            return
        self._sampler = self._sampler or connect(
            Consumer, self._topic, CONSUMER_SETTINGS | {"fetch.wait.max.ms": 10}
        )
        samples = newest_messages(self._sampler, self._topic.name, moved, logs)
        if messages := [message for sample in samples.values() for message in sample]:
            try:
                self._read(messages, position, clock)
            except RegistryUnavailable as error:
                self._wait_for_registry(error)
                return
        position.update({str(number): logs[number].stable for number in samples})

    def _may_be_of_new_topic(self, position: dict[str, int], clock: WatermarkTracker) -> bool:
        """The consumer goes on from its old offsets in a topic that was made again since the last refresh."""
        if not self._has_answered:
            return False
        try:
            topic = self._connected()[1].describe(_ANSWER_SECONDS)
        except DataError:
            self._has_answered = False
            return False
        return topic.id not in self._deleted_ids and _is_made_again(topic, position, clock)

    def _start_over(self, topic: TopicDescription, position: dict[str, int], clock: WatermarkTracker) -> None:
        """Reads a new topic of the same name from its beginning. The watermark stays where it is."""
        unread = sum(
            max(0, self._seen_ends.get((clock.source_id, partition), 0) - max(0, offset))
            for partition, offset in self._own(position).items()
        )
        self._counts.update(rows_lost=unread, partitions_reset=len(self._own(position)))
        _LOG.warning(
            "%s was deleted and made again, and is read from its beginning. Rows that were not read before "
            "that are lost%s, and rows that are sent again are counted again.",
            self._topic.url,
            f" (about {unread:,} were seen waiting)" if unread else "",
        )
        if clock.source_id is not None:
            self._deleted_ids.add(clock.source_id)
        for partition in position:
            clock.forget(partition)
        position.clear()
        self._end = TopicEnd(self._end.seconds)
        position.update({str(number): 0 for number in topic.partitions})
        self.close()  # The clients remember the old topic's leaders and their epochs.

    def _within_log(self, partition: str, offset: int, log: PartitionOffsets) -> int:
        """The offset to read on from. Reports any jump."""
        if offset == OFFSET_BEGINNING:
            return log.start
        # Until the consumer stops, it may still hold messages that the broker has deleted since. And the end
        # that a new leader reports may lag for a moment.
        if partition not in self._out_of_range:
            return offset
        self._consumer_at = {}
        where = f"{self._topic.url}, partition {partition}"
        if offset < log.start:
            self._counts["rows_lost"] += log.start - offset
            _LOG.warning(
                "%s: up to %s rows are lost, since offsets %d to %d were deleted before they were read.",
                where,
                f"{log.start - offset:,}",
                offset,
                log.start - 1,
            )
            return log.start
        # The log may have grown past the position again by now.
        if offset > log.end or log.start <= self._out_of_range[partition] <= offset:
            resumed = log.stable if offset > log.end else offset
            self._counts["partitions_reset"] += 1
            _LOG.warning(
                "%s: the log has been cut short or replaced since it was read up to offset %d. Reading goes "
                "on at offset %d, so nothing is counted twice, and any new rows before that are missed.",
                where,
                offset,
                resumed,
            )
            return resumed
        return offset

    def _without_events(self, received: list[Any], position: dict[str, int]) -> list[Any]:
        events = [message for message in received if message.error() is not None]
        for event in events:
            error = event.error()
            if error.code() == KafkaError._PARTITION_EOF:
                # Transaction markers and compaction can leave the end beyond the last message.
                position[str(event.partition())] = event.offset()
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                self._out_of_range[str(event.partition())] = event.offset() or 0
                self._refreshed = -math.inf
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
            return parser.parse(payloads, place, records=messages)
        milliseconds = np.array([message.timestamp()[1] for message in messages], np.int64)
        # Kafka writes -1 for a record with no timestamp.
        untimed = np.flatnonzero((milliseconds < 0) | (milliseconds > LAST // 1000)).tolist()
        faults = dict.fromkeys(untimed, "the record has no usable timestamp")
        return parser.parse(payloads, place, faults, messages).with_times(milliseconds * 1000)


def _is_made_again(topic: TopicDescription, position: dict[str, int], clock: WatermarkTracker) -> bool:
    if topic.id is not None and clock.source_id is not None:
        return topic.id != clock.source_id
    # An old broker or an old savepoint has no id, but a topic never loses a partition in any other way.
    return 0 < len(topic.partitions) < len(position)
