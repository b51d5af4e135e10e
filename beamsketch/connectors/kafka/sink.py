"""A Kafka topic as a sink: one JSON message for each result row."""

import json
import logging
import time
from typing import TypeAlias

import pyarrow as pa
from confluent_kafka import KafkaError, KafkaException, Producer

from beamsketch._engine.results import as_text
from beamsketch._errors import DataError
from beamsketch.connectors.files.output.cells import python_values
from beamsketch.connectors.files.output.columns import key_names
from beamsketch.connectors.files.output.text import json_lines
from beamsketch.connectors.kafka.cluster import check_topic, connect
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.services import ConnectedSink, is_from_stream, report_left_out

_LOG = logging.getLogger(__name__)
_PRODUCER = {"enable.idempotence": True, "message.timeout.ms": 120_000}
_FLUSH_EVERY = 10_000
"""Messages. The client's queue holds 100,000."""
_PAUSES = (1, 4)
"""Seconds before each try with a new producer. A producer itself retries until its messages time out."""

_TRANSIENT = {
    KafkaError._MSG_TIMED_OUT,
    KafkaError._TIMED_OUT,
    KafkaError._TRANSPORT,
    KafkaError._FATAL,  # An idempotent producer has lost track of its sequence, and a new one starts afresh.
    KafkaError._PURGE_QUEUE,
    KafkaError._PURGE_INFLIGHT,
    KafkaError._UNKNOWN_PARTITION,  # The topic was made again with fewer partitions.
    KafkaError.OUT_OF_ORDER_SEQUENCE_NUMBER,
    KafkaError.UNKNOWN_PRODUCER_ID,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.NOT_ENOUGH_REPLICAS,
    KafkaError.NOT_ENOUGH_REPLICAS_AFTER_APPEND,
    KafkaError.KAFKA_STORAGE_ERROR,
}
_CAUSED_BY_MESSAGE = {
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.INVALID_RECORD,
}

_Message: TypeAlias = tuple[bytes, str]
"""The value and the key."""


class KafkaSink(ConnectedSink):
    """A message's key is its keys, metric and column, so that their panes stay in order in one partition."""

    def __init__(self, topic: KafkaTopic) -> None:
        self._topic = topic
        self._producer: Producer | None = None

    def check(self, schema: pa.Schema | None) -> None:
        check_topic(self._topic)

    def write(self, batch: pa.RecordBatch) -> None:
        series = [python_values(batch[name]) for name in (*key_names(batch.schema), "metric", "column")]
        lines = json_lines(batch).cast(pa.binary()).to_pylist()
        messages = [
            (line, json.dumps(key, default=as_text)) for line, *key in zip(lines, *series, strict=True)
        ]
        # A broker refuses a whole request for its total size or for one message, so each is tried alone.
        suspects = [message for message, _ in self._deliver(messages, _FLUSH_EVERY)]
        if refused := self._deliver(suspects, 1):
            (line, _), error = refused[0]
            if not is_from_stream(batch):
                raise self._failure(error)
            is_invalid = error.code() == KafkaError.INVALID_RECORD
            reason = error.str() if is_invalid else "too large for a message"
            report_left_out(len(refused), self._topic.url, line.decode(), reason)

    def _deliver(self, messages: list[_Message], flush_every: int) -> list[tuple[_Message, KafkaError]]:
        """Gives the messages that were refused for what they hold. Other failures are retried, or raise."""
        refused, pauses = [], iter(_PAUSES)
        while messages:
            failed = self._send(messages, flush_every)
            refused += [each for each in failed if each[1].code() in _CAUSED_BY_MESSAGE]
            failed = [each for each in failed if each[1].code() not in _CAUSED_BY_MESSAGE]
            if failed:
                self.close()
                errors = [error for _, error in failed]
                lasting = [error for error in errors if error.code() not in _TRANSIENT]
                if lasting or (pause := next(pauses, None)) is None:
                    raise self._failure((lasting or errors)[0])
                _LOG.warning("Trying %s again: %s", self._topic.url, self._topic.redact(errors[0].str()))
                time.sleep(pause)
            messages = [message for message, _ in failed]
        return refused

    def _send(self, messages: list[_Message], flush_every: int) -> list[tuple[_Message, KafkaError]]:
        """Gives the messages that failed, in their order."""
        if self._producer is None:
            self._producer = connect(Producer, self._topic, _PRODUCER)
        producer = self._producer
        errors: dict[int, KafkaError] = {}

        def enqueue(index: int) -> bool:
            """False if the client's queue is full."""

            def delivered(error: KafkaError | None, _: object) -> None:
                if error is not None:
                    errors[index] = error

            try:
                producer.produce(self._topic.name, *messages[index], on_delivery=delivered)
            except BufferError:
                return False
            except KafkaException as error:
                errors[index] = error.args[0]
            return True

        try:
            for index in range(len(messages)):
                if not enqueue(index):
                    producer.flush()
                    if not enqueue(index):
                        errors[index] = KafkaError(KafkaError.MSG_SIZE_TOO_LARGE)
                if (index + 1) % flush_every == 0:
                    producer.flush()
            producer.flush()
        except KafkaException as error:  # After a fatal error, it is not known which messages arrived.
            return [(message, error.args[0]) for message in messages]
        return [(messages[index], errors[index]) for index in sorted(errors)]

    def _failure(self, error: KafkaError) -> DataError:
        return DataError(f"cannot write to {self._topic.url}: {self._topic.redact(error.str())}")

    def close(self) -> None:
        self._producer = None
