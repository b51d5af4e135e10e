"""What one reader of a topic does to keep in step with the others.

Readers cannot talk to each other, yet a reader's watermark must wait for every partition that is not idle,
and must move on with the others when its own are. So it samples the newest messages of the other partitions.
A backlog there need not concern it: the reader that has the backlog holds the job's watermark back.
"""

import time
from collections.abc import Mapping
from typing import Any

from confluent_kafka import Consumer, KafkaError, TopicPartition

from beamsketch.connectors.kafka.cluster import PartitionOffsets

_SAMPLE_MESSAGES = 2000
"""The size of a sample, over all partitions together."""
_LEAST_MESSAGES = 20
"""The least that is sampled from each partition."""
_ANSWER_SECONDS = 2.0


def newest_messages(
    consumer: Consumer, topic: str, seen: Mapping[int, int], logs: Mapping[int, PartitionOffsets]
) -> dict[int, list[Any]]:
    """The last messages between the offset `seen` and the stable end, for each partition that answers."""
    each = max(_LEAST_MESSAGES, _SAMPLE_MESSAGES // len(seen))
    starts = {number: max(at, logs[number].start, logs[number].stable - each) for number, at in seen.items()}
    return messages_from(consumer, topic, starts, logs, _ANSWER_SECONDS)


def messages_from(
    consumer: Consumer,
    topic: str,
    starts: Mapping[int, int],
    logs: Mapping[int, PartitionOffsets],
    seconds: float,
) -> dict[int, list[Any]]:
    """The messages from the offsets `starts` to the stable end, for each partition that answers in time."""
    found: dict[int, list[Any]] = {number: [] for number in starts}
    waiting = {number for number, start in starts.items() if start < logs[number].stable}
    consumer.assign([TopicPartition(topic, number, starts[number]) for number in waiting])
    deadline = time.monotonic() + seconds
    while waiting and time.monotonic() < deadline:
        for message in consumer.consume(_SAMPLE_MESSAGES, 0.005):
            number: Any = message.partition()
            offset: Any = message.offset()
            if number not in waiting:
                continue
            if (error := message.error()) is None:
                if offset < logs[number].stable:
                    found[number].append(message)
                if offset + 1 >= logs[number].stable:
                    waiting.remove(number)
            elif error.code() == KafkaError._PARTITION_EOF:
                waiting.remove(number)
    consumer.unassign()  # Or it would go on fetching.
    return {number: messages for number, messages in found.items() if number not in waiting}


class TopicEnd:
    """Where a stream with `stop_after_idle` ends: at the first pause of that length in the whole topic.

    The readers that have caught up stop at that pause. One that still has a backlog must stop at the same
    offsets, or it would go on to count new messages of its own partitions alone.
    """

    def __init__(self, stop_after_idle: float | None) -> None:
        self.seconds = stop_after_idle
        self._ends: dict[int, int] = {}
        self._unchanged_since = 0.0
        self._final: dict[int, PartitionOffsets] = {}

    def find(self, logs: dict[int, PartitionOffsets], partitions: int) -> dict[int, PartitionOffsets]:
        """Takes the latest offsets. Gives those at the pause once there has been one, and else nothing."""
        if self._final:
            # Retention goes on.
            return {
                number: log._replace(start=min(log.end, logs.get(number, log).start))
                for number, log in self._final.items()
            }
        ends = {number: log.end for number, log in logs.items() if log.stable == log.end}
        if ends != self._ends or len(ends) < max(1, partitions):
            self._ends, self._unchanged_since = ends, time.monotonic()
        elif self.seconds is not None and time.monotonic() - self._unchanged_since >= self.seconds:
            self._final = logs
        return self._final

    def cut(self, messages: list[Any], position: dict[str, int]) -> list[Any]:
        """The messages from before the pause. Moves back a `position` that has passed it."""
        if not self._final:
            return messages
        for number, log in self._final.items():
            position[str(number)] = min(position[str(number)], log.end)
        return [each for each in messages if each.offset() < self._final[each.partition()].end]
