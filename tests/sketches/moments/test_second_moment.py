import itertools
from collections import Counter

import numpy as np
import pytest

from beamsketch._values.convert import to_values
from beamsketch.sketches import SecondMoment
from beamsketch.sketches.estimate import exactly
from beamsketch.sketches.moments import collision_noise, count_sketch

SHAPES = {
    "uniform": lambda rng: (np.arange(3000), np.ones(3000, int)),
    "skewed": lambda rng: (np.arange(3000), 3000 // np.arange(1, 3001)),
    "a few equal giants": lambda rng: (np.arange(3000), np.where(np.arange(3000) < 7, 10_000, 1)),
    "signed": lambda rng: (np.arange(3000), rng.integers(-50, 50, 3000)),
}


def sketch_of(values, weights=None, **parameters):
    sketch = SecondMoment(**parameters)
    sketch.update(values, weights)
    return sketch


def holds(estimate, truth):
    return estimate.lower <= truth <= estimate.upper


def test_counters_equal_the_reference():
    values, weights = list(range(2000)), [at % 7 - 3 for at in range(2000)]
    sketch, prime = sketch_of(values, weights, error=0.4), 2**61 - 1
    expected = np.zeros((sketch._depth, sketch._width), np.int64)
    cubics = count_sketch.row_coefficients(9001, sketch._depth).reshape(-1, 4).tolist()
    for key, weight in zip(to_values(values).fingerprints(9001).tolist(), weights, strict=True):
        for row, cubic in enumerate(cubics):
            hashed = sum(c * (key & prime) ** power for power, c in enumerate(cubic)) % prime
            expected[row, hashed * sketch._width >> 61] += -weight if hashed % 2 else weight
    assert sketch._counters.tolist() == expected.ravel().tolist()


def test_the_signs_of_four_keys_are_independent():
    patterns = Counter()
    keys = np.arange(4, dtype=np.uint64)
    for seed in range(1600):
        signs = np.zeros((4, 1), np.int64)
        for at in range(4):
            count_sketch.add_keys(
                signs[at], 1, count_sketch.row_coefficients(seed, 1), keys[at : at + 1], signs[:0, 0].copy()
            )
        patterns[tuple(signs.ravel())] += 1
    chi_squared = sum((patterns[each] - 100) ** 2 / 100 for each in itertools.product((-1, 1), repeat=4))
    assert chi_squared < 37.7  # The 99.9th percentile for 15 degrees of freedom.


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("confidence", [0.6, 0.95])
def test_bounds_hold_as_often_as_they_claim(shape, confidence):
    values, weights = SHAPES[shape](np.random.default_rng(0))
    other_weights = weights[::-1] + weights
    held = []
    for seed in range(150):
        ours, theirs = (
            sketch_of(values, w, error=0.2, confidence=confidence, seed=seed)
            for w in (weights, other_weights)
        )
        assert not ours.estimate().exact
        held.append(
            [
                holds(ours.estimate(), weights @ weights),
                abs(ours.estimate().value / (weights @ weights) - 1) <= 0.2,
                holds(ours.frequency(2), weights[2]),
                holds(ours.frequency("never seen"), 0),
                holds(ours.inner_product(theirs), weights @ other_weights),
            ]
        )
    assert np.mean(held, axis=0).min() >= confidence


def test_the_bounds_of_a_frequency_and_a_join_say_something():
    values, weights = np.arange(30_000), 30_000 // np.arange(1, 30_001)
    sketch = sketch_of(values, weights)
    frequency, join = sketch.frequency(0), sketch.inner_product(sketch)
    assert 0.9 * 30_000 < frequency.lower <= 30_000 <= frequency.upper < 1.1 * 30_000
    assert 0.9 * join.value < join.lower <= weights @ weights <= join.upper < 1.1 * join.value


def test_exact_while_small():
    ours, theirs = sketch_of(list("aaabbc")), sketch_of(list("abd"), [2, -5, 7])
    for estimate, truth in [
        (ours.estimate(), 14),
        (ours.frequency("a"), 3),
        (theirs.frequency("b"), -5),
        (ours.frequency("z"), 0),
        (ours.inner_product(theirs), -4),
    ]:
        assert (estimate.value, estimate.lower, estimate.upper, estimate.exact) == (truth, truth, truth, True)


def test_a_join_of_an_exact_sketch_with_a_full_one_changes_neither():
    small, large = sketch_of([1, 1, 2]), sketch_of(np.arange(10_000), np.where(np.arange(10_000) < 3, 500, 1))
    before = small.to_bytes(), large.to_bytes()
    assert small.inner_product(large) == large.inner_product(small)
    assert holds(small.inner_product(large), 1500)
    assert (small.to_bytes(), large.to_bytes()) == before


def test_deleting_everything_leaves_nothing():
    sketch = sketch_of(np.arange(10_000))
    sketch.update(np.arange(10_000), np.full(10_000, -1))
    assert (sketch.estimate().value, sketch.estimate().upper, sketch.count) == (0, 0, 0)


def test_state_does_not_depend_on_when_deletions_come():
    early = sketch_of(np.repeat(np.arange(5000), 2), [1, -1] * 5000)
    assert early.to_bytes() == sketch_of(np.tile(np.arange(5000), 2), [1] * 5000 + [-1] * 5000).to_bytes()


def test_an_f2_above_2_to_the_63():
    assert sketch_of(["a", "b"], [2**40 + 1, 3]).estimate().value == (2**40 + 1) ** 2 + 9
    full = sketch_of(np.arange(10_000), np.full(10_000, 2**40))
    assert holds(full.estimate(), 10_000 * 2**80)


def test_other_widths_do_not_fit():
    for operation in (SecondMoment.merge, SecondMoment.inner_product):
        with pytest.raises(ValueError, match=r"error=0\.1.*error=0\.2"):
            operation(SecondMoment(0.1), SecondMoment(0.2))


def test_a_join_with_nothing_is_exactly_nothing():
    assert sketch_of(np.arange(10_000)).inner_product(SecondMoment()) == exactly(0)


def test_the_bounds_are_never_wider_than_the_error_asked_for_nor_below_the_count():
    for seed in range(50):
        answer = sketch_of(
            np.arange(300), np.where(np.arange(300) < 9, 1000, 1), error=0.5, seed=seed
        ).estimate()
        assert answer.value / 1.5 - 1 < answer.lower <= answer.value <= answer.upper <= 2 * answer.value
        assert sketch_of(np.arange(300), error=0.5, seed=seed).estimate().lower >= 300


@pytest.mark.parametrize("shape", SHAPES)
def test_the_noise_of_a_join_solves_its_equation(shape):
    values, weights = SHAPES[shape](np.random.default_rng(0))
    sides = [sketch_of(values, each, error=0.3) for each in (weights, weights[::-1].copy())]
    width, (ours, theirs) = sides[0]._width, (side._counters for side in sides)
    noise = collision_noise.product_noise(ours, theirs, width, 0.5)
    terms = 2 * np.outer(ours, theirs).astype(float) ** 2
    # Counters of like size are pooled, which errs on the safe side.
    assert 0.4 < np.minimum(terms / noise**2, 1).sum() / 9 / width < 0.5 + 1e-9


def test_weights_with_decimals_scale_a_frequency_once_and_a_join_twice():
    sketch = SecondMoment()._with_weight_decimals(2)
    sketch.update(["a", "b"], [3, 1])
    assert sketch.frequency("a") == exactly(3)
    assert sketch.inner_product(sketch) == sketch.estimate() == exactly(10)
