"""Reads numbers as people write them, and refuses those that can be read in two ways."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._rows.cells import BadCell, is_text, shown

MAX_DIGITS = 1000

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<mark>[., '’\xa0\u202f\u2009])(?:\d{2,3}(?P=mark))*\d{3})"
    r"(?:(?!(?P=mark))[.,](?P<fraction>\d+))?",
    re.ASCII,
)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE | re.ASCII)


class NotANumber(BadCell):
    """Text that spells no number at all, and so may stand for a missing one."""


class NotWhole(BadCell):
    """A finite number with a fraction."""


def read_number(text: str, mark: str | None = None, *, point_is_decimal: bool = False) -> Decimal:
    """The exact value of a number with either decimal mark and, perhaps, marks between its thousands.

    `mark` is the decimal mark of those numbers that do not show which they have, such as 1,200.
    """
    number = text.strip().replace("−", "-")
    if len(number) > MAX_DIGITS:
        raise BadCell(f"{shown(text)} is longer than the {MAX_DIGITS:,} characters that a number may have")
    if _EITHER_WAY.fullmatch(number) and (mark or not (point_is_decimal and "." in number)):
        small, large = Decimal(number.replace(",", ".")).normalize(), re.sub("[.,]", "", number)
        if mark:
            return small if mark in number else Decimal(large)
        raise BadCell(
            f"{shown(text)} could mean {small:f} or {large}; write it as one of those, or give the run "
            "--decimal-mark point or --decimal-mark comma"
        )
    if _PLAIN.fullmatch(number) or _NOT_FINITE.fullmatch(number):
        return Decimal(number.replace(",", "."))
    if (grouped := _GROUPED.fullmatch(number)) and _groups_are_regular(grouped["whole"], grouped["mark"]):
        return Decimal(f"{grouped['whole'].replace(grouped['mark'], '')}.{grouped['fraction'] or 0}")
    raise NotANumber(f"{shown(text)} is not a number")


def _groups_are_regular(whole: str, mark: str) -> bool:
    """Thousands, or the Indian 12,34,567; not a version or an address such as 10.20.30.100."""
    middle = {len(group) for group in whole.split(mark)[1:-1]}
    return middle <= {3} or (mark == "," and middle == {2})


def read_whole(cell: Any, mark: str | None = None) -> int | None:
    """The integer that a cell holds, or None for a missing one."""
    if cell is None or isinstance(cell, int):
        return None if cell is None else int(cell)
    if not isinstance(cell, str | float | Decimal):
        raise BadCell(f"{shown(cell)} is not a number")
    number = read_number(cell, mark) if isinstance(cell, str) else Decimal(cell)
    if number.is_nan():
        return None
    if number.is_infinite() or number != number.to_integral_value():
        raise (NotWhole if number.is_finite() else BadCell)(f"{shown(cell)} is not a whole number")
    return int(number)


def as_int64(array: pa.Array) -> pa.Array | None:
    """The column as integers if Arrow can read all of it just as `read_whole` does, else None."""
    kind = array.type
    if is_text(kind):
        # Arrow would read 0x10 as sixteen.
        data = array.buffers()[2]
        if data is not None and np.frombuffer(data, np.uint8).max(initial=0) > ord("9"):
            return None
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        return None
    try:
        return array.cast(pa.int64())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
