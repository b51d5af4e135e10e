"""A sketch as `print` and a notebook show it."""

import html
from collections.abc import Sequence
from decimal import Decimal

from beamsketch.sketches.estimate import Estimate

_MOST_ROWS = 20  # About what fits on a screen.


def as_lines(name: str, count: int, nulls: int, rows: Sequence[Estimate]) -> str:
    lines = ("  " + " ".join(filter(None, cells)) for cells in _cells(rows))
    return "\n".join([_heading(name, count, nulls), *lines])


def as_html(name: str, count: int, nulls: int, rows: Sequence[Estimate]) -> str:
    lines = ("".join(f"<td>{html.escape(cell)}</td>" for cell in cells) for cells in _cells(rows))
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(_heading(name, count, nulls))}</caption>{body}</table>"


def _heading(name: str, count: int, nulls: int) -> str:
    return f"{name} of {count:,} values and {nulls:,} missing"


def _cells(rows: Sequence[Estimate]) -> list[list[str]]:
    shown = []
    for row in rows[:_MOST_ROWS]:
        item, verdict = getattr(row, "item", None), getattr(row, "verdict", None)
        bounds = "(exact)" if row.exact else f"({_number(row.lower)} to {_number(row.upper)})"
        value = "no value" if row.value is None and item is None else _number(row.value)
        shown.append(["" if item is None else repr(item), value, bounds, verdict or ""])
    return shown + [[f"and {len(rows) - _MOST_ROWS:,} more"]] * (len(rows) > _MOST_ROWS)


def _number(number: float | Decimal | None) -> str:
    if number is None:
        return ""
    return f"{number:,}" if isinstance(number, int | Decimal) else f"{number:,.6g}"
