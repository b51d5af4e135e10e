import datetime as dt
import itertools
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._errors import DataError
from beamsketch.sampling import check_sorted
from tests.sampling.truth import allowed_misses, assert_out_of_order, out_of_place

SIZE = 100_000


def disordered(name, size, share):
    """Sorted but for the given share of rows out of place."""
    values, moved = np.arange(size), round(share * size)
    random = np.random.default_rng(1)
    match name:
        case "rotated":  # At one half, two sorted halves swapped.
            return np.roll(values, moved)
        case "interleaved":  # At one half, two sorted lists throughout.
            values[: 2 * moved : 2] += 2 * moved
            values[2 * moved :] += 2 * moved
        case "neighbours":
            values[: 2 * moved] ^= 1
        case "reversed":
            values[-moved - 1 :] = values[-moved - 1 :][::-1].copy()
        case "scattered":
            values[random.choice(size, moved, replace=False)] = random.integers(size, size=moved)
        case "blocks":  # Short runs far too high, which clash with all that follows them.
            for start in range(0, size, size // 50):
                values[start : start + moved // 50] = 2 * size - start
    return values


SHAPES = ["rotated", "interleaved", "neighbours", "reversed", "scattered", "blocks"]


@pytest.mark.parametrize(
    "values",
    [
        np.arange(SIZE),
        np.zeros(SIZE),
        np.arange(SIZE) // 1000,
        np.r_[-np.inf, np.arange(SIZE), [np.nan] * SIZE],
    ],
    ids=["rising", "equal", "ties", "missing last"],
)
def test_sorted_input_is_never_rejected(values):
    for seed in range(50):
        finding = check_sorted(values, seed=seed)
        assert (finding.verdict, finding.witness) == ("pass", None)
        assert "not proof" in finding.meaning
        assert 0 < finding.probes <= 300 * (math.log2(len(values)) + 1)


@pytest.mark.parametrize("name", ["rotated", "interleaved"])
def test_the_hard_inputs_are_rejected(name):
    values = disordered(name, SIZE, 0.5)
    assert out_of_place(values) == pytest.approx(0.5, abs=1e-4)
    for seed in range(100):
        assert_out_of_order(check_sorted(values, error=0.1, seed=seed), values)


@pytest.mark.parametrize("name", SHAPES)
def test_input_just_beyond_the_error_is_rejected_at_the_confidence(name):
    values = disordered(name, SIZE, 0.0505)
    assert out_of_place(values) > 0.05
    findings = [check_sorted(values, error=0.05, seed=seed) for seed in range(200)]
    assert sum(finding.passed for finding in findings) <= allowed_misses(200)
    for finding in findings:
        if not finding.passed:
            assert_out_of_order(finding, values)


def test_probes_grow_with_the_logarithm():
    small, large = (check_sorted(range(size)).probes for size in (10**6, 10**8))
    assert 1.2 < large / small <= 1.5


def test_short_input_is_answered_exactly():
    for size in range(5):
        for values in itertools.product(range(3), repeat=size):
            assert check_sorted(values).passed == (list(values) == sorted(values))
            if size:
                found = check_sorted(values, tolerance=0.25, error=0.6)
                assert found.estimates["out_of_place"].value == pytest.approx(out_of_place(values))
                assert found.passed == (out_of_place(values) <= 0.25)


def test_one_misplaced_row_fails_the_strict_test_alone():
    values = np.arange(2_000_000)
    values[len(values) // 2] = -1
    assert_out_of_order(check_sorted(values), values)
    assert check_sorted(values, tolerance=0.001, error=0.1).passed


@pytest.mark.parametrize("name", SHAPES)
def test_the_tolerant_form_at_both_of_its_limits(name):
    size, seeds = 800_000, range(6)
    for share, passes in ((0.02, True), (0.305, False)):
        values = disordered(name, size, share)
        truth = out_of_place(values)
        assert truth <= 0.02 + 1e-9 if passes else truth > 0.3
        findings = [check_sorted(values, tolerance=0.02, error=0.3, seed=seed) for seed in seeds]
        estimates = [finding.estimates["out_of_place"] for finding in findings]
        assert not any(estimate.exact for estimate in estimates)
        assert sum(finding.passed != passes for finding in findings) <= 1
        assert sum(not estimate.lower <= truth <= estimate.upper for estimate in estimates) <= 1
        for finding in findings:
            if not finding.passed:
                assert_out_of_order(finding, values)


def test_the_tolerant_form_reads_little_of_a_large_input():
    finding = check_sorted(np.broadcast_to(7, 10**9), tolerance=0.01, error=0.1)
    assert finding.passed
    assert finding.estimates["out_of_place"].value == 0
    assert finding.probes < 2 * 10**6


def test_the_tolerant_form_reads_all_rather_than_several_times_as_much():
    finding = check_sorted(disordered("rotated", 2_000_000, 0.5), tolerance=0.01)
    assert (finding.estimates["out_of_place"].value, finding.estimates["out_of_place"].exact) == (0.5, True)
    assert 2_100_000 < finding.probes < 3_000_000


@pytest.mark.parametrize("size", [140_000, 170_000, 200_000, 500_000])
def test_the_tolerant_form_spends_at_most_half_a_read_before_it_reads_all(size):
    # At the smallest size, the first of its two tests alone would take more than half a read.
    finding = check_sorted(disordered("rotated", size, 0.5), tolerance=0.01, error=0.2)
    assert finding.estimates["out_of_place"].exact
    assert size <= finding.probes <= 1.5 * size


def test_the_tolerance_must_be_below_half_the_error():
    with pytest.raises(ValueError, match="more than twice the tolerance"):
        check_sorted([1], tolerance=0.05, error=0.1)
    assert check_sorted([2, 1], tolerance=0.05, error=0.1000001).verdict == "reject"


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (pa.int64(), lambda n: 2**62 + n),
        (pa.uint64(), lambda n: 2**63 + n),
        (pa.float32(), float),
        (pa.string(), "{:05}".format),
        (pa.string_view(), "{:020}".format),
        (pa.dictionary(pa.int32(), pa.string()), "{:05}".format),
        (pa.timestamp("ns", "UTC"), int),
        (pa.time64("ns"), int),
        (pa.date32(), lambda n: dt.date.min + dt.timedelta(n)),
        (pa.decimal128(10, 2), Decimal),
    ],
    ids=lambda each: str(each) if isinstance(each, pa.DataType) else "",
)
def test_arrow_columns_in_chunks_with_missing_values(kind, value):
    def chunked(numbers):
        whole = pa.array([None if n is None else value(n) for n in numbers], kind)
        return pa.chunked_array([whole[:3], whole[:0], whole[3:1001], whole[1001:]])

    assert check_sorted(chunked([*range(3000), *[None] * 500]), error=0.1).passed
    assert not check_sorted(chunked([*[None] * 1500, *range(1500)]), error=0.1).passed
    first, second = check_sorted(chunked([n ^ 1 for n in range(3000)]), error=0.1).witness["rows"]
    assert (first % 2, second) == (0, first + 1)


def test_chunks_that_share_a_buffer_in_any_order():
    whole = pa.array(np.roll(np.arange(SIZE), 1000))
    assert check_sorted(pa.chunked_array([whole[1000:5000], whole[5000:], whole[:1000]])).passed
    assert check_sorted(pa.chunked_array([whole[1000:], pa.array(whole[:1000].to_pylist())])).passed
    swapped = pa.chunked_array([whole[50_000:], whole[1000:50_000]])
    assert_out_of_order(check_sorted(swapped), swapped.to_pylist())


def test_values_with_no_order_are_named():
    with pytest.raises(DataError, match="no order"):
        check_sorted([1, "a"])
    with pytest.raises(TypeError, match="one column"):
        check_sorted(np.zeros((2, 2)))
