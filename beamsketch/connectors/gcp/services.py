"""Pub/Sub as a source and BigQuery as a sink, through Beam's own connectors."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import MAX_TIMESTAMP

from beamsketch._engine.clock import format_time
from beamsketch._engine.results import as_floats, as_text
from beamsketch._errors import needing_extra
from beamsketch._rows.rows import Reject
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.output.formats import Table, Time
from beamsketch.connectors.gcp.urls import bigquery_table, pubsub_source
from beamsketch.connectors.messages import Parser, parse_messages
from beamsketch.connectors.polling import REJECTS, ROWS
from beamsketch.connectors.services import Service
from beamsketch.transforms.schemas import key_fields
from beamsketch.transforms.shuffle import NAMESPACE, in_global_window

_BATCH_MESSAGES = 20_000
_SHOWN_BYTES = 10_000
_BIGQUERY_TYPES = {
    Time: "TIMESTAMP",
    object: "STRING",
    str: "STRING",
    float: "FLOAT",
    int: "INTEGER",
    bool: "BOOLEAN",
}


def require_google(purpose: str) -> None:
    with needing_extra("gcp", purpose):
        __import__("google.cloud.pubsub")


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


class BigQueryTable(Service):
    """Appends every pane. The table is made if there is none."""

    def __init__(self, url: str) -> None:
        self._table = bigquery_table(url)
        require_google("BigQuery")

    def writer(self, columns: Mapping[str, type]) -> Any:
        schema = bigquery_schema(columns)
        names = [field["name"] for field in schema["fields"]]
        write = beam.io.WriteToBigQuery(
            self._table,
            schema=schema,
            create_disposition="CREATE_IF_NEEDED",
            write_disposition="WRITE_APPEND",
        )
        return beam.FlatMap(bigquery_rows, names) | write


def bigquery_schema(columns: Mapping[str, type]) -> dict[str, list[dict[str, str]]]:
    keys = [name for name, kind in columns.items() if kind is object]
    names = dict(zip(keys, key_fields(keys), strict=True))
    fields = [
        {"name": names.get(name, name), "type": _BIGQUERY_TYPES[kind], "mode": "NULLABLE"}
        for name, kind in columns.items()
    ]
    return {"fields": fields}


def bigquery_rows(table: Table, names: list[str]) -> Iterator[dict[str, Any]]:
    converters: dict[type, Any] = {Time: format_time, object: as_text}
    for row in map(as_floats, table.rows):
        cells = zip(names, table.columns.values(), row, strict=True)
        yield {
            name: converters[kind](value) if kind in converters else value
            for name, kind, value in cells
            # JSON, in which rows travel there, has no infinity for an unknown bound.
            if value is not None and value not in (np.inf, -np.inf)
        }
