"""How far the rows of a CountSketch are off, judged from its own counters.

A row's error in F2 or in an inner product is a sum over the pairs of values that share a counter. Each pair
does so with probability 1 / width, and then adds a term x under a random sign. Chebyshev's inequality,
applied to the terms below t alone, gives

    P(|error| > t) <= the sum over all pairs of min(x^2 / t^2, 1) / width.

So a rare collision of two heavy values counts by its probability and not by its size. The sum is taken over
pairs of counters in place of pairs of values, since a counter is a sample of the noise that a value meets.
The bounds run from t below the lowest row to t above the highest. They fail only if every row is off by more
than t on the same side, so t can be small.
"""

import functools
import math

import numpy as np

from beamsketch._kernels.intrinsics import leading_zeros
from beamsketch._kernels.jit import F64, I64, MutF64, inline, kernel, u64

_SPENT = 0.8
"""The share of 1 - confidence that bounds are built to use. The rest allows for judging from the counters."""
SCRATCH = 4 * 64
"""The length of the array in which `square_slack` works: two histograms."""
_ENOUGH_COUNTERS = 2048
"""Whole rows are read until they hold this many counters."""


@functools.lru_cache(maxsize=256)
def row_chance(depth: int, confidence: float) -> float:
    """How likely one row may be to be off by more than t, by Chebyshev's inequality."""
    failure = _SPENT * (1 - confidence)
    # Either both sides are equally likely, or all the risk is on one, where Cantelli's inequality applies.
    each_side, one_side = (failure / 2) ** (1 / depth), failure ** (1 / depth)
    return float(min(2 * each_side, one_side / (1 - one_side)))


@kernel
def product_noise(ours: I64, theirs: I64, width: int, chance: float) -> float:
    """The t of an inner product. A pair's x is f_i g_j + f_j g_i, so x^2 <= 2 (f_i g_j)^2 + 2 (f_j g_i)^2."""
    scratch = np.empty(SCRATCH)
    first, second = scratch[: SCRATCH // 2], scratch[SCRATCH // 2 :]
    sizes = _histogram(ours, width, first)[0], _histogram(theirs, width, second)[0]
    return _solve(first[: 2 * sizes[0]], second[: 2 * sizes[1]], 1.0, chance * width)


@kernel
def relative_square_noise(counters: I64, width: int, chance: float) -> float:
    return square_slack(counters, width, chance, np.empty(SCRATCH))


@inline
def square_slack(counters: I64, width: int, chance: float, scratch: MutF64) -> float:
    """The t of F2, as a share of F2. A pair's term is 2 f_i f_j, and each pair comes up in both orders."""
    size, total = _histogram(counters, width, scratch)
    return _solve(scratch[: 2 * size], scratch[: 2 * size], 0.5, chance * width) / total if size else 0.0


@inline
def _histogram(counters: I64, width: int, out: MutF64) -> tuple[int, float]:
    """Groups the counters by their bit length. Gives the number of groups, and a row's sum of squares.

    For each group, `out` gets the number of counters in a row, and their mean square. To put the mean in
    place of each square can only raise the sum of minima.
    """
    rows = min((_ENOUGH_COUNTERS + width - 1) // width, len(counters) // width)
    for at in range(128):
        out[at] = 0
    for i in range(rows * width):
        size = abs(counters[u64(i)])
        place = u64(2) * leading_zeros(u64(size) | u64(1))
        out[place] += size != 0
        out[place + u64(1)] += float(size) * float(size)
    groups, total = 0, 0.0
    for at in range(64):
        number, squares = out[2 * at], out[2 * at + 1]
        if number:
            out[2 * groups], out[2 * groups + 1] = number / rows, squares / number
            groups, total = groups + 1, total + squares / rows
    return groups, total


@inline
def _solve(ours: F64, theirs: F64, cap: float, allowed: float) -> float:
    """The t at which min(2 (f g / t)^2, cap), summed over all f and g in two histograms, is `allowed`.

    Newton's method on t^2 from above: the sum is piecewise linear in it, so a few steps reach the end.
    """
    square = math.inf
    while True:
        small = capped = 0.0
        for i in range(0, len(ours), 2):
            for j in range(0, len(theirs), 2):
                pairs, term = ours[i] * theirs[j], 2 * ours[i + 1] * theirs[j + 1]
                if term > cap * square:
                    capped += pairs * cap
                else:
                    small += pairs * term
        if not (capped < allowed and small / (allowed - capped) < square):
            return math.sqrt(square)
        square = small / (allowed - capped)
