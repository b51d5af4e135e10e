"""Sorts the reasons for bad rows into kinds, and tells a stray row from a fault of the whole job."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

FAULTS_TO_JUDGE = 100
"""How many of a batch's first bad rows `with_advice` looks at."""

_STRAY_SHARE = 0.1
_ALWAYS_STRAY = 3
_LONGEST_KIND = 300

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*(?:'|$)|"(?:[^"\\]|\\.)*(?:"|$))"""
_NAME_OR_VALUE = re.compile(
    rf"""(?P<name>(?:\b(?:column|metric|metric\ of|such\ as)|--time-format)\ {_QUOTED}
        | --null\ '(?i:n/?a|nan|null|none|nil|-|\?|\\n|)' | --(?:by|count|type)\ (?:'[^']*'|\S+)
        | years\ 1\ to\ 9999 | since\ 1970)
    | (?<!\w)b?['"].{{58,59}}\.\.\.
    | (?<!\w)b?{_QUOTED}
    | (?<![\w^%-])-?\d(?:[\d.,]*\d)?(?:e[+-]?\d+)?(?![\w^])""",
    re.VERBOSE,
)
_SOUND_ROW = re.compile(
    "negative weight|as a weight must be|--decimal-mark|--encoding|--timezone|day_first or|keeps fractions"
    "|is only a time of day"
)
"""The reasons which mean that the row is sound and the job misreads it. Leaving it out would be wrong."""


def kind_of(reason: str) -> str:
    """The reason with its names and its advice, and with "..." for the values of one row."""
    kind = _NAME_OR_VALUE.sub(lambda found: found["name"] or "...", reason)
    return kind[:_LONGEST_KIND].encode("utf-8", "backslashreplace").decode()


def count_kinds(reasons: Iterable[str]) -> Counter[str]:
    kinds: Counter[str] = Counter()
    for reason, rows in Counter(reasons).items():
        kinds[kind_of(reason)] += rows
    return kinds


def with_advice(problem: str, faults: Sequence[tuple[int, str]], rows: int, way_past: str) -> str:
    """The message for the first of a batch's `faults`, which stops a pipeline.

    `way_past` is the flag or argument that skips bad rows. It is offered only for a stray row.
    """
    problem, kind = problem.rstrip("."), kind_of(faults[0][1])
    if _SOUND_ROW.search(kind):
        return problem
    judged = faults[:FAULTS_TO_JUDGE]
    rows = rows if len(judged) < FAULTS_TO_JUDGE else judged[-1][0] + 1
    alike = count_kinds(reason for _, reason in judged)[kind]
    if alike > max(_ALWAYS_STRAY, _STRAY_SHARE * rows) or (alike > 1 and 2 * alike > rows):
        return f"{problem}. It is no stray row: {alike:,} of the {rows:,} rows read with it have this fault"
    return f"{problem}. To go on past bad rows, give {way_past}"
