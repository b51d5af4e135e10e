"""The tables of states of `Count`, `Sum`, `Mean`, `Min`, `Max` and `Quantiles`."""

from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64
from beamsketch._values.arrow import numbers
from beamsketch._values.column import NO_ENTRIES, Entries, Values
from beamsketch._values.convert import to_values
from beamsketch._values.encoding import DECIMAL, FLOAT, INT
from beamsketch._values.limbs import FLOAT_DIGITS
from beamsketch.sketches.bodies import Bodies, combine_totals, count_sound_totals
from beamsketch.sketches.estimate import exactly
from beamsketch.sketches.numeric.count import Count
from beamsketch.sketches.numeric.extreme_kernels import NUMBER, SORTS, locate_values, write_winners
from beamsketch.sketches.numeric.extremes import SPELLINGS, Extreme, Max, Min, winners_of, winning_rows
from beamsketch.sketches.numeric.number_sketch import (
    NO_ROWS,
    NO_STATES,
    NumberRows,
    NumberSketch,
    SourceStates,
)
from beamsketch.sketches.numeric.quantiles import Quantiles, quantiles_of
from beamsketch.sketches.numeric.sum_kernels import round_sums
from beamsketch.sketches.numeric.sums import Mean, Sum
from beamsketch.sketches.packed_table import GroupedRows, PackedTable, table_for
from beamsketch.sketches.table_interface import FLOATS_HOLD, Answers, binary_array


@table_for(Count)
class CountTable(PackedTable):
    """Its bodies are just the totals."""

    keeps_keys = False

    @classmethod
    def count_rows(cls, empty: Count, rows: GroupedRows) -> Bodies:
        return rows.totals

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        return _combined_totals(self.bodies, sources, bounds)

    def count_sound(self) -> int:
        return count_sound_totals(*self.bodies, True)

    def answers(self) -> Answers:
        counts, removed, nulls = self.bodies.totals()
        counts -= removed
        value, exact = counts.astype(np.float64), np.ones(len(self), np.bool_)
        answers = Answers(np.arange(len(self)), None, value, value, value, exact, None, counts, nulls)
        if len(rows := np.flatnonzero(np.abs(counts) > FLOATS_HOLD)):
            _set_exactly(answers, rows, counts[rows].tolist())
        return answers


class _NumberTable(PackedTable):
    empty: NumberSketch[Any]
    keeps_numbers = True

    @classmethod
    def count_rows(cls, empty: NumberSketch[Any], rows: GroupedRows) -> Bodies:
        own = NumberRows(rows.numbers, rows.weights, rows.order, rows.bounds)
        return empty._gather(rows.totals, own, NO_STATES)

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        totals = _combined_totals(self.bodies, sources, bounds)
        return self.empty._gather(totals, NO_ROWS, SourceStates(self.bodies, sources, bounds))

    def count_sound(self) -> int:
        return self.empty._count_sound(self.bodies)


@table_for(Sum)
@table_for(Mean)
class SumTable(_NumberTable):
    def answers(self) -> Answers:
        value, needs_digits = np.empty(len(self)), np.empty(len(self), np.uint8)
        round_sums(*self.bodies, isinstance(self.empty, Mean), value, needs_digits)
        answers = self._one_row_each(value, value, value, np.ones(len(self), np.bool_))
        if len(rows := np.flatnonzero(needs_digits)):
            _set_exactly(answers, rows, [sketch._estimate().value for sketch in self.take(rows).sketches()])
        return answers


@table_for(Quantiles)
class QuantilesTable(_NumberTable):
    empty: Quantiles

    def answers(self) -> Answers:
        q = self.empty.q
        counts, _, nulls = self.bodies.totals()
        states = np.repeat(np.arange(len(self)), len(q))
        items = to_values(np.array(q)).entries.gather(np.tile(np.arange(len(q)), len(self)))
        return Answers(states, items, *quantiles_of(self.bodies, q), None, counts[states], nulls[states])


@table_for(Min)
@table_for(Max)
class ExtremeTable(PackedTable):
    empty: Extreme
    keeps_keys = False
    keeps_items = True

    @classmethod
    def count_rows(cls, empty: Extreme, rows: GroupedRows) -> Bodies:
        values = Values.concat(rows.columns or [Values(NO_ENTRIES, 0)])
        return _write_winners(rows.totals, *winning_rows(values, rows.order, rows.bounds, empty._direction))

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        totals, located = _combined_totals(self.bodies, sources, bounds), self._located()
        winners = winners_of(located, 2 * sources + 1, bounds, self.empty._direction)
        return _write_winners(totals, located, winners)

    def _located(self) -> Entries:
        """As `locate_values` describes them, up to the first body that is not sound."""
        tags, edges = np.empty(2 * len(self), np.uint8), np.empty(2 * len(self) + 1, np.int64)
        sound = locate_values(*self.bodies, tags, edges)
        return Entries(tags[: 2 * sound], edges[: 2 * sound + 1], self.bodies.data)

    def _values(self) -> Entries:
        located = self._located()
        return located.gather(np.arange(1, len(located), 2))

    def count_sound(self) -> int:
        values = self._values()
        is_sound = np.ones(len(values), np.bool_)
        rows = np.flatnonzero(values.tags == FLOAT)
        is_sound[rows] = ~np.isnan(values.gather(rows).data.view(np.float64))
        for tag, spelling in SPELLINGS.items():
            if len(rows := np.flatnonzero(values.tags == tag)):
                import pyarrow.compute as pc

                matches = pc.match_substring_regex(_payloads(values, rows), spelling)
                is_sound[rows] = numbers(matches.cast(pa.int8()))
        return int(np.append(is_sound, False).argmin())

    def answers(self) -> Answers:
        values = self._values()
        tags, value = values.tags, np.full(len(self), np.nan)
        is_number = SORTS[tags] == NUMBER
        for rows, dtype in (
            (np.flatnonzero(is_number & (tags <= INT)), "i8"),
            (np.flatnonzero(tags == FLOAT), "f8"),
        ):
            value[rows] = values.gather(rows).data.view(dtype)
        value[(tags <= INT) & (np.abs(value) >= FLOATS_HOLD)] = np.nan
        # One character is the point.
        if len(rows := np.flatnonzero((tags == DECIMAL) & (np.diff(values.offsets) <= FLOAT_DIGITS + 1))):
            value[rows] = numbers(_payloads(values, rows).cast(pa.float64()))
        answers = self._one_row_each(value, value, value, np.ones(len(self), np.bool_))
        if len(rows := np.flatnonzero(is_number & np.isnan(value))):
            _set_exactly(answers, rows, values.gather(rows).decode())
        if (item_tags := tags * ~is_number).any():
            answers.items = Entries(item_tags, values.offsets, values.data)
        return answers


def _combined_totals(bodies: Bodies, sources: I64, bounds: I64) -> Bodies:
    return Bodies.written_by(combine_totals, len(bounds) - 1, 6 * len(bounds), *bodies, sources, bounds)


def _write_winners(totals: Bodies, entries: Entries, winners: I64) -> Bodies:
    offsets = winners[:0] if entries.is_words else entries.offsets
    arguments = *totals, entries.tags, offsets, entries.data, winners
    return Bodies.written_by(write_winners, totals.size, totals.nbytes + 12 * totals.size, *arguments)


def _payloads(values: Entries, rows: I64) -> pa.Array:
    chosen = values.gather(rows)
    return binary_array(chosen.data, chosen.offsets)


def _set_exactly(answers: Answers, rows: I64, exact_values: list[Any]) -> None:
    """For the rows whose numbers a float may not hold. It costs Python for each."""
    answers.lower, answers.upper = answers.value.copy(), answers.value.copy()
    for row, exact_value in zip(rows.tolist(), exact_values, strict=True):
        answers.set_numbers(row, exactly(exact_value))
