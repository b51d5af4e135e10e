"""A Kafka topic as a sink: one JSON message for each result row."""

import json
import logging
from typing import Any

import pyarrow as pa
from confluent_kafka import KafkaError, KafkaException, Producer

from beamsketch._engine.results import as_text
from beamsketch._errors import DataError
from beamsketch.connectors.files.output.cells import python_values
from beamsketch.connectors.files.output.columns import key_names
from beamsketch.connectors.files.output.text import json_lines
from beamsketch.connectors.kafka.cluster import check_topic, connect
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.services import ConnectedSink

_LOG = logging.getLogger(__name__)
_PRODUCER = {"enable.idempotence": True, "message.timeout.ms": 120_000}
_FLUSH_EVERY = 10_000
"""Messages. The client's queue holds 100,000."""


class KafkaSink(ConnectedSink):
    """A message's key is its keys, metric and column, so that their panes stay in order in one partition."""

    def __init__(self, topic: KafkaTopic) -> None:
        self._topic = topic
        self._producer: Producer | None = None

    def check(self, schema: pa.Schema | None) -> None:
        check_topic(self._topic)

    def write(self, batch: pa.RecordBatch) -> None:
        if self._producer is None:
            self._producer = connect(Producer, self._topic, _PRODUCER)
        failures: list[Any] = []
        series = [python_values(batch[name]) for name in (*key_names(batch.schema), "metric", "column")]
        lines = json_lines(batch).cast(pa.binary()).to_pylist()
        for sent, (line, *key) in enumerate(zip(lines, *series, strict=True), 1):
            try:
                self._producer.produce(
                    self._topic.name,
                    line,
                    json.dumps(key, default=as_text),
                    on_delivery=lambda error, _: failures.append(error),
                )
            except KafkaException as error:
                failures.append(error.args[0])
            if sent % _FLUSH_EVERY == 0:
                self._producer.flush()
        self._producer.flush()
        is_stream = batch["timing"].null_count < batch.num_rows
        for failure in filter(None, failures):
            # One message with a huge key or item would otherwise fail a stream again after every restart.
            if is_stream and failure.code() == KafkaError.MSG_SIZE_TOO_LARGE:
                _LOG.warning("Left out a result row that is too large for %s", self._topic.url)
                continue
            raise DataError(f"cannot write to {self._topic.url}: {self._topic.redact(failure.str())}")

    def close(self) -> None:
        self._producer = None
