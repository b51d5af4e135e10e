"""The roots of a polynomial over the prime field, by the method of Cantor and Zassenhaus.

See their "A New Algorithm for Factoring Polynomials over Finite Fields" (1981).
A polynomial is an array of coefficients, the constant first. Every divisor is monic.
"""

import random

import numpy as np

from beamsketch._kernels.jit import U64, MutU64, inline, kernel, u64
from beamsketch.sketches.missing.prime_field import PRIME, inverse, minus, plus, times


def distinct_roots(polynomial: list[int]) -> list[int] | None:
    """None unless the monic polynomial is a product of different linear factors."""
    whole = np.array(polynomial, np.uint64)
    # Every element of the field is a simple root of x^p - x, and it has no other factors.
    if len(whole) > 2 and _power(u64(0), u64(PRIME), whole).tolist() != [0, 1] + [0] * (len(whole) - 3):
        return None
    shifts = random.Random(0)
    roots, unsplit = [], [whole]
    while unsplit:
        factor = unsplit.pop()
        if len(factor) == 2:
            roots.append(-int(factor[0]) % PRIME)
        elif len(factor) > 2:
            # (x + shift)^((p - 1) / 2) is 1 at about half of the roots, and the gcd gathers those.
            half = _power(u64(shifts.randrange(PRIME)), u64(PRIME // 2), factor)
            half[0] = (int(half[0]) - 1) % PRIME
            unsplit += _split(factor, half)
    return roots


@inline
def _divide(dividend: MutU64, size: int, divisor: U64, degree: int) -> None:
    """Leaves the remainder in the first `degree` places of the dividend, and the quotient after them."""
    for top in range(size - 1, degree - 1, -1):
        for i in range(degree):
            at = top - degree + i
            dividend[at] = minus(dividend[at], times(dividend[top], divisor[i]))


@kernel
def _power(shift: np.uint64, exponent: np.uint64, modulus: U64) -> MutU64:
    """(x + shift)^exponent, modulo the polynomial `modulus`."""
    degree = len(modulus) - 1
    result, product = np.zeros(degree, np.uint64), np.zeros(2 * degree, np.uint64)
    result[0] = 1
    for bit in range(63, -1, -1):
        product[:] = 0
        for i in range(degree):
            for j in range(degree):
                product[i + j] = plus(product[i + j], times(result[i], result[j]))
        if exponent >> u64(bit) & u64(1):
            for i in range(2 * degree - 1, -1, -1):
                product[i] = plus(times(product[i], shift), product[i - 1] if i else u64(0))
        _divide(product, 2 * degree, modulus, degree)
        for i in range(degree):
            result[i] = product[i]
    return result


@kernel
def _split(polynomial: U64, other: U64) -> tuple[MutU64, MutU64]:
    """Two factors of `polynomial`: its gcd with `other`, of lower degree, and the rest."""
    divisor, rest = polynomial.copy(), other.copy()
    degree = len(polynomial) - 1
    while True:
        lower = degree - 1
        while lower >= 0 and rest[lower] == 0:
            lower -= 1
        if lower < 0:
            break
        scale = inverse(rest[lower])
        for i in range(lower + 1):
            rest[i] = times(rest[i], scale)
        _divide(divisor, degree + 1, rest, lower)
        divisor, rest, degree = rest, divisor, lower
    quotient = polynomial.copy()
    _divide(quotient, len(quotient), divisor, degree)
    return divisor[: degree + 1].copy(), quotient[degree:].copy()
