"""The rows that every sink writes: results, and stored sketches.

Rows are tuples, in the order of the columns.
"""

import datetime as dt
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

from beamsketch.sketches import Estimate, Sketch

Row: TypeAlias = tuple[Any, ...]
"""Window times are in microseconds."""

WINDOW_COLUMNS = ("window_start", "window_end")
RESULT_COLUMNS: dict[str, type] = {
    "metric": str,
    "column": str,
    "item": str,
    "estimate": float,
    "lower": float,
    "upper": float,
    "exact": bool,
    "verdict": str,
    "count": int,
    "nulls": int,
    "pane": int,
    "timing": str,
}
"""What follows the keys in a result.

The three floats are Python integers until `as_floats`, where they can be.
"""
SKETCH_COLUMNS: dict[str, type] = {"metric": str, "column": str, "pane": int, "sketch": bytes}
"""What follows the keys in a stored sketch."""
RESERVED = frozenset((*WINDOW_COLUMNS, *RESULT_COLUMNS, *SKETCH_COLUMNS))

_ESTIMATE = list(RESULT_COLUMNS).index("estimate") - len(RESULT_COLUMNS)


class Group(NamedTuple):
    """One window and key: complete, or on a stream as far as it has come."""

    start: int | None
    end: int | None
    key: tuple[Any, ...]
    encoded_key: bytes
    sketches: list[Sketch[Any]]
    pane: int | None = None
    timing: str | None = None


def key_columns(by: Sequence[str]) -> list[str]:
    """A key's column has its name, or `key_<name>` where that is taken.

    Databases and spreadsheets ignore case.
    """
    names: list[str] = []
    for name in by:
        taken = {*RESERVED, *map(str.casefold, names)}
        if name.casefold() in taken:
            while name.casefold() in taken or name in by:
                name = f"key_{name}"
        names.append(name)
    return names


def result_rows(
    head: Row, sketch: Sketch[Any], pane: int | None = None, timing: str | None = None
) -> Iterator[Row]:
    """`head` is the window, keys, metric and column. An empty list of items gives one row, for its totals."""
    tail = sketch.count, sketch.nulls, pane, timing
    return estimate_rows(head, sketch._rows(), tail)


def estimate_rows(head: Row, estimates: Iterable[Estimate], tail: Row) -> Iterator[Row]:
    """A number beyond the range of floats becomes null, since JSON and many databases have no infinity."""
    for each in estimates:
        item = getattr(each, "item", None)
        text = None if item is None else as_text(item)
        yield (
            *head,
            text,
            None if each.value == math.inf else each.value,
            each.lower,
            None if each.upper == math.inf else each.upper,
            each.exact,
            getattr(each, "verdict", None),
            *tail,
        )


def as_floats(row: Row) -> Row:
    """A result for a typed sink.

    An answer that a float cannot hold gets bounds round it, and is not exact.
    """
    value, lower, upper, exact = row[_ESTIMATE : _ESTIMATE + 4]
    if upper is None:
        return row
    low, high = float(lower), float(upper)
    low = low if low <= lower else math.nextafter(low, -math.inf)
    high = high if high >= upper else math.nextafter(high, math.inf)
    return (*row[:_ESTIMATE], float(value), low, high, exact and low == high, *row[_ESTIMATE + 4 :])


def as_text(value: Any) -> str:
    """An item or key as text. A tuple is a JSON array."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode("utf-8", "backslashreplace").decode()
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, tuple):
        return as_text(json.dumps(value, ensure_ascii=False, default=as_text))
    if isinstance(value, dt.date | dt.time):
        return value.isoformat().replace("+00:00", "Z")
    return f"{value:f}" if isinstance(value, Decimal) else str(value)
