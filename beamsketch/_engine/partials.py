"""Turns a worker's rows into partial sketches, under a cap on memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from beamsketch._engine.census import Census
from beamsketch._engine.grouping import Grouping, PieceId, group_rows
from beamsketch._engine.metrics import Metric
from beamsketch._engine.packs import LiveRouting, Pack, Partial, Routing, seal
from beamsketch._engine.summary import Summary
from beamsketch._engine.turns import taking_turns
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._rows.encoded import EncodedRows
from beamsketch._rows.rows import Rows
from beamsketch._values.column import Values
from beamsketch.sketches import Sketch
from beamsketch.sketches.base import drop_uncounted

ROWS_PER_GROUP = 2048
"""Rows wait until each group has this many, which cost about as much to count as the call does."""
LEAST_ROWS = 1 << 15
WAITING_BYTES, MOST_WAITING_BYTES = 32 << 20, 96 << 20
"""Or until they take the first of these. With very many groups, up to a kilobyte for each."""
IDLE_BYTES = 16 << 20
"""Above this, sketches that the latest rows did not touch are sent on.

In data in time order, they are done.
"""
HELD_BYTES = 512 << 20
"""Above this, all are sent on."""
_OBJECT_BYTES = 600
_FEW_ROWS = 512
_MOST_WEIGHED = 8192
_ROWS_PER_WEIGHING, _MOST_UNWEIGHED = 4096, 1 << 20
"""Sketches are weighed again after so many rows for each, or so many in all."""


class Partials:
    """`add` and `finish` yield the packs that are ready, and do their work only as these are taken."""

    def __init__(
        self, summary: Summary, *, strict: bool, routing: LiveRouting | None = None, is_local: bool = False
    ) -> None:
        """A `strict` summary refuses a column that mixes numbers and text.

        Where the whole job `is_local`, nothing crosses a network, so nothing is worth compressing.
        """
        self.census = Census()
        self._summary = summary
        self._strict = strict
        self._is_local = is_local
        self._routing = routing or Routing(summary.windows)
        self._rows: dict[PieceId, int] = {}
        self._waiting: list[EncodedRows] = []
        self._waiting_rows = self._waiting_bytes = 0
        self._groups = 0
        self._held: dict[PieceId, list[Sketch[Any]]] = {}
        self._rows_unweighed = 0

    def add(self, rows: Rows, ends: I64 | None = None) -> Iterator[Pack]:
        if rows.size:
            yield from self.add_batch(EncodedRows.of(rows, ends))

    def add_batch(self, batch: EncodedRows) -> Iterator[Pack]:
        for name, values in batch.columns.items():
            self.census.note(name, values.families)
        self.census.note_keys([batch.columns[name] for name in self._summary.by])
        if self._strict:
            self.census.refuse_mixed()
        self._waiting.append(batch)
        self._waiting_rows += batch.size
        self._waiting_bytes += batch.nbytes + _OBJECT_BYTES * len(batch.columns)
        if self._is_time_to_count():
            batch, grouping = self._group_waiting()
            if self._is_time_to_count():
                yield from self._make_room(self._count(batch, grouping))

    def finish(self) -> Iterator[Pack]:
        if self._waiting:
            self._count(*self._group_waiting())
        yield from self._send(list(self._held))

    def _is_time_to_count(self) -> bool:
        most_bytes = min(max(WAITING_BYTES, 1024 * self._groups), MOST_WAITING_BYTES)
        return (
            self._waiting_rows >= max(ROWS_PER_GROUP * self._groups, LEAST_ROWS)
            or self._waiting_bytes >= most_bytes
        )

    def _group_waiting(self) -> tuple[EncodedRows, Grouping]:
        self._waiting = [EncodedRows.concat(self._waiting)]
        grouping = group_rows(self._waiting[0], self._summary)
        # Rows that are in order gain nothing by waiting: their groups do not come back.
        self._groups = 0 if grouping.order is None else len(grouping.pieces)
        return self._waiting[0], grouping

    def _count(self, batch: EncodedRows, grouping: Grouping) -> list[PieceId]:
        self._waiting, self._waiting_rows, self._waiting_bytes = [], 0, 0
        metrics, held, totals = self._summary.metrics, self._held, self._rows
        with taking_turns(self._is_local and batch.size < _FEW_ROWS * len(grouping.pieces)):
            groups = []
            for piece, rows in zip(grouping.pieces, np.diff(grouping.bounds).tolist(), strict=True):
                totals[piece] = totals.get(piece, 0) + rows
                groups.append(
                    held.get(piece) or held.setdefault(piece, [metric.empty._blank() for metric in metrics])
                )
            for columns in dict.fromkeys(metric.columns for metric in metrics):
                readers = [(at, metric) for at, metric in enumerate(metrics) if metric.columns == columns]
                _feed(groups, readers, batch.values_for(columns), batch.weights, grouping)
        self._rows_unweighed += batch.size
        return grouping.pieces

    def _make_room(self, touched: list[PieceId]) -> Iterator[Pack]:
        if self._rows_unweighed < min(_ROWS_PER_WEIGHING * len(self._held), _MOST_UNWEIGHED):
            return
        self._rows_unweighed = 0
        staying = set(touched)
        idle = [piece for piece in self._held if piece not in staying]
        active_bytes, idle_bytes = self._weigh(touched), self._weigh(idle)
        if active_bytes + idle_bytes > HELD_BYTES:
            leaving = list(self._held)
        elif idle_bytes > max(IDLE_BYTES, active_bytes):
            leaving = idle
        else:
            return
        yield from self._send(leaving)

    def _weigh(self, pieces: list[PieceId]) -> int:
        """About how many bytes their sketches take. Of very many, a few thousand speak for the rest."""
        step = len(pieces) // _MOST_WEIGHED + 1
        return step * sum(
            sketch._state_bytes() + _OBJECT_BYTES for piece in pieces[::step] for sketch in self._held[piece]
        )

    def _send(self, pieces: list[PieceId]) -> Iterator[Pack]:
        with taking_turns(self._is_local):
            yield from self._routing.pack(self._release(pieces), self.census)

    def _release(self, pieces: list[PieceId]) -> Iterator[Partial]:
        for piece in pieces:
            try:
                yield piece, seal(self._held.pop(piece), compress=not self._is_local), self._rows.pop(piece)
            except ValueError as error:
                raise DataError(f"{error}: lower its capacity") from error


def _feed(
    groups: list[list[Sketch[Any]]],
    readers: list[tuple[int, Metric]],
    values: Values,
    weights: I64,
    grouping: Grouping,
) -> None:
    """Gives each group its rows of one column, which is hashed once for all the metrics that read it."""
    values, weights, bounds = grouping.arrange(values), grouping.arrange_weights(weights), grouping.bounds
    present = values.present()
    nulls = (
        [0] * len(groups)
        if present is None
        else np.add.reduceat(~present, bounds[:-1], dtype=np.int64).tolist()
    )
    values, weights, kept = drop_uncounted(values, weights, present)
    if kept is not None:
        bounds = np.searchsorted(kept, bounds)
    values.hashes(readers[0][1].empty._seed)
    for position, metric in readers:
        try:
            metric.empty._take_each(
                [sketches[position] for sketches in groups], values, weights, bounds, nulls
            )
        except (ValueError, TypeError, OverflowError) as error:
            raise DataError(f"the {metric.name} metric of {metric.column!r}: {error}") from error
