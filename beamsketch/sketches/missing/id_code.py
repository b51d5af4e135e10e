"""What the two codes for missing ids share.

A code is a linear map from the counts of ids to a few sums in the prime field. What a whole range of ids
would add to the sums has a closed form, so taking it away costs nothing for the length of the range, and
leaves only the sums of the faults. A fault is an id that did not come exactly once, and its surplus is its
count minus one.
"""

import abc
import functools
import hashlib

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutU64, Word, inline, u64
from beamsketch.sketches.missing.prime_field import PRIME, times


class IdCode(abc.ABC):
    """Ids and surpluses are given modulo `PRIME`. A code holds no state, so sketches share it."""

    size: int
    """The number of sums."""

    def __init__(self, capacity: int, seed: int) -> None:
        self.capacity = capacity
        self._seed = seed
        self._base = 2 + self._random("base") % (PRIME - 3)
        """An id's checksum, called its check, is base^id. Some patterns of faults, such as the Thue-Morse
        sequence, cancel in every power sum. A wrong list of faults has the right sum of checks with a
        probability of about (the range's length) / 2^64."""

    @abc.abstractmethod
    def add(self, sums: MutU64, ids: U64, weights: I64) -> None: ...

    @abc.abstractmethod
    def subtract(self, sums: list[int], ids: range) -> None:
        """Takes away each of these ids once."""

    @abc.abstractmethod
    def decode(self, sums: list[int], ranges: list[range]) -> dict[int, int] | None:
        """The surplus of each id in `ranges` that has one, or None if there are too many.

        It may change `sums`.
        """

    def _random(self, purpose: str) -> int:
        digest = hashlib.shake_128(f"beamsketch missing {purpose} {self._seed}".encode()).digest(16)
        return int.from_bytes(digest, "little")

    @functools.cached_property
    def _checks(self) -> U64:
        """Entry 256 i + b is base^(b * 256^i), so an id's check is a product of one entry for each byte."""
        steps = [pow(self._base, 256**place, PRIME) for place in range(8)]
        return np.array([pow(step, byte, PRIME) for step in steps for byte in range(256)], np.uint64)

    def _check_of(self, start: int, step: int = 1, count: int = 1) -> int:
        """The sum of the checks of `count` ids, `step` apart: a geometric series."""
        ratio = pow(self._base, step, PRIME)
        if count > 1 and ratio != 1:
            count = (pow(ratio, count, PRIME) - 1) * pow(ratio - 1, -1, PRIME)
        return pow(self._base, start, PRIME) * count % PRIME


@inline
def check_of(checks: U64, id: Word) -> Word:
    check, place, rest = checks[id & u64(255)], u64(256), id >> u64(8)
    while rest:
        check = times(check, checks[place + (rest & u64(255))])
        place, rest = place + u64(256), rest >> u64(8)
    return check
