"""Primes, field arithmetic and root finding, against Python's own integers."""

import itertools
import random

import numpy as np
import pytest

from beamsketch.sketches.missing.power_sums import PowerSums
from beamsketch.sketches.missing.prime_field import PRIME, add_into
from beamsketch.sketches.missing.primes import is_prime
from beamsketch.sketches.missing.roots import distinct_roots

EDGES = [0, 1, 2, 58, 59, 60, 2**32, 2**63 - 1, 2**63, PRIME // 2, PRIME - 60, PRIME - 2, PRIME - 1]


def test_small_numbers_against_a_sieve():
    composite = {n for factor in range(2, 174) for n in range(factor * factor, 30_000, factor)}
    assert list(filter(is_prime, range(-5, 30_000))) == [n for n in range(2, 30_000) if n not in composite]


@pytest.mark.parametrize(
    "factors",
    [
        (151, 751, 28_351),  # Passes the bases 2, 3, 5 and 7.
        (149_491, 747_451, 34_233_211),  # Passes every prime base up to 31.
        (399_165_290_221, 798_330_580_441),  # Passes all twelve fixed bases, so it needs the random ones.
        (2**61 - 1, 2**89 - 1),
    ],
)
def test_composites_that_fool_fixed_bases(factors):
    assert all(map(is_prime, factors))
    assert not is_prime(np.prod(factors, dtype=object))


def test_the_field_is_the_largest_that_fits_a_word():
    assert PRIME == 2**64 - 59


def test_sums_and_products_at_the_edges_of_the_field():
    pairs = list(itertools.product(EDGES, repeat=2))
    sums, others = (np.array(side, np.uint64) for side in zip(*pairs, strict=True))
    add_into(sums, others)
    assert sums.tolist() == [(a + b) % PRIME for a, b in pairs]
    code = PowerSums(20, seed=0)
    for id, weight in itertools.product(EDGES, [1, -1, 2**63 - 1, 1 - 2**63]):
        sums = np.zeros(code.size, np.uint64)
        code.add(sums, np.array([id], np.uint64), np.array([weight]))
        expected = [*(id**k for k in range(code.size - 1)), pow(code._base, id, PRIME)]
        assert sums.tolist() == [weight * term % PRIME for term in expected]


def polynomial_of(roots):
    terms = [1]
    for root in roots:
        terms = [(low - root * high) % PRIME for low, high in zip([0, *terms], [*terms, 0], strict=True)]
    return terms


def test_roots():
    rng = random.Random(0)
    for roots in ([], [0], [0, 1], EDGES, [rng.randrange(PRIME) for _ in range(70)]):
        assert sorted(distinct_roots(polynomial_of(roots))) == sorted(roots)
    assert distinct_roots(polynomial_of([3, 5, 3])) is None
    no_square = next(n for n in range(2, 99) if pow(n, PRIME // 2, PRIME) != 1)
    assert distinct_roots([PRIME - no_square, 0, 1]) is None
