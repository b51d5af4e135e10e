"""Can k balls of one radius cover these points?

Two points more than twice the radius apart share no ball, so k + 1 such points prove that k balls are too
few. Each round samples until it finds a point that far from all those kept so far. If more than `error` of
the points must go before k balls of twice the radius suffice, then that share is always left to find, and a
round of ln((k + 1) / (1 - confidence)) / error samples fails with a chance of (1 - confidence) / (k + 1). At
a confidence of 2/3 that is ln(3(k + 1)) / error samples. The number of points does not matter.

A point that is near a kept one stays so, and so no round needs to read it again.

See Alon, Dar, Parnas and Ron, "Testing of Clustering" (2000).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._errors import DataError
from beamsketch._kernels.jit import F64, I64
from beamsketch.sampling._cells import ProbedColumn
from beamsketch.sampling.finding import Finding, Settings, percent
from beamsketch.sketches import parameter_checks

_FIRST_SAMPLES = 16
_NUMBERS_AT_ONCE = 1 << 16  # Bounds the temporary array of differences to 512 KiB.


def checked_balls(k: int, radius: float) -> tuple[int, float]:
    return parameter_checks.whole("k", k, 1, 100_000), parameter_checks.real("radius", radius, 0, 1e300)


def check_clusterable(
    columns: Sequence[Any],
    *,
    k: int,
    radius: float,
    error: float = 0.01,
    confidence: float = 0.95,
    seed: int = 9001,
) -> Finding:
    """`columns` is a list with one column of numbers for each coordinate, such as `[x, y]`.

    Distance is Euclidean, and a row with a missing or infinite coordinate needs no ball. The witness is k + 1
    `rows`, counted from 0, whose `values` are all more than twice the radius apart.
    """
    settings = Settings(error, confidence, seed)
    k, radius = checked_balls(k, radius)
    if not isinstance(columns, list | tuple) or not columns:
        raise TypeError("expected a list of columns, such as [x, y], or list(points.T) for a matrix")
    axes = [ProbedColumn(column) for column in columns]
    size = len(axes[0])
    if any(len(axis) != size for axis in axes):
        raise ValueError(f"the columns differ in length: {', '.join(str(len(axis)) for axis in axes)}")
    samples = math.ceil(math.log((k + 1) / settings.risk) / settings.error)
    draw = _row_source(size, samples, k + 1, settings.random)
    rows: list[int] = []
    kept = np.empty((0, len(axes)))
    covered = 0  # The samples since the last point that was kept.
    while len(rows) <= k and covered < samples:
        # It reads in growing steps, since most rounds end at one of their first samples.
        drawn = draw(axes[0].probes, min(covered + _FIRST_SAMPLES, samples - covered))
        if not len(drawn):
            break
        points = np.column_stack([_coordinates(axis, drawn) for axis in axes])
        far = np.isfinite(points).all(1) & _apart(points, kept, 2 * radius)
        covered += len(drawn)
        while len(rows) <= k and far.any():
            at = int(far.argmax())
            rows.append(int(drawn[at]))
            kept = np.vstack([kept, points[at]])
            far &= _apart(points, kept[-1:], 2 * radius)
            covered = len(drawn) - at - 1
    if len(rows) <= k:
        share = f"{settings.at_confidence}, all but {percent(settings.error)} of the rows"
        meaning = (
            f"{'All rows were read, and' if axes[0].probes == size else share} lie in {k:,} "
            f"ball{'s' * (k > 1)} of radius {2 * radius:g}. That is not proof that radius {radius:g} will do."
        )
        return Finding("pass", meaning, axes[0].probes)
    meaning = (
        f"{k + 1:,} points are all more than {2 * radius:g} apart, "
        f"so no ball of radius {radius:g} covers two of them."
    )
    return Finding("reject", meaning, axes[0].probes, {"rows": rows, "values": kept.tolist()})


def _row_source(
    size: int, samples: int, rounds: int, random: np.random.Generator
) -> Callable[[int, int], I64]:
    """A function from how many rows were drawn, and how many more are wanted, to those rows.

    Where the rounds could add up to a full read, no row is drawn twice, which only helps a round.
    """
    if (rounds + 1) * samples < size:
        return lambda _, count: random.integers(size, size=count)
    order = random.permutation(size) if samples < size else np.arange(size)
    return lambda drawn, count: order[drawn : drawn + count]


def _apart(points: F64, kept: F64, distance: float) -> NDArray[np.bool_]:
    """Which points are more than `distance` from every kept point."""
    far = np.ones(len(points), np.bool_)
    with np.errstate(over="ignore", invalid="ignore"):
        # Allow for rounding, or two points on opposite sides of one ball could count as too far apart.
        slack = 8 * points.shape[1] * np.finfo(np.float64).eps * (np.abs(points).max(1) + distance)
        step = max(_NUMBERS_AT_ONCE // points.size, 1)
        for first in range(0, len(kept), step):
            distances = np.hypot.reduce(np.abs(points - kept[first : first + step, None]), 2)
            far &= distances.min(0) > distance + slack
    return far


def _coordinates(axis: ProbedColumn, rows: I64) -> F64:
    cells = axis.read(rows)
    present = cells[~cells.missing]
    if present.values.dtype.kind not in "biuf":
        for value in present.plain():
            if isinstance(value, np.datetime64 | np.timedelta64) or not hasattr(value, "__float__"):
                raise DataError(f"a coordinate must be a number, not {value!r:.60}")
    coordinates = np.full(len(rows), np.nan)
    coordinates[~cells.missing] = present.values
    return coordinates
