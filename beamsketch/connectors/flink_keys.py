"""Which of Flink's parallel subtasks gets an integer key.

Flink places both the elements of a splittable DoFn and the keys of a stateful step by hash. With as few keys
as subtasks, some subtasks would get several and others none, so we choose keys that spread evenly.
If Flink or Beam changed its hash, only that balance would be lost.
"""

from collections import Counter
from itertools import count
from typing import Any

from apache_beam.coders import VarIntCoder
from apache_beam.options.pipeline_options import FlinkRunnerOptions

_BITS_32, _BITS_64 = 2**32 - 1, 2**64 - 1


def key_groups(options: Any) -> int:
    """The job's maximum parallelism: by default 1.5 times its parallelism, rounded up to a power of two."""
    flink = options.view_as(FlinkRunnerOptions)
    if flink.max_parallelism > 0:
        return int(flink.max_parallelism)
    return min(max(128, 1 << (flink.parallelism * 3 // 2 - 1).bit_length()), 32_768)


def spread_keys(number: int, groups: int) -> list[int]:
    """That many keys, evenly spaced over the key groups. Each, modulo `number`, is its index."""
    targets = [-(-index * groups // number) % groups for index in range(number)]
    return [
        next(key for key in count(index, number) if key_group(key, groups) == target)
        for index, target in enumerate(targets)
    ]


def busiest_share(keys: range, parallelism: int, groups: int) -> float:
    """The share of the keys that the busiest subtask gets. Each subtask has a run of key groups."""
    subtasks = Counter(key_group(key, groups) * parallelism // groups for key in keys)
    return max(subtasks.values()) / len(keys)


def key_group(key: int, groups: int) -> int:
    """Beam's `FlinkKey.hashCode`, and then Flink's `KeyGroupRangeAssignment.assignToKeyGroup`."""
    code = _murmur_32(_murmur_128(VarIntCoder().encode(key)) & _BITS_32)
    # Flink takes the absolute value of a signed integer, and zero for the least one.
    return min(code, 2**32 - code) % 2**31 % groups


def _murmur_128(data: bytes) -> int:
    """The first half of MurmurHash3 x64 128, with seed 0, for up to eight bytes."""

    def mix(word: int) -> int:
        for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
            word = (word ^ word >> 33) * factor & _BITS_64
        return word ^ word >> 33

    word = _rotate(int.from_bytes(data, "little") * 0x87C37B91114253D5, 31, 64) * 0x4CF5AD432745937F
    first = (word ^ len(data)) + len(data) & _BITS_64
    return mix(first) + mix(first + len(data) & _BITS_64) & _BITS_64


def _murmur_32(word: int) -> int:
    """MurmurHash3 x86 32 of four bytes, with seed 0."""
    word = _rotate(_rotate(word * 0xCC9E2D51, 15, 32) * 0x1B873593, 13, 32)
    word = (word * 5 + 0xE6546B64 & _BITS_32) ^ 4
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ word >> shift) * factor & _BITS_32
    return word ^ word >> 16


def _rotate(word: int, bits: int, width: int) -> int:
    word %= 1 << width
    return (word << bits | word >> width - bits) % (1 << width)
