"""Tells from the least and the greatest values in a file or a row group that a job would use none of it.

Every row that is read is still filtered one by one. So wherever it is unclear how the filter would compare
two values, the answer here is that a row may be wanted.
"""

import datetime as dt
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from beamsketch._rows.epochs import UNITS, read_epochs
from beamsketch._rows.selection import Condition
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.zones import DAY

_EPOCH = dt.datetime(1970, 1, 1)
_FLOAT_MARGIN = 2.0**-22
"""A comparison may round its other side to a 32-bit float, which has 24 bits."""
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_MAY_BE_NUMBER = re.compile(r"\W*(\d|nan|inf)", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"-?\d{1,18}", re.ASCII)


class Range(NamedTuple):
    """No value of a column is outside it. Each end is a number, a text or a `Moment`."""

    least: Any
    greatest: Any


class Moment(NamedTuple):
    micros: int
    """Since 1970, in UTC if it `has_zone`, and otherwise on the wall clock."""
    has_zone: bool

    @classmethod
    def of(cls, value: dt.date) -> "Moment":
        time = value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())
        since = time.replace(tzinfo=None) - _EPOCH - (time.utcoffset() or dt.timedelta())
        return cls(since // dt.timedelta(microseconds=1), time.utcoffset() is not None)


def range_of(least: Any, greatest: Any) -> Range | None:
    """From two Python values, or None if they bound nothing that can be compared."""
    if isinstance(least, dt.date) and isinstance(greatest, dt.date):
        return Range(Moment.of(least), Moment.of(greatest))
    is_known = type(least) is type(greatest) and type(least) in (int, float, Decimal, str)
    return Range(least, greatest) if is_known and least <= greatest else None


@dataclass(frozen=True)
class WantedRows:
    conditions: tuple[Condition, ...]
    time: str | None = None
    """The column to which `since` and `until` apply."""
    since: int | None = None
    until: int | None = None
    time_format: str | None = None
    is_utc: bool = True
    """Whether a time with no offset is in UTC."""

    @classmethod
    def of(cls, spec: RowSpec) -> "WantedRows | None":
        """None if the job's filters say nothing about whole files."""
        conditions = spec.conditions
        is_limited = spec.since is not None or spec.until is not None
        time = (
            spec.time
            if is_limited and spec.has_source_time and spec.types.get(spec.time or "") is None
            else None
        )
        if not conditions and time is None:
            return None
        return cls(conditions, time, spec.since, spec.until, spec.time_format, spec.timezone == "UTC")

    @property
    def columns(self) -> set[str]:
        return {each.column for each in self.conditions} | ({self.time} if self.time else set())

    def may_be_among(self, ranges: Mapping[str, Range | None]) -> bool:
        """Nothing is known of a column that has no range."""
        if (known := ranges.get(self.time or "")) and (span := self._times(known)):
            is_before = self.since is not None and span.greatest < self.since
            if is_before or (self.until is not None and span.least >= self.until):
                return False
        return all(
            self._may_hold(each, known) for each in self.conditions if (known := ranges.get(each.column))
        )

    def may_be_in_folder(self, values: Mapping[str, str | None]) -> bool:
        """For rows that all have these cells, which are text, as those of CSV are."""
        for each in self.conditions:
            if each.column in values and not self._may_hold_for_text(each, values[each.column]):
                return False
        time = values.get(self.time or "")
        return time is None or self.may_be_among({self.time or "": Range(time, time)})

    def _may_hold_for_text(self, condition: Condition, text: str | None) -> bool:
        if text is None:
            return False
        value: Any = text
        if all(map(_is_number, condition.values)) and _PLAIN_NUMBER.fullmatch(text):
            value = int(text)
        elif all(_compares_times(condition.operator, each) for each in condition.values):
            value = _moment_in(text) or text
        return self._may_hold(condition, Range(value, value))

    def _times(self, known: Range) -> Range | None:
        """The event times that the values may stand for, in microseconds."""
        least, greatest = known
        if isinstance(least, Moment):
            margin = 0 if least.has_zone or self.is_utc else DAY  # No time zone is a day from UTC.
            return Range(least.micros - margin, greatest.micros + margin)
        if isinstance(least, str) and self.time_format is None:
            # Text that sorts between two dates begins with a date between them, whatever follows it.
            first, last = _moment_in(least[:10]), _moment_in(greatest[:10])
            return Range(first.micros - DAY, last.micros + 2 * DAY) if first and last else None
        if (
            type(least) in (int, float)
            and self.time_format in (None, *UNITS)
            and max(-least, greatest) < 2**63
        ):
            times = read_epochs(np.array(known), UNITS.get(self.time_format or ""))
            return None if times is None else Range(*times.tolist())
        return None

    def _may_hold(self, condition: Condition, known: Range) -> bool:
        operator = condition.operator
        if isinstance(known.least, float) and operator in (">", ">="):
            return True  # Statistics leave out NaN, which SQL holds to be greater than any number.
        for literal in condition.values:
            if (sides := self._comparable(known, operator, literal)) is None:
                return True
            least, greatest, value = sides
            outcomes = {
                "<": least < value,
                "<=": least <= value,
                ">": greatest > value,
                ">=": greatest >= value,
            }
            if outcomes.get(operator, least <= value <= greatest):
                return True
        return False

    def _comparable(self, known: Range, operator: str, literal: Any) -> tuple[Any, Any, Any] | None:
        """The ends of the range and the literal in one type, if it is certain how the filter orders them."""
        least, greatest = known
        if isinstance(least, Moment):
            time = Moment.of(literal) if isinstance(literal, dt.date) else _moment_in(literal)
            if time is None:
                return None
            # Against a column of dates, SQL reads a text as a date, and drops its time of day or its offset.
            is_sure = self.is_utc and (isinstance(literal, dt.date) or (least.has_zone or len(literal) == 10))
            margin = 0 if is_sure else 2 * DAY
            return least.micros - margin, greatest.micros + margin, time.micros
        if isinstance(least, str):
            # Text is ordered as numbers or times where the literal spells one.
            is_text = isinstance(literal, str) and (
                operator in ("=", "in") or not _MAY_BE_NUMBER.match(literal)
            )
            return (least, greatest, literal) if is_text else None
        if not _is_number(literal):
            return None
        if isinstance(least, float) or isinstance(literal, float):
            slack = max(abs(float(literal)) * _FLOAT_MARGIN, 2.0**-126)
            return float(least) - slack, float(greatest) + slack, float(literal)
        return least, greatest, literal


def _is_number(value: Any) -> bool:
    return type(value) in (int, Decimal, float) and math.isfinite(value)


def _compares_times(operator: str, literal: Any) -> bool:
    """Whether a column of text is read as times beside this literal."""
    return isinstance(literal, dt.date) or (operator not in ("=", "in") and _moment_in(literal) is not None)


def _moment_in(text: Any) -> Moment | None:
    try:
        is_iso = isinstance(text, str) and _ISO_DATE.match(text)
        return Moment.of(dt.datetime.fromisoformat(text)) if is_iso else None
    except ValueError:
        return None
