"""Pub/Sub as a source of Arrow batches, through Beam's own connector."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import MAX_TIMESTAMP

from beamsketch._engine.clock import format_time
from beamsketch.connectors.gcp.urls import pubsub_source, require_google
from beamsketch.connectors.messages import MessageParser
from beamsketch.connectors.reading import REJECTS, ROWS, emit, source_outputs
from beamsketch.transforms.shuffle import in_global_window

_BATCH_MESSAGES = 20_000


class ReadPubSub(beam.PTransform):
    """Gives a dict of "rows" and "rejects". The watermark and `_event_time` follow the time of publishing."""

    def __init__(self, parser: MessageParser) -> None:
        super().__init__()
        self._source = pubsub_source(parser.url)
        require_google("Pub/Sub")
        self._parser = parser

    def expand(self, begin: Any) -> Any:
        return parse_published(begin | beam.io.ReadFromPubSub(**self._source), self._parser)


def parse_published(payloads: Any, parser: MessageParser) -> Any:
    """All of `ReadPubSub` that follows Beam's connector."""
    outputs = payloads | "Parse" >> beam.ParDo(ParseMessages(parser)).with_outputs(REJECTS, main=ROWS)
    return source_outputs(outputs, _PubSubSource((parser.url,)), rejects=True)


@dataclass(frozen=True)
class _PubSubSource:
    paths: tuple[str, ...]
    stamps_watermark = False
    inputs = None

    def read_again(self, only_if: Any = None) -> None:
        return None

    def follow_time(self, column: str | Sequence[str] | None, time_format: str | None, timezone: str) -> None:
        """The runner sets Pub/Sub's watermark, so no column can."""


class ParseMessages(beam.DoFn):
    """Makes one batch of the payloads of a bundle, stamped with the earliest of their timestamps."""

    def __init__(self, parser: MessageParser) -> None:
        self._parser = parser

    def start_bundle(self) -> None:
        self._payloads: list[bytes] = []
        self._times: list[int] = []
        self._earliest = MAX_TIMESTAMP

    def process(self, payload: bytes, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any] | None:
        self._payloads.append(payload)
        self._times.append(timestamp.micros)
        self._earliest = min(self._earliest, timestamp)
        return self.finish_bundle() if len(self._payloads) >= _BATCH_MESSAGES else None

    def finish_bundle(self) -> Iterator[Any]:
        payloads, times, earliest = self._payloads, self._times, self._earliest
        self.start_bundle()
        if not payloads:
            return
        batch = self._parser.parse(payloads, lambda at: f"published {format_time(times[at])}")
        if batch.rows.times is None:
            batch = batch.with_times(np.array(times, np.int64))
        for output in emit(batch, rejects=True):
            if isinstance(output, beam.pvalue.TaggedOutput):
                yield beam.pvalue.TaggedOutput(REJECTS, *in_global_window([output.value], earliest))
            else:
                yield from in_global_window([output], earliest)
