"""Can k balls of one radius cover these points?

Two points more than twice the radius apart share no ball, so k + 1 such points prove that k balls are too
few. Each round samples until it finds a point that far from all those kept so far. If more than `error` of
the points must go before k balls of twice the radius suffice, then that share is always left to find, and a
round of ln((k + 1) / (1 - confidence)) / error samples fails with a chance of (1 - confidence) / (k + 1). At
a confidence of 2/3 that is ln(3(k + 1)) / error samples. The number of points does not matter.

See Alon, Dar, Parnas and Ron, "Testing of Clustering" (2000).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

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
    rows: list[int] = []
    kept = np.empty((0, len(axes)))
    while len(rows) <= k:
        drawn = settings.random.integers(size, size=samples) if samples < size else np.arange(size)
        if (found := _first_apart(axes, drawn, kept, 2 * radius)) is None:
            meaning = (
                f"{settings.at_confidence}, all but {percent(settings.error)} of the rows lie in {k:,} "
                f"ball{'s' * (k > 1)} of radius {2 * radius:g}. "
                f"That is not proof that radius {radius:g} will do."
            )
            return Finding("pass", meaning, axes[0].probes)
        rows.append(found[0])
        kept = np.vstack([kept, found[1]])
    meaning = (
        f"{k + 1:,} points are all more than {2 * radius:g} apart, "
        f"so no ball of radius {radius:g} covers two of them."
    )
    return Finding("reject", meaning, axes[0].probes, {"rows": rows, "values": kept.tolist()})


def _first_apart(axes: list[ProbedColumn], rows: I64, kept: F64, apart: float) -> tuple[int, F64] | None:
    """The first of `rows` that is more than `apart` from every kept point, with its coordinates.

    It reads in growing steps, since most rounds end at one of their first samples.
    """
    start = 0
    while start < len(rows):
        some = rows[start : 2 * start + _FIRST_SAMPLES]
        start += len(some)
        points = np.column_stack([_coordinates(axis, some) for axis in axes])
        far = np.isfinite(points).all(1)
        # Allow for rounding, or two points on opposite sides of one ball could count as too far apart.
        slack = 8 * len(axes) * np.finfo(np.float64).eps * (np.abs(points).max(1) + apart)
        with np.errstate(over="ignore", invalid="ignore"):
            step = max(_NUMBERS_AT_ONCE // points.size, 1)
            for first in range(0, len(kept), step):
                distances = np.hypot.reduce(np.abs(points - kept[first : first + step, None]), 2)
                far &= distances.min(0) > apart + slack
        if far.any():
            return int(some[far.argmax()]), points[far.argmax()]
    return None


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
