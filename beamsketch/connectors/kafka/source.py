"""A Kafka topic as a source of Arrow batches."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import apache_beam as beam

from beamsketch._errors import needing_extra
from beamsketch.connectors.kafka.options import (
    KafkaTopic,
    checked_group,
    checked_readers,
    checked_registry,
    checked_start,
)
from beamsketch.connectors.messages import MessageParser
from beamsketch.connectors.polling import Feed, poll
from beamsketch.connectors.reading import as_names, reader_spec
from beamsketch.connectors.watermark import WatermarkPolicy


class ReadKafka(beam.PTransform):
    """Reads every partition of a topic, and gives `pyarrow.RecordBatch` elements with a column `_event_time`.

    A message is one JSON object, or one CSV record of `columns`, in UTF-8, or has its schema in
    `schema_registry`. `select` may also name `_kafka.key`, `_kafka.partition`, `_kafka.offset` and
    `_kafka.headers.NAME`. The offsets are part of the runner's checkpoints. Building the pipeline connects to
    nothing, and a running one waits for a topic or a registry that it cannot reach.

    Args:
        url: `kafka://host:port/topic`, with commas between several servers.
        select: the columns to read, with dots for nested fields. By default all of them, which is slower.
        time: the column of event times, which drive the watermark. By default, the `time` of a `Summarize`
            that follows directly, or else the timestamp that Kafka keeps with each record.
        time_format: a `strptime` format, or a name such as `epoch_ms`.
        timezone: places times that have no offset.
        max_delay: how far a row may be behind the newest of its partition and still be on time.
        rejects: give a dict of two PCollections, "rows" and "rejects", rather than fail at a bad message.
        format: json, csv or tsv. By default csv if there are `columns`, and else json.
        delimiter: one character, or a name such as "tab".
        columns: the names of the cells of a CSV message.
        null_values: texts that mean a missing value.
        types: columns to cast, each to "text", "int" or "float".
        decimal_mark: "point" or "comma", for a number such as 1,200 that could have either.
        start: "earliest", "latest" or a time, which is compared with the records' timestamps. It applies
            only when there is no checkpoint or savepoint.
        settings: librdkafka's settings, such as `security.protocol`. They are stored in the job's graph.
        secrets: further settings, each to the environment variable that holds its value on the workers.
        idle_after: when windows stop waiting for an empty partition.
        stop_after_idle: end the stream once nothing has come for this long.
        readers: how many workers share the partitions, on Flink or Dataflow. A savepoint of one reader
            resumes only with one, and a savepoint of several keeps their number.
        consumer_group: a group to which the offsets are committed, for lag monitors. They are never read.
        schema_registry: the URL of a Confluent Schema Registry, for Avro, Protobuf and JSON Schema messages.
            Its client takes those `settings` and `secrets` whose names begin with `schema.registry.`.
    """

    def __init__(
        self,
        url: str,
        *,
        select: str | Sequence[str] | None = None,
        time: str | Sequence[str] | None = None,
        time_format: str | None = None,
        timezone: str = "UTC",
        max_delay: Any = "5s",
        rejects: bool = False,
        format: str | None = None,
        delimiter: str | None = None,
        columns: str | Sequence[str] | None = None,
        null_values: str | Sequence[str] = (),
        types: Mapping[str, str] | None = None,
        decimal_mark: str | None = None,
        start: str | dt.date = "earliest",
        settings: Mapping[str, Any] | None = None,
        secrets: Mapping[str, str] | None = None,
        idle_after: Any = "10s",
        stop_after_idle: Any = None,
        readers: int = 1,
        consumer_group: str | None = None,
        schema_registry: str | None = None,
    ) -> None:
        super().__init__()
        with needing_extra("kafka", "Kafka"):
            __import__("confluent_kafka")
        self._topic = KafkaTopic(url, dict(settings or {}), dict(secrets or {}))
        spec = reader_spec(
            select,
            null_values=null_values,
            types=types,
            decimal_mark=decimal_mark,
            time=time,
            time_format=time_format,
            timezone=timezone,
        )
        registry = None
        if schema_registry is not None:
            with needing_extra("registry", "A schema registry"):
                from beamsketch.connectors.kafka.registry.decoding import RegistryDecoder
            registry = RegistryDecoder(checked_registry(schema_registry), self._topic)
        names = None if columns is None else as_names(columns)
        self._parser = MessageParser(url, spec, format, names, delimiter, registry=registry)
        self._start = checked_start(start, timezone)
        self._readers = checked_readers(readers)
        self._group = checked_group(consumer_group, self._topic.settings)
        self._policy = WatermarkPolicy.parse(max_delay, idle_after, stop_after_idle)
        self._rejects = rejects
        self._uses_record_time = True

    def _for_command(self, *, has_windows: bool) -> Self:
        """Makes errors name the command's flags. Without windows, a record needs no timestamp."""
        self._parser = replace(self._parser, is_command=True)
        self._uses_record_time = has_windows
        return self

    def _latest(self, count: int) -> beam.PTransform:
        """A bounded source of the topic's latest messages, for the command."""
        from beamsketch.connectors.kafka.latest import ReadLatestMessages

        return ReadLatestMessages(self._topic, replace(self._parser, is_command=True), count)

    def _feed(self) -> Feed:
        from beamsketch.connectors.kafka.feed import KafkaFeed

        stop = self._policy.stop_after_idle
        return KafkaFeed(self._topic, self._parser, self._start, self._uses_record_time, self._group, stop)

    def expand(self, begin: Any) -> Any:
        paths = [self._topic.url]
        return poll(begin, self._feed(), self._policy, paths, rejects=self._rejects, readers=self._readers)

    def display_data(self) -> dict[str, Any]:
        return {"url": self._topic.url}
