"""What in an input would stop a job, or make its answer differ from the one that was meant."""

import re
import shlex
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from beamsketch._engine.seen_types import SeenTypes
from beamsketch._errors import DataError
from beamsketch._rows.cells import as_argument, shown
from beamsketch._rows.epochs import common_unit
from beamsketch._rows.reasons import with_advice
from beamsketch._rows.reject_limit import commonest
from beamsketch._rows.selection import ALL_ROWS
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.sql import quoted as sql_name
from beamsketch.pipelines.profile.columns import ColumnProfile, spelt_time
from beamsketch.pipelines.profile.kinds import Kind
from beamsketch.pipelines.profile.notes import Notes
from beamsketch.pipelines.profile.outliers import sentinels, stray_times
from beamsketch.transforms.input_checks import refuse_mixed

_NAME_OF_TIME = re.compile(r"(?i:time|date|epoch|created|updated)|(^|[_. ])(?i:ts|at|t)$|[a-z]At$")
_NAME_OF_DAY = re.compile(r"(?i:date|(^|[_. ])(day|dt|ds)$)")
_DAYS_AS_NUMBERS = {"excel": (25_569, 73_051), "%Y%m%d": (1900_01_01, 2099_12_31)}
"""By `--time-format`, the range of likely dates. Those of a spreadsheet run from 1970 to 2100."""
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?\d[\d.,]*|-?\d[\d.,]* ?(%|[$€£¥]|USD|EUR|GBP|ms|kg|km|[kKMG]B)")
_SHORT_YEAR = re.compile(r"\d\d?([-/.])\d\d?\1\d\d( \d\d?:\d\d.*)?")
_VALUE_AS_NAME = re.compile(r"[-+]?\d[\d.,:/ TZ+-]*$")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_NOUNS = {Kind.NUMBER: "numbers", Kind.TIME: "times", Kind.TIME_OF_DAY: "times of day"}
_BY_KIND = {
    Kind.AMBIGUOUS_TIME: (
        "ambiguous_date",
        "has {cells} such as {example}, where the day or the month could be first. "
        "Give --time-format day_first or --time-format month_first",
    ),
    Kind.AMBIGUOUS_NUMBER: (
        "ambiguous_number",
        "has {cells} such as {example}, where the comma could mark thousands or decimals. "
        "Give --decimal-mark point for thousands, or --decimal-mark comma for decimals",
    ),
    Kind.TIME_OUT_OF_RANGE: (
        "time_out_of_range",
        "has {cells} outside the years 1 to 9999. To a job, those are bad times",
    ),
    Kind.NOT_CAST: (
        "not_cast",
        "has {cells} such as {example} that its cast cannot read. To a job, those rows are bad",
    ),
    Kind.OBJECT: ("object", "has {cells} with a map or an object, which no metric takes as a value"),
}
"""The kinds of cell that are a pitfall in themselves, each with its code and its message."""


class Pitfall(NamedTuple):
    column: str
    """`ALL_ROWS` if it is about the input as a whole."""
    code: str
    message: str
    cells: int | None = None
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
    yield from _odd_cells(column)
    yield from _mixtures(column)
    if column.kind == Kind.TEXT:
        yield from _of_text(column)
    elif column.kind == Kind.NUMBER:
        yield from _of_spellings(column, spec.decimal_mark)
        yield from _of_numbers(column)
    elif column.kind == Kind.TIME:
        yield from _of_times(column, spec.timezone)


def is_epoch(column: ColumnProfile) -> bool:
    """Whether a column of numbers is named as times are, and a job would find one unit for all of them."""
    least, most = column.extreme("min"), column.extreme("max")
    is_named_so = _NAME_OF_TIME.search(column.name) is not None
    return is_named_so and 0 < least <= most < 2**63 and common_unit(least, most) is not None


def _about(column: ColumnProfile, code: str, predicate: str, cells: int | None = None) -> Pitfall:
    return Pitfall(column.name, code, f"column {column.name!r} {predicate}", cells)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _odd_cells(column: ColumnProfile) -> Iterator[Pitfall]:
    counts = column.notes.counts
    if markers := sorted(column.notes.markers.items(), key=lambda item: (-item[1], item[0])):
        listed = " and ".join(f"{shown(text)} in {_counted(count, 'row')}" for text, count in markers)
        flags = " ".join(f"--null {as_argument(text)}" for text, _ in markers)
        message = f"holds {listed}. If that means a missing value, give {flags}"
        yield _about(column, "null_marker", message, counts[Kind.NULL_MARKER])
    for kind, (code, template) in _BY_KIND.items():
        if counts[kind] and (kind != Kind.AMBIGUOUS_NUMBER or column.kind == Kind.NUMBER):
            message = template.format(
                cells=_counted(counts[kind], "cell"), example=shown(column.commonest(kind))
            )
            yield _about(column, code, message, counts[kind])
    if counts[Kind.LIST]:
        fields = ", ".join(f"{column.name}.{field}" for field in sorted(column.notes.item_fields)[:5])
        items = f" of records, with fields such as {fields}" if fields else ""
        message = (
            f"holds lists{items}. To profile or count their items, give --explode {shlex.quote(column.name)}"
        )
        yield _about(column, "list", message, counts[Kind.LIST])


def _mixtures(column: ColumnProfile) -> Iterator[Pitfall]:
    """Types with which a job would stop if it compared the values, or else text where numbers are wanted."""
    name, notes = column.name, column.notes
    try:
        refuse_mixed(SeenTypes({name: notes.families}), {name: notes.types})
    except DataError as error:
        yield Pitfall(name, "mixed_types", str(error))
        return
    if column.kind in _NOUNS and (cells := notes.counts[Kind.TEXT]):
        example = column.commonest(Kind.TEXT)
        message = (
            f"holds {_NOUNS[column.kind]}, but has text such as {shown(example)} in "
            f"{_counted(cells, 'row')}. If that means a missing value, give --null {as_argument(example)}"
        )
        yield _about(column, "stray_text", message, cells)


def _of_text(column: ColumnProfile) -> Iterator[Pitfall]:
    example = column.commonest(Kind.TEXT)
    if _SHORT_YEAR.fullmatch(example):
        message = (
            f"may hold dates with a year of two digits, such as {shown(example)}. "
            "To read them, describe them with a pattern such as --time-format %d/%m/%y"
        )
        yield _about(column, "short_year", message)
    if _WITH_UNIT.fullmatch(example):
        sql = f"number=regexp_replace({sql_name(column.name)}, '[^0-9.,-]', '', 'g')"
        # In single quotes, each quote of the SQL would take five characters.
        argument = shlex.quote(sql) if re.search(r"[$`!\\]", sql) else '"' + sql.replace('"', '\\"') + '"'
        message = (
            f"may hold numbers with a unit, such as {shown(example)}, which are text to a job. "
            f"If all have the same unit, a job can drop it with --derive {argument}"
        )
        yield _about(column, "unit", message)


def _of_spellings(column: ColumnProfile, decimal_mark: str | None) -> Iterator[Pitfall]:
    spellings = column.notes.spellings
    pointed = sorted(text for text in (*spellings.numbers.values(), *(spellings.twins or ())) if "." in text)
    if decimal_mark is None and pointed and spellings.plain and all(map(_THOUSANDS.fullmatch, pointed)):
        message = (
            f"has numbers such as {shown(pointed[0])} beside whole ones, so the point may mark thousands. "
            "If so, give --decimal-mark comma, and otherwise --decimal-mark point"
        )
        yield _about(column, "ambiguous_number", message)
    if warning := spellings.warning(column.name):
        yield Pitfall(column.name, "two_spellings", warning)


def _of_numbers(column: ColumnProfile) -> Iterator[Pitfall]:
    if column.quantiles is None:
        return
    least, most, quoted = column.extreme("min"), column.extreme("max"), shlex.quote(column.name)
    for value in sentinels(column.quantiles, least, most):
        message = (
            f"holds {value}, far from its other numbers. "
            f"If that is a code for a missing value, give --null {value}"
        )
        yield _about(column, "sentinel", message)
    if is_epoch(column):
        yield _about(
            column, "epoch", f"may count time since 1970. To see it as times, give --type {quoted}=time"
        )
    for time_format, (first, last) in _DAYS_AS_NUMBERS.items():
        if first <= least and most <= last and _NAME_OF_DAY.search(column.name):
            message = (
                "may hold dates that are written as numbers. To see them as dates, "
                f"give --type {quoted}=time --time-format {time_format}"
            )
            yield _about(column, "date_as_number", message)


def _of_times(column: ColumnProfile, timezone: str) -> Iterator[Pitfall]:
    if column.quantiles is None or (strays := stray_times(column.quantiles)) is None:
        return

    def day(micros: float) -> str:
        return spelt_time(micros, "date", timezone)[:10]

    early, late, first, last = strays
    examples = [day(column.extreme(end)) for end, count in (("min", early), ("max", late)) if count]
    next_day = date.fromisoformat(day(last)) + timedelta(days=bool(late))
    flags = [f"--since {day(first)}"] * bool(early) + [f"--until {next_day}"] * bool(late)
    message = (
        f"has times far from the rest, such as {' and '.join(examples)}, in {_counted(early + late, 'row')}. "
        f"The rest lie from {day(first)} to {day(last)}. "
        f"To leave the strays out of a job, give --time {shlex.quote(column.name)} {' '.join(flags)}"
    )
    yield _about(column, "stray_time", message, early + late)
