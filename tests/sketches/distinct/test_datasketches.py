import random

import datasketches
import numpy as np
import pytest

from beamsketch.sketches import DistinctCount, from_bytes

TYPES = [datasketches.HLL_4, datasketches.HLL_6, datasketches.HLL_8]
SIZES = [0, 1, 7, 8, 24, 25, 48, 49, 256, 257, 385, 5000]


def theirs(values, precision=12, kind=datasketches.HLL_8):
    sketch = datasketches.hll_sketch(precision, kind)
    for value in values:
        sketch.update(value)
    return sketch


def ours(values, precision=12):
    sketch = DistinctCount(precision)
    sketch.update(list(values))
    return sketch


def exported(sketch):
    return datasketches.hll_sketch.deserialize(sketch.to_datasketches())


def union(precision, *sketches):
    merged = datasketches.hll_union(precision)
    for sketch in sketches:
        merged.update(sketch)
    return merged.get_result(datasketches.HLL_8)


def content(sketch):
    """The registers of their HLL_8 sketch, or its coupons in order."""
    data = sketch.serialize_compact()
    body = data[4 * data[0] :]
    return body if data[7] & 3 == 2 else sorted(np.frombuffer(body, "<u4").tolist())


@pytest.mark.parametrize("precision", [4, 7, 8, 12])
@pytest.mark.parametrize("size", SIZES)
def test_they_read_what_they_would_have_built(precision, size):
    values = [f"é{n}" if n % 2 else n - 9 for n in range(size)]
    sent, built = exported(ours(values, precision)), theirs(values, precision)
    assert sent.is_empty() == (size == 0)
    assert sent.get_lower_bound(3) <= size <= sent.get_upper_bound(3)
    assert content(union(precision, sent, built)) == content(sent)
    # They keep coupons for somewhat longer than we do, so compare once both have gone on to registers.
    for value in range(10**6, 10**6 + 500):
        sent.update(value)
        built.update(value)
    assert content(sent) == content(built)


def test_their_estimate_of_our_registers_equals_that_of_their_own_union():
    merged = union(12, theirs(range(30_000)), theirs(range(20_000, 50_000)))
    assert exported(ours(range(50_000))).get_estimate() == pytest.approx(merged.get_estimate(), rel=1e-12)


@pytest.mark.parametrize("kind", TYPES, ids=str)
@pytest.mark.parametrize("serialize", ["serialize_compact", "serialize_updatable"])
@pytest.mark.parametrize("precision", [4, 12])
def test_we_read_every_type_and_mode(kind, serialize, precision):
    for size in SIZES:
        sketch = DistinctCount.from_datasketches(getattr(theirs(range(size), precision, kind), serialize)())
        assert (sketch.precision, sketch.estimate().exact) == (precision, size == 0)
        alone = sketch.estimate()
        assert from_bytes(sketch.to_bytes()).estimate() == alone
        assert abs(alone.value - size) <= 3.3 * size / 2 ** (precision / 2)
        sketch.merge(ours(range(size), precision))
        assert sketch.estimate() == alone


@pytest.mark.parametrize("serialize", ["serialize_compact", "serialize_updatable"])
def test_the_exceptions_of_hll_4(serialize):
    values = range(60_000)
    data = getattr(theirs(values, 14, datasketches.HLL_4), serialize)()
    assert int.from_bytes(data[36:40], "little") > 0
    assert content(exported(DistinctCount.from_datasketches(data))) == content(theirs(values, 14))


def test_a_merge_of_theirs_and_ours_counts_shared_values_once():
    sketch = ours(range(10_000, 40_000), 14)
    sketch.merge(DistinctCount.from_datasketches(theirs(range(20_000)).serialize_compact()))
    assert content(exported(sketch)) == content(theirs(range(40_000)))
    estimate, native = sketch.estimate(), ours(range(40_000)).estimate()
    assert estimate.lower <= 40_000 <= estimate.upper
    assert estimate.upper / estimate.lower > native.upper / native.lower


def test_sketches_written_by_java(shared_data):
    paths = sorted((shared_data / "datasketches").glob("hll*.sk"))
    assert len(paths) == 15
    for path in paths:
        size = int(path.name.split("_")[1][1:])
        sketch = DistinctCount.from_datasketches(path.read_bytes(), confidence=0.999)
        assert sketch.estimate().lower <= size <= sketch.estimate().upper
        same_values = DistinctCount(12)
        same_values.update(np.arange(size))
        more = theirs(range(-1000, 0))
        assert content(union(12, exported(sketch), more)) == content(union(12, exported(same_values), more))
    with pytest.raises(ValueError, match="not a DataSketches HLL"):
        DistinctCount.from_datasketches((shared_data / "datasketches" / "theta_n100_java.sk").read_bytes())


def test_a_precision_above_theirs_is_lowered():
    values = range(300_000)
    assert ours(values, 22).to_datasketches()[40:] == ours(values, 21).to_datasketches()[40:]
    assert exported(ours(range(60_000), 24)).get_estimate() == pytest.approx(60_000, rel=0.001)


def test_another_seed_is_refused():
    with pytest.raises(ValueError, match="9001"):
        DistinctCount(seed=1).to_datasketches()


def test_damaged_bytes_give_an_error_or_a_sound_sketch():
    rng = random.Random(8)
    built = [theirs(range(size), 8, kind) for size in (3, 20, 3000) for kind in TYPES]
    refused = 0
    for data in [
        form for sketch in built for form in (sketch.serialize_compact(), sketch.serialize_updatable())
    ]:
        for size in (0, 7, 11, len(data) // 2):
            with pytest.raises(ValueError, match="cut off"):
                DistinctCount.from_datasketches(data[:size])
        for _ in range(150):
            damaged = bytearray(data)
            for _ in range(rng.randint(1, 3)):
                damaged[rng.randrange(rng.choice([8, len(data)]))] = rng.choice([0, 255, rng.randrange(256)])
            try:
                sketch = DistinctCount.from_datasketches(damaged)
            except ValueError as error:
                refused += 1
                assert "DataSketches" in str(error)  # noqa: PT017
            else:
                estimate = from_bytes(sketch.to_bytes()).estimate()
                assert 0 <= estimate.lower <= estimate.value <= estimate.upper
    assert 1000 < refused < 2600
