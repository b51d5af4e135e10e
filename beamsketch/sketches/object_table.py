"""The table of states that works for every kind of sketch: one Python object for each group."""

import logging
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64, U64
from beamsketch._values import encoding
from beamsketch._values.arrow import string_array
from beamsketch._values.column import Entries, Values, offsets_of
from beamsketch.sketches import byte_format
from beamsketch.sketches.base import Sketch, drop_uncounted, from_bytes
from beamsketch.sketches.exact_counts import NO_KEYS
from beamsketch.sketches.table_interface import (
    Answers,
    StateBuilder,
    StateTable,
    binary_array,
    end_to_end,
    joined_weights,
)

_LOG = logging.getLogger(__name__)
_OBJECT_BYTES = 600
"""About what a sketch takes apart from its state: the object, its attributes and the headers of arrays."""


class ObjectTable(StateTable):
    """Its sketches are never changed, so tables share them. They may differ in kind and in parameters."""

    def __init__(self, empty: Sketch[Any], states: Iterable[Sketch[Any]], sizes: I64 | None = None) -> None:
        self.empty = empty
        self._states = list(states)
        self._sizes = sizes

    @classmethod
    def concat(cls, tables: Sequence[StateTable]) -> Self:
        parts = [table._states if isinstance(table, ObjectTable) else table.sketches() for table in tables]
        return cls(tables[0].empty, (state for part in parts for state in part))

    def __len__(self) -> int:
        return len(self._states)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.empty, self._sealed(compress=False))

    def sizes(self) -> I64:
        if self._sizes is None:
            self._sizes = _integers(state._state_bytes() + _OBJECT_BYTES for state in self._states)
        return self._sizes

    def take(self, positions: I64) -> "ObjectTable":
        sizes = None if self._sizes is None else self._sizes[positions]
        return ObjectTable(self.empty, map(self._states.__getitem__, positions.tolist()), sizes)

    def slice(self, start: int, stop: int) -> "ObjectTable":
        sizes = None if self._sizes is None else self._sizes[start:stop]
        return ObjectTable(self.empty, self._states[start:stop], sizes)

    def combine(self, sources: I64, bounds: I64) -> "ObjectTable":
        states = self.take(sources)._states
        return ObjectTable(self.empty, (self._merged(states[a:b]) for a, b in pairwise(bounds.tolist())))

    def _merged(self, states: list[Sketch[Any]]) -> Sketch[Any]:
        if len(states) <= 1:
            return states[0] if states else self.empty
        merged = states[0].copy()
        for state in states[1:]:
            merged.merge(state)
        return merged

    def families(self) -> int:
        families = 0
        for state in self._states:
            families |= state._families
        return families

    def asking(self, like: Sketch[Any]) -> "ObjectTable":
        return ObjectTable(self.empty._asking(like), (state._asking(like) for state in self._states))

    def answers(self) -> Answers:
        rows_of_each = [state._rows() for state in self._states]
        for warning in {state._warning(rows) for state, rows in zip(self._states, rows_of_each, strict=True)}:
            if warning:
                _LOG.warning("warning: %s", warning)
        rows = [row for rows in rows_of_each for row in rows]
        states = np.repeat(np.arange(len(self)), _integers(map(len, rows_of_each)))
        verdicts = [getattr(row, "verdict", None) for row in rows]
        value, lower, upper = np.empty((3, len(rows)))
        answers = Answers(
            states=states,
            items=_as_entries([getattr(row, "item", None) for row in rows]),
            value=value,
            lower=lower,
            upper=upper,
            exact=np.empty(len(rows), np.bool_),
            verdicts=string_array(verdicts) if any(verdicts) else None,
            counts=_integers(state.count for state in self._states)[states],
            nulls=_integers(state.nulls for state in self._states)[states],
        )
        for position, (row, state) in enumerate(zip(rows, states.tolist(), strict=True)):
            answers.set_numbers(position, row, keeps_infinity=self._states[state]._reads != "values")
        return answers

    def to_stored(self, *, compress: bool = True) -> pa.LargeBinaryArray:
        return binary_array(*end_to_end(self._sealed(compress=compress)))

    def _sealed(self, *, compress: bool) -> list[bytes]:
        return [
            state.to_bytes() if compress else state._seal(byte_format.MAX_BODY + 1) for state in self._states
        ]

    def to_datasketches(self) -> pa.LargeBinaryArray | None:
        states: list[Any] = self._states
        if not all(hasattr(state, "to_datasketches") for state in states or [self.empty]):
            return None
        return binary_array(*end_to_end([state.to_datasketches() for state in states]))

    def sketches(self) -> list[Sketch[Any]]:
        return [state.copy() for state in self._states]

    def candidates(self) -> tuple[U64, I64]:
        fingerprints = [state._recount_candidates() for state in self._states]
        return np.concatenate([NO_KEYS, *fingerprints]), offsets_of(_integers(map(len, fingerprints)))

    def recounted(self, counts: I64) -> "ObjectTable":
        ranges = zip(self._states, pairwise(self.candidates()[1].tolist()), strict=True)
        return ObjectTable(
            self.empty, (state._recounted(counts[a:b]) if b > a else state for state, (a, b) in ranges)
        )


class ObjectBuilder(StateBuilder):
    def __init__(self, empty: Sketch[Any]) -> None:
        self._empty = empty
        self._columns: list[Values] = []
        self._weights: list[I64] = []
        self.nbytes = 0

    def add(self, values: Values, weights: I64) -> None:
        self._empty._refuse_negative_weights(weights)
        if len(values):
            self._columns.append(values)
            self._weights.append(weights)
            self.nbytes += values.entries.nbytes + weights.nbytes
            self.nbytes += 0 if values.picks is None else values.picks.nbytes

    def build(self, order: I64 | None, bounds: I64) -> ObjectTable:
        columns, batches_of_weights = self._columns, self._weights
        self._columns, self._weights, self.nbytes = [], [], 0
        states = [self._empty._blank() for _ in range(len(bounds) - 1)]
        if not columns:
            return ObjectTable(self._empty, states)
        sizes = [len(column) for column in columns]
        values, weights = Values.concat(columns), joined_weights(batches_of_weights, sizes)
        if order is not None:
            values, weights = values.take(order), weights[order] if len(weights) else weights
        present = values.present()
        missing = np.empty(0, np.int64) if present is None else np.flatnonzero(~present)
        nulls = np.diff(np.searchsorted(missing, bounds)).tolist()
        values, weights, kept = drop_uncounted(values, weights, present)
        if kept is not None:
            bounds = np.searchsorted(kept, bounds)
        families = _families_of_rows(columns, order, kept)
        values.hashes(self._empty._seed)  # Once for all groups: each slice takes its share along.
        for state, skipped, (start, stop) in zip(states, nulls, pairwise(bounds.tolist()), strict=True):
            rows = values.slice(start, stop)
            if families is not None:
                rows.families = int(np.bitwise_or.reduce(families[start:stop]))
            state._take(rows, weights[start:stop], skipped)
        return ObjectTable(self._empty, states)


def _families_of_rows(columns: list[Values], order: I64 | None, kept: I64 | None) -> U64 | None:
    """The families of the batch that each counted row came in, or None if all batches have the same."""
    if len({column.families for column in columns}) == 1:
        return None
    families = np.repeat(np.array([c.families for c in columns], np.uint64), [len(c) for c in columns])
    families = families if order is None else families[order]
    return families if kept is None else families[kept]


def _unpickle(empty: Sketch[Any], sealed: list[bytes]) -> ObjectTable:
    return ObjectTable(empty, map(from_bytes, sealed))


def _integers(numbers: Iterable[int]) -> I64:
    return np.fromiter(numbers, np.int64)


def _as_entries(items: list[Any]) -> Entries | None:
    if all(item is None for item in items):
        return None
    tags, payloads, _ = zip(*map(encoding.encode, items), strict=True)
    return Entries.from_payloads(tags, payloads)
