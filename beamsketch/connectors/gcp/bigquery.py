"""BigQuery as a sink, through Beam's own connector."""

import math
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beamsketch._errors import UsageError
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, key_names
from beamsketch.connectors.files.output.text import column_cells
from beamsketch.connectors.gcp.urls import bigquery_table, require_google
from beamsketch.connectors.services import ServiceSink
from beamsketch.transforms.schemas import key_fields

_BIGQUERY_TYPES = {"string": "STRING", "double": "FLOAT", "int64": "INTEGER", "bool": "BOOLEAN"}


class BigQueryTable(ServiceSink):
    """Appends every pane. The table is made if there is none."""

    def __init__(self, url: str) -> None:
        self._table = bigquery_table(url)
        require_google("BigQuery")

    def writer(self, schema: pa.Schema | None, *, may_connect: bool) -> Any:
        if schema is None:
            raise UsageError(
                "BigQuery needs the columns before the run starts: apply WriteResults directly to the output "
                'of Summarize(output="arrow")'
            )
        declared = bigquery_schema(schema)
        write = beam.io.WriteToBigQuery(
            self._table,
            schema=declared,
            create_disposition="CREATE_IF_NEEDED",
            write_disposition="WRITE_APPEND",
        )
        return beam.FlatMap(bigquery_rows, [field["name"] for field in declared["fields"]]) | write


def bigquery_schema(schema: pa.Schema) -> dict[str, list[dict[str, str]]]:
    """Keys are text, under names that BigQuery allows."""
    keys = key_names(schema)
    columns = [
        *((name, "TIMESTAMP") for name in WINDOW_NAMES),
        *((name, "STRING") for name in key_fields(keys)),
        *((field.name, _BIGQUERY_TYPES[str(field.type)]) for field in list(schema)[len(keys) + 2 :]),
    ]
    return {"fields": [{"name": name, "type": kind, "mode": "NULLABLE"} for name, kind in columns]}


def bigquery_rows(batch: Any, names: list[str]) -> Iterator[dict[str, Any]]:
    as_text = {*WINDOW_NAMES, *key_names(batch.schema)}
    columns = [
        column_cells(batch, name).text if name in as_text else batch[name] for name in batch.schema.names
    ]
    for row in zip(*(column.to_pylist() for column in columns), strict=True):
        # Rows travel there as JSON, which has no infinity for an unknown bound.
        yield {
            name: value
            for name, value in zip(names, row, strict=True)
            if value not in (None, math.inf, -math.inf)
        }
