"""Durations, and the units of windows: elapsed time, or the days and months of a local calendar."""

import datetime as dt
import functools
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from beamsketch._errors import UsageError
from beamsketch._kernels.jit import I64
from beamsketch._rows.zones import DAY, find_zone

Unit = Literal["micros", "days", "months"]

_UNITS: dict[str, tuple[int, Unit]] = {
    "ms": (1000, "micros"),
    "s": (1_000_000, "micros"),
    "m": (60_000_000, "micros"),
    "h": (3_600_000_000, "micros"),
    "d": (1, "days"),
    "w": (7, "days"),
    "mo": (1, "months"),
    "y": (12, "months"),
}
_LONGEST = {"micros": 366_000 * DAY, "days": 366_000, "months": 12_000}
_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
_FIRST_DAY, _LAST_DAY = (dt.datetime.min - _EPOCH).days, (dt.datetime.max - _EPOCH).days


@dataclass(frozen=True)
class Duration:
    amount: int
    unit: Unit
    in_weeks: bool = False

    @property
    def micros(self) -> int:
        """As elapsed time, in which a day has 24 hours."""
        if self.unit == "months":
            raise UsageError("months and years have no fixed length, so they go only with each other")
        return self.amount * DAY if self.unit == "days" else self.amount


def parse_duration(given: object, what: str, *, allow_zero: bool = False) -> Duration:
    """From text such as `90s` or `1mo`, or a `timedelta`."""
    if isinstance(given, dt.timedelta) and given // _MICROSECOND % 1000 == 0:
        duration = Duration(given // _MICROSECOND, "micros")
    elif (
        isinstance(given, str)
        and (found := re.fullmatch(r"\s*([0-9]{1,18}) ?([a-z]+)\s*", given))
        and found[2] in _UNITS
    ):
        scale, unit = _UNITS[found[2]]
        duration = Duration(int(found[1]) * scale, unit, found[2] == "w")
    else:
        raise UsageError(
            f"{what} must be a whole number and a unit ({', '.join(_UNITS)}) such as 10m, not {given!r}"
        )
    if not (0 if allow_zero else 1) <= duration.amount <= _LONGEST[duration.unit]:
        raise UsageError(f"{what} must be more than zero and at most 1,000 years, not {given!r}")
    return duration


@dataclass(frozen=True)
class Clock:
    """Counts units from the start of 1970. Times are microseconds since then in UTC."""

    unit: Unit = "micros"
    timezone: str = "UTC"

    def units_at(self, times: I64) -> I64:
        if self.unit == "micros":
            return times
        days = times // DAY
        if self.timezone != "UTC" and len(times):
            first, last = int(days.min()), int(days.max())
            held = np.arange(first, last + 1) if last - first < 1000 else np.unique(days)
            near = np.unique(np.concatenate((held - 1, held, held + 1)))
            starts = np.array([_start_of_day(day, self.timezone) for day in near.tolist()])
            days = near[np.searchsorted(starts, times, "right") - 1]
        return days if self.unit == "days" else days.astype("M8[D]").astype("M8[M]").astype(np.int64)

    def times_at(self, units: I64) -> I64:
        if self.unit == "micros":
            return units
        days = units if self.unit == "days" else units.astype("M8[M]").astype("M8[D]").astype(np.int64)
        if self.timezone == "UTC":
            return days * DAY
        different, which = np.unique(days, return_inverse=True)
        return np.array([_start_of_day(day, self.timezone) for day in different.tolist()], np.int64)[which]


@functools.lru_cache(maxsize=1 << 16)
def _start_of_day(day: int, timezone: str) -> int:
    """Where clocks skip midnight, the moment they jump; where they repeat it, the first time."""
    midnight = _EPOCH + dt.timedelta(days=min(max(day, _FIRST_DAY), _LAST_DAY))
    return day * DAY - (find_zone(timezone).utcoffset(midnight) or dt.timedelta()) // _MICROSECOND


def format_time(micros: int) -> str:
    """Such as 2013-01-01T00:00:00Z, with a fraction only where there is one."""
    unit: Literal["ms", "us"] = "us" if micros % 1000 else "ms"
    if micros % 1_000_000 == 0 and _FIRST_DAY <= micros // DAY <= _LAST_DAY:
        return f"{(_EPOCH + micros * _MICROSECOND).isoformat()}Z"
    return f"{np.datetime_as_string(np.datetime64(micros, 'us'), unit).removesuffix('.000')}Z"
