import numpy as np
import pytest

from beamsketch.sketches import RoughDistinctCount


@pytest.mark.parametrize("size", [3, 100, 5000])
def test_one_register_is_within_a_factor_c_with_probability_1_less_2_over_c(size):
    answers = []
    for seed in range(400):
        sketch = RoughDistinctCount(confidence=0.75, seed=seed)
        sketch.update(np.arange(size), np.full(size, 10**6))  # So that the total does not cap the answer.
        answers.append(sketch.estimate())
    for factor in (3, 4, 8, 16):
        assert np.mean([size / factor <= each.value <= size * factor for each in answers]) >= 1 - 2 / factor
    assert np.mean([each.lower <= size <= each.upper for each in answers]) >= 0.75
    assert not any(each.exact for each in answers)
