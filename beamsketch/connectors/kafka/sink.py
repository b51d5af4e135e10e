"""A Kafka topic as a sink: one JSON message for each result row."""

import functools
import itertools
import json
import logging
import operator
import time
from collections import deque
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import KafkaError, KafkaException, Producer

from beamsketch._engine.results import as_text
from beamsketch._errors import DataError
from beamsketch.connectors.files.output.cells import format_distinct, to_cells, with_rare_cells
from beamsketch.connectors.files.output.columns import is_wide, key_names
from beamsketch.connectors.files.output.text import join_cells, json_lines
from beamsketch.connectors.files.output.wide import Widener
from beamsketch.connectors.kafka.cluster import check_topic, connect
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.services import ConnectedSink, is_from_stream, report_left_out

_LOG = logging.getLogger(__name__)
_PRODUCER = {"enable.idempotence": True, "message.timeout.ms": 120_000, "delivery.report.only.error": True}
_FLUSH_EVERY = 10_000
"""How many messages are sent before waiting for the broker. The client's queue holds 100,000."""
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

_Message: TypeAlias = tuple[bytes, bytes]
"""The value and the key."""


class KafkaSink(ConnectedSink):
    """A message's key is its keys, metric and column, so that their panes stay in order in one partition.

    A wide row has all the metrics, so its key is its keys alone.
    """

    def __init__(self, topic: KafkaTopic, *, wide: bool = False) -> None:
        self._wide = wide
        self._errors: list[tuple[_Message, KafkaError]] = []
        self._topic = topic
        self._producer: Producer | None = None

    def check(self, schema: pa.Schema | None) -> None:
        check_topic(self._topic)

    def write(self, batch: pa.RecordBatch) -> None:
        if not batch.num_rows:
            return
        rows = Widener(batch.schema, "json").widen(batch) if self._wide else batch
        lines, keys = (
            texts.cast(pa.binary()).to_pylist() for texts in (json_lines(rows), message_keys(rows))
        )
        messages = list(zip(lines, keys, strict=True))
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
            reports = {"on_delivery": functools.partial(_note_failure, self._errors)}
            self._producer = connect(Producer, self._topic, _PRODUCER | reports)
        self._errors.clear()
        try:
            for start in range(0, len(messages), flush_every):
                self._enqueue(self._producer, messages[start : start + flush_every])
                self._producer.flush()
        except KafkaException as error:  # After a fatal error, it is not known which messages arrived.
            return [(message, error.args[0]) for message in messages]
        errors = dict(self._errors)
        return [(message, errors[message]) for message in messages if message in errors] if errors else []

    def _enqueue(self, producer: Producer, messages: list[_Message]) -> None:
        """The loop over the messages runs in C, and is left only for one that the client refuses."""
        produce, remaining = functools.partial(producer.produce, self._topic.name), iter(messages)
        while operator.length_hint(remaining):
            try:
                deque(itertools.starmap(produce, remaining), maxlen=0)
            except (BufferError, KafkaException):
                refused = messages[-1 - operator.length_hint(remaining)]
                producer.flush()  # The client's queue may have been full.
                try:
                    produce(*refused)
                except BufferError:
                    self._errors.append((refused, KafkaError(KafkaError.MSG_SIZE_TOO_LARGE)))
                except KafkaException as error:
                    self._errors.append((refused, error.args[0]))

    def _failure(self, error: KafkaError) -> DataError:
        return DataError(f"cannot write to {self._topic.url}: {self._topic.redact(error.str())}")

    def close(self) -> None:
        self._producer = None


def message_keys(rows: pa.RecordBatch) -> pa.Array:
    """JSON arrays, spelled as `json.dumps` does. Another spelling would move a key to another partition."""
    names = [*key_names(rows.schema), *(() if is_wide(rows.schema) else ("metric", "column"))]
    cells = [part for name in names for part in (", ", _as_json(rows[name]).fill_null("null"))]
    return join_cells(["[", *cells[1:], "]"], rows.num_rows)


def _as_json(column: pa.Array) -> pa.Array:
    dumps = functools.partial(json.dumps, default=as_text)
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return column.cast(pa.string())
    if pa.types.is_dictionary(column.type):
        return _as_json(column.dictionary).take(column.indices)
    text, is_string = to_cells(column)
    if is_string is not True:
        return format_distinct(column, dumps)
    needs_escapes = pc.match_substring_regex(text, r'[^ -~]|["\\]')
    return with_rare_cells(pc.binary_join_element_wise('"', text, '"', ""), needs_escapes, text, dumps)


def _note_failure(errors: list[tuple[_Message, KafkaError]], error: KafkaError | None, message: Any) -> None:
    if error is not None:
        errors.append(((message.value(), message.key()), error))
