"""The least and greatest value of each parameter work, and one beyond is a clear error."""

from functools import partial

import numpy as np
import pytest

from beamsketch.sketches import (
    DistinctCount,
    Entropy,
    FrequencyMoment,
    GraphConnectivity,
    HeavyHitters,
    Majority,
    MissingElements,
    MorrisCounter,
    Quantiles,
    RandomProjection,
    RareValues,
    RoughDistinctCount,
    SecondMoment,
    ThetaSketch,
    from_bytes,
)

CONFIDENCE = "confidence", 0.5, 0.999999, 0.49, 1
SEED = "seed", 0, 2**32 - 1, -1, 2**32
RANGES = [
    (DistinctCount, "precision", 4, 24, 3, 25),
    (DistinctCount, "error", 0.001, 0.5, 0.0009, 0.51),
    (DistinctCount, *CONFIDENCE),
    (DistinctCount, *SEED),
    (SecondMoment, "error", 0.005, 0.5, 0.004, 0.51),
    (SecondMoment, *CONFIDENCE),
    (SecondMoment, *SEED),
    (HeavyHitters, "k", 1, 10**6, 0, 10**6 + 1),
    (HeavyHitters, "share", 1e-6, 1, 9e-7, 1.01),
    (HeavyHitters, "capacity", 10, 10**6, 9, 10**6 + 1),
    (Majority, "capacity", 1, 10**6, 0, 10**6 + 1),
    (Quantiles, "max_bytes", 500, 10**7, 499, 10**7 + 1),
    (Quantiles, "q", 0, 1, -0.01, 1.01),
    (MorrisCounter, "error", 0.001, 0.5, 0.0009, 0.51),
    (MorrisCounter, *CONFIDENCE),
    (RoughDistinctCount, *CONFIDENCE),
    (partial(FrequencyMoment, 3), "capacity", 192, 2**22, 191, 2**22 + 1),
    (Entropy, *CONFIDENCE),
    (RareValues, "at_most", 1, 2**63 - 1, 0, 2**63),
    (RareValues, "examples", 0, 2**22, -1, 2**22 + 1),
    (RareValues, "capacity", 16, 2**22, 15, 2**22 + 1),
    (ThetaSketch, "capacity", 16, 2**22, 15, 2**22 + 1),
    (ThetaSketch, *CONFIDENCE),
    (MissingElements, "first", -(2**63), 2**64 - 1, -(2**63) - 1, 2**64),
    (MissingElements, "last", -(2**63), 2**64 - 1, -(2**63) - 1, 2**64),
    (MissingElements, "capacity", 1, 10**6, 0, 10**6 + 1),
    (partial(GraphConnectivity, deletions=True, edges_per_vertex=0), "rounds", 1, 64, 0, 65),
    (partial(GraphConnectivity, deletions=True), "edges_per_vertex", 0, 10**6, -1, 10**6 + 1),
]


@pytest.mark.parametrize(("sketch_class", "name", "least", "most", "below", "above"), RANGES)
def test_the_ends_of_a_range(sketch_class, name, least, most, below, above):
    for value in (least, most):
        sketch = sketch_class(**{name: value})
        sketch.update([(n, n + 1) for n in range(50)] if sketch.kind == "components" else np.arange(70_000))
        assert from_bytes(sketch.to_bytes()).estimate() == sketch.estimate()
    for value in (below, above, "5", True, float("nan")):
        with pytest.raises(ValueError, match=f"^{name} must be a|needs a {name} of at least"):
            sketch_class(**{name: value})


@pytest.mark.parametrize(("points", "error"), [(2, 0.9), (2**63 - 1, 0.01)])
def test_the_ends_of_the_ranges_of_a_projection(points, error):
    assert np.linalg.norm(RandomProjection(points, error).project([[0, 3]])) == pytest.approx(3)
    for beyond in ((1, error), (points, 0.009), (points, 0.91)):
        with pytest.raises(ValueError, match="must be a"):
            RandomProjection(*beyond)


def test_the_dearest_pair_of_error_and_confidence_fits():
    assert DistinctCount(error=0.001, confidence=0.999999).precision == 24
    widest = SecondMoment(0.005, confidence=0.999999)
    assert 8 * widest._depth * widest._width < 256 << 20


@pytest.mark.parametrize("make", [lambda: DistinctCount(12, error=0.1), lambda: HeavyHitters(3, share=0.1)])
def test_alternatives_exclude_each_other(make):
    with pytest.raises(ValueError, match="not both"):
        make()


def test_a_capacity_too_small_for_the_share_is_refused():
    with pytest.raises(ValueError, match="at least 100"):
        HeavyHitters(share=0.01, capacity=99)
