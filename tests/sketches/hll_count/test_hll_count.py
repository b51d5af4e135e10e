"""`HllCount` beside zetasketch, which gives the bytes of BigQuery, and beside bytes that BigQuery made."""

import base64
import datetime as dt
import math
import random

import numpy as np
import pyarrow as pa
import pytest
from zetasketch_py import HyperLogLogPlusPlus

from beamsketch._values.convert import to_values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import HllCount, from_bytes
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.hll_count import bigquery_format
from beamsketch.sketches.hll_count.fingerprint2011 import hash_entries
from beamsketch.sketches.table import concat_tables, state_builder, table_from_stored
from tests.sketches.tables import assert_same, integers, sketches_of, table_of
from tests.sketches.test_format import mutate

# Made by BigQuery from INT64. Published by FINNGEN/ROMOPAPI (MIT) and Flip-to/zetasketch-rs (Apache-2.0).
PUBLISHED = [
    (range(1, 6), 10, "CHAQBRgCIAiCBxIQBRgKIA8yCt8fkmTTHOwU3AM="),
    (range(10), 10, "CHAQChgCIAiCBxwQChgKIA8yFJkVxgr4A5pgrAGnG+wU3AOmI6kD"),
    (range(10), 15, "CHAQChgCIAiCByMQChgPIBQyG6OmBcHRApB+uIYY9irshAyId8PpCJZqkquYAQ=="),
]
HASHES = {
    0: 0x853A22BD6E14A48F,
    42: 0x583B2B9DF8E0EB60,
    -15: 0x539414F287F11E37,
    "": 0x23AD7C904AA665E3,
    "foo": 0xD0BCBFE261B36504,
    "Zürich": 0x27EFC00F7D2CE548,
}


def ours(values, precision=15, **parameters):
    sketch = HllCount(precision, **parameters)
    sketch.update(values)
    return sketch


def theirs(values, precision=15, sparse_precision="as BigQuery"):
    sparse_precision = min(precision + 5, 25) if sparse_precision == "as BigQuery" else sparse_precision
    sketch = HyperLogLogPlusPlus(type(values[0]), precision, sparse_precision)
    for value in values:
        sketch.add(value)
    return sketch


def made_up(value_type, size, seed=0):
    rng = random.Random(seed)
    if value_type is int:
        return [rng.randrange(-(2**63), 2**63) for _ in range(size)]
    blobs = [rng.randbytes(rng.randrange(40)) for _ in range(size)]
    return blobs if value_type is bytes else [blob.decode("latin-1") for blob in blobs]


@pytest.mark.parametrize(("values", "precision", "encoded"), PUBLISHED)
def test_the_published_sketches(values, precision, encoded):
    published = base64.b64decode(encoded)
    assert ours(list(values), precision).to_bigquery() == published
    read = HllCount.from_bigquery(published)
    assert (read.precision, read.count, read.estimate().value) == (precision, len(values), len(values))
    assert read.to_bigquery() == published


def test_the_published_hashes():
    for column in (list(HASHES), [0, 42, -15]):  # Integers alone take another kernel.
        assert hash_entries(to_values(column).entries, DEFAULT_SEED).tolist() == [HASHES[v] for v in column]


def test_bytes_of_every_length_alone_and_in_a_column():
    blobs = [random.Random(size).randbytes(size) for size in (*range(400), 1024, 4097, 70_000)]
    assert [ours([blob], 20).to_bigquery() for blob in blobs] == [theirs([b], 20).to_bytes() for b in blobs]
    assert ours(pa.array([b"x", *blobs]).slice(1), 20).to_bigquery() == theirs(blobs, 20).to_bytes()


@pytest.mark.parametrize("value_type", [int, str, bytes])
@pytest.mark.parametrize(
    ("precision", "size"), [(10, 1), (10, 300), (10, 5000), (15, 3000), (15, 70_000), (21, 3000), (24, 3000)]
)
def test_sparse_and_dense_bytes_are_those_of_the_reference(value_type, precision, size):
    values = made_up(value_type, size)
    values += values[::3]
    reference, sketch = theirs(values, precision), ours(values, precision)
    assert sketch.to_bigquery() == reference.to_bytes()
    read = HllCount.from_bigquery(reference.to_bytes())
    assert (read.estimate(), read.count) == (sketch.estimate(), len(values))
    # The same formula while sparse. Their dense estimate differs by much less than the error of either.
    allowed = 0 if size < 2**precision / 2 else 0.5 / math.sqrt(2**precision)
    assert sketch.estimate().value == pytest.approx(reference.result(), rel=allowed)


def test_the_bytes_turn_dense_where_those_of_the_reference_do():
    values, sketch, lengths = made_up(int, 850), HllCount(10), set()
    for size, value in enumerate(values, 1):
        sketch.add(value)
        if size > 600:
            assert sketch.to_bigquery() == theirs(values[:size], 10).to_bytes()
            lengths.add(len(sketch.to_bigquery()))
    assert min(lengths) < 768 < 1024 < max(lengths)


@pytest.mark.parametrize("sizes", [(50, 70), (50, 6000), (6000, 50), (6000, 7000), (600, 600), (2000, 50)])
@pytest.mark.parametrize("precisions", [(10, 10), (12, 10), (10, 12), (22, 11)])
def test_a_merge_is_the_sketch_of_both_at_the_lower_precision(sizes, precisions):
    parts = [made_up(str, size, seed) for seed, size in enumerate(sizes)]
    merged = ours(parts[0], precisions[0])
    merged.merge(HllCount.from_bigquery(theirs(parts[1], precisions[1]).to_bytes()))
    assert merged.to_bigquery() == theirs(parts[0] + parts[1], min(precisions)).to_bytes()


def test_the_reference_merges_our_bytes():
    first, second = made_up(int, 400, 1), made_up(int, 9000, 2)
    merged = theirs(first, 12)
    merged.merge(ours(second, 12).to_bigquery())
    assert merged.to_bytes() == theirs(first + second, 12).to_bytes()


@pytest.mark.parametrize("sparse_precision", [None, 12, 14, 17, 25])
def test_other_sparse_precisions_are_read(sparse_precision):
    values, more = made_up(int, 300), made_up(int, 9000, 1)
    sketch = HllCount.from_bigquery(theirs(values, 12, sparse_precision).to_bytes())
    assert sketch.estimate().lower <= 300 <= sketch.estimate().upper
    if (sparse_precision or 0) >= 17:
        assert sketch.to_bigquery() == theirs(values, 12).to_bytes()
    sketch.update(more)
    assert sketch.to_bigquery() == theirs(values + more, 12).to_bytes()


def test_an_empty_sketch_is_no_bytes():
    assert ours([None]).to_bigquery() == b""
    for data in (b"", None, HyperLogLogPlusPlus(str, 15, 20).to_bytes()):
        sketch = HllCount.from_bigquery(data)
        assert (sketch.estimate().value, sketch.estimate().exact) == (0, True)
        sketch.merge(ours([1]))
        assert sketch.to_bigquery() == ours([1]).to_bigquery()


def test_equal_values_are_one_value():
    assert ours([1, 1.0, True, np.int8(1)]).estimate().value == 1
    assert ours(["é", "é".encode(), ""]).estimate().value == 2
    values = [f"v{number % 700}" if number % 9 else None for number in range(100_000)]
    assert ours(pa.array(values).dictionary_encode()).to_bytes() == ours(values).to_bytes()


def test_text_and_integers_do_not_merge():
    sketch = ours(["a"])
    before = sketch.to_bytes()
    for wrong in (
        lambda: sketch.merge(ours([1])),
        lambda: sketch.merge(HllCount.from_bigquery(ours([1], 10).to_bigquery())),
        lambda: sketch.update([1]),
        lambda: sketch.add(1),
        lambda: ours(["a", 1]),
        lambda: table_of(HllCount(), [["a", 1]]),
    ):
        with pytest.raises(ValueError, match="integers and text or bytes do not merge"):
            wrong()
        assert sketch.to_bytes() == before
    table = concat_tables([table_of(HllCount(), [values]) for values in ([1], [], ["a"])])
    assert table.combine(integers([0, 1, 1, 2]), integers([0, 2, 4])).answers().value.tolist() == [1, 1]
    with pytest.raises(ValueError, match="integers and text or bytes do not merge"):
        table.combine(integers([0, 1, 2]), integers([0, 3]))


def test_a_type_that_we_cannot_hash_merges_only_with_itself():
    # Beam for Java gives 32-bit integers the type 7.
    data = ours([1, 2]).to_bigquery().replace(b"\x20\x08", b"\x20\x07", 1)
    sketch = HllCount.from_bigquery(data)
    assert from_bytes(sketch.to_bytes()).to_bigquery() == data
    sketch.merge(HllCount.from_bigquery(data))
    assert (sketch.count, sketch.estimate().value) == (4, 2)
    with pytest.raises(ValueError, match="type number 7 and integers do not merge"):
        sketch.add(1)


@pytest.mark.parametrize("value", [1.5, 2**63, dt.date(2020, 1, 1), ("a", "b")])
def test_what_bigquery_cannot_sketch_is_refused(value):
    sketch = ours([1])
    with pytest.raises(ValueError, match="integers that fit INT64, text or bytes, not"):
        sketch.update([2, value])
    with pytest.raises(ValueError, match="integers that fit INT64, text or bytes, not"):
        sketch.add(value)
    assert sketch.to_bytes() == ours([1]).to_bytes()


def test_another_seed_is_not_exported():
    assert ours([1], seed=7)._write() != ours([1])._write()
    for export in (ours([1], seed=7).to_bigquery, table_of(HllCount(seed=7), [[1]]).to_bigquery):
        with pytest.raises(ValueError, match="has no seed"):
            export()


@pytest.mark.parametrize(("precision", "beyond"), [(10, 9), (24, 25)])
def test_the_ends_of_the_range_of_precisions(precision, beyond):
    answer = from_bytes(ours(np.arange(70_000), precision).to_bytes()).estimate()
    assert answer.lower <= 70_000 <= answer.upper
    with pytest.raises(ValueError, match="precision must be a whole number from 10 to 24"):
        HllCount(beyond)


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("size", [2, 20, 45, 130, 400, 760, 790, 1500, 5000])
def test_the_bounds_hold_as_often_as_they_claim(size, confidence):
    trials = 1000
    table = table_of_ranges(HllCount(10, confidence=confidence), size, trials)
    answers = table.answers()
    misses = np.count_nonzero((answers.lower > size) | (answers.upper < size))
    expected = trials * (1 - confidence)
    assert misses <= expected + 3 * math.sqrt(expected)
    assert not answers.exact.any()
    assert abs(answers.value.mean() / size - 1) < 0.004
    assert (answers.upper - answers.lower).mean() <= 2 + size * (0.25 if size > 768 else 0.04)


def table_of_ranges(empty, size, groups):
    builder = state_builder(empty)
    builder.add(to_values(np.arange(size * groups)), UNWEIGHTED)
    return builder.build(None, size * np.arange(groups + 1))


@pytest.mark.parametrize("precision", [10, 21])
def test_a_table_on_both_sides_of_each_change_of_form(precision):
    groups = [list(range(size)) for size in (0, 1, 127, 128, *range(690, 800, 3), 5000)]
    table, sketches = table_of(HllCount(precision), groups), sketches_of(HllCount(precision), groups)
    assert_same(table, sketches)
    assert_same(table_from_stored(table.to_stored()), sketches)
    assert table.to_bigquery().to_pylist() == [sketch.to_bigquery() for sketch in sketches]
    halves = table_of(HllCount(precision), [group[side::2] for group in groups for side in (0, 1)])
    assert_same(halves.combine(np.arange(len(halves)), np.arange(0, len(halves) + 1, 2)), sketches)


def test_a_million_groups():
    table = table_of_ranges(HllCount(), 2, 1_000_000)
    assert np.count_nonzero(table.answers().value != 2) < 10  # Two values share an entry once in 2^20.
    assert table.nbytes < 24 * len(table)


@pytest.mark.parametrize("size", [5, 300, 3000])
def test_every_cut_is_noticed(size):
    data = ours(made_up(int, size), 10).to_bigquery()
    for end in range(1, len(data)):
        with pytest.raises(ValueError, match="BigQuery"):
            HllCount.from_bigquery(data[:end])


def test_fields_that_a_later_version_may_add_are_passed_over():
    data = ours([1, 2]).to_bigquery()
    unknown = b"\x28\x05" + b"\x31" + bytes(8) + b"\x3a\x02ab" + b"\x45" + bytes(4)
    assert HllCount.from_bigquery(data + unknown).to_bigquery() == data


def test_fuzzed_bytes_are_refused_or_usable():
    seeds = [
        ours(made_up(int, size), p).to_bigquery() for size, p in ((3, 15), (200, 10), (3000, 10), (9, 24))
    ]
    rng, faults, read = random.Random(0), set(), 0
    for _ in range(6000):
        try:
            sketch = HllCount.from_bigquery(mutate(rng, rng.choice(seeds)))
        except ValueError as error:
            faults.add(str(error))
            continue
        read += 1
        answer = sketch.estimate()
        assert answer.lower <= answer.value <= answer.upper
        assert HllCount.from_bigquery(from_bytes(sketch.to_bytes()).to_bigquery()).estimate() == answer
    assert read > 100
    assert faults == set(bigquery_format.FAULTS[1:])
