"""Rows whose times, weights and casts have been read, and rows that cannot be used."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Column: TypeAlias = pa.Array | list[Any]
"""An Arrow array, or a list where no Arrow type holds the values unchanged (integers beside floats, say)."""


@dataclass(frozen=True)
class Rows:
    size: int
    columns: dict[str, Column]
    """One for each name in `RowSpec.values`."""
    times: NDArray[np.int64] | None = None
    """Event times, in microseconds since 1970 UTC."""
    weights: NDArray[np.int64] | None = None


@dataclass(frozen=True)
class Reject:
    """A row that cannot be used."""

    file: str
    place: str
    """Such as `line 12` or `row 12`, counted from 1."""
    reason: str
    row: str | None = None
    """The row as it stood, where the format has such a thing."""
    position: int = field(default=0, compare=False)
    """Sorts the rejects of one run into the order of the input."""

    def __str__(self) -> str:
        return f"{self.file}, {self.place}: {self.reason}"
