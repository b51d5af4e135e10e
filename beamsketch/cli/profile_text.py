"""A profile's result rows as text for a terminal: two tables, the warnings and a command."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any, TypeAlias

from rich.cells import cell_len, set_cell_size

from beamsketch._errors import printable
from beamsketch._rows.reject_limit import percent
from beamsketch._rows.selection import ALL_ROWS
from beamsketch._rows.zones import SECOND
from beamsketch.connectors.files.output.aligned import readable_number
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.profile.columns import spelt_time
from beamsketch.pipelines.profile.suggestion import shell_line

Row: TypeAlias = Mapping[str, Any]
_ByMetric: TypeAlias = defaultdict[str, list[Row]]

_WIDEST_VALUE = 24
_WIDEST_NAME = 40
"""A longer name is shown whole, and pushes the rest of its own line to the right."""
_NUMBER_TYPES = ("integer", "decimal", "float")
_RANGE = " to "
_NO_TOP = "none stands out"


class ProfileText:
    def __init__(self, rows: Sequence[Row], job: Job, beam_options: Sequence[str]) -> None:
        """The `beam_options` may hold keys, so they are only printed, and are in no row."""
        self._job = job
        self._rows = rows[0]["estimate"]
        self._columns: dict[str, _ByMetric] = {}
        for row in rows[1:]:
            if row["metric"] not in ("warning", "command"):
                self._columns.setdefault(row["column"], defaultdict(list))[row["metric"]].append(row)
        self.warnings = [printable(row["item"]) for row in rows if row["metric"] == "warning"]
        self.command = rows[-1]["item"] + (f" -- {shell_line(beam_options)}" if beam_options else "")

    def lines(self, width: int) -> Iterator[str]:
        """Lists of top values are cut to the `width`, and warnings are wrapped. Nothing else is."""
        rows = f"{self._rows:,} {'row' if self._rows == 1 else 'rows'}"
        latest = " from the latest messages" * (self._job.source.kind == "kafka")
        yield f"{rows}{latest}, {len(self._columns):,} {'column' if len(self._columns) == 1 else 'columns'}"
        if self._columns:
            yield ""
            yield from self._counts(width)
        for is_number in (True, False):
            if ranges := list(self._ranges(is_number)):
                header = ["numbers" if is_number else "times", "least", "median", "p99", "greatest"]
                yield ""
                yield from map(
                    str.rstrip, _aligned([header, *ranges], right=range(1, 5) if is_number else ())
                )
        answers = (row for column in self._columns.values() for rows in column.values() for row in rows)
        if not all(row["exact"] or _is_one_number(row) for row in answers):
            yield ""
            yield from textwrap.wrap(
                f"A range such as 10{_RANGE}12 holds the true value: 95 times in 100 for a distinct count, "
                "and otherwise for certain.",
                max(width, 40),
            )
        if self.warnings:
            yield from ("", "Warnings:")
        for warning in self.warnings:
            yield from textwrap.wrap(
                warning,
                max(width, 40),
                initial_indent="  - ",
                subsequent_indent="    ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        yield from ("", "A job to start from:", f"  {self.command}")

    def _counts(self, width: int) -> Iterator[str]:
        table = [["column", "type", "nulls", "distinct"]]
        for name, column in self._columns.items():
            distinct = "".join(_bounded(row) for row in column["distinct"])
            table.append([_name(name), _type(column), f"{column['count'][0]['nulls']:,}", distinct])
        header, *starts = _aligned(table, right=(2, 3))
        yield f"{header}  top values"
        for start, column in zip(starts, self._columns.values(), strict=True):
            yield f"{start}  {_top_values(column, width - cell_len(start) - 2)}".rstrip()

    def _ranges(self, is_number: bool) -> Iterator[list[str]]:
        for name, column in self._columns.items():
            type_name = column["type"][0]["item"]
            if not column["min"] or is_number != (type_name in _NUMBER_TYPES):
                continue
            if is_number:
                rows = (*column["min"], *column["quantiles"], *column["max"])
                yield [_name(name), *(_bounded(row) for row in rows)]
            else:
                middle = [self._time(row, type_name) for row in column["time_quantiles"]]
                yield [_name(name), column["min"][0]["item"], *middle, column["max"][0]["item"]]

    def _time(self, row: Row, type_name: str) -> str:
        """Bounds are widened to whole seconds. A day that they share is shown once."""
        lower, upper = Decimal(row["lower"]), Decimal(row["upper"])
        if lower != upper:
            lower, upper = lower.to_integral_value(ROUND_FLOOR), upper.to_integral_value(ROUND_CEILING)
        low, high = (
            spelt_time(int(end * SECOND), type_name, self._job.time.timezone) for end in (lower, upper)
        )
        if low == high:
            return low
        return low + _RANGE + (high[11:] if type_name == "time" and low[:11] == high[:11] else high)


def _name(name: str) -> str:
    return _quoted_if_unclear(name) if name != ALL_ROWS else '"*"'


def _quoted_if_unclear(text: str) -> str:
    return printable(f'"{text}"' if text != text.strip() or not text else text)


def _type(column: _ByMetric) -> str:
    """With its share of the cells, unless it has them all."""
    first = column["type"][0]
    if len(column["type"]) == 1:
        return str(first["item"])
    share = percent(first["estimate"], first["count"])
    return f"{first['item']} {'>99.9%' if share == '100%' else share}"


def _bounded(row: Row) -> str:
    """A number, or its two bounds. Infinity is text in JSON."""
    lower, upper = (_plain(row[end]) for end in ("lower", "upper"))
    if lower is None or upper is None:
        return "?"
    if _is_one_number(row):
        return readable_number(_plain(row["estimate"]))
    if isinstance(lower, int) and isinstance(upper, int):
        return f"{lower:,}{_RANGE}{upper:,}"
    return _RANGE.join((_widened(lower, ROUND_FLOOR), _widened(upper, ROUND_CEILING)))


def _is_one_number(row: Row) -> bool:
    """Also if the bounds are the floats on either side of a decimal such as 0.1."""
    lower, upper = (_plain(row[end]) for end in ("lower", "upper"))
    return lower == upper or (
        isinstance(lower, float) and lower + 2 * math.ulp(lower) >= (upper or 0) > lower
    )


def _widened(bound: float, rounding: str) -> str:
    """With six digits at most, and so that it still holds."""
    return f"{float(Context(6, rounding).create_decimal(repr(bound))):,.15g}"


def _plain(number: Any) -> Any:
    """A float, unless it has more digits than a float holds."""
    if isinstance(number, int) and abs(number) >= 2**64 and float(number) == number:
        return float(number)
    if isinstance(number, str) or (isinstance(number, Decimal) and Decimal(repr(float(number))) == number):
        return float(number)
    return number


def _top_values(column: _ByMetric, room: int) -> str:
    """As many as fit, and at least one."""
    if not column["top"]:
        return _NO_TOP * bool(column["distinct"])
    shown = ""
    for row in column["top"]:
        value = _quoted_if_unclear(row["item"])
        if cell_len(value) > _WIDEST_VALUE + 6:
            value = set_cell_size(value, _WIDEST_VALUE) + "..."
        if 2 * row["lower"] <= row["upper"]:
            return shown or f"{_NO_TOP}; one is {value}"
        longer = f"{shown}{', ' * bool(shown)}{value} ({_bounded(row)})"
        if shown and cell_len(longer) > room:
            break
        shown = longer
    return shown


def _aligned(table: list[list[str]], right: Sequence[int]) -> Iterator[str]:
    widths = [max(map(cell_len, cells)) for cells in zip(*table, strict=True)]
    widths[0] = min(widths[0], _WIDEST_NAME)
    for cells in table:
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True))
        padded = (
            gap + cell if at in right else cell + gap
            for at, (cell, gap) in enumerate(zip(cells, gaps, strict=True))
        )
        yield "  ".join(padded)
