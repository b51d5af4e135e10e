"""The latest messages of a topic, as a bounded source. It joins no consumer group and commits no offset."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from confluent_kafka import Consumer

from beamsketch._errors import DataError
from beamsketch.connectors.kafka.cluster import PartitionOffsets, TopicProbe, connect
from beamsketch.connectors.kafka.feed import CONSUMER_SETTINGS
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.kafka.other_readers import messages_from
from beamsketch.connectors.kafka.registry.errors import RegistryUnavailable
from beamsketch.connectors.messages import MessageParser
from beamsketch.connectors.reading import REJECTS, ROWS, emit
from beamsketch.transforms.arrow_batches import of_arrow_batches

_ANSWER_SECONDS = 10.0
_READING_SECONDS = 120.0
_BATCH_MESSAGES = 10_000


class ReadLatestMessages(beam.PTransform):
    """Gives a dict of "rows" and "rejects", from at most `count` messages."""

    def __init__(self, topic: KafkaTopic, parser: MessageParser, count: int) -> None:
        super().__init__()
        self._topic = topic
        self._parser = parser
        self._count = count

    def expand(self, begin: Any) -> Any:
        outputs = begin | beam.Impulse() | "Read" >> beam.FlatMap(self._read).with_outputs(REJECTS, main=ROWS)
        return {name: of_arrow_batches(outputs[name]) for name in (ROWS, REJECTS)}

    def _read(self, _: bytes) -> Iterator[Any]:
        messages = _latest_messages(self._topic, self._count)
        for start in range(0, len(messages), _BATCH_MESSAGES):
            yield from self._parsed(messages[start : start + _BATCH_MESSAGES])

    def _parsed(self, messages: list[Any]) -> Iterator[Any]:
        def place(index: int) -> str:
            return f"partition {messages[index].partition()}, offset {messages[index].offset()}"

        try:
            batch = self._parser.parse([each.value() for each in messages], place, records=messages)
        except RegistryUnavailable as error:
            raise DataError(f"{self._topic.url} cannot be read, since {error}") from None
        return emit(batch, rejects=True)


def _latest_messages(topic: KafkaTopic, count: int) -> list[Any]:
    probe = TopicProbe(topic)
    partitions = probe.check(_ANSWER_SECONDS)
    logs = probe.offsets(partitions, _ANSWER_SECONDS)
    consumer = connect(Consumer, topic, CONSUMER_SETTINGS)
    try:
        found = messages_from(consumer, topic.name, first_offsets(logs, count), logs, _READING_SECONDS)
    finally:
        consumer.close()
    if silent := sorted(set(partitions) - found.keys()):
        raise DataError(f"{topic.url}: partition {silent[0]} did not give its messages in time")
    return [message for number in sorted(found) for message in found[number]]


def first_offsets(logs: dict[int, PartitionOffsets], count: int) -> dict[int, int]:
    """Shares `count` offsets evenly among the partitions. What a short one cannot use goes to the others."""
    starts = {}
    for at, number in enumerate(sorted(logs, key=lambda each: (logs[each].stable - logs[each].start, each))):
        log = logs[number]
        share = max(min(log.stable - log.start, count // (len(logs) - at)), 0)
        starts[number], count = log.stable - share, count - share
    return starts
