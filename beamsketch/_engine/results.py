"""The columns of results and of stored sketches, and how a value is spelt as text."""

import datetime as dt
import json
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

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
SKETCH_COLUMNS: dict[str, type] = {"metric": str, "column": str, "pane": int, "sketch": bytes}
COLUMNS_AFTER_KEYS: dict[str, dict[str, type]] = {
    "results": RESULT_COLUMNS,
    "sketches": SKETCH_COLUMNS,
    "datasketches": {"metric": str, "column": str, "pane": int, "hll": bytes},
    "bigquery": {"metric": str, "column": str, "pane": int, "hll": bytes},
}
"""A row has the window's two columns, then the keys, then these."""
RESERVED = frozenset((*WINDOW_COLUMNS, *RESULT_COLUMNS, *SKETCH_COLUMNS))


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
