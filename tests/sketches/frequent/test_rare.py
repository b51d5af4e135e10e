from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from beamsketch.sketches import RareValues


@pytest.mark.parametrize("rare", [0, 3, 60, 2000, 20_000])
def test_the_bounds_hold_however_few_are_rare(rare):
    values, weights = np.arange(20_000), np.where(np.arange(20_000) < rare, 2, 3)
    answers = []
    for seed in range(200):
        sketch = RareValues(2, capacity=1024, seed=seed)
        sketch.update(values, weights)
        answers.append(sketch.estimate())
    assert sum(each.lower <= rare <= each.upper for each in answers) >= 186
    assert not any(each.exact for each in answers)
    if rare >= 2000:
        assert np.mean([each.value for each in answers]) == pytest.approx(rare, rel=0.02)
        assert np.mean([each.upper - each.lower for each in answers]) < 4.5 * rare / np.sqrt(
            1024 * rare / 20_000
        )


def test_a_value_that_is_rare_in_each_shard_and_not_overall_is_no_example():
    total = RareValues(examples=100, capacity=256)
    for shard in range(4):
        part = RareValues(examples=100, capacity=256)
        part.update([*(f"all {n}" for n in range(3000)), *(f"only {shard} {n}" for n in range(1000))])
        total.merge(part)
    answer = total.estimate()
    assert answer.lower <= 4000 <= answer.upper
    assert len(answer.examples) == 100
    assert all(item.startswith("only") and count == 1 for item, count in answer.examples.items())


def test_examples_come_right_from_a_dictionary_with_nulls():
    values = [None if n % 7 == 0 else f"v{n}" for n in np.random.default_rng(0).integers(0, 3000, 5000)]
    counts = Counter(filter(None, values))
    sketch = RareValues(2, examples=3000)
    for start in (0, 1000):
        sketch.update(pa.array(values[start : 1000 + 4 * start]).dictionary_encode())
    answer = sketch.estimate()
    assert answer.examples == {value: n for value, n in counts.items() if n <= 2}
    assert (answer.value, answer.exact) == (len(answer.examples), True)


def test_true_and_one_give_the_same_bytes_in_either_order():
    one, other = RareValues(), RareValues()
    one.update([True, 1])
    other.update([1, True])
    assert one.to_bytes() == other.to_bytes()


def test_a_tiny_sample_promises_no_percentage():
    assert "within 3.4%" in RareValues()._promise().answer
    assert "%" not in RareValues(capacity=16)._promise().answer
