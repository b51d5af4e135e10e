"""The Miller-Rabin test, for choosing fields and table sizes."""

import itertools
import secrets

_BASES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
"""No composite number below 2^64 passes for all of these."""
_RANDOM_BASES = 64  # Each exposes a composite with probability at least 3/4.


def is_prime(number: int) -> bool:
    """Certain below 2^64. Above, a composite passes with probability at most 2^-128, whoever chose it."""
    if number < 2 or any(number % base == 0 for base in _BASES):
        return number in _BASES
    if number < 2**64:
        return not any(_is_witness(base, number) for base in _BASES)
    return not any(_is_witness(2 + secrets.randbelow(number - 3), number) for _ in range(_RANDOM_BASES))


def next_prime(start: int, step: int = 1) -> int:
    """The first prime from `start` on, going up, or down with a `step` of -1."""
    return next(filter(is_prime, itertools.count(start, step)))


def _is_witness(base: int, number: int) -> bool:
    """Modulo a prime, squaring reaches base^(number - 1) = 1 only from 1 or from -1."""
    squarings = ((number - 1) & (1 - number)).bit_length() - 1
    power = pow(base, (number - 1) >> squarings, number)
    if power == 1:
        return False
    for _ in range(squarings):
        if power == number - 1:
            return False
        power = power * power % number
    return True
