"""A Kafka topic as a sink: one JSON message for each result row."""

import json
import logging
from collections.abc import Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from beamsketch._engine.results import as_text
from beamsketch._errors import DataError
from beamsketch.connectors.files.output.formats import Table
from beamsketch.connectors.files.output.text import json_lines
from beamsketch.connectors.kafka.cluster import check_topic, connect
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.services import Connection

_LOG = logging.getLogger(__name__)
_PRODUCER = {"enable.idempotence": True, "message.timeout.ms": 120_000}


class KafkaSink(Connection):
    """A message's key is its keys, metric and column, so that their panes stay in order in one partition."""

    def __init__(self, topic: KafkaTopic) -> None:
        self._topic = topic
        self._producer: Producer | None = None

    def check(self, columns: Mapping[str, type]) -> None:
        check_topic(self._topic)

    def write(self, table: Table) -> None:
        if self._producer is None:
            self._producer = connect(Producer, self._topic, _PRODUCER)
        failures: list[Any] = []
        series, is_live = slice(2, list(table.columns).index("item")), False
        for sent, (row, line) in enumerate(zip(table.rows, json_lines(table), strict=True), 1):
            key, is_live = json.dumps(row[series], default=as_text), row[-1] is not None
            try:
                self._producer.produce(
                    self._topic.name, line.encode(), key, on_delivery=lambda error, _: failures.append(error)
                )
            except KafkaException as error:
                failures.append(error.args[0])
            if sent % 10_000 == 0:  # Well before the client's queue is full.
                self._producer.flush()
        self._producer.flush()
        for failure in filter(None, failures):
            # One message with a huge key or item would otherwise fail a stream again after every restart.
            if is_live and failure.code() == KafkaError.MSG_SIZE_TOO_LARGE:
                _LOG.warning("Left out a result row that is too large for %s", self._topic.url)
                continue
            raise DataError(f"cannot write to {self._topic.url}: {self._topic.redact(failure.str())}")

    def close(self) -> None:
        self._producer = None
