"""Pub/Sub as a source, through Beam's own connector."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import MAX_TIMESTAMP

from beamsketch._engine.clock import format_time
from beamsketch._rows.rows import Reject
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.gcp.urls import pubsub_source, require_google
from beamsketch.connectors.messages import Parser, parse_messages
from beamsketch.connectors.polling import REJECTS, ROWS
from beamsketch.transforms.shuffle import NAMESPACE, in_global_window

_BATCH_MESSAGES = 20_000
_SHOWN_BYTES = 10_000


class ReadPubSub(beam.PTransform):
    """A subscription or topic, as `.rows` and `.rejects`. The watermark follows the time of publishing."""

    def __init__(self, url: str, spec: RowSpec, **layout: Any) -> None:
        super().__init__()
        self._source = pubsub_source(url)
        require_google("Pub/Sub")
        self._parse = ParseMessages(url, spec, **layout)

    def expand(self, begin: Any) -> Any:
        messages = begin | beam.io.ReadFromPubSub(**self._source)
        return messages | "Parse" >> beam.ParDo(self._parse).with_outputs(REJECTS, main=ROWS)


class ParseMessages(beam.DoFn):
    """Makes one batch of the payloads of a bundle. Without a time column, their Beam timestamps are used."""

    def __init__(self, url: str, spec: RowSpec, **layout: Any) -> None:
        self._url = url
        self._parse: Parser = lambda payloads: parse_messages(payloads, spec, **layout)
        self._parse([])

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
        beam.metrics.Metrics.counter(NAMESPACE, "rows_read").inc(len(payloads))
        rows, faults = self._parse(payloads)
        if rows.times is None:
            rows = replace(rows, times=np.delete(np.array(times, np.int64), [at for at, _ in faults]))
        yield from in_global_window([rows], earliest)
        for at, reason in faults:
            shown = payloads[at][:_SHOWN_BYTES].decode(errors="backslashreplace")
            (reject,) = in_global_window(
                [Reject(self._url, f"published {format_time(times[at])}", reason, shown)], earliest
            )
            yield beam.pvalue.TaggedOutput(REJECTS, reject)
