"""The tables of states of `HeavyHitters` and `Majority`."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64, U64
from beamsketch._values.column import NO_ENTRIES, Entries, Values, offsets_of
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches.bodies import Bodies, combine_totals
from beamsketch.sketches.body_steps import SLACK
from beamsketch.sketches.estimate import Estimate
from beamsketch.sketches.exact_counts import NO_COUNTS
from beamsketch.sketches.frequent import counter_bodies
from beamsketch.sketches.frequent.counter_bodies import LEAST_COUNTER_BYTES
from beamsketch.sketches.frequent.counter_sketch import CounterSketch
from beamsketch.sketches.frequent.heavy_hitters import HeavyHitters, _as_written
from beamsketch.sketches.frequent.majority import Majority
from beamsketch.sketches.frequent.ranking import find_contenders, rank_counters
from beamsketch.sketches.packed_table import GroupedRows, PackedTable, table_for
from beamsketch.sketches.table_interface import FLOATS_HOLD, Answers, StateTable, string_array

_VERDICTS = "no", "unknown", "yes"
_FEW = 32
"""Picking one item out of its batch costs about as much as copying this many in bulk."""


class _Chosen(NamedTuple):
    """Some counters of each state: those of state i run from `bounds[i]` to `bounds[i + 1]`."""

    bounds: I64
    lowers: I64
    uppers: I64
    items: Entries


class CounterTable(PackedTable):
    empty: CounterSketch[Any]
    keeps_items = True

    @abc.abstractmethod
    def _limits(self) -> tuple[int, I64]:
        """The most items that an answer lists, and the count that they need in each state, if any."""

    @classmethod
    def count_rows(cls, empty: CounterSketch[Any], rows: GroupedRows) -> Bodies:
        groups = rows.totals.size
        floors, bounds = np.empty(groups, np.int64), np.empty(groups + 1, np.int64)
        most = min(int(rows.bounds[-1]), groups * empty.capacity)
        seen, unseen, origins = (np.empty(most, np.int64) for _ in range(3))
        counter_bodies.count_groups(
            rows.keys,
            rows.weights,
            rows.order,
            rows.bounds,
            empty.capacity,
            floors,
            bounds,
            seen,
            unseen,
            origins,
        )
        items = _values_at(rows.columns, origins[: bounds[-1]])
        return _write_states(empty, rows.totals, floors, bounds, seen, unseen, items)

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        # These hashes never leave the kernel. It takes its seed as it is, and Murmur is weak for small ones.
        seed = self.empty._seed | DEFAULT_SEED
        arguments = *self.bodies, sources, bounds, self.empty.capacity, seed
        guess = min(self.bodies.bytes_of(len(sources)), self.nbytes + 4 * self.bodies.bytes_of(len(bounds)))
        guess += 32 * min(self.empty.capacity, self.bodies.nbytes)
        return Bodies.written_by(counter_bodies.combine_states, len(bounds) - 1, guess, *arguments)

    def count_sound(self) -> int:
        return counter_bodies.count_sound(*self.bodies, self.empty.capacity)

    def candidates(self) -> tuple[U64, I64]:
        contenders = self._contenders()
        return Values(contenders.items, 0).fingerprints(self.empty._seed), contenders.bounds

    def recounted(self, counts: I64) -> StateTable:
        bounds, lowers, uppers, items = self._contenders()
        if len(counts) != len(lowers) or np.any((counts < lowers) | (counts > uppers)):
            raise ValueError("the second pass found other counts than the first")
        states = np.flatnonzero(np.diff(bounds))
        size = len(states)
        totals = Bodies.written_by(combine_totals, size, 8 * size, *self.bodies, states, np.arange(size + 1))
        floors, bounds = np.zeros(size, np.int64), np.append(bounds[states], bounds[-1])
        seen = np.ascontiguousarray(counts, np.int64)
        exact = _write_states(self.empty, totals, floors, bounds, seen, np.zeros_like(seen), Values(items, 0))
        positions = np.arange(len(self))
        positions[states] = len(self) + np.arange(size)
        return type(self)(self.empty, Bodies.concat([self.bodies, exact]).take(positions))

    def _contenders(self) -> _Chosen:
        chosen = self._choose(find_contenders, self.empty.capacity, *self._limits())
        assert chosen is not None
        return chosen

    def _choose(self, choose: Callable[..., bool | None], most: int, *arguments: Any) -> _Chosen | None:
        """Runs a kernel of `ranking.py` that chooses up to `most` counters of each state, unless it fails."""
        # These bounds are generous, but memory that is never touched costs nothing.
        rows = min(len(self) * most, self.bodies.nbytes // LEAST_COUNTER_BYTES)
        bounds, tags = np.zeros(len(self) + 1, np.int64), np.empty(rows, np.uint8)
        lowers, uppers, offsets = (np.empty(rows + 1, np.int64) for _ in range(3))
        data, offsets[0] = np.empty(self.bodies.nbytes + SLACK, np.uint8), 0
        columns = bounds, lowers, uppers, tags, offsets, data
        if choose(*self.bodies, self.empty.capacity, *arguments, *columns) is False:
            return None
        rows = bounds[-1]
        data.resize(offsets[rows], refcheck=False)
        return _Chosen(bounds, lowers[:rows], uppers[:rows], Entries(tags[:rows], offsets[: rows + 1], data))

    def _answers_from(self, chosen: _Chosen) -> Answers:
        bounds, lowers, uppers, items = chosen
        added, _, nulls = self.bodies.totals()
        states = np.repeat(np.arange(len(self)), np.diff(bounds))
        value, lower, upper = (counts.astype(np.float64) for counts in (lowers, lowers, uppers))
        named = items if items.tags.any() else None
        answers = Answers(
            states, named, value, lower, upper, lowers == uppers, None, added[states], nulls[states]
        )
        for row in np.flatnonzero(uppers > FLOATS_HOLD).tolist():
            least, most = int(lowers[row]), int(uppers[row])
            answers.set_numbers(row, Estimate(least, least, most, least == most))
        return answers


@table_for(HeavyHitters)
class HeavyHittersTable(CounterTable):
    empty: HeavyHitters

    def _limits(self) -> tuple[int, I64]:
        if self.empty._share is None:
            return self.empty._k or 1, NO_COUNTS
        numerator, denominator = _as_written(self.empty._share).as_integer_ratio()
        added: Any = self.bodies.totals().added
        if max(numerator * int(added.max(initial=0)), denominator) >= 2**63:
            added = added.astype(object)
        return self.empty.capacity, (-(-added * numerator // denominator)).astype(np.int64)

    def answers(self) -> Answers:
        most, thresholds = self._limits()
        chosen = self._choose(rank_counters, most, most, thresholds, False)
        return self._as_objects().answers() if chosen is None else self._answers_from(chosen)


@table_for(Majority)
class MajorityTable(CounterTable):
    def _limits(self) -> tuple[int, I64]:
        return 1, NO_COUNTS

    def answers(self) -> Answers:
        half = self.bodies.totals().added // 2
        chosen = self._choose(rank_counters, 1, 1, half + 1, True)
        if chosen is None:
            return self._as_objects().answers()
        answers = self._answers_from(chosen)
        codes = (chosen.lowers > half).astype(np.int32) + (chosen.uppers > half)
        indices = pa.Array.from_buffers(pa.int32(), len(codes), [None, pa.py_buffer(codes)])
        answers.verdicts = pa.DictionaryArray.from_arrays(indices, string_array(_VERDICTS))
        return answers


def _values_at(columns: list[Values], rows: I64) -> Values:
    """The values of some rows, which are numbered across the columns."""
    if not columns:
        return Values(NO_ENTRIES, 0)
    if len(columns) == 1 or _FEW * len(rows) > sum(map(len, columns)):
        if len(columns) == 1 or any(column.picks is not None for column in columns):
            return Values.concat(columns).take(rows)
        data, offsets = Bodies.concat(
            [Bodies(column.entries.data, column.entries.offsets) for column in columns]
        )
        return Values(
            Entries(np.concatenate([column.entries.tags for column in columns]), offsets, data), 0, rows
        )
    firsts = offsets_of(np.fromiter(map(len, columns), np.int64))
    ascending, positions = np.unique(rows, return_inverse=True)
    shares = np.split(ascending, np.searchsorted(ascending, firsts[1:-1]))
    parts = zip(columns, shares, firsts, strict=False)
    picked = [Values(column.take(share - first).compact(), 0) for column, share, first in parts]
    return Values.concat(picked).take(positions)


def _write_states(
    empty: CounterSketch[Any], totals: Bodies, floors: I64, bounds: I64, seen: I64, unseen: I64, items: Values
) -> Bodies:
    entries = items.entries
    origins = np.arange(len(entries)) if items.picks is None else items.picks
    counter_bytes = LEAST_COUNTER_BYTES + 2 + entries.nbytes // max(len(entries), 1)
    guess = (
        totals.nbytes
        + 8 * totals.size
        + counter_bytes * len(origins)
        + 32 * min(empty.capacity, len(origins))
    )
    arguments = floors, bounds, seen, unseen, origins, entries.tags, entries.offsets, entries.data
    return Bodies.written_by(
        counter_bodies.write_states, totals.size, guess, *totals, *arguments, empty.capacity
    )
