"""Chooses a `run` command to try next. It uses only columns in which nothing was seen that would fail."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence

from beamsketch._errors import UNSAFE
from beamsketch._rows.dates import ORDERS
from beamsketch._rows.selection import ALL_ROWS
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.zones import DAY, SECOND
from beamsketch.connectors.files.json.reader import SEARCHED_ROWS
from beamsketch.connectors.files.names import folded
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.profile.columns import ColumnProfile, holders_of
from beamsketch.pipelines.profile.kinds import BY_DEFAULT, BY_FORMAT, NOT_ISO, Kind
from beamsketch.pipelines.profile.outliers import bulk_of
from beamsketch.pipelines.profile.pitfalls import Pitfall, is_epoch

_WINDOWS = {"1m": 60 * SECOND, "1h": 3600 * SECOND, "1d": DAY, "1mo": 30 * DAY, "1y": 365 * DAY}
_MOST_WINDOWS = 62
_MOST_KEYS = 20
_MOST_GROUPS = 62
"""Of windows and keys together, so that the answer can be read in a terminal."""
_LEAST_MEASURED = 10
"""A column of whole numbers with fewer different values is a category, and no measure."""
_ID = re.compile(r"(^|[_. -])(?i:id|uuid|key|user|ip|host|client|session)$|[a-z]I[dD]$")
_NO_MEASURE = re.compile(r"(?i:year|month|day|hour|minute|zip|code|port|status|time|date|num$|number)")
_MEASURE = re.compile(r"(?i:delay|latency|duration|price|amount|bytes|size|total|seconds|_ms$|value)")
_HARMLESS = {"null_marker", "stray_time", "two_spellings", "sentinel", "epoch"}
_NOT_COUNTABLE = {"list", "object", "mixed_types", "not_cast", "time_out_of_range"}
"""A column with one of these pitfalls is not even fit for `--top`."""


def suggested_run(
    job: Job, spec: RowSpec, columns: Sequence[ColumnProfile], pitfalls: Iterable[Pitfall], rejected: int
) -> str:
    codes: dict[str, set[str]] = {column.name: set() for column in columns}
    for pitfall in pitfalls:
        codes.setdefault(pitfall.column, set()).add(pitfall.code)
    nameable = _nameable(columns, codes)
    arguments, used = _question(job, [each for each in nameable if codes[each.name] <= _HARMLESS])
    if not used:
        used = [each for each in nameable if not codes[each.name] & _NOT_COUNTABLE][:1]
        lists = [each for each in nameable if set(each.kinds) == {Kind.LIST} and not job.explode]
        if used or lists:
            arguments += ["--top", used[0].name] if used else ["--explode", lists[0].name]
    markers = (text for column in used for text in sorted(column.notes.markers))
    for text in dict.fromkeys((*job.source.null_values, *markers)):
        arguments += ["--null", text]
    types = _casts(spec, used, [each for each in used if "two_spellings" in codes[each.name]])
    for name, type_name in types.items():
        arguments += ["--type", f"{name}={type_name}"]
    if job.time.format is not None and "--time-format" not in arguments and "time" in types.values():
        arguments += ["--time-format", job.time.format]
    if rejected and job.source.kind == "files":
        arguments += ["--max-rejects", str(rejected)]
    paths = (f"./{path}" if path.startswith("-") and path != "-" else path for path in job.source.path)
    return shell_line(["beamsketch", "run", *paths, *arguments, *_reading_flags(job)])


def _nameable(columns: Sequence[ColumnProfile], codes: Mapping[str, set[str]]) -> list[ColumnProfile]:
    """The columns with values that a job is sure to find by their names, in every row."""
    holders = holders_of(codes)
    nested = {inner for name in codes if codes[name] & {"list", "object"} for inner in holders.get(name, ())}
    return [
        column
        for column in columns
        if column.count
        and _can_be_typed(column.name)
        and column.name not in nested
        and column.name not in holders
        and not (column.notes.is_name_exact and column.nulls >= SEARCHED_ROWS)
    ]


def _casts(spec: RowSpec, used: Sequence[ColumnProfile], respelt: Sequence[ColumnProfile]) -> dict[str, str]:
    """The profile's own for the columns that the job reads, and those that join two spellings of a number."""
    given = {folded(name): type_name for name, type_name in spec.types.items()}
    read = (*(column.name for column in used), *spec.named)
    types = {name: given[folded(name)] for name in read if folded(name) in given}
    for column in filter(_has_only_numbers, respelt):
        types[column.name] = "int" if column.type_name(Kind.NUMBER) == "integer" else "float"
    return types


def _has_only_numbers(column: ColumnProfile) -> bool:
    return column.kind == Kind.NUMBER and set(column.notes.counts) <= {Kind.NUMBER, Kind.NULL_MARKER}


def _question(job: Job, columns: Sequence[ColumnProfile]) -> tuple[list[str], list[ColumnProfile]]:
    """The flags for the windows, the key and the metrics, and the columns that they name."""
    arguments, used, windows = _time_flags(job, columns)

    def choose(flag: str, candidates: Iterable[ColumnProfile]) -> None:
        chosen = next((each for each in candidates if not any(each is other for other in used)), None)
        if chosen is not None:
            used.append(chosen)
            arguments.extend([flag, chosen.name])

    def distinct(column: ColumnProfile) -> float:
        return column.distinct.value if column.distinct else 0

    ids = [each for each in columns if each.kind == Kind.UUID or _ID.search(each.name)]
    texts = sorted((each for each in columns if each.kind == Kind.TEXT), key=distinct, reverse=True)
    most_keys = min(_MOST_KEYS, _MOST_GROUPS // windows)
    keys = (*texts, *(each for each in columns if each.kind == Kind.BOOLEAN))
    choose("--by", (each for each in keys if 1 < distinct(each) <= min(most_keys, each.count / 2)))
    arguments += ["--count", ALL_ROWS]
    repeating = [each for each in (*ids, *texts) if 1 < distinct(each) < 0.9 * each.count]
    choose("--distinct", (*repeating, *ids, *texts))
    measures = [each for each in columns if _has_only_numbers(each) and not _ID.search(each.name)]
    likely = (
        each
        for each in measures
        if not _NO_MEASURE.search(each.name)
        and (distinct(each) >= min(_LEAST_MEASURED, each.count) or each.type_name(Kind.NUMBER) != "integer")
    )
    choose("--quantiles", (*(each for each in measures if _MEASURE.search(each.name)), *likely))
    return arguments, used


def _time_flags(job: Job, columns: Sequence[ColumnProfile]) -> tuple[list[str], list[ColumnProfile], int]:
    """The flags, the columns that they name, and about how many windows they give."""
    whole = [each for each in columns if not each.nulls and len(each.notes.counts) == 1 and each.quantiles]
    times = [
        each for each in whole if each.kind == Kind.TIME and not {BY_FORMAT, BY_DEFAULT} <= each.notes.traits
    ]
    epochs = [each for each in whole if each.kind == Kind.NUMBER and is_epoch(each)]
    column = next(iter(sorted(times, key=lambda each: each.type_name(Kind.TIME) == "date") + epochs), None)
    if column is None or column.quantiles is None:
        return (["--window", "1m"] if job.source.kind == "kafka" else []), [], 1
    low, high = bulk_of(column.quantiles)
    span, used = high - low, [column]
    if column.kind == Kind.NUMBER:
        span *= next(SECOND / 1000**power for power in range(4) if high < 10**10 * 1000**power)
    is_date = column.type_name(column.kind) == "date"
    clocks = [each for each in whole if each.kind == Kind.TIME_OF_DAY and "time" in each.name.lower()]
    # Only an ISO date is sure to be read the same with a time of day after it.
    if is_date and clocks and not column.notes.traits & {BY_FORMAT, NOT_ISO}:
        used, is_date, span = [column, clocks[0]], False, span + DAY
    sizes = [name for name, micros in _WINDOWS.items() if micros >= DAY or not is_date]
    window = next((name for name in sizes if span / _WINDOWS[name] < _MOST_WINDOWS), sizes[-1])
    arguments = ["--time", ",".join(each.name for each in used), "--window", window]
    if job.time.format is not None and (job.time.format in ORDERS or BY_FORMAT in column.notes.traits):
        arguments += ["--time-format", job.time.format]
    return arguments, used, int(span / _WINDOWS[window]) + 1


def _reading_flags(job: Job) -> list[str]:
    source = job.source
    given: Mapping[str, Iterable[object]] = {
        "--where": [job.where],
        "--explode": job.explode,
        "--timezone": [None if job.time.timezone == "UTC" else job.time.timezone],
        "--format": [source.format],
        "--encoding": [source.encoding],
        "--delimiter": [source.delimiter],
        "--columns": [source.columns and ",".join(source.columns)],
        "--decimal-mark": [source.decimal_mark],
        "--table-version": [source.table_version],
        "--schema-registry": [source.schema_registry],
        "--kafka-setting": map("=".join, source.settings.items()),
        "--kafka-secret": map("=".join, source.secrets.items()),
    }
    return [
        word
        for flag, values in given.items()
        for each in values
        if each is not None
        for word in (flag, str(each))
    ]


def _can_be_typed(name: str) -> bool:
    """Whether a flag can name the column. Flags divide names at commas, and drop the spaces round them."""
    return (
        name.isprintable()
        and name == name.strip()
        and "," not in name
        and name not in ("", ALL_ROWS, "--", "--debug")
    )


def shell_line(words: Iterable[str]) -> str:
    """For bash, zsh and any shell of POSIX 2024. A character that a terminal would obey is an escape."""

    def quoted(word: str) -> str:
        if not UNSAFE.search(word) and not re.search("[\ud800-\udfff]", word):
            return shlex.quote(word)
        encoded = word.encode("utf-8", "surrogateescape")
        return (
            "$'"
            + "".join(chr(b) if 32 <= b < 127 and b not in b"'\\" else f"\\{b:03o}" for b in encoded)
            + "'"
        )

    return " ".join(map(quoted, words))
