"""Seeded random ranks for vertices and edges, computed from their numbers so that none has to be stored."""

from typing import Any

from beamsketch.sketches import parameter_checks

_WORD = 2**64 - 1
_GOLDEN = 0x9E3779B97F4A7C15  # 2^64 divided by the golden ratio, which is odd.


class Ranks:
    """Every step is a bijection of 64-bit words, so no two keys get the same rank."""

    def __init__(self, seed: int) -> None:
        self._offset = _mix((parameter_checks.seed(seed) + _GOLDEN) & _WORD)

    def of(self, keys: Any) -> Any:
        """The rank of one Python integer, or the ranks of an array of unsigned 64-bit integers."""
        return _mix((keys * _GOLDEN + self._offset) & _WORD)


def _mix(word: Any) -> Any:
    """The output function of the SplitMix64 generator."""
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & _WORD
    word = (word ^ word >> 27) * 0x94D049BB133111EB & _WORD
    return word ^ word >> 31
