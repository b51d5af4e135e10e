"""BigQuery as a sink, through Beam's own connector."""

from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import numpy as np

from beamsketch._engine.clock import format_time
from beamsketch._engine.results import as_floats, as_text
from beamsketch.connectors.files.output.formats import Table, Time
from beamsketch.connectors.gcp.urls import bigquery_table, require_google
from beamsketch.connectors.services import Service
from beamsketch.transforms.schemas import key_fields

_BIGQUERY_TYPES = {
    Time: "TIMESTAMP",
    object: "STRING",
    str: "STRING",
    float: "FLOAT",
    int: "INTEGER",
    bool: "BOOLEAN",
}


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
