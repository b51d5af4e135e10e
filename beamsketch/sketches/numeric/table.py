"""The table of states of `Count`, whose body is just the totals."""

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch.sketches.bodies import Bodies, combine_totals, count_sound_totals
from beamsketch.sketches.estimate import exactly
from beamsketch.sketches.numeric.count import Count
from beamsketch.sketches.packed_table import GroupedRows, PackedTable, table_for
from beamsketch.sketches.table_interface import FLOATS_HOLD, Answers


@table_for(Count)
class CountTable(PackedTable):
    keeps_keys = False

    @classmethod
    def count_rows(cls, empty: Count, rows: GroupedRows) -> Bodies:
        return rows.totals

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        return Bodies.written_by(
            combine_totals, len(bounds) - 1, 6 * len(bounds), *self.bodies, sources, bounds
        )

    def count_sound(self) -> int:
        return count_sound_totals(*self.bodies, True)

    def answers(self) -> Answers:
        counts, removed, nulls = self.bodies.totals()
        counts -= removed
        value, exact = counts.astype(np.float64), np.ones(len(self), np.bool_)
        answers = Answers(np.arange(len(self)), None, value, value, value, exact, None, counts, nulls)
        if max(counts.max(initial=0), -counts.min(initial=0)) > FLOATS_HOLD:
            answers.lower, answers.upper = value.copy(), value.copy()
            for row in np.flatnonzero(np.abs(counts) > FLOATS_HOLD).tolist():
                answers.set_numbers(row, exactly(int(counts[row])))
        return answers
