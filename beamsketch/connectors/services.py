"""Sinks that are not files: topics and databases.

Each takes sorted batches of results, and may be given the same rows again after a crash.
"""

import abc
import logging
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beamsketch._errors import DataError
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch.connectors.files.output.columns import key_names, schema_of

_LOG = logging.getLogger(__name__)


class ServiceSink(abc.ABC):
    @property
    def files(self) -> list[str]:
        """The local files that it writes."""
        return []

    @abc.abstractmethod
    def writer(self, schema: pa.Schema | None, *, may_connect: bool) -> Any:
        """A PTransform that takes the batches. `schema` has their columns' names, where those are known.

        If it `may_connect`, it raises now for whatever would keep the rows from being written.
        """


class ConnectedSink(ServiceSink):
    """A sink with a client of its own. It is pickled unconnected, and connects on first use."""

    def writer(self, schema: pa.Schema | None, *, may_connect: bool) -> Any:
        if may_connect:
            self.check(schema)
        return beam.ParDo(_Write(self))

    @abc.abstractmethod
    def check(self, schema: pa.Schema | None) -> None:
        """Raises if it cannot be written. Leaves no connection open."""

    @abc.abstractmethod
    def write(self, batch: pa.RecordBatch) -> None:
        """Returns once the service has the rows."""

    @abc.abstractmethod
    def close(self) -> None: ...


class _Write(beam.DoFn):
    def __init__(self, sink: ConnectedSink) -> None:
        self._sink = sink

    def process(self, batch: pa.RecordBatch) -> None:
        require_results(batch.schema)
        self._sink.write(batch)

    def teardown(self) -> None:
        self._sink.close()


def require_results(schema: pa.Schema) -> None:
    wanted = schema_of("results").names
    if (
        "metric" not in schema.names
        or [name for name in schema.names if name not in key_names(schema)] != wanted
    ):
        raise DataError(
            f"a database or topic takes the columns of results, and a batch has {', '.join(schema.names)}"
        )


def is_from_stream(batch: pa.RecordBatch) -> bool:
    """A stream cannot be run again without a row that its sink refuses, so it must go on past that row."""
    return bool(batch["timing"].null_count < batch.num_rows)


def report_left_out(rows: int, sink: str, first_row: object, reason: str) -> None:
    """Counts and logs result rows that a sink will never take."""
    beam.metrics.Metrics.counter(NAMESPACE, "result_rows_left_out").inc(rows)
    _LOG.warning(
        "Left %s out of %s: %.500s. The first: %.500s",
        "a result row" if rows == 1 else f"{rows:,} result rows",
        sink,
        " ".join(reason.split()).rstrip("."),
        first_row,
    )
