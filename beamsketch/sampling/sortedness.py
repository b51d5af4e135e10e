"""Is this column in order?

A position is good if a binary search for its value arrives at it, with ties broken by position. The searches
for two good positions part at a row that lies between them in both place and value, so the good positions are
in order. If more than `error` of the rows must go to leave the rest sorted, more than that share are bad,
and ln(1 / (1 - confidence)) / error random searches meet one. Each search takes about log2(n) probes.

See Ergün, Kannan, Kumar, Rubinfeld and Viswanathan, "Spot-Checkers" (1998).
"""

import math
from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64
from beamsketch.sampling._cells import ProbedColumn, pair_witness
from beamsketch.sampling.disorder import check_nearly_sorted, checked_tolerance
from beamsketch.sampling.finding import Finding, Settings, percent


def check_sorted(
    values: Any,
    *,
    tolerance: float | None = None,
    error: float | None = None,
    confidence: float = 0.95,
    seed: int = 9001,
) -> Finding:
    """Tests that a list, NumPy array or Arrow array never falls. Missing values belong at the end.

    The witness is two `rows`, counted from 0, whose `values` are out of order. One misplaced row can cause a
    rejection. With `tolerance`, which must be less than half of `error`, input with at most that share of its
    rows out of place passes at `confidence`, and the share is estimated as `out_of_place`.
    `error` is 0.01 by default, or ten times the tolerance if that is more.
    """
    settings = Settings(default_error(tolerance) if error is None else error, confidence, seed)
    column = ProbedColumn(values)
    if tolerance is not None:
        return check_nearly_sorted(column, tolerance, settings)
    size = len(column)
    searches = math.ceil(-math.log(settings.risk) / settings.error)
    if whole := searches * size.bit_length() >= size:
        cells = column.read(np.arange(size))
        falls = np.flatnonzero(cells[:-1].above(cells[1:]))
        pair = (falls[0], falls[0] + 1) if len(falls) else None
    else:
        pair = _search(column, np.sort(settings.random.integers(size, size=searches)))
    if pair is not None:
        witness = pair_witness(column, *pair)
        return Finding("reject", "Not sorted: two rows are out of order.", column.probes, witness)
    if whole:
        return Finding("pass", "Sorted. The rows are so few that all were read.", column.probes)
    meaning = (
        f"{settings.at_confidence}, at most {percent(settings.error)} of the rows are out of place. "
        "That is not proof that all are in order."
    )
    return Finding("pass", meaning, column.probes)


def default_error(tolerance: float | None) -> float:
    return 0.01 if tolerance is None else min(max(0.01, 10 * checked_tolerance(tolerance, math.inf)), 1)


def _search(column: ProbedColumn, targets: I64) -> tuple[int, int] | None:
    """Runs all the searches side by side, and gives the first pivot that sends one of them the wrong way."""
    sought = column.read(targets)
    low, high = np.zeros_like(targets), np.full_like(targets, len(column))
    while True:
        middle = (low + high) // 2
        going = middle != targets
        if not going.any():
            return None
        targets, sought, middle = targets[going], sought[going], middle[going]
        pivots = column.read(middle)
        left = targets < middle
        wrong = np.flatnonzero(np.where(left, sought.above(pivots), pivots.above(sought)))
        if len(wrong):
            return targets[wrong[0]], middle[wrong[0]]
        low, high = np.where(left, low[going], middle + 1), np.where(left, middle, high[going])
