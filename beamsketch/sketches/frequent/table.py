"""The tables of states of `HeavyHitters` and `Majority`: their answers, and what would prove those."""

import abc
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64, U64
from beamsketch._values.arrow import string_array
from beamsketch._values.column import Entries, Values
from beamsketch._values.encoding import NULL
from beamsketch.sketches.base import Sketch
from beamsketch.sketches.bodies import Bodies, combine_totals
from beamsketch.sketches.body_steps import SLACK
from beamsketch.sketches.estimate import Estimate
from beamsketch.sketches.exact_counts import NO_COUNTS
from beamsketch.sketches.frequent.counter_bodies import LEAST_COUNTER_BYTES, bound_distinct
from beamsketch.sketches.frequent.counter_sketch import INPUT_CHANGED, MAX_CAPACITY, OUT_OF_REACH
from beamsketch.sketches.frequent.counter_table import CounterTable, write_states
from beamsketch.sketches.frequent.heavy_hitters import HeavyHitters, _as_written
from beamsketch.sketches.frequent.majority import Majority
from beamsketch.sketches.frequent.ranking import find_contenders, rank_counters
from beamsketch.sketches.object_table import ObjectTable
from beamsketch.sketches.packed_table import table_for
from beamsketch.sketches.table_interface import FLOATS_HOLD, Answers, StateTable

_VERDICTS = "no", "unknown", "yes"
_UNKNOWN = _VERDICTS.index("unknown")


class _Chosen(NamedTuple):
    """Some counters of each state: those of state i run from `bounds[i]` to `bounds[i + 1]`."""

    bounds: I64
    lowers: I64
    uppers: I64
    items: Entries


class _Ranking(NamedTuple):
    """What `rank_counters` found."""

    rows: _Chosen
    floors: I64
    rivals: I64
    are_ties_decided: bool


class RankingTable(CounterTable):
    @abc.abstractmethod
    def _limits(self) -> tuple[int, I64]:
        """The most items that an answer lists, and the count that they need in each state, if any."""

    @abc.abstractmethod
    def _rank(self, net: Bodies) -> _Ranking: ...

    @abc.abstractmethod
    def _needed(self, ranking: _Ranking) -> I64:
        """For each state, the count with which a value that has no counter would change the answer."""

    @abc.abstractmethod
    def _verdicts(self, ranking: _Ranking, states: I64) -> pa.Array:
        """`states` has the state of each row."""

    def answers(self) -> Answers:
        net = self._net_bodies()
        ranking = self._rank(net)
        if not ranking.are_ties_decided:
            bodies = (net.data[start:stop].tobytes() for start, stop in pairwise(net.offsets.tolist()))
            return ObjectTable(self.empty, map(self.empty._with_net_counts, bodies)).answers()
        bounds, lowers, uppers, items = ranking.rows
        added, removed, nulls = self.bodies.totals()
        states = np.repeat(np.arange(len(self)), np.diff(bounds))
        value, lower, upper = (counts.astype(np.float64) for counts in (lowers, lowers, uppers))
        named, verdicts = items if items.tags.any() else None, self._verdicts(ranking, states)
        counts = (added - removed)[states]
        answers = Answers(
            states, named, value, lower, upper, lowers == uppers, verdicts, counts, nulls[states]
        )
        for row in np.flatnonzero((uppers > FLOATS_HOLD) | (lowers < -FLOATS_HOLD)).tolist():
            least, most = int(lowers[row]), int(uppers[row])
            answers.set_numbers(row, Estimate(least, least, most, least == most))
        return answers

    def outgrown(self) -> tuple[I64, I64]:
        """The states that may have dropped a value of their answer, and for each a capacity that would not.

        The floor is at most added / (capacity + 1), so `added // needed` counters keep it under `needed`.
        """
        if self.empty.capacity == MAX_CAPACITY:
            return NO_COUNTS, NO_COUNTS
        ranking = self._rank(self._net_bodies())
        needed = self._needed(ranking)
        states = np.flatnonzero(ranking.floors >= needed)
        return states, np.minimum(self.bodies.totals().added[states] // needed[states], MAX_CAPACITY)

    def with_capacity(self, capacity: int) -> Sketch[Any]:
        """An empty sketch that differs from the table's only in its capacity."""
        return self.empty._resized(capacity, deletions=self.empty._takes_deletions)

    def resketched(self, states: I64, larger: Self) -> StateTable:
        """A table, good only for its answers and a recount, in which `larger` replaces these states.

        Raises ValueError if they cannot have counted the same rows.
        """
        if not np.array_equal(larger.bodies.totals(), np.array(self.bodies.totals())[:, states]):
            raise ValueError(INPUT_CHANGED)
        return self._replaced(self._net_bodies(), states, larger._net_bodies(), larger.empty.capacity)

    def candidates(self) -> tuple[U64, I64]:
        contenders = self._contenders(self._net_bodies())
        return Values(contenders.items, 0).fingerprints(self.empty._seed), contenders.bounds

    def recounted(self, counts: I64) -> StateTable:
        net = self._net_bodies()
        bounds, lowers, uppers, items = self._contenders(net)
        if len(counts) != len(lowers) or np.any((counts < lowers) | (counts > uppers)):
            raise ValueError(INPUT_CHANGED)
        states = np.flatnonzero(np.diff(bounds))
        size = len(states)
        totals = Bodies.written_by(combine_totals, size, 8 * size, *net, states, np.arange(size + 1))
        # The floors stay, since a recount says nothing of the values that have no counter.
        floors, bounds = self._rank(net).floors[states], np.append(bounds[states], bounds[-1])
        seen = np.ascontiguousarray(counts, np.int64)
        exact = write_states(self.empty, totals, floors, bounds, seen, np.zeros_like(seen), Values(items, 0))
        return self._replaced(net, states, exact, self.empty.capacity)

    def _replaced(self, net: Bodies, states: I64, others: Bodies, capacity: int) -> Self:
        positions = np.arange(len(self))
        positions[states] = len(self) + np.arange(len(states))
        bodies = Bodies.concat([net, others]).take(positions)
        return type(self)(self.empty._resized(capacity, deletions=False), bodies)

    def _contenders(self, net: Bodies) -> _Chosen:
        return self._choose(find_contenders, net, self.empty.capacity, *self._limits())[0]

    def _ranked(self, net: Bodies, most: int, thresholds: I64, *, or_any: bool) -> _Ranking:
        floors, rivals = np.empty((2, len(self)), np.int64)
        rows, is_decided = self._choose(rank_counters, net, most, most, thresholds, or_any, floors, rivals)
        return _Ranking(rows, floors, rivals, is_decided)

    def _choose(
        self, choose: Callable[..., Any], net: Bodies, most: int, *arguments: Any
    ) -> tuple[_Chosen, Any]:
        """Runs a kernel of `ranking.py` that writes up to `most` rows a state. Gives its result too."""
        # These bounds are generous, but memory that is never touched costs nothing.
        rows = min(len(self) * most, net.nbytes // LEAST_COUNTER_BYTES)
        bounds, tags = np.zeros(len(self) + 1, np.int64), np.empty(rows, np.uint8)
        lowers, uppers, offsets = (np.empty(rows + 1, np.int64) for _ in range(3))
        data, offsets[0] = np.empty(net.nbytes + SLACK, np.uint8), 0
        result = choose(*net, self.empty.capacity, *arguments, bounds, lowers, uppers, tags, offsets, data)
        rows = bounds[-1]
        data.resize(offsets[rows], refcheck=False)
        items = Entries(tags[:rows], offsets[: rows + 1], data)
        return _Chosen(bounds, lowers[:rows], uppers[:rows], items), result

    def _net_totals(self) -> I64:
        added, removed, _ = self.bodies.totals()
        return added - removed


@table_for(HeavyHitters)
class HeavyHittersTable(RankingTable):
    empty: HeavyHitters

    def _limits(self) -> tuple[int, I64]:
        if self.empty._share is None:
            return self.empty._k or 1, NO_COUNTS
        numerator, denominator = _as_written(self.empty._share).as_integer_ratio()
        totals: Any = np.maximum(self._net_totals(), 0)
        if max(numerator * int(totals.max(initial=0)), denominator) >= 2**63:
            totals = totals.astype(object)
        least = (-(-totals * numerator // denominator)).astype(np.int64)
        return self.empty.capacity + 1, np.where(least > 0, least, OUT_OF_REACH)

    def answers(self) -> Answers:
        answers = super().answers()
        # The last row of a list has the least count, so it is unknown if any is.
        lasts = np.flatnonzero(np.diff(answers.states, append=len(self)))
        states = np.flatnonzero(_are_unknown(answers.verdicts, len(answers.states))[lasts])
        if self.empty.capacity == MAX_CAPACITY:
            answers.unproven = dict.fromkeys(lasts[states].tolist())
        elif len(states):
            # With room for every value all counts are exact. Nothing less is sure to decide a tie.
            summaries = self.take(states)._summaries()
            bound_distinct(*summaries, self.empty.capacity, most := np.empty(summaries.size, np.int64))
            capacities = most.reshape(len(states), -1).max(axis=1)
            answers.unproven = dict(zip(lasts[states].tolist(), capacities.tolist(), strict=True))
        return answers

    def _rank(self, net: Bodies) -> _Ranking:
        return self._ranked(net, *self._limits(), or_any=False)

    def _needed(self, ranking: _Ranking) -> I64:
        if self.empty._share is not None:
            return self._limits()[1]
        # Where a list is not full, its last row has no item and a lower bound of zero, or the floor is zero.
        last: I64 = np.maximum(ranking.rows.lowers[ranking.rows.bounds[1:] - 1], 1)
        return last

    def _verdicts(self, ranking: _Ranking, states: I64) -> pa.Array:
        _, lowers, uppers, items = ranking.rows
        enough = np.maximum(ranking.rivals, 1) if self.empty._share is None else self._limits()[1]
        # The row of zero that stands for a list that is certainly empty has no verdict.
        present = (items.tags != NULL) | (uppers > 0)
        return _verdict_array((_UNKNOWN + (lowers >= enough[states])) * present, present)


@table_for(Majority)
class MajorityTable(RankingTable):
    def _limits(self) -> tuple[int, I64]:
        return 1, NO_COUNTS

    def _more_than_half(self) -> I64:
        totals = self._net_totals()
        return np.where(totals > 0, totals // 2 + 1, OUT_OF_REACH)

    def _rank(self, net: Bodies) -> _Ranking:
        return self._ranked(net, 1, self._more_than_half(), or_any=True)

    def _needed(self, ranking: _Ranking) -> I64:
        return self._more_than_half()

    def _verdicts(self, ranking: _Ranking, states: I64) -> pa.Array:
        needed, highest = self._more_than_half(), np.maximum(ranking.rows.uppers, ranking.floors)
        return _verdict_array((ranking.rows.lowers >= needed).astype(np.int32) + (highest >= needed), None)


def _verdict_array(codes: NDArray[Any], present: NDArray[np.bool_] | None) -> pa.Array:
    """`codes` are positions in `_VERDICTS`."""
    validity = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
    indices = pa.Array.from_buffers(pa.int32(), len(codes), [validity, pa.py_buffer(codes.astype(np.int32))])
    return pa.DictionaryArray.from_arrays(indices, string_array(_VERDICTS))


def _are_unknown(verdicts: pa.Array | None, size: int) -> NDArray[np.bool_]:
    if verdicts is None:
        return np.zeros(size, np.bool_)
    if not isinstance(verdicts, pa.DictionaryArray):  # From sketches, where Python had to decide a tie.
        return np.array([verdict == "unknown" for verdict in verdicts.to_pylist()], np.bool_)
    return np.equal(np.frombuffer(verdicts.indices.buffers()[1], np.int32, size), _UNKNOWN)
