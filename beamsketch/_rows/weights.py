"""Reads how many times each row counts."""

import math
from decimal import Context, Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._rows.cells import INT64_LIMIT, BadCell, Faults, decoded, is_text, read_integers, shown
from beamsketch._rows.numbers import NotWhole, as_int64, read_number, read_whole
from beamsketch._rows.rows import Column
from beamsketch._rows.spec import RowSpec
from beamsketch.sketches.decimal_weights import MOST_DECIMALS

_ROUNDING_NOISE = 2.0**-49
"""A float this close to a decimal, relatively, is that decimal: 19.99 * 3 gives 59.96999999999999."""
_WIDE = Context(prec=10_000)


def read_weights(column: Column, spec: RowSpec) -> tuple[NDArray[np.int64], Faults]:
    """Whole numbers whose magnitude fits 63 bits, so that negating one never wraps.

    With `spec.weight_decimals` they are in units of the last place, such as cents.
    """
    refuses_deletions, decimals = spec.refuses_deletions, spec.weight_decimals

    def read(cell: Any) -> int:
        weight = _read_units(cell, decimals, spec.decimal_mark)
        if weight is None:
            raise BadCell("the weight is missing")
        if abs(weight) >= INT64_LIMIT:
            raise BadCell(
                f"{shown(cell)} is too large for a weight, which must be below 2^63"
                + f" / 10^{decimals}" * bool(decimals)
            )
        if weight < 0 and refuses_deletions is not None:
            given = cell if decimals else weight
            problem = f"the metric {refuses_deletions!r} cannot take the negative weight {given}"
            raise BadCell("; ".join(filter(None, (problem, spec.deletions_advice))))
        return weight

    array: pa.Array | None = None if isinstance(column, list) else decoded(column)
    if decimals and array is not None and array.type == pa.float32():
        column = array = array.cast(pa.string()).cast(pa.float64())  # As spelt: 19.99, not 19.9899997711.
    whole = None if array is None else _as_units(array, decimals, spec.decimal_mark)
    if whole is not None and not whole.null_count:
        weights = whole.to_numpy()
        if weights.min(initial=0) >= (1 - INT64_LIMIT if refuses_deletions is None else 0):
            return weights, {}
    return read_integers(column, read)


def _read_units(cell: Any, decimals: int, mark: str | None) -> int | None:
    if isinstance(cell, str) and decimals:
        cell = read_number(cell, mark, point_is_decimal=True)
    elif isinstance(cell, float) and decimals and math.isfinite(cell):
        nearest = round(cell, decimals)
        cell = Decimal(repr(nearest if abs(cell - nearest) <= abs(cell) * _ROUNDING_NOISE else cell))
    try:
        is_scaled = decimals and isinstance(cell, int | Decimal)
        return read_whole(Decimal(cell).scaleb(decimals, _WIDE) if is_scaled else cell, mark)
    except NotWhole:
        number = read_number(cell, mark) if isinstance(cell, str) else Decimal(str(cell))
        places = -int(number.normalize(_WIDE).as_tuple().exponent)
        problem = f"has more than {decimals} decimal places" if decimals else "is not a whole number"
        problem = f"{shown(cell)} {problem}" + ", as a weight must be" * (not decimals)
        if places > MOST_DECIMALS:
            raise BadCell(f"{problem}; use --derive with round() to shorten it") from None
        raise BadCell(f"{problem}; add --weight-decimals {max(places, 2)}") from None


def _as_units(array: pa.Array, decimals: int, mark: str | None) -> pa.Array | None:
    """The column as `_read_units` reads each cell, or None if Arrow cannot do that for all of them."""
    if not decimals:
        return as_int64(array)
    if is_text(array.type) and mark == ",":
        return None
    if pa.types.is_float64(array.type):
        scaled = array.to_numpy(zero_copy_only=False) * 10.0**decimals
        units = np.rint(scaled)
        with np.errstate(invalid="ignore"):
            is_near = (np.abs(scaled - units) <= np.abs(scaled) * _ROUNDING_NOISE / 2) & (
                np.abs(units) < 2**46
            )
        return pa.array(units.astype(np.int64)) if is_near.all() else None
    if not (is_text(array.type) or pa.types.is_integer(array.type) or pa.types.is_decimal(array.type)):
        return None
    try:
        return array.cast(pa.decimal128(38, decimals)).view(pa.decimal128(38, 0)).cast(pa.int64())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
