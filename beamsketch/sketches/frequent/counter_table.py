"""How a table of `top` or `majority` counts, merges and checks its states. `table.py` gives the answers."""

from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch._values.column import NO_ENTRIES, Entries, Values, offsets_of
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches.bodies import Bodies, combine_totals
from beamsketch.sketches.body_steps import SLACK
from beamsketch.sketches.frequent import counter_bodies, signed_bodies
from beamsketch.sketches.frequent.counter_bodies import LEAST_COUNTER_BYTES
from beamsketch.sketches.frequent.counter_sketch import CounterSketch
from beamsketch.sketches.packed_table import GroupedRows, PackedTable

_PICKING_COST = 32
"""Picking one item out of its batch costs about as much as copying this many in bulk."""


class CounterTable(PackedTable):
    empty: CounterSketch[Any]
    keeps_items = True

    @classmethod
    def count_rows(cls, empty: CounterSketch[Any], rows: GroupedRows) -> Bodies:
        if not empty._takes_deletions:
            return _count_rows(empty, rows)
        halves = 2 * rows.totals.size
        order, bounds = np.empty(rows.bounds[-1] - rows.bounds[0], np.int64), np.empty(halves + 1, np.int64)
        signed_bodies.sort_by_sign(rows.weights, rows.order, rows.bounds, order, bounds)
        zeros = Bodies(np.zeros(4 * halves, np.uint8), 4 * np.arange(halves + 1))
        by_sign = rows._replace(totals=zeros, order=order, bounds=bounds, weights=np.abs(rows.weights))
        return _joined(rows.totals, _count_rows(empty, by_sign))

    def _combine(self, sources: I64, bounds: I64) -> Bodies:
        if not self.empty._takes_deletions:
            return self._merged(self.bodies, sources, bounds)
        sources, bounds = sources[bounds[0] : bounds[-1]], bounds - bounds[0]
        size, lengths = len(bounds) - 1, np.diff(bounds)
        totals = Bodies.written_by(combine_totals, size, 8 * size, *self.bodies, sources, bounds)
        # Each run of sources becomes a run of their first halves, and then one of their second halves.
        firsts = np.arange(len(sources)) + np.repeat(bounds[:-1], lengths)
        halves = np.empty(2 * len(sources), np.int64)
        halves[firsts], halves[firsts + np.repeat(lengths, lengths)] = 2 * sources, 2 * sources + 1
        return _joined(totals, self._merged(self._summaries(), halves, offsets_of(np.repeat(lengths, 2))))

    def _merged(self, bodies: Bodies, sources: I64, bounds: I64) -> Bodies:
        arguments = *bodies, sources, bounds, self.empty.capacity, self._kernel_seed
        guess = min(bodies.bytes_of(len(sources)), self.nbytes + 4 * bodies.bytes_of(len(bounds)))
        guess += 32 * min(self.empty.capacity, bodies.nbytes)
        return Bodies.written_by(counter_bodies.combine_states, len(bounds) - 1, guess, *arguments)

    def count_sound(self) -> int:
        sound = counter_bodies.count_sound(*self._summaries(), self.empty.capacity, self._kernel_seed)
        return sound // 2 if self.empty._takes_deletions else sound

    @property
    def _kernel_seed(self) -> int:
        """For hashes that never leave a kernel, which takes it as it is. Murmur is weak for small seeds."""
        return self.empty._seed | DEFAULT_SEED

    def _summaries(self) -> Bodies:
        """An ordinary body for each set of counters: with deletions, the two halves of each state."""
        if not self.empty._takes_deletions:
            return self.bodies
        out = np.empty(self.bodies.nbytes + signed_bodies.SPLIT_BYTES * len(self) + SLACK, np.uint8)
        ends = np.empty(2 * len(self) + 1, np.int64)
        split = signed_bodies.split_halves(*self.bodies, out, ends)
        return Bodies(out, ends[: 2 * split + 1])

    def _net_bodies(self) -> Bodies:
        """For each state, an ordinary body that bounds the sum of each item's weights.

        Its floor bounds the values that it does not list. Such a body can be ranked, but not merged.
        """
        if not self.empty._takes_deletions:
            return self.bodies
        arguments = *self._summaries(), self.empty.capacity, self._kernel_seed
        return Bodies.written_by(signed_bodies.subtract_halves, len(self), self.nbytes, *arguments)


def _joined(totals: Bodies, halves: Bodies) -> Bodies:
    guess = totals.nbytes + halves.nbytes + 8 * SLACK
    return Bodies.written_by(signed_bodies.join_halves, totals.size, guess, *totals, *halves)


def _count_rows(empty: CounterSketch[Any], rows: GroupedRows) -> Bodies:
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
    return write_states(empty, rows.totals, floors, bounds, seen, unseen, items)


def _values_at(columns: list[Values], rows: I64) -> Values:
    """The values of some rows, which are numbered across the columns."""
    if not columns:
        return Values(NO_ENTRIES, 0)
    if len(columns) == 1 or _PICKING_COST * len(rows) > sum(map(len, columns)):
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


def write_states(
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
