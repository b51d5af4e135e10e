"""What in an input would stop a job, or make its answer differ from the one that was meant."""

import bisect
import re
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from beamsketch._engine.seen_types import SeenTypes
from beamsketch._errors import DataError
from beamsketch._rows.cells import as_argument, shown
from beamsketch._rows.epochs import common_unit
from beamsketch._rows.reasons import with_advice
from beamsketch._rows.reject_limit import commonest
from beamsketch._rows.selection import ALL_ROWS
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.zones import DAY
from beamsketch.pipelines.profile.columns import ColumnProfile, spelt_time
from beamsketch.pipelines.profile.kinds import Kind
from beamsketch.pipelines.profile.notes import Notes
from beamsketch.sketches import Quantiles
from beamsketch.transforms.input_checks import refuse_mixed

_TAIL = 0.02
"""The bulk of a column is what remains without this share of its values at each end."""
_LEAST_ROWS_FOR_STRAYS = 8
_STRAY_SPANS, _STRAY_MICROS = 3, 30 * DAY
"""A stray time is further from the bulk than so many times the bulk's span, and than this."""
_SENTINELS = {sign * (10**digits - 1) for sign in (-1, 1) for digits in range(3, 10)}
_SENTINEL_RATIO = 3
"""A number such as -999 is suspect only if it is so many times further from zero than any other."""
_NAME_OF_TIME = re.compile(r"(?i:time|date|epoch|created|updated)|(^|[_. ])(?i:ts|at|t)$|[a-z]At$")
_SHORT_YEAR = re.compile(r"\d\d?([-/.])\d\d?\1\d\d( \d\d?:\d\d.*)?")
_VALUE_AS_NAME = re.compile(r"[-+]?\d[\d.,:/ TZ+-]*$")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_NOUNS = {Kind.NUMBER: "numbers", Kind.TIME: "times", Kind.TIME_OF_DAY: "times of day"}


class Pitfall(NamedTuple):
    column: str
    """`ALL_ROWS` if it is about the input as a whole."""
    code: str
    message: str
    count: int | None = None
    """How many cells or rows it concerns, if that is known."""


def pitfalls_of_input(
    notes: Notes, columns: Sequence[ColumnProfile], rejects: str | None
) -> Iterator[Pitfall]:
    """`rejects` is where the bad rows were written."""
    if notes.first_reject is not None:
        kept = "" if rejects is None else f" (see {rejects})"
        first = with_advice(
            notes.first_reject[1],
            [(0, notes.first_reject[1])],
            notes.rows + notes.rejected,
            f"--max-rejects {notes.rejected} to a job",
        )
        reasons = f" {commonest(notes.findings.reasons)}." if len(notes.findings.reasons) > 1 else ""
        yield Pitfall(
            ALL_ROWS,
            "bad_rows",
            f"the profile leaves out {_counted(notes.rejected, 'row')} that could not be read{kept}."
            f"{reasons} The first is {first}",
            notes.rejected,
        )
    for warning in notes.findings.warnings():
        yield Pitfall(ALL_ROWS, "footer", warning)
    typed = [each for each in columns if each.kind in _NOUNS and not each.notes.is_name_exact]
    if typed and all(_VALUE_AS_NAME.match(each.name) for each in typed):
        message = (
            f"the names of columns such as {shown(typed[0].name)} look like values. If the file has no "
            "header, its first row was taken for one: name the columns with --columns"
        )
        yield Pitfall(ALL_ROWS, "no_header", message)


def pitfalls_of(column: ColumnProfile, spec: RowSpec) -> Iterator[Pitfall]:
    """`spec` has the flags of the profile."""
    counts, name, quoted = column.notes.counts, column.name, shlex.quote(column.name)
    subject = f"column {name!r}"

    def about(code: str, kind: Kind, message: str) -> Iterator[Pitfall]:
        if counts[kind]:
            fields = {"cells": _counted(counts[kind], "cell"), "example": shown(column.commonest(kind))}
            yield Pitfall(name, code, f"{subject} " + message.format_map(fields), counts[kind])

    if markers := sorted(column.notes.markers.items(), key=lambda item: (-item[1], item[0])):
        listed = " and ".join(f"{shown(text)} in {_counted(count, 'row')}" for text, count in markers)
        flags = " ".join(f"--null {as_argument(text)}" for text, _ in markers)
        message = f"{subject} holds {listed}. If that means a missing value, give {flags}"
        yield Pitfall(name, "null_marker", message, counts[Kind.NULL_MARKER])
    yield from about(
        "ambiguous_date",
        Kind.AMBIGUOUS_TIME,
        "has {cells} such as {example}, where the day or the month could be first. "
        "Give --time-format day_first or --time-format month_first",
    )
    if column.kind == Kind.NUMBER:
        yield from about(
            "ambiguous_number",
            Kind.AMBIGUOUS_NUMBER,
            "has {cells} such as {example}, where the comma could mark thousands or decimals. "
            "Give --decimal-mark point for thousands, or --decimal-mark comma for decimals",
        )
    yield from about(
        "time_out_of_range",
        Kind.TIME_OUT_OF_RANGE,
        "has {cells} outside the years 1 to 9999. To a job, those are bad times",
    )
    yield from about(
        "not_cast",
        Kind.NOT_CAST,
        "has {cells} such as {example} that its cast cannot read. To a job, those rows are bad",
    )
    if counts[Kind.LIST]:
        fields = ", ".join(f"{name}.{field}" for field in sorted(column.notes.item_fields)[:5])
        items = f" of records, with fields such as {fields}" if fields else ""
        message = f"{subject} holds lists{items}. To profile or count their items, give --explode {quoted}"
        yield Pitfall(name, "list", message, counts[Kind.LIST])
    yield from about(
        "object", Kind.OBJECT, "has {cells} with a map or an object, which no metric takes as a value"
    )
    if mixed := _mixed_types(column):
        yield Pitfall(name, "mixed_types", mixed)
    elif column.kind in _NOUNS and (text := counts[Kind.TEXT]):
        example = column.commonest(Kind.TEXT)
        yield Pitfall(
            name,
            "stray_text",
            f"{subject} holds {_NOUNS[column.kind]}, but has text such as {shown(example)} in "
            f"{_counted(text, 'row')}. If that means a missing value, give --null {as_argument(example)}",
            text,
        )
    if (
        column.kind == Kind.NUMBER
        and spec.decimal_mark is None
        and (example := _points_for_thousands(column))
    ):
        message = (
            f"{subject} has numbers such as {shown(example)} beside whole ones, so the point may mark "
            "thousands. If so, give --decimal-mark comma, and otherwise --decimal-mark point"
        )
        yield Pitfall(name, "ambiguous_number", message)
    if column.kind == Kind.NUMBER and (warning := column.notes.spellings.warning(name)):
        yield Pitfall(name, "two_spellings", warning)
    if column.kind == Kind.TEXT and _SHORT_YEAR.fullmatch(example := column.commonest(Kind.TEXT)):
        message = (
            f"{subject} may hold dates with a year of two digits, such as {shown(example)}. "
            "To read them, describe them with a pattern such as --time-format %d/%m/%y"
        )
        yield Pitfall(name, "short_year", message)
    if column.quantiles is not None and column.kind == Kind.TIME:
        yield from _stray_times(column, column.quantiles, spec.timezone)
    if column.quantiles is not None and column.kind == Kind.NUMBER:
        yield from _sentinels(column, column.quantiles)
        if is_epoch(column):
            message = f"{subject} may count time since 1970. To see it as times, give --type {quoted}=time"
            yield Pitfall(name, "epoch", message)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _mixed_types(column: ColumnProfile) -> str | None:
    """The error with which a job stops if it compares the column's values."""
    try:
        refuse_mixed(SeenTypes({column.name: column.notes.families}), {column.name: column.notes.types})
    except DataError as error:
        return str(error)
    return None


def _points_for_thousands(column: ColumnProfile) -> str | None:
    """An example, if in a sample such as 950 and 1.200 every point could stand between thousands."""
    spellings = column.notes.spellings
    texts = [*spellings.numbers.values(), *(spellings.twins or ())]
    pointed = sorted(text for text in texts if "." in text)
    return pointed[0] if pointed and spellings.plain and all(map(_THOUSANDS.fullmatch, pointed)) else None


def is_epoch(column: ColumnProfile) -> bool:
    """Whether a column of numbers is named as times are, and a job would find one unit for all of them."""
    least, most = column.extreme("min"), column.extreme("max")
    return (
        bool(_NAME_OF_TIME.search(column.name))
        and 0 < least <= most < 2**63
        and bool(common_unit(least, most))
    )


def bulk_of(quantiles: Quantiles) -> tuple[float, float]:
    """The range of the values without the few that are least and greatest."""
    count = quantiles.count
    left_out = max(int(_TAIL * count), count >= _LEAST_ROWS_FOR_STRAYS)
    return _at_rank(quantiles, left_out), _at_rank(quantiles, count - 1 - left_out)


def _at_rank(quantiles: Quantiles, rank: int) -> float:
    """The value that so many others come before."""
    return quantiles.quantile((rank + 0.5) / quantiles.count).value


def _stray_times(column: ColumnProfile, quantiles: Quantiles, timezone: str) -> Iterator[Pitfall]:
    low, high = bulk_of(quantiles)
    margin, ranks = max(_STRAY_SPANS * (high - low), _STRAY_MICROS), range(quantiles.count)
    if column.extreme("min") >= low - margin and column.extreme("max") <= high + margin:
        return

    def before(time: float) -> int:
        return bisect.bisect_left(ranks, time, key=lambda rank: _at_rank(quantiles, rank))

    def day(micros: float) -> str:
        return spelt_time(micros, "date", timezone)[:10]

    early, late = before(low - margin), len(ranks) - before(high + margin + 1)
    first = quantiles.quantile((early + 0.5) / len(ranks)).lower
    last = quantiles.quantile((len(ranks) - late - 0.5) / len(ranks)).upper
    strays = [day(column.extreme(end)) for end, count in (("min", early), ("max", late)) if count]
    flags = [f"--since {day(first)}"] * bool(early) + [f"--until {day(last + 1.5 * DAY)}"] * bool(late)
    if strays:
        yield Pitfall(
            column.name,
            "stray_time",
            f"column {column.name!r} has times far from the rest, such as {' and '.join(strays)}, in "
            f"{_counted(early + late, 'row')}. The rest lie from {day(first)} to {day(last)}. "
            f"To leave the strays out of a job, give --time {shlex.quote(column.name)} {' '.join(flags)}",
            early + late,
        )


def _sentinels(column: ColumnProfile, quantiles: Quantiles) -> Iterator[Pitfall]:
    """A number such as -999 that stands alone at one end."""
    ranks = range(quantiles.count)
    for end, other_end, order in (("min", "max", ranks), ("max", "min", ranks[::-1])):
        if (value := column.extreme(end)) not in _SENTINELS or len(ranks) < _LEAST_ROWS_FOR_STRAYS:
            continue
        close = 0.01 * abs(int(value))
        count = bisect.bisect_left(
            order, True, key=lambda at: abs(_at_rank(quantiles, at) - int(value)) > close
        )
        if count < len(ranks):
            others = max(abs(_at_rank(quantiles, order[count])), abs(column.extreme(other_end)))
            if _SENTINEL_RATIO * others < abs(value):
                message = (
                    f"column {column.name!r} holds {int(value)}, far from its other numbers. "
                    f"If that is a code for a missing value, give --null {int(value)}"
                )
                yield Pitfall(column.name, "sentinel", message)
