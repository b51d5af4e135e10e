"""What every table of states offers. `table.py` says what a table is, and makes one for a kind of sketch."""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._kernels.jit import F64, I64, U8, U64
from beamsketch._values.column import Entries, Values, offsets_of
from beamsketch.sketches.base import Sketch
from beamsketch.sketches.estimate import Estimate, nearest_float

FLOATS_HOLD = 2**53
"""A float holds every integer up to this size."""


@dataclass
class Answers:
    """Result rows, by state and then in the order that the sketch gives them. Each state has at least one.

    Equal columns may be one array, so a caller must not change them.
    """

    states: I64
    """The state that each row belongs to."""
    items: Entries | None
    """The tag is NULL where a row has no item. None where no row has one."""
    value: F64
    """In the three numbers, NaN stands for null. Bounds that a float cannot hold are rounded outwards."""
    lower: F64
    upper: F64
    exact: NDArray[np.bool_]
    verdicts: pa.Array | None
    """Strings, or a dictionary of them. None where no row has one."""
    counts: I64
    """The total weight of the row's state."""
    nulls: I64
    digits: dict[int, tuple[Any, Any, Any, bool]] = field(default_factory=dict)
    """For each row in which a float had to round: its value, lower, upper and exact before the rounding.

    They are integers or decimals. A decimal such as 19.99, which is how its float is spelt, is not listed.
    """
    unproven: dict[int, int | None] = field(default_factory=dict)
    """For the last row of each top list that has a verdict of unknown: a capacity that would settle it, which
    may be beyond the limit. None if the capacity is at the limit already."""

    def set_numbers(self, row: int, estimate: Estimate, *, keeps_infinity: bool = False) -> None:
        """Writes an estimate of any size. One beyond the range of floats is null.

        In most kinds infinity stands for such a number, or for no bound. Others say `keeps_infinity`.
        """
        numbers: tuple[Any, Any, Any] = estimate.value, estimate.lower, estimate.upper
        if estimate.value is None or estimate.value != estimate.value:
            self.value[row] = self.lower[row] = self.upper[row] = math.nan
            self.exact[row] = estimate.exact
            return
        value, lower, upper = floats = tuple(map(nearest_float, numbers))
        if not all(map(_stands_for, floats, numbers)):
            self.digits[row] = (*numbers, estimate.exact)
            lower = lower if lower <= estimate.lower else math.nextafter(lower, -math.inf)
            upper = upper if upper >= estimate.upper else math.nextafter(upper, math.inf)
        is_infinite = keeps_infinity and row not in self.digits
        for column, number in ((self.value, value), (self.lower, lower), (self.upper, upper)):
            column[row] = math.nan if math.isinf(number) and not is_infinite else number
        self.exact[row] = estimate.exact and lower == upper


def _stands_for(nearest: float, number: Any) -> bool:
    return bool(number == (Decimal(repr(nearest)) if isinstance(number, Decimal) else nearest))


class StateTable(abc.ABC):
    """The states of one metric for many groups. A table never changes, and pickles only its own states."""

    empty: Sketch[Any]
    """A sketch with the table's parameters that has counted nothing."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @property
    def nbytes(self) -> int:
        """About how much memory the states take."""
        return int(self.sizes().sum())

    @abc.abstractmethod
    def sizes(self) -> I64:
        """About how many bytes each state takes."""

    @abc.abstractmethod
    def take(self, positions: I64) -> "StateTable":
        """The states at these positions, which may repeat."""

    @abc.abstractmethod
    def slice(self, start: int, stop: int) -> "StateTable":
        """A run of states, without a copy."""

    @classmethod
    @abc.abstractmethod
    def concat(cls, tables: Sequence[Self]) -> "StateTable":
        """Joins tables of this class with equal parameters. `concat_tables` joins any."""

    @abc.abstractmethod
    def combine(self, sources: I64, bounds: I64) -> "StateTable":
        """State t of the result merges the states `sources[bounds[t]:bounds[t + 1]]`, in that order.

        No source gives an empty state, and a source may be used many times.
        """

    @abc.abstractmethod
    def families(self) -> int:
        """The families of values (numbers, text and so on) that any of the states has counted, as bits."""

    @abc.abstractmethod
    def asking(self, like: Sketch[Any]) -> "StateTable":
        """The same states, with the parameters of `like` that only choose what is answered, such as `q`."""

    @abc.abstractmethod
    def answers(self) -> Answers:
        """In the units of the stored weights. `decimal_weights.answers_of` scales them for the user."""

    @abc.abstractmethod
    def to_stored(self, *, compress: bool = True) -> pa.LargeBinaryArray:
        """What `Sketch.to_bytes` gives, for each state."""

    @abc.abstractmethod
    def to_datasketches(self) -> pa.LargeBinaryArray | None:
        """Each state in the format of Apache DataSketches, or None for a kind that has no such form."""

    @abc.abstractmethod
    def sketches(self) -> list[Sketch[Any]]:
        """Each state as a new sketch, which the caller may change."""

    @abc.abstractmethod
    def candidates(self) -> tuple[U64, I64]:
        """The fingerprints of the values whose exact counts would settle each answer, and their bounds."""

    @abc.abstractmethod
    def recounted(self, counts: I64) -> "StateTable":
        """A table, good only for its answers, that knows the exact count of each of the `candidates`.

        Raises ValueError if a count is outside the bounds that its state gives.
        """


class StateBuilder(abc.ABC):
    """Gathers batches of rows, and then counts them into one state for each group."""

    nbytes: int
    """About how much memory the gathered rows take."""

    @abc.abstractmethod
    def add(self, values: Values, weights: I64) -> None:
        """Takes one batch, missing values and zero weights included. `weights` may be `UNWEIGHTED`."""

    @abc.abstractmethod
    def build(self, order: I64 | None, bounds: I64) -> StateTable:
        """Group g gets the rows `order[bounds[g]:bounds[g + 1]]`. The builder is empty afterwards.

        Rows are numbered across the batches. Without an order, they are taken as they came.
        """


def joined_weights(batches: Sequence[I64], sizes: Sequence[int]) -> I64:
    """The weights of batches of these sizes, end to end. It is empty if all of them are `UNWEIGHTED`."""
    if not any(map(len, batches)):
        return np.empty(0, np.int64)
    pairs = zip(batches, sizes, strict=True)
    return np.concatenate([weights if len(weights) else np.ones(size, np.int64) for weights, size in pairs])


def binary_array(data: U8, offsets: I64) -> pa.LargeBinaryArray:
    """Built from buffers, since `pa.array` imports pandas."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def end_to_end(parts: Sequence[bytes]) -> tuple[U8, I64]:
    """The bytes of all parts, and the offsets at which they begin and end."""
    lengths = np.fromiter(map(len, parts), np.int64, len(parts))
    return np.frombuffer(b"".join(parts), np.uint8), offsets_of(lengths)
