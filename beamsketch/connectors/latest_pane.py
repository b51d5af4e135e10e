"""The one rule for which pane of a window counts, shared by SQL tables, roll-ups and reports.

After a crash a stream may write panes again, cut and numbered anew, so a higher number alone proves nothing.
The pane that arrived last stands, unless another is known to be later: it is not early where that one is, or
it has a higher number and at least as many rows.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64

Mask: TypeAlias = NDArray[np.bool_]
NO_PANE = -1
"""The number of a bounded job's answer, which is never known to be later or earlier than another."""


class Panes(NamedTuple):
    """Rows of panes, as columns. The rows of one pane have the same values."""

    series: I64
    """Equal where the keys and the metric are. Numbered from 0."""
    start: I64
    end: I64
    number: I64
    rows_seen: I64
    is_early: Mask
    arrival: I64
    """Higher for a pane that was written later."""


def is_replaced(panes: Panes, *, sessions: bool) -> Mask:
    """With `sessions`, a pane is also replaced by one of a wider window, into which its session has grown."""
    if not len(panes.series):
        return np.zeros(0, np.bool_)
    window = _window_ids(panes.series, panes.start, panes.end)
    number, is_early, is_numbered = panes.number, panes.is_early, panes.number != NO_PANE
    last = _greatest(window, panes.arrival, number)
    has_more = (number > number[last]) & (panes.rows_seen >= panes.rows_seen[last])
    is_later = is_numbered & is_numbered[last] & np.where(is_early == is_early[last], has_more, ~is_early)
    latest = _greatest(window, is_later, is_later & ~is_early, is_later * number, panes.arrival, number)
    replaced: Mask = (panes.arrival != panes.arrival[latest]) | (number != number[latest])
    if sessions:
        replaced |= is_numbered & lies_within(panes.series, panes.start, panes.end, is_numbered & ~replaced)
    return replaced


def lies_within(series: I64, start: I64, end: I64, is_outer: Mask) -> Mask:
    """Whether each row's window lies within a wider one of its series, among those that are `is_outer`."""
    window = _window_ids(series, start, end)
    ranks = np.unique(end, return_inverse=True)[1]
    # One number for series and end, so that a running maximum starts afresh with each series.
    reach = series * len(end) + ranks
    outer_reach = np.full(len(end) + 1, -1)
    outer_reach[window[is_outer] + 1] = reach[is_outer]
    within: Mask = np.maximum.accumulate(outer_reach)[window] >= reach
    return within


def _window_ids(series: I64, start: I64, end: I64) -> I64:
    """Numbers the windows by series, then by start, and then the longest first."""
    columns = np.array([-end, start, series])
    order = np.lexsort(columns)
    ids = np.zeros(len(order), np.int64)
    ids[order[1:]] = np.cumsum(np.diff(columns[:, order]).any(axis=0))
    return ids


def _greatest(window: I64, *ranks: I64 | Mask) -> I64:
    """For each row, the row of its window that ranks highest."""
    order = np.lexsort((*reversed(ranks), window))
    greatest: I64 = order[np.cumsum(np.bincount(window)) - 1][window]
    return greatest
