"""What `Summarize` may ask of the source that its rows come from."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import apache_beam as beam
import pyarrow as pa

from beamsketch._rows.choose import check_expressions
from beamsketch._rows.spec import RowSpec


class RowSource(Protocol):
    """Our sources set this on the PCollection of their rows, as the attribute `beamsketch_source`."""

    @property
    def stamps_watermark(self) -> bool:
        """Whether each element's timestamp is the watermark from just before it was read.

        Such a source has already held its watermark back by the delay that it allows.
        """

    @property
    def inputs(self) -> str | None:
        """Identifies the raw files, so that a roll-up can tell when they would count twice.

        None for a live source.
        """

    @property
    def paths(self) -> tuple[str, ...]:
        """The absolute paths or the URLs that are read. They identify a stream across restarts."""

    def read_again(self, only_if: Any = None) -> beam.PTransform | None:
        """A root transform that reads the same rows a second time, without rejects or row counters.

        It reads nothing if `only_if` is a PCollection that turns out to be empty. None for a live source.
        """

    def follow_time(self, column: str | Sequence[str] | None, time_format: str | None, timezone: str) -> None:
        """Names the column of event times, from which a live source with no `time=` takes its watermark.

        It may be a date's and a time's. With None, nothing changes.
        """


@runtime_checkable
class DerivesTime(Protocol):
    """A `RowSource` whose watermark can follow a time that the job derives."""

    def follow_derived_time(self, spec: RowSpec) -> None:
        """Like `follow_time`. `spec` says how to compute the times from the source's columns."""


@runtime_checkable
class KnowsTypes(Protocol):
    """A `RowSource` that can tell the types of its columns before any row is read."""

    def column_types(self) -> Mapping[str, pa.DataType]:
        """Those that it knows."""


def introduce(spec: RowSpec, source: RowSource) -> None:
    """Tells a source about the job's event times, and checks the job's expressions against its columns."""
    if not spec.has_derived_time:
        column = spec.time if spec.time_of_day is None else spec.time_names
        source.follow_time(column, spec.time_format, spec.timezone)
    elif isinstance(source, DerivesTime):
        source.follow_derived_time(spec.for_times())
    if spec.has_expressions and isinstance(source, KnowsTypes):
        check_expressions(source.column_types(), spec)


def source_of(rows: Any) -> RowSource | None:
    """None unless `rows` is the very PCollection that one of our sources gave."""
    source: RowSource | None = getattr(rows, "beamsketch_source", None)
    return source
