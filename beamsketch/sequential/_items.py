"""Checks on what the algorithms are given. They run before any state changes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import F64


def pair(item: Any, what: str) -> tuple[Any, Any]:
    if not isinstance(item, tuple | list | np.ndarray) or len(item) != 2:
        raise TypeError(f"expected a pair of {what}, not {item!r:.80}")
    return item[0], item[1]


def edge_ends(edge: Any) -> tuple[Any, Any] | None:
    """None for a loop, and for an edge with a missing end."""
    one, other = (
        end.item() if isinstance(end, np.number | np.str_) else end for end in pair(edge, "vertices")
    )
    hash((one, other))
    if one is None or other is None or one != one or other != other or one == other:
        return None
    return one, other


def number_rows(rows: Any, width: int, what: str, largest: float) -> F64:
    table = _table(rows, width, what).astype(np.float64)
    if not (within := np.abs(table) <= largest).all():
        raise ValueError(f"{what} must be from {-largest:g} to {largest:g}, not {table[~within][0]:g}")
    return table


def truth_rows(rows: Any, width: int, what: str) -> NDArray[np.bool_]:
    table = _table(rows, width, what)
    if table.dtype != np.bool_ and (neither := (table != 0) & (table != 1)).any():
        raise ValueError(f"{what} must be true or false, or 1 or 0, not {table[neither][0]:g}")
    return table.astype(np.bool_)


def truths(values: Any, size: int, what: str) -> NDArray[np.bool_]:
    return truth_rows([values], size, what)[0, :] if size or len(values) else np.empty(0, np.bool_)


def _table(rows: Any, width: int, what: str) -> NDArray[Any]:
    table = np.asarray(rows)
    if table.shape == (0,):
        return np.empty((0, width))
    if table.ndim != 2 or table.shape[1] != width:
        raise ValueError(f"expected {width} {what} at a time, not an array of shape {table.shape[1:]}")
    if table.dtype.kind not in "biuf":
        raise TypeError(f"{what} must be numbers or booleans, with none missing")
    return table
