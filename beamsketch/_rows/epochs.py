"""Reads numbers as times.

Without a stated unit, a number is read only where one unit alone puts it 3 to 300 years from 1970.
Each number is judged by itself, so the result never depends on its neighbours in a batch.
"""

import math
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from beamsketch._rows.cells import BadCell, shown
from beamsketch._rows.zones import FIRST, LAST, SECOND, to_utc

UNITS = {"epoch_s": 1, "epoch_ms": 10**3, "epoch_us": 10**6, "epoch_ns": 10**9}
"""Ticks in a second, by `--time-format`."""

_NEAREST_SECONDS = 10**8
_FARTHEST_SECONDS = 10**10
_DIGIT_DATES = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DIGIT_YEARS = range(1900, 2100)


def read_epoch(number: int | float | Decimal, unit: int | None, zone: tzinfo) -> int:
    """Microseconds since 1970 for a count of ticks, `unit` to the second, or for digits such as 20240131."""
    if not -(10**30) < number < 10**30:
        raise BadCell(f"{shown(number)} is not a time")
    if unit is None:
        unit = _unit_of(number)
        if (spelled := _date_in_digits(number)) is not None:
            if unit is None:
                return to_utc(spelled, zone)
            name = next(name for name, ticks in UNITS.items() if ticks == unit)
            raise BadCell(
                f"{shown(number)} could be a count since 1970 or the digits of a date; add --time-format "
                f"{name} or --time-format {_DIGIT_DATES[len(str(int(number)))]}"
            )
    if unit is None:
        raise BadCell(
            f"the size of {shown(number)} does not tell its unit of time; "
            "add --time-format epoch_s, epoch_ms, epoch_us or epoch_ns, or excel for a spreadsheet's days"
        )
    if isinstance(number, float) and unit <= SECOND:
        # The float nearest to a decimal fraction may lie just below it, so floats are rounded.
        whole = math.floor(number)
        return whole * (SECOND // unit) + round((number - whole) * (SECOND // unit))
    return (number if isinstance(number, int) else Fraction(number)) * SECOND // unit


def read_spreadsheet_days(number: int | float | Decimal, zone: tzinfo) -> int:
    """Spreadsheets count wall-clock days, hold milliseconds at best, and disagree before March 1900."""
    if not 61 <= number < 2_958_465:
        raise BadCell(f"{shown(number)} is not a spreadsheet's date from March 1900 on")
    return to_utc(datetime(1899, 12, 30) + timedelta(milliseconds=round(number * 86_400_000)), zone)


def read_epochs(numbers: NDArray[np.int64 | np.float64], unit: int | None) -> NDArray[np.int64] | None:
    """`read_epoch` for an array, or None if some number has to be read singly."""
    least, most = numbers.min().item(), numbers.max().item()
    if not (math.isfinite(least) and math.isfinite(most)):
        return None
    unit = unit or common_unit(least, most)
    if unit is None or not (least * SECOND >= FIRST * unit and most * SECOND <= LAST * unit):
        return None
    if numbers.dtype.kind == "i":
        ticks = numbers.astype(np.int64, copy=False)
        return ticks * (SECOND // unit) if unit <= SECOND else ticks // (unit // SECOND)
    if unit > SECOND:
        return None
    whole = np.floor(numbers)
    fraction: NDArray[np.int64] = np.rint((numbers - whole) * (SECOND // unit)).astype(np.int64)
    return whole.astype(np.int64) * (SECOND // unit) + fraction


def common_unit(least: float, most: float) -> int | None:
    """The unit that `read_epoch` finds for every number from `least` to `most`, if there is one."""
    unit = _unit_of(least)
    if unit is None or unit != _unit_of(most) or not (least > 0 or most < 0):
        return None
    for scale in (10 ** (digits - 4) for digits in _DIGIT_DATES):
        if least < _DIGIT_YEARS.stop * scale and most >= _DIGIT_YEARS.start * scale:
            return None
    return unit


def _unit_of(number: float | Decimal) -> int | None:
    if number == 0:
        return 1
    size = abs(int(number))
    return next((u for u in UNITS.values() if _NEAREST_SECONDS * u <= size < _FARTHEST_SECONDS * u), None)


def _date_in_digits(number: float | Decimal) -> datetime | None:
    digits = str(int(number))
    if number != int(number) or len(digits) not in _DIGIT_DATES or int(digits[:4]) not in _DIGIT_YEARS:
        return None
    month, day, hour, minute, second = (int(digits[at : at + 2] or 0) for at in range(4, 14, 2))
    try:
        return datetime(int(digits[:4]), month, day, hour, minute, second)
    except ValueError:
        return None
