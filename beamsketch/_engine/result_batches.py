"""From the states of complete windows to Arrow batches of results or of stored sketches."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa

from beamsketch._engine.description import (
    DIGITS_KEY,
    FIELDS_AFTER_KEYS,
    TIME_TYPE,
    WINDOW_FIELDS,
    Content,
    Description,
)
from beamsketch._engine.key_types import KeyTraits, key_array, text_array, to_arrow
from beamsketch._engine.results import key_columns
from beamsketch._engine.states import GroupStates, MetricName, naming
from beamsketch._kernels.jit import I64
from beamsketch._values.column import offsets_of
from beamsketch.sketches.table import Answers, StateTable

Timing: TypeAlias = Literal["early", "on_time", "late"]
Columns: TypeAlias = dict[str, pa.Array]

_BATCH_GROUPS = 1 << 18
_BATCH_BYTES = 64 << 20


@dataclass(frozen=True)
class WindowStates:
    """The states of some windows and keys: complete, or on a stream as far as they have come."""

    states: GroupStates
    description: Description
    key_traits: tuple[KeyTraits, ...]
    not_boolean: frozenset[int]
    """The positions of the keys that have held anything but True and False."""
    has_windows: bool
    panes: I64 | None = None
    timing: Timing | None = None

    def take(self, positions: I64) -> "WindowStates":
        panes = None if self.panes is None else self.panes[positions]
        return replace(self, states=self.states.take(positions), panes=panes)

    def parts(self) -> Iterator["WindowStates"]:
        """In parts that are small enough for a batch. There is always one."""
        states = self.states
        if len(states) <= _BATCH_GROUPS and states.nbytes <= _BATCH_BYTES:
            yield self
            return
        numbers = offsets_of(np.maximum(states.sizes(), _BATCH_BYTES // _BATCH_GROUPS))[:-1] // _BATCH_BYTES
        for start, stop in pairwise([*np.flatnonzero(np.diff(numbers, prepend=-1)).tolist(), len(states)]):
            panes = None if self.panes is None else self.panes[start:stop]
            yield replace(self, states=states.slice(start, stop), panes=panes)

    def metric_columns(self, content: Content) -> Iterator[tuple[I64 | None, Columns, Mapping[int, object]]]:
        """For each metric: the group of each row, the columns that follow the keys, and `Answers.digits`.

        In place of the groups is None where there is a row for each.
        """
        size = len(self.states)
        panes = pa.nulls(size, pa.int64()) if self.panes is None else to_arrow(self.panes, pa.int64())
        for metric, table in self.states.tables.items():
            with naming(metric):
                if content == "results":
                    answers = table.answers()
                    rows = None if len(answers.states) == size else answers.states
                    own = answer_columns(answers, take_rows(panes, rows), self.timing)
                    yield rows, _metric_names(metric, len(answers.states)) | own, answers.digits
                elif (stored := _stored(table, content)) is not None:
                    own = {"pane": panes, FIELDS_AFTER_KEYS[content][-1].name: stored.cast(pa.binary())}
                    yield None, _metric_names(metric, size) | own, {}

    def to_batches(self, content: Content, metadata: Mapping[bytes, bytes]) -> Iterator[pa.RecordBatch]:
        """One for each metric. On a stream, where a sink takes a pane at once, it is one for all."""
        groups = self.states.groups
        edges = [
            to_arrow(times, TIME_TYPE) if self.has_windows else pa.nulls(len(groups), TIME_TYPE)
            for times in (groups.starts, groups.ends)
        ]
        keys = [
            key_array(key, traits.arrow_type(is_boolean=position not in self.not_boolean))
            for position, (key, traits) in enumerate(zip(groups.keys, self.key_traits, strict=True))
        ]
        names = [*(field.name for field in WINDOW_FIELDS), *key_columns(self.description.by)]
        head = dict(zip(names, (*edges, *keys), strict=True))
        batches: list[pa.RecordBatch] = []
        digits: dict[int, object] = {}
        for rows, columns, own_digits in self.metric_columns(content):
            leading = {name: take_rows(column, rows) for name, column in head.items()}
            if self.panes is None:
                yield to_batch(leading | columns, metadata, own_digits)
            else:
                digits |= {
                    sum(batch.num_rows for batch in batches) + row: answer
                    for row, answer in own_digits.items()
                }
                batches.append(pa.record_batch(leading | columns))
        if batches:
            together = pa.concat_batches(batches)
            yield to_batch(dict(zip(together.schema.names, together.columns, strict=True)), metadata, digits)


def answer_columns(answers: Answers, panes: pa.Array, timing: Timing | None) -> Columns:
    """The result columns from `item` on."""
    size = len(answers.states)
    bounds = {"estimate": answers.value, "lower": answers.lower, "upper": answers.upper}
    verdicts = pa.nulls(size) if answers.verdicts is None else answers.verdicts
    return {
        "item": pa.nulls(size, pa.string()) if answers.items is None else text_array(answers.items),
        **{name: to_arrow(floats, pa.float64(), ~np.isnan(floats)) for name, floats in bounds.items()},
        "exact": to_arrow(answers.exact, pa.bool_()),
        "verdict": verdicts.cast(pa.string()),
        "count": to_arrow(answers.counts, pa.int64()),
        "nulls": to_arrow(answers.nulls, pa.int64()),
        "pane": panes,
        "timing": repeated(timing, size),
    }


def to_batch(
    columns: Columns, metadata: Mapping[bytes, bytes], digits: Mapping[int, object]
) -> pa.RecordBatch:
    extra = {DIGITS_KEY: json.dumps(digits).encode()} if digits else {}
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns), metadata={**metadata, **extra})


def take_rows(column: pa.Array, rows: I64 | None) -> pa.Array:
    return column if rows is None else column.take(to_arrow(rows, pa.int64()))


def repeated(text: str | None, size: int) -> pa.Array:
    if text is None:
        return pa.nulls(size, pa.string())
    encoded = text.encode("utf-8", "backslashreplace")
    offsets = np.arange(0, len(encoded) * size + 1, len(encoded), dtype=np.int32)
    return pa.Array.from_buffers(
        pa.string(), size, [None, pa.py_buffer(offsets), pa.py_buffer(encoded * size)]
    )


def _metric_names(metric: MetricName, size: int) -> Columns:
    return {"metric": repeated(metric[0], size), "column": repeated(metric[1], size)}


def _stored(table: StateTable, content: Content) -> pa.Array | None:
    return table.to_stored() if content == "sketches" else table.to_datasketches()
