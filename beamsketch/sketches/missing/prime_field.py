"""Arithmetic modulo the largest prime below 2^64, for kernels.

Sums in this field never overflow. A net weight has fewer possible values than the field has elements, so it
can be recovered from its residue.
"""

from beamsketch._kernels.intrinsics import multiply_high
from beamsketch._kernels.jit import I64, U64, MutU64, Word, inline, kernel, u64
from beamsketch.sketches import byte_format
from beamsketch.sketches.missing.primes import next_prime

PRIME = next_prime(2**64, -1)
_PRIME = u64(PRIME)
WRAP = u64(2**64 - PRIME)
"""The residue of 2^64, which is 59: what a carry out of a word is worth."""


def read_residues(reader: byte_format.Reader, size: int) -> MutU64:
    residues: MutU64 = reader.array(u64, size).copy()
    if residues.max(initial=0) >= _PRIME:
        raise byte_format.damaged("a sum lies outside its field")
    return residues


@inline
def plus(a: Word, b: Word) -> Word:
    return minus(a, _PRIME - b)


@inline
def minus(a: Word, b: Word) -> Word:
    return a - b + (_PRIME if a < b else u64(0))


@inline
def times(a: Word, b: Word) -> Word:
    """The product modulo the prime. The factors may be any 64-bit words, reduced or not."""
    high, low = multiply_high(a, b), a * b
    once = low + high * WRAP
    twice = once + (multiply_high(high, WRAP) + u64(once < low)) * WRAP
    return twice + WRAP if twice < once or twice >= _PRIME else twice


@inline
def dot(a: U64, b: U64, size: int) -> Word:
    """The dot product of the first `size` elements. Reducing is costly, so it is done once, at the end."""
    low = high = low_carries = high_carries = u64(0)
    for i in range(size):
        product, upper = a[i] * b[i], multiply_high(a[i], b[i])
        low, high = low + product, high + upper
        low_carries += u64(low < product)
        high_carries += u64(high < upper)
    upper = plus(times(high, u64(1)), low_carries + high_carries * WRAP)
    return plus(times(low, u64(1)), times(upper, WRAP))


@inline
def inverse(a: Word) -> Word:
    """a^(p - 2), which is 1 / a by Fermat's little theorem."""
    result, exponent = u64(1), _PRIME - u64(2)
    while exponent:
        if exponent & u64(1):
            result = times(result, a)
        a, exponent = times(a, a), exponent >> u64(1)
    return result


@inline
def weight_of(weights: I64, row: int) -> Word:
    """The residue of a row's weight. Empty weights stand for ones."""
    weight = weights[row] if len(weights) else 1
    return u64(weight) if weight >= 0 else _PRIME - u64(-weight)


@kernel
def add_into(sums: MutU64, others: U64) -> None:
    for i in range(len(others)):
        sums[i] = plus(sums[i], others[i])
