"""What share of a column's rows is out of place?

See Ailon, Chazelle, Comandur and Liu, "Estimating the Distance to a Monotone Function" (2007).

The share d is that of the fewest rows whose removal leaves the rest sorted. Two rows clash if they are out of
order, and a row is g-heavy if it clashes with the share g of some window of rows that starts or ends at it.

- Whatever lies between two rows that clash, clashes with one of them. So one of the two is 1/2-heavy, and at
  least d of all rows are 1/2-heavy.
- A row in place clashes only with rows out of place, and each of those on one side only. So at most d / g of
  all rows are g-heavy.

Random rows are therefore flagged in a way that catches nearly all the 1/2-heavy ones and nearly none that are
not g-heavy. As g is below 1/2, this tells d <= tolerance from d > error only if error > 2 * tolerance.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64, kernel
from beamsketch.sampling._cells import ProbedColumn, pair_witness, unordered
from beamsketch.sampling.finding import Finding, Settings, percent
from beamsketch.sketches import Estimate, parameter_checks
from beamsketch.sketches.estimate import exactly
from beamsketch.sketches.sets.hash_sample import bisect_to_limit, log_likelihood_ratio

_PROBES_AT_ONCE = 1 << 19  # Bounds each temporary array to 4 MiB.
_WASTED_SHARE = 0.5  # The share of a full read that sampling may spend before it gives up.
_Pair = tuple[int, int]


def checked_tolerance(tolerance: float, error: float) -> float:
    tolerance = parameter_checks.real("tolerance", tolerance, 0, 0.5)
    if error <= 2 * tolerance:
        raise ValueError(
            f"error must be more than twice the tolerance: above {2 * tolerance:g}, not {error:g}. "
            "Ten times the tolerance takes far fewer probes"
        )
    return tolerance


def check_nearly_sorted(column: ProbedColumn, tolerance: float, settings: Settings) -> Finding:
    tolerance = checked_tolerance(tolerance, settings.error)
    plan = _SamplingPlan(len(column), tolerance, settings)
    if (sampled := _flagged_share(column, plan, settings.random)) is None:
        share, pair = _exact_share(column)
        estimate, passed = exactly(share), share <= tolerance
        meaning = (
            f"Exactly {percent(share)} of the rows are out of place, against a tolerance of "
            f"{percent(tolerance)}. All were read, since sampling could have read more."
        )
    else:
        flagged, pair = sampled
        estimate, passed = plan.estimate(flagged, settings.risk), flagged <= plan.threshold
        meaning = (
            f"{settings.at_confidence}, at most {percent(settings.error)} of the rows are out of place."
            if passed
            else f"{settings.at_confidence}, more than {percent(tolerance)} of the rows are out of place."
        )
    witness = None if passed or pair is None else pair_witness(column, *pair)
    return Finding(
        "pass" if passed else "reject", meaning, column.probes, witness, {"out_of_place": estimate}
    )


def _flagged_share(
    column: ProbedColumn, plan: "_SamplingPlan", random: np.random.Generator
) -> tuple[float, _Pair | None] | None:
    """The share of sampled rows that seem heavy, and two rows that clash.

    Gives None where every row should be read instead, because sampling could take more probes than that.
    """
    # The first test is wasted if it flags so many rows that all must be read after it.
    if plan.probes >= len(column) or plan.rows * plan.tests[0].probes > _WASTED_SHARE * len(column):
        return None
    rows, pair = random.integers(len(column), size=plan.rows), None
    for test in plan.tests:
        if len(rows) * test.probes >= len(column):
            return None
        rows, pair = test.flag(column, rows, random)
    return len(rows) / plan.rows, pair


@dataclass(frozen=True)
class _HeavyRowTest:
    """Estimates, for windows of growing length beside a row, the share of each that clashes with the row.

    A ring is the rows that one window has and the next shorter one lacks. Each ring gets a few probes.
    """

    lengths: I64
    """The lengths of the windows, ascending from 1."""
    per_ring: int
    threshold: float

    @property
    def draws(self) -> I64:
        return np.minimum(np.diff(self.lengths), self.per_ring)

    @property
    def probes(self) -> int:
        """The probes that testing one row takes, on both of its sides."""
        return 2 * int(self.draws.sum())

    def flag(self, column: ProbedColumn, rows: I64, random: np.random.Generator) -> tuple[I64, _Pair | None]:
        """The rows with a window that seems to reach the threshold, and a clash that was seen."""
        flagged = np.zeros(len(rows), np.bool_)
        pair = None
        step = max(_PROBES_AT_ONCE // int(self.draws.sum()), 1)
        for start in range(0, len(rows), step):
            for side in (1, -1):
                some = rows[start : start + step]
                others = some[:, None] + side * self._distances(len(some), random)
                clashes = _clashes(column, some, others, side)
                per_ring = np.add.reduceat(clashes, np.cumsum(self.draws) - self.draws, 1, np.int64)
                shares = np.cumsum(per_ring * np.diff(self.lengths) / self.draws, 1) / self.lengths[1:]
                flagged[start : start + step] |= shares.max(1) >= self.threshold
                if clashes.any():
                    row, draw = np.unravel_index(clashes.argmax(), clashes.shape)
                    pair = int(some[row]), int(others[row, draw])
        return rows[flagged], pair

    def _distances(self, rows: int, random: np.random.Generator) -> I64:
        """Random distances from a row, one in each equal part of each ring. A small ring is read whole."""
        draws = self.draws
        ring = np.repeat(np.arange(len(draws)), draws)
        part = np.arange(len(ring)) - (np.cumsum(draws) - draws)[ring]
        sizes = np.diff(self.lengths)[ring]
        inside = (part * sizes + random.integers(sizes, size=(rows, len(ring)))) // draws[ring]
        return np.asarray(self.lengths[ring] + inside)


def _clashes(column: ProbedColumn, rows: I64, others: I64, side: int) -> NDArray[np.bool_]:
    """Which of `others` clash with their row. A position outside the column clashes with nothing."""
    inside = (others >= 0) & (others < len(column))
    own, seen = column.read(rows)[np.nonzero(inside)[0]], column.read(others[inside])
    clashes = np.zeros(others.shape, np.bool_)
    clashes[inside] = own.above(seen) if side == 1 else seen.above(own)
    return clashes


class _SamplingPlan:
    """Sample sizes at which a random row is flagged with a chance from (1 - missed) d to factor d + false."""

    def __init__(self, size: int, tolerance: float, settings: Settings) -> None:
        error = settings.error
        self.factor = min(4, math.sqrt(2 * error / tolerance)) if tolerance else 4  # 1 / g
        # A tenth of the room between the two cases goes to each kind of mistake about a row.
        self.false = (error - self.factor * tolerance) / 10
        self.missed = self.false / error
        near, far = self.factor * tolerance + self.false, (1 - self.missed) * error
        self.threshold = ((math.sqrt(near) + math.sqrt(far)) / 2) ** 2
        # Chernoff's bound, on whichever side is weaker.
        weaker = min(
            log_likelihood_ratio(self.threshold, 1, near), log_likelihood_ratio(self.threshold, 1, far)
        )
        self.rows = math.ceil(-math.log(settings.risk) / max(weaker, 1e-300))
        self.tests = self._tests(size) if self.rows < size else []
        if self.tests:
            quick, close = (test.probes for test in self.tests)
            self.probes = self.rows * (quick + near * close)
        else:
            self.probes = size

    def _tests(self, size: int) -> list[_HeavyRowTest]:
        """A cheap test that clears most rows, and a precise one that decides the rest."""
        light = 1 / self.factor
        heavy = 0.5 - 0.4 * (0.5 - light)
        # Every window lies in one of these that is at most 1 / (2 * heavy) times as long.
        ends = [1]
        while ends[-1] < size:
            ends.append(int((ends[-1] + 1) / (2 * heavy)))
        lengths = np.array(ends)
        rings = np.diff(lengths).astype(np.float64)
        # Hoeffding: with m probes a ring, a share is off by t with a chance of exp(-2 t^2 m / spread).
        spread = float((np.cumsum(np.where(rings > 1, rings**2, 0)) / lengths[1:] ** 2.0).max())
        spread = max(spread, 1e-9)
        # One window makes a row heavy, but any of them can raise a false flag.
        miss = math.sqrt(spread * math.log(2 / self.missed) / 2)
        false = math.sqrt(spread * math.log(2 * len(rings) / self.false) / 2)
        margin = (heavy - light) / (miss + false)
        return [
            _HeavyRowTest(lengths, math.ceil((2 * miss / heavy) ** 2), heavy / 2),
            _HeavyRowTest(lengths, math.ceil(margin**-2), heavy - margin * miss),
        ]

    def estimate(self, flagged: float, risk: float) -> Estimate:
        limit = math.log(2 / risk) / self.rows
        least, most = (
            bisect_to_limit(partial(log_likelihood_ratio, flagged, 1), limit, flagged, end) for end in (0, 1)
        )
        lower, upper = max(least - self.false, 0) / self.factor, min(most / (1 - self.missed), 1)
        # The geometric mean of the least and the greatest share that would flag this many rows.
        return Estimate(flagged / math.sqrt(self.factor), lower, upper, False)


def _exact_share(column: ProbedColumn) -> tuple[float, _Pair | None]:
    cells = column.read(np.arange(len(column)))
    falls = np.flatnonzero(cells[:-1].above(cells[1:]))
    if not len(falls):
        return 0.0, None
    present = np.flatnonzero(~cells.missing)
    try:
        order = present[np.argsort(cells.values[present], kind="stable")]
    except TypeError as fault:
        raise unordered(fault) from None
    in_place = _longest_rise(np.concatenate([order, np.flatnonzero(cells.missing)]))
    return (len(column) - in_place) / len(column), (falls[0], falls[0] + 1)


@kernel
def _longest_rise(numbers: I64) -> int:
    """Patience sorting: `ends[i]` is the least number that ends a rising subsequence of i + 1."""
    ends = np.empty(len(numbers), np.int64)
    longest = 0
    for number in numbers:
        at = longest
        if longest and number < ends[longest - 1]:
            at = int(np.searchsorted(ends[:longest], number))
        ends[at] = number
        longest = max(longest, at + 1)
    return longest
