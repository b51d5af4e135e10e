import pickle

import numpy as np
import pyarrow as pa
import pytest

from beamsketch.sequential import SampledMoment
from tests.sampling.truth import allowed_misses

_RANDOM = np.random.default_rng(0)
STREAMS = {
    "skewed": _RANDOM.zipf(1.3, 10_000),
    "uniform": _RANDOM.integers(300, size=10_000),
    "sorted": np.sort(_RANDOM.zipf(1.3, 10_000)),
    # The worst case for sampling: one value holds most of the moment but few of the places.
    "needle": np.r_[np.arange(1, 9900), np.zeros(100, np.int64)],
}


def moment(values, k):
    return sum(count**k for count in np.unique(values, return_counts=True)[1].tolist())


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize("name", STREAMS)
def test_the_bounds_hold_at_the_confidence(name, k):
    values, estimates = STREAMS[name], []
    truth = moment(values, k)
    for seed in range(40):
        sampled = SampledMoment(k, seed=seed)
        for part in np.split(values, [7, 3000, 9950]):
            sampled.update(part)
        estimates.append(sampled.estimate())
    assert sum(not found.lower <= truth <= found.upper for found in estimates) <= allowed_misses(40)
    assert np.mean([found.value for found in estimates]) == pytest.approx(truth, rel=0.12)
    if name == "skewed":
        assert all(found.upper < 2 * found.lower for found in estimates)


def test_samples_stay_uniform_as_the_stream_grows():
    sampled = SampledMoment(3, samples=100_000)
    for count, value in enumerate("aabacaab", 1):
        sampled.add(value)
        assert sampled.estimate().value == pytest.approx(moment(list("aabacaab"[:count]), 3), rel=0.02)


def test_values_are_those_of_the_sketches():
    one, other = SampledMoment(2), SampledMoment(2)
    for value in [1, 1.0, None, True, float("nan"), 2]:
        one.add(value)
    other.update(pa.array([1, None, 1, 1, 2]))
    assert pickle.loads(pickle.dumps(one)).estimate() == other.estimate()
    with pytest.raises(TypeError, match="cannot count a value of type object"):
        one.add(object())
    assert one.count == 4


def test_what_needs_no_sampling_is_exact():
    first = SampledMoment(1)
    assert (first.estimate().value, SampledMoment(3).estimate().exact) == (0, True)
    first.update(range(5000))
    assert (first.estimate().value, first.estimate().exact) == (5000, True)
