"""The kinds of cell that a profile tells apart. Every cell that is not null is of exactly one."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64


class Kind(StrEnum):
    NUMBER = "number"
    TIME = "time"
    TIME_OF_DAY = "time of day"
    DURATION = "duration"
    BOOLEAN = "boolean"
    UUID = "uuid"
    BYTES = "bytes"
    LIST = "list"
    OBJECT = "object"
    TEXT = "text"
    NULL_MARKER = "null marker"
    """Text such as NA."""
    AMBIGUOUS_NUMBER = "ambiguous number"
    """Such as 1,200."""
    AMBIGUOUS_TIME = "ambiguous time"
    """Such as 01/02/2024."""
    TIME_OUT_OF_RANGE = "time out of range"
    """A timestamp outside the years 1 to 9999."""
    NOT_CAST = "not cast"
    """It cannot be read as the type that `--type` names."""


WITHOUT_VALUES = (Kind.LIST, Kind.OBJECT, Kind.TIME_OUT_OF_RANGE)
"""Cells of these kinds are only counted."""
BY_FORMAT, BY_DEFAULT, NOT_ISO = "by the format", "without a format", "not ISO 8601"
"""Among the `traits` of times that were text."""


@dataclass(frozen=True)
class Cells:
    """Some cells of one column, all of one kind."""

    kind: Kind
    values: pa.Array
    """As a job would compare them. Text that spells a number is still text."""
    rows: I64 | None = None
    """How many rows hold each value. None if each is in one row."""
    numbers: pa.Array | None = None
    """For a kind with an order: the number that each value is, or the microseconds of a time."""
    traits: frozenset[str] = field(default_factory=frozenset)
    """What narrows the kind down, such as "integer" or "date"."""

    @property
    def size(self) -> int:
        return len(self.values) if self.rows is None else int(self.rows.sum())

    def take(self, positions: I64, kind: Kind, numbers: pa.Array | None = None, *traits: str) -> "Cells":
        """Those at the ascending `positions`, as cells of another kind."""
        if len(positions) == len(self.values):
            return Cells(kind, self.values, self.rows, numbers, frozenset(traits))
        rows = None if self.rows is None else self.rows[positions]
        return Cells(kind, self.values.take(positions), rows, numbers, frozenset(traits))


def number_trait(kind: pa.DataType) -> str:
    if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale <= 0):
        return "integer"
    return "decimal" if pa.types.is_decimal(kind) else "float"


def without_positions(size: int, positions: list[int]) -> I64:
    return np.delete(np.arange(size), positions)
