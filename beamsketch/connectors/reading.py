"""What all sources share: their arguments about rows, their two outputs, and what a bad row does."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.reasons import with_advice
from beamsketch._rows.rejects import rejects_batch
from beamsketch._rows.spec import RowSpec, check_types, parse_decimal_mark, time_columns
from beamsketch._rows.times import checked_format
from beamsketch._rows.zones import find_zone
from beamsketch.connectors.files.batch import ParsedBatch
from beamsketch.connectors.progress import ProgressReporter
from beamsketch.transforms.arrow_batches import of_arrow_batches
from beamsketch.transforms.input_checks import count_rejects
from beamsketch.transforms.sources import RowSource

ROWS, REJECTS = "rows", "rejects"


def as_names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def reader_spec(
    select: str | Sequence[str] | None,
    *,
    null_values: str | Sequence[str],
    types: Mapping[str, str] | None,
    decimal_mark: str | None,
    time: str | Sequence[str] | None,
    time_format: str | None,
    timezone: str,
) -> RowSpec:
    """Checks a source's arguments now, since on a worker a wrong one might only reject every row."""
    names = tuple(types or ()) if select is None else as_names(select)
    if select is not None and not all(isinstance(name, str) and name for name in names):
        raise UsageError(f"select names the columns to read, such as ['at', 'user'], not {select!r}")
    if time is None and time_format is not None:
        raise UsageError("time_format needs a column of times: name it with time")
    checked_format(time_format)
    find_zone(timezone)
    dates, time_of_day = time_columns(time)
    spec = RowSpec(
        tuple(dict.fromkeys(names)),
        time=dates,
        time_of_day=time_of_day,
        time_format=time_format,
        timezone=timezone,
        types=dict(types or {}),
        null_values=tuple(map(str, as_names(null_values))),
        decimal_mark=parse_decimal_mark(decimal_mark),
        reads_all_columns=select is None,
        keeps_nested=True,
    )
    check_types(spec)
    return spec


def emit(batch: ParsedBatch, *, rejects: bool, reporter: ProgressReporter | None = None) -> Iterator[Any]:
    """What a reading DoFn yields for one batch.

    Without `rejects`, a bad row raises, but only after the rows above it. A later step may find fault with
    one of those, and the first bad row is the one to report.
    """
    failure = None
    if batch.faults and not rejects:
        way_past = "--rejects PATH" if batch.info.is_command else "rejects=True"
        rows = batch.rows.size + len(batch.faults)
        failure = with_advice(str(batch.reject(*batch.faults[0])), batch.faults, rows, way_past)
        batch = batch.between(0, batch.faults[0][0])
    if batch.faults:
        count_rejects(reason for _, reason in batch.faults)
        yield beam.pvalue.TaggedOutput(REJECTS, rejects_batch(batch.rejects()))
    if batch.rows.size:
        yield batch.to_arrow((reporter or ProgressReporter()).fail)
    if failure is not None:
        raise DataError(failure)


def source_outputs(outputs: Any, source: RowSource, *, rejects: bool) -> Any:
    """What a source's `expand` returns, from the two outputs of its reading DoFn."""
    rows, bad_rows = of_arrow_batches(outputs[ROWS]), of_arrow_batches(outputs[REJECTS])
    rows.beamsketch_source = source
    rows.beamsketch_rejects = bad_rows if rejects else None
    bad_rows.beamsketch_content = REJECTS
    return {ROWS: rows, REJECTS: bad_rows} if rejects else rows
