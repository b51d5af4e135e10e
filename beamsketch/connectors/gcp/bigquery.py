"""BigQuery as a sink, through Beam's own connector."""

import functools
import logging
import math
from collections.abc import Iterator
from http import HTTPStatus
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.options.pipeline_options import StandardOptions

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.zones import FIRST, LAST
from beamsketch.connectors.files.output.columns import WINDOW_NAMES, content_in, key_names
from beamsketch.connectors.files.output.text import column_cells, json_lines
from beamsketch.connectors.gcp.urls import bigquery_table, require_google
from beamsketch.connectors.services import ServiceSink, report_left_out
from beamsketch.transforms.schemas import key_fields

_LOG = logging.getLogger(__name__)

_BIGQUERY_TYPES = {
    "string": "STRING",
    "double": "FLOAT",
    "int64": "INTEGER",
    "bool": "BOOLEAN",
    "binary": "BYTES",
}
_ALSO_FITS = {
    "FLOAT": ("FLOAT64", "NUMERIC", "BIGNUMERIC"),
    "INTEGER": ("INT64", "FLOAT", "FLOAT64", "NUMERIC", "BIGNUMERIC"),
    "BOOLEAN": ("BOOL",),
}
"""The other types that an existing table may have for a column of ours."""
_OFTEN_NULL = ("item", "verdict", "hll")
"""Most metrics give only one of the first two, or neither. A sketch of no values is null."""
_MAX_ROW_BYTES = 9_000_000
"""Of a row's keys and its item or sketch. A request to insert rows may have 10 MB."""
_MAX_LOADED_SKETCH_BYTES = 90_000_000
"""The same for exported sketches in a load job, which takes rows of 100 MB."""
_RETRIES = 10
"""Beam's pauses start at 0.2 s and double, so these take up to 0.2 * 2^10 s, about three minutes."""


class BigQueryTable(ServiceSink):
    """Appends every pane, of results or of exported sketches. The table is made if there is none."""

    def __init__(self, url: str, test_client: Any = None) -> None:
        self._table = bigquery_table(url)
        self._test_client = test_client
        require_google("BigQuery")

    def writer(self, schema: pa.Schema | None, *, may_connect: bool) -> Any:
        if schema is None:
            raise UsageError(
                "BigQuery needs the columns before the run starts: apply WriteResults directly to the output "
                'of Summarize(output="arrow")'
            )
        return _Append(self._table, bigquery_schema(schema), may_connect, self._test_client)


class _Append(beam.PTransform):
    def __init__(self, table: str, declared: dict[str, Any], may_connect: bool, test_client: Any) -> None:
        super().__init__()
        self._table = table
        self._declared = declared
        self._may_connect = may_connect
        self._test_client = test_client

    def expand(self, batches: Any) -> Any:
        if self._may_connect:
            self._check(batches.pipeline.options)
        write = beam.io.WriteToBigQuery(
            self._table,
            schema=self._declared,
            create_disposition="CREATE_IF_NEEDED",
            write_disposition="WRITE_APPEND",
            insert_retry_strategy="RETRY_ON_TRANSIENT_ERROR",
            max_retries=_RETRIES,
            test_client=self._test_client,
        )
        names = [field["name"] for field in self._declared["fields"]]
        is_streaming = batches.pipeline.options.view_as(StandardOptions).streaming
        has_sketches = self._declared["fields"][-1]["type"] == "BYTES"
        most_bytes = _MAX_LOADED_SKETCH_BYTES if has_sketches and not is_streaming else _MAX_ROW_BYTES
        written = batches | beam.FlatMap(bigquery_rows, names, most_bytes) | write
        # A bounded pipeline uses load jobs, which fail as a whole and so fail the pipeline.
        if is_streaming:
            written.failed_rows_with_errors | "FailedRows" >> beam.MapTuple(_report_failed)
        return beam.pvalue.PDone(batches.pipeline)

    def _check(self, options: Any) -> None:
        """Raises if the dataset is missing, or if the table exists and would refuse the rows."""
        from apache_beam.io.gcp.bigquery_tools import BigQueryWrapper, parse_table_reference
        from apitools.base.py.exceptions import HttpError

        place = parse_table_reference(self._table)
        service = BigQueryWrapper(client=self._test_client, pipeline_options=options)
        try:
            table = service.get_table(place.projectId, place.datasetId, place.tableId.partition("$")[0])
        except HttpError as error:
            if error.status_code != HTTPStatus.NOT_FOUND:
                # The workers may run under an account with more rights than the one that launches them.
                _LOG.warning(
                    "The columns of %s were not checked: HTTP status %s", self._table, error.status_code
                )
            elif "Not found: Dataset" in str(error.content):
                raise UsageError(
                    f"BigQuery has no dataset {place.projectId}:{place.datasetId}. Create it, or name another"
                ) from None
            return
        if faults := _mismatches(table.schema.fields if table.schema else [], self._declared["fields"]):
            raise UsageError(
                f"the BigQuery table {self._table} cannot take this job's rows: {'; '.join(faults)}. "
                "Name a table that does not exist yet, and it will be made"
            )


def _mismatches(existing: list[Any], wanted: list[dict[str, str]]) -> list[str]:
    """BigQuery ignores the case of a column's name."""
    unmatched = {column.name.lower(): column for column in existing}
    faults = []
    for field in wanted:
        name, kind = field["name"], field["type"]
        if (column := unmatched.pop(name.lower(), None)) is None:
            faults.append(f"it has no column {name}")
        elif column.mode == "REPEATED" or column.type not in (kind, *_ALSO_FITS.get(kind, ())):
            faults.append(f"{name} is {'REPEATED ' * (column.mode == 'REPEATED')}{column.type}, not {kind}")
        elif column.mode == "REQUIRED" and name in _OFTEN_NULL:
            faults.append(f"{name} is REQUIRED, and may be null")
    return faults + [
        f"{column.name} is REQUIRED, and is not written"
        for column in unmatched.values()
        if column.mode == "REQUIRED" and not column.defaultValueExpression
    ]


def _report_failed(table: str, row: dict[str, Any], errors: str | list[dict[str, str]]) -> None:
    """Beam gives up in the same way on a bad row and on an outage, but only the bad row may be left out."""
    if isinstance(errors, str):  # Beam itself found the row too large.
        report_left_out(1, table, row, errors)
        return
    reason = "; ".join(error.get("message") or error["reason"] for error in errors)
    if not any(error["reason"] == "invalid" for error in errors):
        raise DataError(f"cannot write to the BigQuery table {table}: {reason}")
    report_left_out(1, table, row, reason)


def bigquery_schema(schema: pa.Schema) -> dict[str, list[dict[str, str]]]:
    """Keys are text, under names that BigQuery allows."""
    keys = key_names(schema)
    columns = [
        *((name, "TIMESTAMP") for name in WINDOW_NAMES),
        *((name, "STRING") for name in key_fields(keys)),
        *((field.name, _BIGQUERY_TYPES[str(field.type)]) for field in list(schema)[len(keys) + 2 :]),
    ]
    return {"fields": [{"name": name, "type": kind, "mode": "NULLABLE"} for name, kind in columns]}


def bigquery_rows(batch: Any, names: list[str], most_bytes: int = _MAX_ROW_BYTES) -> Iterator[dict[str, Any]]:
    """Leaves out and reports the rows that BigQuery would refuse, since one fails a whole load job."""
    starts, ends = (batch[name].cast(pa.int64()) for name in WINDOW_NAMES)
    is_outside = pc.or_(pc.less(starts, FIRST), pc.greater(ends, LAST))
    batch = _without(batch, is_outside, "a TIMESTAMP holds only the years 1 to 9999")
    # Beam takes BYTES as base64, which is how the text formats show a sketch.
    blobs = ["hll"] if content_in(batch.schema) != "results" else []
    texts = [column_cells(batch, name).text for name in (*key_names(batch.schema), *(blobs or ["item"]))]
    sizes = functools.reduce(pc.add, (pc.binary_length(text).fill_null(0) for text in texts))
    batch = _without(batch, pc.greater(sizes, most_bytes), "too large for a row")
    as_text = {*WINDOW_NAMES, *key_names(batch.schema), *blobs}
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


def _without(batch: pa.RecordBatch, is_refused: pa.Array, reason: str) -> pa.RecordBatch:
    is_refused = is_refused.fill_null(False)
    if not is_refused.true_count:
        return batch
    first = json_lines(batch.filter(is_refused).slice(0, 1))[0].as_py()
    report_left_out(is_refused.true_count, "BigQuery", first, reason)
    return batch.filter(pc.invert(is_refused))
