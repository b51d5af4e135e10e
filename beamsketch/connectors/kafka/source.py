"""A Kafka topic as a source of rows."""

from dataclasses import replace
from functools import partial

from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.kafka.feed import KafkaFeed
from beamsketch.connectors.kafka.options import KafkaTopic, checked_start
from beamsketch.connectors.messages import parse_messages
from beamsketch.connectors.polling import Poll
from beamsketch.connectors.watermark import WatermarkPolicy


class ReadKafka(Poll):
    """Every partition of a topic, as `.rows` and `.rejects`.

    A message is one JSON object, or one CSV record of `columns`. Its event time is the column
    `spec.time`, or with `record_time` the timestamp that Kafka keeps beside it. `start` applies only
    when there is no checkpoint or savepoint to go on from. Making this transform connects to nothing;
    `check_topic` tells whether the topic can be reached.
    """

    def __init__(
        self,
        topic: KafkaTopic,
        spec: RowSpec,
        policy: WatermarkPolicy | None = None,
        *,
        start: str = "earliest",
        record_time: bool = False,
        format: str = "json",
        columns: tuple[str, ...] | None = None,
        delimiter: str | None = None,
    ) -> None:
        spec = replace(spec, time=None) if record_time else spec
        parse = partial(parse_messages, spec=spec, format=format, columns=columns, delimiter=delimiter)
        # Finds a wrong format or column now, and not on a worker.
        parse([])
        super().__init__(
            KafkaFeed(topic, parse, checked_start(start), record_time), policy or WatermarkPolicy()
        )
