"""What the sketches of numbers share: their state is its stored bytes, and one kernel does all the adding.

The kernel takes rows and states for any number of groups. A sketch calls it for one group, a table for many.
"""

import abc
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple, Self

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch._values.column import Values, offsets_of
from beamsketch._values.encoding import MAX_DIGITS
from beamsketch._values.numbers import Numbers
from beamsketch.sketches import byte_format
from beamsketch.sketches.base import UNWEIGHTED, Answer, Sketch
from beamsketch.sketches.bodies import Bodies

_NONE: I64 = np.empty(0, np.int64)
_ZERO_TOTALS = bytes(4)


class NumberRows(NamedTuple):
    """Group g has the rows `order[bounds[g]:bounds[g + 1]]`. Without an order, the rows are in order."""

    numbers: Numbers
    weights: I64
    order: I64
    bounds: I64


class SourceStates(NamedTuple):
    """Group g has the states `sources[bounds[g]:bounds[g + 1]]`."""

    bodies: Bodies
    sources: I64
    bounds: I64


# Empty bounds tell a kernel that no group has any rows, or any states.
NO_ROWS = NumberRows(Numbers.of_floats(np.empty(0)), UNWEIGHTED, _NONE, _NONE)
NO_STATES = SourceStates(Bodies(np.empty(0, np.uint8), np.zeros(1, np.int64)), _NONE, _NONE)


class NumberSketch(Sketch[Answer]):
    merge_grade = "identical"
    _reads = "numbers"
    _compares_values = False
    _columns = ("value",)
    _batched_types = (int, float, bool, type(None), np.float64, np.int64, Decimal)

    @abc.abstractmethod
    def _gather(self, totals: Bodies, rows: NumberRows, states: SourceStates) -> Bodies:
        """For each group: its totals, and then the state of its rows and its states together."""

    @abc.abstractmethod
    def _count_sound(self, bodies: Bodies) -> int:
        """The number of bodies before the first malformed one."""

    def add(self, value: Any, weight: int = 1) -> None:
        """Counts one number, `weight` times."""
        if type(value) is Decimal and abs(value.adjusted()) + len(str(value)) >= MAX_DIGITS:
            self.update([value], [weight])  # It may be refused, so it cannot wait in the buffer.
        else:
            super().add(value, weight)

    def _clear(self) -> None:
        self._state = b""

    def _check(self, values: Values, weights: I64) -> None:
        values.numbers()

    def _absorb(self, values: Values, weights: I64) -> None:
        self._join(NumberRows(values.numbers(), weights, _NONE, np.array([0, len(values)])), [self._state])

    def _merge(self, other: Self) -> None:
        if self._state and other._state:
            self._join(NO_ROWS, [self._state, other._state])
        else:
            self._state = self._state or other._state

    def _join(self, rows: NumberRows, states: Sequence[bytes]) -> None:
        bodies = _as_bodies([_ZERO_TOTALS + state for state in states])
        sources = SourceStates(bodies, np.arange(len(states)), np.array([0, len(states)]))
        self._state = self._gather(_ONE_GROUP, rows, sources).data[len(_ZERO_TOTALS) :].tobytes()

    def _body(self) -> Bodies:
        """The sketch as a table of one state holds it."""
        return _as_bodies([byte_format.pack_numbers(self._added, self._removed, 0, 0) + self._state])

    def _write(self) -> bytes:
        return self._state

    def _read(self, reader: byte_format.Reader) -> None:
        self._state = reader.rest()
        if (self._state or self._added or self._removed) and not self._count_sound(self._body()):
            raise byte_format.damaged("its numbers are malformed, or do not fit its count")

    def _state_bytes(self) -> int:
        return len(self._state)


def _as_bodies(parts: Sequence[bytes]) -> Bodies:
    return Bodies(np.frombuffer(b"".join(parts), np.uint8), offsets_of(np.array(list(map(len, parts)))))


_ONE_GROUP = _as_bodies([_ZERO_TOTALS])
