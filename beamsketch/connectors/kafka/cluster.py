"""Connects to a Kafka cluster, and asks it about a topic."""

import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from beamsketch._errors import DataError, UsageError, suggest
from beamsketch.connectors.kafka.options import KafkaTopic

Client = TypeVar("Client")

_LOG = logging.getLogger(__name__)


class TopicDescription(NamedTuple):
    id: str | None
    """A topic that is deleted and made again gets another. Brokers before Kafka 2.8 give none."""
    partitions: list[int]


class PartitionOffsets(NamedTuple):
    start: int
    """Of the oldest message that retention has kept."""
    stable: int
    """The last stable offset: where the oldest open transaction begins, or else the same as `end`."""
    end: int
    """The high watermark: the offset after the last message, whether its transaction is open or not."""


class _Redacting(logging.LoggerAdapter[logging.Logger]):
    def __init__(self, topic: KafkaTopic, ceiling: int) -> None:
        super().__init__(_LOG)
        self._topic = topic
        self._ceiling = ceiling

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        self.logger.log(min(level, self._ceiling), "%s", self._topic.redact(str(msg) % args))


def connect(kind: Callable[[dict[str, Any]], Client], topic: KafkaTopic, settings: dict[str, Any]) -> Client:
    """A consumer, producer or admin client. The user's settings override those given here."""
    # The client retries whatever it logs as an error, and a worker's errors can read as a failed job.
    log = _Redacting(topic, logging.WARNING)
    try:
        # By default a broker creates any topic that a producer or an admin client so much as asks about.
        return kind({"logger": log, "allow.auto.create.topics": False, **settings, **topic.client_settings()})
    except KafkaException as error:
        raise UsageError(f"{topic.url}: {topic.redact(error.args[0].str())}") from None


class TopicProbe:
    """Has a connection of its own, since a consumer's questions queue behind its waiting fetch."""

    def __init__(self, topic: KafkaTopic) -> None:
        self._topic = topic
        self._errors: list[KafkaError] = []
        self._can_describe = False
        settings = {"error_cb": self._errors.append, "logger": _Redacting(topic, logging.DEBUG)}
        self._admin = connect(AdminClient, topic, {**settings, "reconnect.backoff.max.ms": 1000})

    def partitions(self, seconds: float) -> list[int]:
        """Raises `DataError` if there is no answer in time or no such topic."""
        self._admin.poll(0)
        self._errors.clear()
        try:
            found = self._admin.list_topics(self._topic.name, timeout=seconds).topics[self._topic.name]
        except KafkaException as error:
            raise self._failure(error.args[0]) from None
        if found.error is not None:
            raise self._failure(found.error)
        return sorted(found.partitions)

    def describe(self, seconds: float) -> TopicDescription:
        """Raises like `partitions`."""
        self._admin.poll(0)
        self._errors.clear()
        name = self._topic.name
        try:
            found = self._admin.describe_topics(TopicCollection([name]), request_timeout=seconds)[
                name
            ].result()
        except KafkaException as error:
            if self._can_describe:
                raise self._failure(error.args[0]) from None
            # This request goes to the controller, which a service that imitates Kafka may not have.
            return TopicDescription(None, self.partitions(seconds))
        self._can_describe = True
        has_id = found.topic_id.get_most_significant_bits() or found.topic_id.get_least_significant_bits()
        return TopicDescription(
            str(found.topic_id) if has_id else None, sorted(partition.id for partition in found.partitions)
        )

    def offsets(self, partitions: list[int], seconds: float) -> dict[int, PartitionOffsets]:
        """For each partition that answers in time."""
        if not partitions:
            return {}
        earliest, latest = OffsetSpec.earliest(), OffsetSpec.latest()  # type: ignore[no-untyped-call]
        questions = (
            self._ask(partitions, earliest, IsolationLevel.READ_UNCOMMITTED, seconds),
            self._ask(partitions, latest, IsolationLevel.READ_COMMITTED, seconds),
            self._ask(partitions, latest, IsolationLevel.READ_UNCOMMITTED, seconds),
        )
        offsets = {}
        for number in partitions:
            answers = [question[number] for question in questions]
            if all(answer.exception() is None and answer.result().offset >= 0 for answer in answers):
                offsets[number] = PartitionOffsets(*(answer.result().offset for answer in answers))
        return offsets

    def offsets_at(self, partitions: list[int], milliseconds: int, seconds: float) -> dict[int, int | None]:
        """For each partition that answers in time, its first offset with that timestamp or a later one."""
        since = OffsetSpec.for_timestamp(milliseconds)
        answers = self._ask(partitions, since, IsolationLevel.READ_UNCOMMITTED, seconds)
        found = {number: each.result().offset for number, each in answers.items() if not each.exception()}
        return {number: offset if offset >= 0 else None for number, offset in found.items()}

    def check(self, seconds: float) -> list[int]:
        """Like `partitions`, but gives up at once on an error that waiting cannot cure."""
        deadline = time.monotonic() + seconds
        step = 1.0
        while True:
            try:
                return self.partitions(step)
            except DataError:
                hopeless = {KafkaError._AUTHENTICATION, KafkaError._SSL, KafkaError.UNKNOWN_TOPIC_OR_PART}
                if time.monotonic() > deadline or any(error.code() in hopeless for error in self._errors):
                    raise
                step = max(1.0, min(2 * step, deadline - time.monotonic()))

    def _ask(
        self, partitions: list[int], which: OffsetSpec, level: IsolationLevel, seconds: float
    ) -> dict[int, Any]:
        asked = {TopicPartition(self._topic.name, number): which for number in partitions}
        answers = self._admin.list_offsets(asked, isolation_level=level, request_timeout=seconds)
        return {place.partition: answer for place, answer in answers.items()}

    def _failure(self, error: KafkaError) -> DataError:
        self._admin.poll(0)
        # A request only times out; the callback is told why the connection failed.
        causes = [cause for cause in self._errors if cause.code() != KafkaError._ALL_BROKERS_DOWN]
        self._errors.append(error)
        if error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return DataError(f"{self._topic.url}: there is no such topic. {self._other_topics()}".strip())
        return DataError(f"{self._topic.url}: {self._topic.redact((causes or [error])[-1].str())}")

    def _other_topics(self) -> str:
        try:
            names = self._admin.list_topics(timeout=2).topics
        except KafkaException:
            return ""
        return suggest(self._topic.name, sorted(name for name in names if not name.startswith("__")))


def check_topic(topic: KafkaTopic, seconds: float = 10) -> int:
    """The number of partitions. Raises unless the topic can be reached, where a running job would wait."""
    return len(TopicProbe(topic).check(seconds))
