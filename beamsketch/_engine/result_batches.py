"""From the states of complete windows to Arrow batches of results or of stored sketches."""

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from beamsketch._engine.answer_rows import (
    concat_answers,
    concat_sparse,
    digits_to_json,
    take_groups,
    take_sparse,
)
from beamsketch._engine.batch_marks import RANKED_KEY, Replacement
from beamsketch._engine.description import (
    DIGITS_KEY,
    FIELDS_AFTER_KEYS,
    TIME_TYPE,
    Content,
    Description,
)
from beamsketch._engine.groups import Groups
from beamsketch._engine.key_types import KeyTraits, key_array, text_array, to_arrow
from beamsketch._engine.results import WINDOW_COLUMNS, key_columns
from beamsketch._engine.states import GroupStates, MetricName, naming
from beamsketch._kernels.jit import I64
from beamsketch._values.column import offsets_of
from beamsketch.sketches.decimal_weights import answers_of
from beamsketch.sketches.other_systems.exports import exported
from beamsketch.sketches.table import Answers, StateTable

Timing: TypeAlias = Literal["early", "on_time", "late"]
Columns: TypeAlias = dict[str, pa.Array]

_BATCH_GROUPS = 1 << 18
_BATCH_BYTES = 64 << 20


class MetricColumns(NamedTuple):
    """The columns that follow the keys, for some rows."""

    groups: I64 | None
    """The group of each row. None where there is a row for each group."""
    columns: Columns
    digits: Mapping[int, object]
    """As in `Answers.digits`."""

    def by_group(self) -> "MetricColumns":
        """With the rows of each group together, in the order that they had."""
        if self.groups is None:
            return self
        order = np.argsort(self.groups, kind="stable")
        columns = {name: take_rows(column, order) for name, column in self.columns.items()}
        return MetricColumns(self.groups[order], columns, take_sparse(self.digits, order))


@dataclass(frozen=True)
class WindowKeys:
    """Some groups, with what it takes to show their windows and keys."""

    groups: Groups
    traits: tuple[KeyTraits, ...]
    not_boolean: frozenset[int]
    """The positions of the keys that have held anything but True and False."""
    has_windows: bool

    @staticmethod
    def concat(parts: Sequence["WindowKeys"]) -> "WindowKeys":
        traits = zip(*(part.traits for part in parts), strict=True)
        return WindowKeys(
            Groups.concat([part.groups for part in parts]),
            tuple(functools.reduce(operator.or_, column) for column in traits),
            frozenset[int]().union(*(part.not_boolean for part in parts)),
            any(part.has_windows for part in parts),
        )

    def columns(self, by: Sequence[str]) -> Columns:
        """The window's two columns, and then the keys."""
        groups = self.groups
        edges = [
            to_arrow(times, TIME_TYPE) if self.has_windows else pa.nulls(len(groups), TIME_TYPE)
            for times in (groups.starts, groups.ends)
        ]
        keys = [
            key_array(key, traits.arrow_type(is_boolean=position not in self.not_boolean))
            for position, (key, traits) in enumerate(zip(groups.keys, self.traits, strict=True))
        ]
        return dict(zip((*WINDOW_COLUMNS, *key_columns(by)), (*edges, *keys), strict=True))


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

    @property
    def keys(self) -> WindowKeys:
        return WindowKeys(self.states.groups, self.key_traits, self.not_boolean, self.has_windows)

    def take(self, positions: I64) -> "WindowStates":
        panes = None if self.panes is None else self.panes[positions]
        return replace(self, states=self.states.take(positions), panes=panes)

    def parts(self) -> Iterator["WindowStates"]:
        """Cuts the states into one or more parts, each small enough for a batch."""
        states = self.states
        if len(states) <= _BATCH_GROUPS and states.nbytes <= _BATCH_BYTES:
            yield self
            return
        numbers = offsets_of(np.maximum(states.sizes(), _BATCH_BYTES // _BATCH_GROUPS))[:-1] // _BATCH_BYTES
        for start, stop in pairwise([*np.flatnonzero(np.diff(numbers, prepend=-1)).tolist(), len(states)]):
            panes = None if self.panes is None else self.panes[start:stop]
            yield replace(self, states=states.slice(start, stop), panes=panes)

    def answers(self) -> "WindowAnswers":
        by_metric = {}
        for metric, table in self.states.tables.items():
            with naming(metric):
                by_metric[metric] = answers_of(table)
        return WindowAnswers(self.keys, by_metric, self.description, self.panes, self.timing)

    def to_batches(self, content: Content, metadata: Mapping[bytes, bytes]) -> Iterator[pa.RecordBatch]:
        """A batch for each metric. A stream gives one for all, since a sink must get a pane whole."""
        return _to_batches(self, content, metadata)

    def metric_columns(self, content: Content) -> Iterator[MetricColumns]:
        """Each metric's results, its sketches, or their form in another system if they have one."""
        if content == "results":
            yield from self.answers().metric_columns(content)
            return
        size = len(self.states)
        for metric, table in self.states.tables.items():
            with naming(metric):
                stored = _stored(table, content)
            if stored is not None:
                name = FIELDS_AFTER_KEYS[content][-1].name
                own = {"pane": _pane_numbers(self.panes, size), name: stored.cast(pa.binary())}
                yield MetricColumns(None, _metric_names(metric, size) | own, {})


@dataclass(frozen=True)
class WindowAnswers:
    """The answers of some windows and keys, without the states that they came from."""

    keys: WindowKeys
    by_metric: dict[MetricName, Answers]
    description: Description
    panes: I64 | None = None
    timing: Timing | None = None
    is_ranked: bool = False
    """It has all the keys that its windows keep, in the order of the ranking."""
    replacement: Replacement = field(default_factory=Replacement)

    def __len__(self) -> int:
        return len(self.keys.groups)

    @property
    def nbytes(self) -> int:
        """About how much memory it takes. A result row has seven numbers."""
        return self.keys.groups.nbytes + sum(
            56 * len(answers.states) + (0 if answers.items is None else answers.items.nbytes)
            for answers in self.by_metric.values()
        )

    def take(self, positions: I64) -> "WindowAnswers":
        return replace(
            self,
            keys=replace(self.keys, groups=self.keys.groups.take(positions)),
            by_metric={metric: take_groups(answers, positions) for metric, answers in self.by_metric.items()},
            panes=None if self.panes is None else self.panes[positions],
        )

    @staticmethod
    def concat(parts: Sequence["WindowAnswers"]) -> "WindowAnswers":
        """Joins one or more parts with the same metrics, and drops their pane numbers and replacements."""
        parts = [part for part in parts if len(part)] or parts[:1]
        sizes = list(map(len, parts))
        by_metric = {
            metric: concat_answers([part.by_metric[metric] for part in parts], sizes)
            for metric in parts[0].by_metric
        }
        return WindowAnswers(
            WindowKeys.concat([part.keys for part in parts]), by_metric, parts[0].description
        )

    def to_batches(self, content: Content, metadata: Mapping[bytes, bytes]) -> Iterator[pa.RecordBatch]:
        """As `WindowStates` gives them, with the marks of a ranking and of what they replace."""
        ranked = {RANKED_KEY: b"1"} if self.is_ranked else {}
        return _to_batches(self, content, {**metadata, **ranked, **self.replacement.to_metadata()})

    def metric_columns(self, content: Content) -> Iterator[MetricColumns]:
        """Each metric's rows, or for a ranking all rows at once, key by key."""
        assert content == "results"
        each = map(self._columns_of, self.by_metric)
        if self.is_ranked and self.by_metric:
            return iter([_together(list(each), len(self)).by_group()])
        return each

    def _columns_of(self, metric: MetricName) -> MetricColumns:
        answers = self.by_metric[metric]
        rows = None if len(answers.states) == len(self) else answers.states
        own = answer_columns(answers, take_rows(_pane_numbers(self.panes, len(self)), rows), self.timing)
        return MetricColumns(rows, _metric_names(metric, len(answers.states)) | own, answers.digits)


def _to_batches(
    windows: WindowStates | WindowAnswers, content: Content, metadata: Mapping[bytes, bytes]
) -> Iterator[pa.RecordBatch]:
    head = windows.keys.columns(windows.description.by)
    parts = windows.metric_columns(content)
    if windows.panes is not None and (listed := list(parts)):
        parts = iter([_together(listed, len(windows.keys.groups))])
    for groups, columns, digits in parts:
        leading = {name: take_rows(column, groups) for name, column in head.items()}
        yield to_batch(leading | columns, metadata, digits)


def _together(parts: Sequence[MetricColumns], group_count: int) -> MetricColumns:
    if len(parts) == 1:
        return parts[0]
    groups = [np.arange(group_count) if part.groups is None else part.groups for part in parts]
    return MetricColumns(
        np.concatenate(groups),
        {name: pa.concat_arrays([part.columns[name] for part in parts]) for name in parts[0].columns},
        concat_sparse([part.digits for part in parts], list(map(len, groups))),
    )


def _pane_numbers(panes: I64 | None, size: int) -> pa.Array:
    return pa.nulls(size, pa.int64()) if panes is None else to_arrow(panes, pa.int64())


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
    extra = {DIGITS_KEY: digits_to_json(digits).encode()} if digits else {}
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
    return table.to_stored() if content == "sketches" else exported(table, content)
