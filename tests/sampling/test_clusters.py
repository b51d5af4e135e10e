import itertools
import math

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._errors import DataError
from beamsketch.sampling import check_clusterable
from tests.sampling.truth import allowed_misses


def on_circles(counts, offset=0.0):
    """Points on the very rims of unit balls far apart, in opposite pairs."""
    angles = np.repeat(np.random.default_rng(0).uniform(0, 7, sum(counts) // 2), 2)
    angles[1::2] += math.pi
    return [np.cos(angles) + np.repeat(10.0 * np.arange(len(counts)), counts) + offset, np.sin(angles)]


@pytest.mark.parametrize("offset", [0, 1e9])
def test_points_that_fit_are_never_rejected(offset):
    columns = on_circles([10, 2, 20], offset)
    large = [np.tile(column, 1000) for column in columns]
    for seed in range(100):
        finding = check_clusterable(large, k=3, radius=1, seed=seed)
        assert finding.passed
        assert "not proof" in finding.meaning


def test_a_share_just_beyond_the_error_is_found_at_the_confidence():
    # Three balls of any radius up to 2 leave out one of the small clusters: 5.1% of the points.
    columns = on_circles([8470, 510, 510, 510])
    findings = [check_clusterable(columns, k=3, radius=1, error=0.05, seed=seed) for seed in range(300)]
    assert sum(finding.passed for finding in findings) <= allowed_misses(300)
    for finding in (finding for finding in findings if not finding.passed):
        points = [[column[row] for column in columns] for row in finding.witness["rows"]]
        assert len(points) == 4
        assert finding.witness["values"] == points
        assert all(math.dist(one, other) > 2 for one, other in itertools.combinations(points, 2))


def test_probes_follow_the_formula_whatever_the_size():
    per_round = math.ceil(math.log(3 * (4 + 1)) / 0.01)
    for size in (10**4, 10**9):
        finding = check_clusterable([np.broadcast_to(0.0, size)], k=4, radius=0, confidence=2 / 3)
        assert per_round < finding.probes <= 2 * per_round


def test_rows_with_a_missing_coordinate_need_no_ball():
    columns = [pa.array([0, None, 1, 50]), [0.0, 50.0, 0.0, math.nan]]
    assert check_clusterable(columns, k=1, radius=0.5).passed
    assert check_clusterable(columns, k=1, radius=0.49).witness["rows"] == [0, 2]
    assert check_clusterable([[]], k=1, radius=1).passed


def test_wrong_input_is_named():
    with pytest.raises(DataError, match="must be a number, not '1'"):
        check_clusterable([["1"]], k=1, radius=1)
    with pytest.raises(ValueError, match="differ in length"):
        check_clusterable([[1], [1, 2]], k=1, radius=1)
    with pytest.raises(TypeError, match="list of columns"):
        check_clusterable(np.zeros((5, 2)), k=1, radius=1)


def test_many_balls_are_told_apart_from_one_too_few():
    grid = list(np.indices((20, 15)).reshape(2, -1))
    assert check_clusterable(grid, k=300, radius=0.4).passed
    assert sorted(check_clusterable(grid, k=299, radius=0.4).witness["rows"]) == list(range(300))


@pytest.mark.parametrize("size", [500, 5000])
@pytest.mark.parametrize("k", [10, 100])
def test_no_row_is_read_twice_where_the_rounds_could_read_them_all(size, k):
    places = np.minimum(np.arange(size)[::-1], k - 1)  # Nearly all rows are at one place.
    for column in (places, np.arange(size) % k, np.arange(size) % (k + 1)):
        finding = check_clusterable([column], k=k, radius=0.1)
        assert finding.passed == (column.max() < k)
        assert finding.probes <= size
