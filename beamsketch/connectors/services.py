"""Sinks that are not files.

Each takes tables of results, and may be given the same one again after a crash.
"""

import abc
from collections.abc import Mapping
from typing import Any

import apache_beam as beam

from beamsketch.connectors.files.output.formats import Table


class Service(abc.ABC):
    @property
    def files(self) -> list[str]:
        """The local files that it writes."""
        return []

    @abc.abstractmethod
    def writer(self, columns: Mapping[str, type]) -> Any:
        """A PTransform that takes `Table`s."""


class Connection(Service):
    """A service that we speak to ourselves. It is pickled unconnected, and connects on first use."""

    def writer(self, columns: Mapping[str, type]) -> Any:
        return beam.ParDo(_Write(self))

    @abc.abstractmethod
    def check(self, columns: Mapping[str, type]) -> None:
        """Raises if it cannot be written, before any work starts. Leaves no connection open."""

    @abc.abstractmethod
    def write(self, table: Table) -> None:
        """Returns once the service has the rows."""

    @abc.abstractmethod
    def close(self) -> None: ...


class _Write(beam.DoFn):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def process(self, table: Table) -> None:
        self._connection.write(table)

    def teardown(self) -> None:
        self._connection.close()
