"""A profile as ordinary result rows, which every sink and the report take."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beamsketch._engine.batch_marks import RANKED_KEY
from beamsketch._engine.description import TIME_TYPE
from beamsketch._engine.result_batches import answer_columns, to_batch
from beamsketch._engine.results import WINDOW_COLUMNS, as_text
from beamsketch._rows.selection import ALL_ROWS
from beamsketch._rows.zones import SECOND
from beamsketch._values.arrow import string_array
from beamsketch.pipelines.profile.columns import ColumnProfile, spelt_time
from beamsketch.pipelines.profile.kinds import Kind
from beamsketch.pipelines.profile.pitfalls import Pitfall
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.table_interface import Answers

_NO_NUMBER = exactly(None)


class _Row(NamedTuple):
    metric: str
    column: str
    item: str | None
    estimate: Estimate
    verdict: str | None
    cells: int
    nulls: int


def profile_batch(
    rows: int, columns: Sequence[ColumnProfile], pitfalls: Sequence[Pitfall], command: str, timezone: str
) -> pa.RecordBatch:
    """It is marked as ranked, so that sinks keep the order of its rows."""
    by_name = {column.name: column for column in columns}
    listed = [_Row("count", ALL_ROWS, None, exactly(rows), None, rows, 0)]
    listed += (row for column in columns for row in _rows_of(column, timezone))
    for name, code, message, count in pitfalls:
        cells, nulls = (by_name[name].count, by_name[name].nulls) if name in by_name else (rows, 0)
        listed.append(_Row("warning", name, message, exactly(count), code, cells, nulls))
    listed.append(_Row("command", ALL_ROWS, command, _NO_NUMBER, None, rows, 0))

    metrics, names, items, estimates, verdicts, counts, missing = zip(*listed, strict=True)
    size = len(listed)
    value, lower, upper = np.empty((3, size))
    answers = Answers(
        np.arange(size),
        None,
        value,
        lower,
        upper,
        np.empty(size, np.bool_),
        string_array(verdicts),
        np.array(counts),
        np.array(missing),
    )
    for at, estimate in enumerate(estimates):
        answers.set_numbers(at, estimate, keeps_infinity=True)
    head = dict.fromkeys(WINDOW_COLUMNS, pa.nulls(size, TIME_TYPE))
    head |= {"metric": string_array(metrics), "column": string_array(list(map(as_text, names)))}
    tail = answer_columns(answers, pa.nulls(size, pa.int64()), None)
    tail["item"] = string_array([item and as_text(item) for item in items])
    return to_batch(head | tail, {RANKED_KEY: b"1"}, answers.digits)


def _rows_of(column: ColumnProfile, timezone: str) -> Iterator[_Row]:
    def row(
        metric: str,
        item: str | None,
        estimate: Estimate,
        verdict: str | None = None,
        cells: int = column.count,
    ) -> _Row:
        return _Row(metric, column.name, item, estimate, verdict, cells, column.nulls)

    type_name = column.type_name(column.kind)
    yield row("type", type_name, exactly(0 if column.kind is None else column.kinds[column.kind]))
    for kind, count in column.kinds.most_common():
        if kind != column.kind:
            yield row("type", column.type_name(kind), exactly(count))
    yield row("count", None, exactly(column.count))
    if column.distinct is not None:
        yield row("distinct", None, column.distinct)
    for each in column.top:
        yield row("top", as_text(each.item), each, each.verdict)
    if column.quantiles is None:
        return
    ordered, is_number = column.quantiles.count, column.kind == Kind.NUMBER

    def extreme(metric: str) -> _Row:
        value = column.extreme(metric)
        if is_number:
            return row(metric, None, exactly(value), cells=ordered)
        return row(metric, spelt_time(value, type_name, timezone), _NO_NUMBER, cells=ordered)

    yield extreme("min")
    for each in column.quantiles.estimate():
        if is_number:
            yield row("quantiles", as_text(each.item), each, cells=ordered)
        else:
            seconds = Estimate(each.value / SECOND, each.lower / SECOND, each.upper / SECOND, each.exact)
            yield row("time_quantiles", as_text(each.item), seconds, cells=ordered)
    yield extreme("max")
