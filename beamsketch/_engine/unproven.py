"""Tells a job's launcher how many top lists are not proven, through the names of Beam counters."""

import json
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from beamsketch.sketches.frequent.counter_sketch import MAX_CAPACITY

_PREFIX = "unproven: "
"""It is followed by a metric's name, its column and a capacity, in JSON."""


def counters_for(metric: tuple[str, str], capacities: Iterable[int | None]) -> Counter[str]:
    """What to add to the counters, given the values of `Answers.unproven`."""
    counters: Counter[str] = Counter()
    for capacity, lists in Counter(capacities).items():
        counters[_PREFIX + json.dumps([*metric, capacity and _rounded_up(capacity)])] += lists
    return counters


def _rounded_up(capacity: int) -> int:
    """To one digit, since a runner keeps every counter that was ever named."""
    step: int = 10 ** (len(str(capacity)) - 1)
    return min(-(-capacity // step) * step, MAX_CAPACITY + 1)


def unproven_notes(counters: Mapping[str, int]) -> list[str]:
    """A few sentences for each metric that has unproven lists, for the closing summary."""
    notes = []
    for (name, column), (lists, advice) in unproven_lists(
        counters, is_rollup="sketches_read" in counters
    ).items():
        which = (
            f"1 list of {name} of {column!r} is"
            if lists == 1
            else f"{lists:,} lists of {name} of {column!r} are"
        )
        notes.append(
            f"{which} not proven, and may lack a value or hold a wrong one (verdict unknown). {advice}"
        )
    return notes


def unproven_lists(counters: Mapping[str, int], *, is_rollup: bool) -> dict[tuple[str, str], tuple[int, str]]:
    """For each metric that has any, how many there are and what would settle them."""
    by_metric: defaultdict[tuple[str, str], dict[int | None, int]] = defaultdict(dict)
    for counter, lists in counters.items():
        if counter.startswith(_PREFIX) and lists:
            name, column, capacity = json.loads(counter.removeprefix(_PREFIX))
            by_metric[name, column][capacity] = lists
    summed = {}
    for (name, column), found in sorted(by_metric.items()):
        capacity = None if None in found else max(filter(None, found))
        summed[name, column] = sum(found.values()), _advice(capacity, column, is_rollup=is_rollup)
    return summed


def _advice(capacity: int | None, column: str, *, is_rollup: bool) -> str:
    if capacity is None:
        keys, counted = shlex.quote(column), shlex.quote(column.partition(",")[0])
        return f"The capacity is at its limit. For exact counts, use --by {keys} --count {counted} on rows."
    if capacity <= MAX_CAPACITY:
        advice = f"--capacity {capacity} would settle that"
    else:
        advice = f"--capacity {MAX_CAPACITY}, the limit, may settle that"
    if is_rollup:
        return f"{advice}, in the runs that save the sketches."
    return f"{advice}. On files, --verify does so wherever any capacity can."
