"""Finds the few values that lie far from the rest of a column, by asking its sketch of quantiles."""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

from beamsketch._rows.zones import DAY
from beamsketch.sketches import Quantiles

_TAIL = 0.02
"""The bulk of a column is what remains without this share of its values at each end."""
_LEAST_VALUES = 8
"""Among fewer, none is called an outlier."""
_STRAY_SPANS, _STRAY_MICROS = 3, 30 * DAY
"""A stray time is further from the bulk than so many times the bulk's span, and than this."""
_SENTINELS = {sign * (10**digits - 1) for sign in (-1, 1) for digits in range(3, 10)}
_SENTINEL_RATIO = 3
"""A number such as -999 is suspect only if it is so many times further from zero than any other."""


class StrayTimes(NamedTuple):
    early: int
    late: int
    """How many times come far before the rest, and how many far after."""
    first: float
    last: float
    """The rest lie between these, in microseconds."""


def bulk_of(quantiles: Quantiles) -> tuple[float, float]:
    """The range of the values without the few that are least and greatest."""
    count = quantiles.count
    left_out = max(int(_TAIL * count), count >= _LEAST_VALUES)
    return _at_rank(quantiles, left_out), _at_rank(quantiles, count - 1 - left_out)


def stray_times(quantiles: Quantiles) -> StrayTimes | None:
    low, high = bulk_of(quantiles)
    margin, count = max(_STRAY_SPANS * (high - low), _STRAY_MICROS), quantiles.count
    if _at_rank(quantiles, 0) >= low - margin and _at_rank(quantiles, count - 1) <= high + margin:
        return None
    early = bisect.bisect_left(range(count), low - margin, key=lambda rank: _at_rank(quantiles, rank))
    end = bisect.bisect_right(range(count), high + margin, key=lambda rank: _at_rank(quantiles, rank))
    first, last = quantiles.quantile((early + 0.5) / count), quantiles.quantile((end - 0.5) / count)
    return StrayTimes(early, count - end, first.lower, last.upper)


def sentinels(quantiles: Quantiles, least: float, greatest: float) -> Iterator[int]:
    """Those of the two extremes that are a number such as -999 and stand alone."""
    ranks = range(quantiles.count)
    for value, opposite, inwards in ((least, greatest, ranks), (greatest, least, ranks[::-1])):
        if value in _SENTINELS and len(ranks) >= _LEAST_VALUES:
            nearest = _first_unlike(quantiles, int(value), inwards)
            if nearest is not None and _SENTINEL_RATIO * max(abs(nearest), abs(opposite)) < abs(value):
                yield int(value)


def _first_unlike(quantiles: Quantiles, value: int, ranks: range) -> float | None:
    """The first value at the `ranks` that differs from `value` by more than a sketch may err."""
    at = bisect.bisect_left(ranks, True, key=lambda rank: abs(_at_rank(quantiles, rank) / value - 1) > 0.01)
    return _at_rank(quantiles, ranks[at]) if at < len(ranks) else None


def _at_rank(quantiles: Quantiles, rank: int) -> float:
    """The value that so many others come before."""
    return quantiles.quantile((rank + 0.5) / quantiles.count).value
