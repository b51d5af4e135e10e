"""Missing ids from power sums: the least space, at a cost for each id that grows with the capacity.

Sum k is that of weight x id^k, so a single missing id is the expected sum 1 minus the actual one. In general,
the sums satisfy a linear recurrence whose polynomial has the faulty ids as its roots. Both an id and its
count are unknown, so each takes two sums. The Berlekamp-Massey algorithm finds the recurrence (Massey,
"Shift-Register Synthesis and BCH Decoding", 1969).
"""

import operator
from collections.abc import Iterable

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutU64, kernel
from beamsketch.sketches.missing.id_code import IdCode, check_of
from beamsketch.sketches.missing.prime_field import PRIME, dot, plus, times, weight_of
from beamsketch.sketches.missing.roots import distinct_roots

_SPARE_SUMS = 2  # With these, one fault too many shows as a recurrence that is too long.
_BLOCK = 256  # Ids at a time, so that their powers stay in the first-level cache.
_STEP = 12  # Baby steps to a giant step: near the square root of the number of sums, which is at most 259.


class PowerSums(IdCode):
    def __init__(self, capacity: int, seed: int) -> None:
        super().__init__(capacity, seed)
        self.size = 2 * capacity + _SPARE_SUMS + 1  # The last is the sum of the checks.

    def add(self, sums: MutU64, ids: U64, weights: I64) -> None:
        _add(sums, self._checks, ids, weights)

    def subtract(self, sums: list[int], ids: range) -> None:
        # Over the range, (x + 1)^(k + 1) - x^(k + 1) telescopes, and expands into the sums up to k.
        whole: list[int] = []
        binomials = [1, 1]
        for k in range(self.size - 1):
            ends = pow(ids.stop, k + 1, PRIME) - pow(ids.start, k + 1, PRIME)
            whole.append((ends - _dot(binomials, whole)) * pow(k + 1, -1, PRIME) % PRIME)
            binomials = [1, *map(operator.add, binomials, binomials[1:]), 1]
        whole.append(self._check_of(ids.start, 1, ids.stop - ids.start))
        sums[:] = [(seen - expected) % PRIME for seen, expected in zip(sums, whole, strict=True)]

    def decode(self, sums: list[int], ranges: list[range]) -> dict[int, int] | None:
        *powers, check = sums
        locator = _shortest_recurrence(powers)
        if len(locator) - 1 > self.capacity or (ids := distinct_roots(locator)) is None:
            return None
        faults = {id: _multiplicity(id, locator, powers) for id in ids}
        return faults if _dot(faults.values(), map(self._check_of, faults)) == check else None


def _dot(a: Iterable[int], b: Iterable[int]) -> int:
    """As far as the shorter goes."""
    return int(sum(map(operator.mul, a, b))) % PRIME


def _shortest_recurrence(sums: list[int]) -> list[int]:
    """The monic polynomial of least degree whose coefficients, constant first, cancel every run of sums."""
    current, previous = [1], [1]  # With the highest coefficient first.
    previous_miss, gap = 1, 1
    for k in range(len(sums)):
        if miss := _dot(current, sums[k::-1]):
            scale = miss * pow(previous_miss, -1, PRIME)
            mended = current + [0] * (gap + len(previous) - len(current))
            for i, coefficient in enumerate(previous, gap):
                mended[i] = (mended[i] - scale * coefficient) % PRIME
            if len(mended) > len(current):
                previous, previous_miss, gap = current, miss, 0
            current = mended
        gap += 1
    return current[::-1]


def _multiplicity(root: int, locator: list[int], sums: list[int]) -> int:
    """The surplus of the id `root`.

    The locator divided by (x - root) is zero at every other fault, so its dot product with the sums isolates
    this one.
    """
    quotient: list[int] = []
    coefficient = at_root = 0
    for term in locator[:0:-1]:
        coefficient = (coefficient * root + term) % PRIME
        at_root = (at_root * root + coefficient) % PRIME
        quotient.append(coefficient)
    return _dot(reversed(quotient), sums) * pow(at_root, -1, PRIME) % PRIME


@kernel
def _add(sums: MutU64, checks: U64, ids: U64, weights: I64) -> None:
    """Baby steps and giant steps: sum k + j is the dot product of weight x id^k with id^j."""
    giants, babies = np.empty(_BLOCK, np.uint64), np.ones((_STEP + 1, _BLOCK), np.uint64)
    for start in range(0, len(ids), _BLOCK):
        size = min(_BLOCK, len(ids) - start)
        for i in range(size):
            giants[i] = weight_of(weights, start + i)
            sums[-1] = plus(sums[-1], times(giants[i], check_of(checks, ids[start + i])))
        for j in range(min(_STEP, len(sums) - 2)):
            for i in range(size):
                babies[j + 1, i] = times(babies[j, i], ids[start + i])
        for k in range(len(sums) - 1):
            if k and k % _STEP == 0:
                for i in range(size):
                    giants[i] = times(giants[i], babies[_STEP, i])
            sums[k] = plus(sums[k], dot(giants, babies[k % _STEP], size))
