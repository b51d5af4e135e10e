"""The kernels of `SecondMoment`: the signed counters of a CountSketch."""

import functools
import hashlib

import numpy as np

from beamsketch._kernels.intrinsics import multiply_high
from beamsketch._kernels.jit import I64, U64, MutI64, Word, inline, kernel, u64

_PRIME = u64(2**61 - 1)


@functools.lru_cache(maxsize=256)
def row_coefficients(seed: int, depth: int) -> U64:
    """A random cubic for each row: its values at any four keys are independent."""
    random_bytes = hashlib.shake_128(b"beamsketch f2 %d" % seed).digest(32 * depth)
    return np.remainder(np.frombuffer(random_bytes, np.uint64), _PRIME)


@inline
def _reduce(word: Word) -> Word:
    """The same residue modulo 2^61 - 1, below 2^61 + 8."""
    return (word & _PRIME) + (word >> u64(61))


@inline
def _times(a: Word, b: Word) -> Word:
    """A residue of the product, below 2^62 + 16, for factors below 2^61 + 8."""
    low = a * b
    return (low & _PRIME) + (low >> u64(61) | multiply_high(a, b) << u64(3))


@kernel
def add_keys(counters: MutI64, width: int, coefficients: U64, keys: U64, weights: I64) -> None:
    for i in range(len(keys)):
        add_key(counters, width, coefficients, keys[i], weights[i] if len(weights) else 1)


@inline
def add_key(counters: MutI64, width: int, coefficients: U64, key: Word, weight: int) -> None:
    """Adds the weight, under a sign, to one counter in each row."""
    x = key & _PRIME
    x2 = _reduce(_times(x, x))
    x3 = _reduce(_times(x2, x))
    for row in range(len(coefficients) // 4):
        at = u64(4 * row)
        terms = _times(coefficients[at + u64(1)], x) + _times(coefficients[at + u64(2)], x2)
        hashed = _reduce(coefficients[at] + terms + _times(coefficients[at + u64(3)], x3))
        # The lowest bit is the sign and the highest bits choose the counter.
        sign = 1 - 2 * np.int64(hashed & u64(1))
        counters[u64(row * width) + multiply_high(hashed << u64(3), width)] += sign * weight
