"""Sends stored sketches towards coarser windows and fewer keys."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beamsketch._engine.assembly import merge_into
from beamsketch._engine.census import Census
from beamsketch._engine.clock import format_time
from beamsketch._engine.grouping import PieceId, encode_keys
from beamsketch._engine.packs import Pack, Routing, seal
from beamsketch._engine.results import Group, Row
from beamsketch._engine.windows import Periodic, Whole, Windows
from beamsketch._errors import DataError
from beamsketch._values.convert import to_values
from beamsketch.sketches import Sketch, from_bytes

_HELD_BYTES = 64 << 20


class Regrouper:
    """The metric and its column become the last two keys, so that each group has one sketch."""

    def __init__(self, by: Sequence[str], windows: Windows) -> None:
        self._by = by
        self._windows = windows
        self._census = Census()
        self._held: dict[PieceId, list[Sketch[Any]]] = {}
        self._bytes = 0

    def add(self, rows: Sequence[Row]) -> Iterator[Pack]:
        """Each row is a start, an end, the keys that stay, a metric, its column and its stored sketch."""
        if not rows:
            return
        starts, ends, *labels, stored = zip(*rows, strict=True)
        keys = [to_values(list(column)) for column in labels]
        self._census.note_keys(keys)
        for name, key in zip(self._by, keys, strict=False):
            self._census.note(name, key.families)
        pieces = zip(
            encode_keys(keys, len(rows)), self._targets(starts, ends), labels[-1], stored, strict=True
        )
        for encoded, (start, end), column, data in pieces:
            try:
                sketch = from_bytes(data)
            except (ValueError, TypeError) as error:
                raise DataError(str(error)) from error
            self._census.note(column, sketch._families)
            if held := self._held.get((encoded, start, end)):
                self._bytes -= held[0]._state_bytes()
                self._bytes += merge_into(held, [sketch])[0]._state_bytes()
            else:
                self._held[encoded, start, end] = [sketch]
                self._bytes += sketch._state_bytes() + 600
            if self._bytes > _HELD_BYTES:
                yield from self.finish()
        self._census.refuse_mixed()

    def finish(self) -> Iterator[Pack]:
        held, self._held, self._bytes = self._held, {}, 0
        partials = ((piece, seal(sketches), 0) for piece, sketches in held.items())
        return Routing(self._windows).pack(partials, self._census)

    def _targets(self, starts: Sequence[Any], ends: Sequence[Any]) -> list[tuple[int, int]]:
        windows = self._windows
        if isinstance(windows, Whole):
            return [(0, 0)] * len(starts)
        if None in starts or None in ends:
            raise DataError("these sketches were stored without windows, so they cannot be put into any")
        if not isinstance(windows, Periodic):
            return list(zip(starts, ends, strict=True))
        pieces = windows.pieces_at(np.array(starts, np.int64)).tolist()
        edges = {piece: (windows.piece_start(piece), windows.piece_start(piece + 1)) for piece in set(pieces)}
        for start, end, piece in zip(starts, ends, pieces, strict=True):
            if end > edges[piece][1]:
                raise DataError(
                    f"the windows do not nest: the stored one from {format_time(start)} to "
                    f"{format_time(end)} lies "
                    f"across {format_time(edges[piece][1])}, where a new one starts or ends. Choose a window "
                    "and --timezone whose edges are edges of the stored ones"
                )
        return [edges[piece] for piece in pieces]


def labelled(group: Group) -> Iterator[tuple[Row, Sketch[Any]]]:
    """The one sketch of a regrouped group, with the head of its rows."""
    yield (group.start, group.end, *group.key), group.sketches[0]
