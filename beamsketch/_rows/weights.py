"""Reads how many times each row counts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._rows.cells import INT64_LIMIT, BadCell, Faults, decoded, read_integers, shown
from beamsketch._rows.numbers import NotWhole, as_int64, read_whole
from beamsketch._rows.rows import Column
from beamsketch._rows.spec import RowSpec


def read_weights(column: Column, spec: RowSpec) -> tuple[NDArray[np.int64], Faults]:
    """Whole numbers whose magnitude fits 63 bits, so that negating one never wraps."""
    refuses_deletions = spec.refuses_deletions

    def read(cell: Any) -> int:
        try:
            weight = read_whole(cell, spec.decimal_mark)
        except NotWhole as fault:
            raise BadCell(
                f"{fault}, as a weight must be; write the column in a smaller unit, such as cents"
            ) from None
        if weight is None:
            raise BadCell("the weight is missing")
        if abs(weight) >= INT64_LIMIT:
            raise BadCell(f"{shown(cell)} is too large for a weight, which must be below 2^63")
        if weight < 0 and refuses_deletions is not None:
            problem = f"the metric {refuses_deletions!r} cannot take the negative weight {weight}"
            raise BadCell("; ".join(filter(None, (problem, spec.deletions_advice))))
        return weight

    whole = None if isinstance(column, list) else as_int64(decoded(column))
    if whole is not None and not whole.null_count:
        weights = whole.to_numpy()
        if weights.min(initial=0) >= (1 - INT64_LIMIT if refuses_deletions is None else 0):
            return weights, {}
    return read_integers(column, read)
