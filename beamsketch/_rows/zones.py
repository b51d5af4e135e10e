"""Finds time zones, and converts wall-clock times to UTC. All times are microseconds since 1970."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from beamsketch._errors import UsageError, suggest

SECOND = 1_000_000
DAY = 86_400 * SECOND
FIRST = -62_135_596_800 * SECOND
"""The start of the year 1."""
LAST = 253_402_300_800 * SECOND - 1
"""The end of the year 9999."""

_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)


@cache
def find_zone(name: str) -> tzinfo:
    """The zone with an IANA name, or at a fixed offset such as +05:30."""
    if name.upper() in ("UTC", "Z"):
        return UTC
    if fixed := re.fullmatch(r"([+-])([01]\d|2[0-3]):?([0-5]\d)", name):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3]))
        return timezone(offset if fixed[1] == "+" else -offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggest(name, sorted(available_timezones()))
        hint = hint if hint.endswith("?") else "Use a name such as Europe/Paris, or an offset such as +05:30."
        raise UsageError(f"there is no time zone {name!r}. {hint}") from None


def zone_name(name: str) -> str:
    """One spelling for each fixed offset, so that windows in +0530 and in +05:30 compare equal."""
    zone = find_zone(name)
    return (str(zone).removeprefix("UTC") or "UTC") if isinstance(zone, timezone) else name


def to_utc(moment: datetime, zone: tzinfo) -> int:
    """The instant of `moment`, which is in `zone` unless it has an offset of its own.

    A time that a clock change repeats or skips takes the offset from before the change.
    """
    offset = moment.utcoffset()
    if offset is None:
        offset = moment.replace(tzinfo=zone).utcoffset() or timedelta()
    seconds = (moment.toordinal() - _EPOCH.toordinal()) * 86_400
    seconds += moment.hour * 3600 + moment.minute * 60 + moment.second
    return seconds * SECOND + moment.microsecond - offset // _MICROSECOND


def all_to_utc(wall: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    """`to_utc` for an array of times between FIRST and LAST.

    Arrow's own conversion ignores the rule that a zone file gives for the years after its table.
    """
    if zone is UTC:
        return wall
    days, day_of_row = np.unique(wall // DAY * DAY, return_inverse=True)
    at_start, at_end = _offsets(days, zone), _offsets(days + (DAY - 1), zone)
    offsets = at_start[day_of_row]
    changing = (at_start != at_end)[day_of_row]
    seconds, second_of_row = np.unique(wall[changing] // SECOND * SECOND, return_inverse=True)
    offsets[changing] = _offsets(seconds, zone)[second_of_row]
    return wall - offsets


def _offsets(wall: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    return np.array([time - to_utc(_EPOCH + time * _MICROSECOND, zone) for time in wall.tolist()], np.int64)
