"""Reads the usual spellings of a date and time, and never guesses between day and month.

General date parsers fill what is missing from today's date and pick an order for 01/02/2024.
"""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

from beamsketch._rows.cells import BadCell, shown

ORDERS = ("day_first", "month_first")
"""The values of `--time-format` that say how to read a date such as 01/02/2024."""
ONLY_TIME_OF_DAY = "is only a time of day; name the column of dates before it, as in --time date,time"

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], "sept" if number == 9 else name)
}
# The names that RFC 5322 fixes, less CST, which is as often China's.
_ZONE_HOURS = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cdt": -5}
_ZONE_HOURS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "cet": 1, "cest": 2}

_CLOCK = re.compile(
    r"""(?P<date>.+?) (?:t|,?\ (?:at\ )?|[:_])
    (?P<hour>\d\d?) (?: :(?P<minute>\d\d) (?: :(?P<second>\d\d) (?:[.,](?P<fraction>\d+))? )? | (?=\ ?[ap]m) )
    (?:\ ?(?P<half>[ap])\.?m\.?)?
    (?:\ ?(?P<zone>[a-z]{1,5})?(?P<offset>[+-]\d\d?(?::?[0-5]\d)?)?)
    (?:\ (?P<year>\d{4}))?
    (?:\ ?(?:\[[\w/+-]+\]|\([a-z\ ]+\)|(?<=[+-]\d{4}\ )[a-z]{3,5}))?""",
    re.VERBOSE | re.ASCII,
)
_BARE_ISO = re.compile(r"(\d{8}|\d{4}-\d\d-\d\d|\d{4}-?w\d\d-?\d)[t ]\d[\d.,]+(z|[+-][\d:]+)?", re.ASCII)
_ISO_WEEK = re.compile(r"\d{4}-?w\d\d-?\d", re.ASCII)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?)(\d\d?)(?:[-/.月] ?)(\d\d?)[.日]?", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})", re.ASCII)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAMED = [
    re.compile(r"[-/., ]*".join(parts), re.ASCII)
    for parts in (
        (_DAY, "(?P<month>[a-z]+)", r"(?P<year>\d{4})"),
        ("(?P<month>[a-z]+)", _DAY + "[-/., ]", r"(?P<year>\d{4})"),
        (r"(?P<year>\d{4})", "(?P<month>[a-z]+)", _DAY),
    )
]


def read_date(text: str, order: str | None = None) -> datetime:
    """The time that `text` spells, with an offset if it gives one. `order` is one of `ORDERS`."""
    words = " ".join(text.lower().split())
    try:
        moment = _moment(words, order) if len(words) <= 100 else None
    except BadCell as fault:
        raise BadCell(f"{shown(text)} {fault}") from None
    except (ValueError, OverflowError) as fault:
        raise BadCell(f"{shown(text)} is not a time: {fault}") from None
    if moment is None and re.fullmatch(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?", words):
        raise BadCell(f"{shown(text)} {ONLY_TIME_OF_DAY}")
    if moment is None:
        raise BadCell(
            f"{shown(text)} is not a time in a known spelling; "
            "describe it with --time-format, such as '%d/%m/%y %H:%M'"
        )
    return moment


def proven_order(texts: Iterable[str]) -> str | None:
    """The one of `ORDERS` that dates such as 31/01/2024 among `texts` prove, if they agree."""
    proven = set()
    for text in texts:
        if numbers := _YEAR_LAST.match(text):
            first, second = int(numbers[1]), int(numbers[3])
            if min(first, second) <= 12 < max(first, second) <= 31:
                proven.add("day_first" if first > 12 else "month_first")
    return proven.pop() if len(proven) == 1 else None


def _moment(words: str, order: str | None) -> datetime | None:
    clock = _CLOCK.fullmatch(words)
    if clock is None:
        if _BARE_ISO.fullmatch(words):
            return datetime.fromisoformat(words.upper())
        day = _day(words, order)
        return None if day is None else datetime(day.year, day.month, day.day)
    day = _day(f"{clock['date']} {clock['year']}" if clock["year"] else clock["date"], order)
    if day is None:
        return None
    hour, minute, second = int(clock["hour"]), int(clock["minute"] or 0), int(clock["second"] or 0)
    micros = int((clock["fraction"] or "")[:6].ljust(6, "0"))
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("an hour with AM or PM must be in 1..12")
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    if (hour, minute, second, micros) == (24, 0, 0, 0):
        day, hour = day + timedelta(days=1), 0
    if second == 60:
        # A leap second belongs to the minute that it ends.
        second, micros = 59, 999_999
    zone = _zone(clock["zone"], clock["offset"])
    return datetime(day.year, day.month, day.day, hour, minute, second, micros, zone)


@lru_cache(maxsize=4096)
def _day(words: str, order: str | None) -> date | None:
    words = _WEEKDAY.sub("", words)
    if parts := _YEAR_FIRST.fullmatch(words):
        return date(int(parts[1]), int(parts[2]), int(parts[3]))
    if parts := _YEAR_LAST.fullmatch(words):
        first, second = int(parts[1]), int(parts[3])
        if order is None and first != second and 1 <= min(first, second) <= max(first, second) <= 12:
            raise BadCell("could have its day or its month first; add --time-format day_first or month_first")
        day_first = first > 12 if order is None else order == "day_first"
        return date(int(parts[4]), *((second, first) if day_first else (first, second)))
    for pattern in _NAMED:
        if (parts := pattern.fullmatch(words)) and parts["month"] in _MONTHS:
            return date(int(parts["year"]), _MONTHS[parts["month"]], int(parts["day"]))
    if _ISO_WEEK.fullmatch(words) or (len(words) == 8 and words.isdigit()):
        return date.fromisoformat(words.upper())
    return None


@lru_cache(maxsize=256)
def _zone(name: str | None, offset: str | None) -> tzinfo | None:
    if name is not None and (name not in _ZONE_HOURS or (offset and _ZONE_HOURS[name])):
        raise BadCell(
            f"is in a zone, {name.upper()}, whose name does not fix its offset; "
            "spell the name out in a --time-format and add --timezone"
        )
    if offset is None:
        return None if name is None else timezone(timedelta(hours=_ZONE_HOURS[name]))
    digits = offset[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    size = timedelta(hours=int(hours), minutes=int(minutes))
    if size >= timedelta(days=1):
        raise ValueError("an offset must be less than 24 hours")
    return timezone(size if offset[0] == "+" else -size) if size else UTC
