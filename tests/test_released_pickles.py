"""Answers, projections and the state of transforms that the first release pickled still load."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest

from beamsketch import sampling, sequential, sketches, transforms

GOLDEN = Path(__file__).parent / "golden" / "pickles-v1"
TRIANGLE = [(1, 2), (2, 3), (3, 1)]
ROUND = ([True, False], True)


def answer(sketch, values):
    sketch.update(values)
    return sketch.estimate()


def fed(algorithm, items):
    for item in items:
        algorithm.add(item)
    return algorithm


def bipartite_accumulator():
    fn = transforms.BipartiteFn()
    return fn.add_inputs(fn.create_accumulator(), TRIANGLE[:2])


def same(loaded):
    return loaded


# The name of a golden file: how its object was made, and what to compare with one that is made today.
CASES = {
    "estimate": (lambda: answer(sketches.DistinctCount(), ["a", "b"]), same),
    "item-estimates": (lambda: answer(sketches.HeavyHitters(), ["a", "a", 1]), same),
    "majority-estimate": (lambda: answer(sketches.Majority(), ["a", "a", 1]), same),
    "rare-estimate": (lambda: answer(sketches.RareValues(), ["a", "a", 1]), same),
    "missing-estimate": (lambda: answer(sketches.MissingElements(), [1, 1, 3]), same),
    "finding": (
        lambda: sampling.check_sorted([2, 1, 3], tolerance=0.01),
        # Its first sentence has the figures. The wording of the rest may change.
        lambda finding: dataclasses.replace(finding, meaning=finding.meaning.partition(". ")[0]),
    ),
    "projection": (
        lambda: sketches.RandomProjection(9, 0.9, seed=3),
        lambda projection: (repr(projection), projection.project([{"a": 1}]).tolist()),
    ),
    "bipartite-accumulator": (bipartite_accumulator, lambda held: with_third_edge(held).finding()),
    "spanner": (lambda: fed(sequential.Spanner(2), TRIANGLE[:2]), lambda held: fed(held, TRIANGLE).edges),
    "matching": (lambda: fed(sequential.GreedyMatching(), TRIANGLE), lambda held: fed(held, [(3, 4)]).edges),
    "sampled-moment": (
        lambda: fed(sequential.SampledMoment(2, samples=32), "aab"),
        lambda held: fed(held, "ab").estimate(),
    ),
    "weighted-majority": (
        lambda: fed(sequential.WeightedMajority(2), [ROUND]),
        lambda held: fed(held, [ROUND]).weights.tolist(),
    ),
    "randomized-weighted-majority": (
        lambda: fed(sequential.RandomizedWeightedMajority(2), [ROUND]),
        lambda held: [held.add(ROUND) for _ in range(20)],
    ),
    "winnow": (
        lambda: fed(sequential.Winnow(2, margin=0.5), [([1, -1], True)]),
        lambda held: np.round(fed(held, [([1, -1], False)]).weights, 9).tolist(),
    ),
}


def with_third_edge(accumulator):
    accumulator.add(*TRIANGLE[2])
    return accumulator


@pytest.mark.parametrize("name", CASES)
def test_a_released_pickle_loads_and_goes_on(name):
    make, observe = CASES[name]
    loaded, fresh = pickle.loads((GOLDEN / f"{name}.pickle").read_bytes()), make()
    assert type(loaded) is type(fresh)
    assert observe(loaded) == observe(fresh)
