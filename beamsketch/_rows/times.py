"""Reads event times, as microseconds since 1970 UTC.

`_read_cell` says what a cell means. The other functions give the same answer for a whole array at once,
or None where some cell has to be read singly.
"""

import re
from datetime import UTC, date, datetime, tzinfo
from datetime import time as time_of_day
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._errors import UsageError, suggest
from beamsketch._rows.cells import (
    BadCell,
    Faults,
    bits,
    decoded,
    from_cells,
    is_missing,
    is_text,
    read_integers,
    shown,
)
from beamsketch._rows.clocks import read_by_hour
from beamsketch._rows.dates import ONLY_TIME_OF_DAY, ORDERS, read_date
from beamsketch._rows.epochs import UNITS, common_unit, read_epoch, read_epochs, read_spreadsheet_days
from beamsketch._rows.numbers import as_int64
from beamsketch._rows.rows import Column
from beamsketch._rows.zones import DAY, FIRST, LAST, SECOND, all_to_utc, find_zone, to_utc

_LEAST_ROWS_FOR_KERNEL = 500
_SPREADSHEET = "excel"
_NAMED_FORMATS = (*UNITS, *ORDERS, _SPREADSHEET)
SMALL_ARE_SECONDS = "as_in_beam"
"""The default of the transforms.

As with no format, but a small number is seconds, as Beam's timestamps are.
"""
_SMALL = 10**7
MISSING_TIME = "the time is missing"
_OUT_OF_RANGE = "the time is not within the years 1 to 9999"
_NUMBER = re.compile(r"[+-]?\d{1,30}([.,]\d{0,30})?([eE][+-]?\d\d?)?", re.ASCII)
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d"}


@lru_cache(maxsize=64)
def checked_format(time_format: str | None) -> str | None:
    """`time_format` as this module takes it: a known name or a pattern for `strptime`."""
    if time_format is None or time_format in (SMALL_ARE_SECONDS, *_NAMED_FORMATS):
        return time_format
    if time_format == "%s":
        return "epoch_s"
    if "%" not in time_format:
        raise UsageError(
            f"--time-format {time_format!r} is neither a pattern such as '%d/%m/%Y %H:%M' nor a known name. "
            + suggest(time_format, _NAMED_FORMATS)
        )
    pattern = re.sub("%-?(.)", lambda code: _SHORTHANDS.get(code[0], f"%{code[1]}"), time_format)
    codes = set(re.findall("%(.)", pattern))
    if "Z" in codes:
        raise UsageError(
            "--time-format: %Z gives no offset. Use %z, or spell the name out and add --timezone."
        )
    if "I" in codes and "p" not in codes:
        raise UsageError("--time-format: %I needs %p to tell morning from afternoon. Use %H for 0 to 23.")
    if not codes & set("YyGcx"):
        raise UsageError(f"--time-format {time_format!r} has no year: add %Y or %y.")
    try:
        datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)
    except (ValueError, re.error) as fault:
        raise UsageError(f"--time-format {time_format!r} is not a pattern for strptime: {fault}") from None
    return pattern


def read_times(column: Column, time_format: str | None, timezone: str) -> tuple[NDArray[np.int64], Faults]:
    form, zone = checked_format(time_format), find_zone(timezone)
    read = partial(_read_cell, form=form, zone=zone)
    if isinstance(column, list):
        column = _typed_objects(column, zone)
    if isinstance(column, list) or not len(column):
        return read_integers(column, read)
    array: pa.Array = decoded(column)
    if array.null_count:
        present = bits(array.is_valid())
        rows, times = np.flatnonzero(present), np.zeros(len(array), np.int64)
        times[rows], faults = read_times(array.drop_null(), time_format, timezone)
        missing = dict.fromkeys(np.flatnonzero(~present).tolist(), MISSING_TIME)
        return times, missing | {int(rows[index]): reason for index, reason in faults.items()}
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return _read_typed(array, zone)
    if (at_once := _read_at_once(array, form, zone)) is not None:
        return at_once
    if not is_text(array.type) or len(array) < _LEAST_ROWS_FOR_KERNEL:
        return read_integers(array, read)
    times, unread = read_by_hour(array, read)
    rows = np.flatnonzero(unread)
    times[rows], faults = read_integers(array.take(rows), read)
    return times, {int(rows[index]): reason for index, reason in faults.items()}


def _typed_objects(cells: list[Any], zone: tzinfo) -> Column:
    """Python's datetimes or Beam's Timestamps as an array, if all the cells are alike."""
    kinds = set(map(type, cells))
    if kinds == {datetime}:
        naive = {cell.utcoffset() is None for cell in cells}
        # In another zone, a naive time's `fold` matters, and an array would lose it.
        if naive == {False} or (naive == {True} and zone is UTC):
            return pa.array(cells, pa.timestamp("us", "UTC"))
    elif len(kinds) == 1 and hasattr(cells[0], "micros"):
        micros = from_cells([cell.micros for cell in cells])
        if not isinstance(micros, list) and micros.type == pa.int64():
            return micros.view(pa.timestamp("us", "UTC"))
    return cells


def _read_cell(cell: Any, form: str | None, zone: tzinfo) -> int:
    if is_missing(cell) or (isinstance(cell, Decimal) and cell.is_nan()):
        raise BadCell(MISSING_TIME)
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        time = _read_text(cell.strip(), form, zone)
    elif isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
        if form is not None and "%" in form:
            time = _read_text(str(cell).removesuffix(".0"), form, zone)
        else:
            time = _read_number(cell, form, zone)
    elif isinstance(cell, date):
        time = to_utc(cell if isinstance(cell, datetime) else datetime(cell.year, cell.month, cell.day), zone)
    elif isinstance(cell, np.datetime64):
        if not 1 <= cell.astype("datetime64[Y]").astype(np.int64) + 1970 <= 9999:
            raise BadCell(_OUT_OF_RANGE)
        time = to_utc(cell.astype("datetime64[us]").item(), zone)
    elif isinstance(getattr(cell, "micros", None), int):
        time = cell.micros
    else:
        raise BadCell(
            f"{shown(cell)} {ONLY_TIME_OF_DAY if isinstance(cell, time_of_day) else 'is not a time'}"
        )
    if not FIRST <= time <= LAST:
        unit = f" when read as {form}" if form in UNITS else ""
        raise BadCell(f"{shown(cell)} is not within the years 1 to 9999{unit}")
    return time


def _read_text(text: str, form: str | None, zone: tzinfo) -> int:
    if not text:
        raise BadCell(MISSING_TIME)
    if form is not None and "%" in form:
        try:
            return to_utc(datetime.strptime(text, form), zone)
        except ValueError:
            raise BadCell(f"{shown(text)} does not fit --time-format {form!r}") from None
    if number := _NUMBER.fullmatch(text):
        value = Decimal(text.replace(",", ".")) if number.lastindex else int(text)
        return _read_number(value, form, zone)
    return to_utc(read_date(text, form if form in ORDERS else None), zone)


def _read_number(number: int | float | Decimal, form: str | None, zone: tzinfo) -> int:
    if form == _SPREADSHEET:
        return read_spreadsheet_days(number, zone)
    is_small = form == SMALL_ARE_SECONDS and -_SMALL < number < _SMALL
    return read_epoch(number, 1 if is_small else UNITS.get(form or ""), zone)


def _read_typed(array: pa.Array, zone: tzinfo) -> tuple[NDArray[np.int64], Faults]:
    kind = array.type
    if pa.types.is_date32(kind):
        ticks, scale = array.view(pa.int32()).to_numpy().astype(np.int64), DAY
    else:
        unit = UNITS[f"epoch_{getattr(kind, 'unit', 'ms')}"]
        ticks, scale = array.view(pa.int64()).to_numpy(), max(1, SECOND // unit)
        if unit > SECOND:
            ticks = ticks // (unit // SECOND)
    faults: Faults = {}
    ticks = _within(ticks, FIRST // scale, LAST // scale, faults)
    times = ticks if scale == 1 else ticks * scale
    if getattr(kind, "tz", None) is None and zone is not UTC:
        times = _within(all_to_utc(times, zone), FIRST, LAST, faults)
    return times, faults


def _within(ticks: NDArray[np.int64], least: int, most: int, faults: Faults) -> NDArray[np.int64]:
    if least <= ticks.min() and ticks.max() <= most:
        return ticks
    outside = (ticks < least) | (ticks > most)
    faults.update(dict.fromkeys(np.flatnonzero(outside).tolist(), _OUT_OF_RANGE))
    return np.where(outside, 0, ticks)


def _read_at_once(array: pa.Array, form: str | None, zone: tzinfo) -> tuple[NDArray[np.int64], Faults] | None:
    if form is not None and ("%" in form or form == _SPREADSHEET):
        return None
    unit = UNITS.get(form or "")
    if pa.types.is_floating(array.type):
        times = read_epochs(array.cast(pa.float64()).to_numpy(), unit)
    elif _casts(array, pa.int64()) and (whole := as_int64(array)) is not None:
        times = read_epochs(whole.to_numpy(), unit)
    elif not is_text(array.type):
        return None
    elif (stamps := _iso_timestamps(array)) is not None:
        typed = _read_typed(stamps, zone)
        return None if typed[1] else typed
    else:
        times = _decimal_seconds(array, unit)
    return None if times is None else (times, {})


def _casts(array: pa.Array, kind: pa.DataType) -> bool:
    """Whether the first cell casts. A failing cast of a whole column is slow: it builds an error per cell."""
    try:
        array.slice(0, 1).cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return False
    return True


def _iso_timestamps(texts: pa.Array) -> pa.Array | None:
    for unit in ("us", "ns"):
        for kind in (pa.timestamp(unit, "UTC"), pa.timestamp(unit)):
            if _casts(texts, kind):
                try:
                    return texts.cast(kind)
                except pa.ArrowInvalid:
                    pass
    return None


def _decimal_seconds(texts: pa.Array, unit: int | None) -> NDArray[np.int64] | None:
    """Texts such as 1700000000.25, read exactly: a decimal with nine places is a count of nanoseconds."""
    kind = pa.decimal128(19, 9)
    if unit not in (None, 1) or not _casts(texts, kind):
        return None
    try:
        words = np.frombuffer(texts.cast(kind).buffers()[1], np.int64, 2 * len(texts))
    except pa.ArrowInvalid:
        return None
    nanos, high = words[::2], words[1::2]
    least, most = int(nanos.min()) // 10**9, int(nanos.max()) // 10**9
    if high.any() or least < 0 or (unit or common_unit(least, most)) != 1:
        return None
    return nanos // 1000
