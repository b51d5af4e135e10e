import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist

from beamsketch.sketches import RandomProjection

RNG = np.random.default_rng(0)
POINTS = {
    "gaussian": RNG.normal(size=(60, 1500)),
    "one-hot": np.eye(60, 1500),
    "nearly equal": 1000 + RNG.normal(size=(60, 1500)) * (RNG.random((60, 1500)) < 0.005),
}


@pytest.mark.parametrize("shape", POINTS)
def test_all_pairwise_distances_are_kept(shape):
    before, worst = pdist(POINTS[shape], "sqeuclidean"), []
    for seed in range(20):
        after = pdist(RandomProjection(60, 0.3, seed=seed).project(POINTS[shape]), "sqeuclidean")
        worst.append(np.abs(after / before - 1).max())
    assert sum(error <= 0.3 for error in worst) >= 19
    assert np.median(worst) > 0.1  # Or the dimension would be wasteful.


def test_the_dimension_follows_the_points_the_error_and_the_confidence():
    base = RandomProjection(1000, 0.2).dimension
    assert base == 1940
    assert RandomProjection(10**6, 0.2).dimension < 2 * base
    assert 3.5 * base < RandomProjection(1000, 0.1).dimension < 4 * base
    assert RandomProjection(1000, 0.2, confidence=0.999).dimension > base


def test_every_layout_gives_the_same_projection():
    matrix = RNG.integers(-3, 4, (6, 3000)) * (RNG.random((6, 3000)) < 0.01)
    matrix[3] = 0
    dicts = [{int(i): float(row[i]) for i in np.flatnonzero(row)} for row in matrix]
    projection = RandomProjection(100, 0.2)
    expected = projection.project(matrix)
    for vectors in (
        matrix.tolist(),
        dicts,
        sparse.coo_array(matrix),
        pa.array(matrix.tolist()),
        pa.chunked_array([matrix[:2].tolist(), matrix[2:].tolist()], pa.list_(pa.float32(), 3000)),
        pa.array(dicts, pa.map_(pa.int32(), pa.float64())),
        pa.array([{"indices": list(each), "values": list(each.values())} for each in dicts]),
    ):
        np.testing.assert_allclose(projection.project(vectors), expected, atol=1e-12)
        if isinstance(vectors, pa.Array):
            np.testing.assert_allclose(projection.project(vectors[2:5]), expected[2:5], atol=1e-12)
            assert projection.project(vectors[:0]).shape == (0, projection.dimension)


def test_another_process_has_the_same_projection():
    code = "from beamsketch.sketches import *; print(RandomProjection(9, 0.9).project([{'a': 1}]).tolist())"
    environment = {**os.environ, "PYTHONHASHSEED": "7"}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert printed.stdout.strip() == str(RandomProjection(9, 0.9).project([{"a": 1}]).tolist())
    assert printed.stdout.strip() != str(RandomProjection(9, 0.9, seed=1).project([{"a": 1}]).tolist())


@pytest.mark.parametrize(
    ("vectors", "cause"),
    [
        ([1.0, 2.0], "one vector to a row"),
        ([[1.0, float("nan")]], "finite"),
        ([["1"]], "finite"),
        ([{None: 1}], "missing"),
        (pa.array([[1, None]]), "finite"),
        (pa.array([[1], [1, 2]]), "differ in length"),
        (pa.array([{"indices": [1, 2], "values": [1]}, {"indices": [], "values": [1]}]), "as many"),
        (pa.array(["text"]), "expected lists"),
    ],
)
def test_what_is_no_vector_is_refused(vectors, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        RandomProjection(10).project(vectors)
