"""What is the least value, and what the greatest?

Guarantee: exact.
Size: that of the one value.
Merge grade: identical.

Numbers are ordered by value, whatever their types. Text is ordered by code point, and bytes and UUIDs by
byte. Where a column mixes them, numbers come first, then dates and times, durations, UUIDs, text and bytes.
"""

import datetime as dt
import math
import re
from fractions import Fraction
from typing import Any, ClassVar, Self

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch._values import encoding
from beamsketch._values.column import Entries, Values
from beamsketch._values.encoding import BIG_INT, DECIMAL, FLOAT, NULL, TUPLE
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch._values.numbers import MISSING
from beamsketch.sketches import byte_format
from beamsketch.sketches.base import CostAndAccuracy, Sketch, register
from beamsketch.sketches.estimate import Estimate, ValueEstimate, exactly
from beamsketch.sketches.numeric.extreme_kernels import (
    NANOS_IN_UNIT,
    NO_WINNER,
    NUMBER,
    PAYLOAD_BYTES,
    SORTS,
    UNDECIDED,
    pick_winners,
)

SPELLINGS = {BIG_INT: r"^-?[1-9][0-9]*$", DECIMAL: r"^-?(0|[1-9][0-9]*)\.[0-9]*[1-9]$"}
"""How the numbers that are stored as text must be written."""
_NO_ORDER: I64 = np.empty(0, np.int64)


class Extreme(Sketch[ValueEstimate]):
    """The estimate's `value` and its `item` are both the value itself, or None if there has been none."""

    merge_grade = "identical"
    _reads = "ordered"
    _weight_power = 0
    _compares_values = False
    _columns = ("value",)
    _batched_types = (*Sketch._batched_types, dt.date, dt.datetime)
    _direction: ClassVar[int]

    def __init__(self, *, seed: int = DEFAULT_SEED) -> None:
        super().__init__(seed)

    def _settings(self) -> dict[str, Any]:
        return {}

    def _promise(self) -> CostAndAccuracy:
        return CostAndAccuracy(16, "exact", "the value, if it is text")

    def _clear(self) -> None:
        self._held: tuple[int, bytes] | None = None

    def _check(self, values: Values, weights: I64) -> None:
        if values.families != encoding.NUMBERS and (values.entries.tags == TUPLE).any():
            raise TypeError(f"{type(self).__name__} takes numbers, times or text, not tuples")

    def _absorb(self, values: Values, weights: I64) -> None:
        entries, (row,) = winning_rows(values, _NO_ORDER, np.array([0, len(values)]), self._direction)
        self._offer((int(entries.tags[row]), entries.slice(row, row + 1).payloads()[0]))

    def _merge(self, other: Self) -> None:
        if other._held is not None:
            self._offer(other._held)

    def _offer(self, value: tuple[int, bytes]) -> None:
        self._held = value if self._held is None else _best([self._held, value], self._direction)

    def _estimate(self) -> ValueEstimate:
        value: Any = None if self._held is None else encoding.decode(*self._held)
        return ValueEstimate(value, value, value, True, value)

    def _rows(self) -> list[Estimate]:
        value, nothing = self._estimate().item, exactly(None)
        if self._held is None or SORTS[self._held[0]] == NUMBER:
            return [exactly(int(value) if isinstance(value, bool) else value)]
        return [ValueEstimate(nothing.value, nothing.lower, nothing.upper, True, value)]

    def _write(self) -> bytes:
        return b"" if self._held is None else bytes(self._held[:1]) + self._held[1]

    def _read(self, reader: byte_format.Reader) -> None:
        state = reader.rest()
        if bool(state) != bool(self._added) or (state and not _is_sound(state[0], state[1:])):
            raise byte_format.damaged("its value is malformed, or does not fit its count")
        self._held = (state[0], state[1:]) if state else None

    def _state_bytes(self) -> int:
        return 0 if self._held is None else 1 + len(self._held[1])


@register
class Min(Extreme):
    """The least of the numbers, times or texts. It is both the `value` and the `item` of the estimate."""

    kind = "min"
    _title = "Least value of {column}"
    _question = "What is the least number, time or text?"
    _direction = -1


@register
class Max(Extreme):
    """The greatest of the numbers, times or texts. It is both the `value` and the `item` of the estimate."""

    kind = "max"
    _title = "Greatest value of {column}"
    _question = "What is the greatest number, time or text?"
    _direction = 1


def winning_rows(values: Values, order: I64, bounds: I64, direction: int) -> tuple[Entries, I64]:
    """As `winners_of` for rows, with the entries that the positions refer to.

    Where numbers compare as their floats do, only the winners are encoded.
    """
    numbers = values.unencoded()
    if numbers is None or (floats := numbers.as_floats()) is None:
        if values.picks is not None:
            order = values.picks[order] if len(order) else values.picks
        return values.entries, winners_of(values.entries, order, bounds, direction)
    tags = (numbers.forms != MISSING) * np.uint8(FLOAT)
    winners = winners_of(Entries(tags, None, floats.view(np.uint8)), order, bounds, direction)
    found = np.flatnonzero(winners != NO_WINNER)
    entries = values.take(winners[found]).entries
    winners[found] = np.arange(len(found))
    return entries, winners


def winners_of(entries: Entries, order: I64, bounds: I64, direction: int) -> I64:
    """For each group, the position of its greatest entry, or of its least if `direction` is -1.

    Group g has the entries `order[bounds[g]:bounds[g + 1]]`. With none but missing ones, it has `NO_WINNER`.
    """
    winners = np.empty(len(bounds) - 1, np.int64)
    offsets = _NO_ORDER if entries.is_words else entries.offsets
    pick_winners(entries.tags, offsets, entries.data, order, bounds, direction, winners)
    for group in np.flatnonzero(winners == UNDECIDED).tolist():
        rows = (
            order[bounds[group] : bounds[group + 1]] if len(order) else np.arange(*bounds[group : group + 2])
        )
        rivals = entries.gather(rows)
        row_of = dict(
            zip(zip(rivals.tags.tolist(), rivals.payloads(), strict=True), rows.tolist(), strict=True)
        )
        winners[group] = row_of[_best([value for value in row_of if value[0] != NULL], direction)]
    return winners


def _best(values: list[tuple[int, bytes]], direction: int) -> tuple[int, bytes]:
    return (max if direction > 0 else min)(values, key=lambda value: _sort_key(*value))


def _sort_key(tag: int, payload: bytes) -> tuple[int, Any, int]:
    """The order that `pick_winners` follows. The tag decides between equals, such as True and 1."""
    value: Any = payload
    if SORTS[tag] == NUMBER:
        value = encoding.decode(tag, payload)
        value = value if abs(value) == math.inf else Fraction(value)
    elif NANOS_IN_UNIT[tag]:
        value = int.from_bytes(payload, "little", signed=True) * int(NANOS_IN_UNIT[tag])
    return SORTS[tag], value, tag


def _is_sound(tag: int, payload: bytes) -> bool:
    if not SORTS[tag] or PAYLOAD_BYTES[tag] not in (0, len(payload)):
        return False
    if tag in SPELLINGS:
        return re.fullmatch(SPELLINGS[tag].encode(), payload) is not None
    return tag != FLOAT or not np.isnan(np.frombuffer(payload, np.float64)[0])
