"""Storing and reading many sketches at once, against `to_bytes`, `from_bytes` and zlib itself."""

import math
import os
import random
import zlib
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from beamsketch.sketches import byte_format, envelopes, from_bytes
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.packed_table import PackedTable
from beamsketch.sketches.table import stored_rows_seen, table_from_stored
from beamsketch.sketches.table_interface import binary_array, end_to_end
from tests.sketches.specimens import class_of, filled, sample
from tests.sketches.tables import integers, rows_of_sketches, rows_of_table

TRIALS = int(os.environ.get("TABLE_FUZZ_TRIALS", "1000"))


def sealed_with_the_largest_buffers(header, body):
    """As the first release stored a body."""
    deflater = zlib.compressobj(wbits=-15, memLevel=9, strategy=zlib.Z_HUFFMAN_ONLY)
    deflated = deflater.compress(body) + deflater.flush()
    is_smaller = len(body) >= 96 and len(deflated) < len(body)
    sealed = b"BSK" + bytes((1, is_smaller, len(header))) + header + (deflated if is_smaller else body)
    return sealed + zlib.crc32(sealed).to_bytes(4, "little")


def test_a_body_is_compressed_exactly_when_that_makes_it_smaller():
    rng = np.random.default_rng(0)
    sizes = [
        *rng.integers(90, 400, 3000),
        *(2**bits + step for bits in range(7, 18) for step in range(-3, 2)),
    ]
    bodies = []
    for size in sizes:
        # Alphabets of all sizes, in one run or scattered, so that many bodies come close to breaking even.
        alphabet = (rng.permutation(256) if rng.random() < 0.5 else np.arange(256))[: rng.integers(1, 257)]
        bodies.append(rng.choice(alphabet, size).astype(np.uint8).tobytes())
    expected = [sealed_with_the_largest_buffers(b"[]", body) for body in bodies]
    assert 0.2 < np.mean([sealed[4] for sealed in expected]) < 0.8
    stored = binary_array(*envelopes.seal_each(b"[]", Bodies(*end_to_end(bodies)), compress=True))
    assert stored.to_pylist() == expected == [byte_format.seal(b"[]", body, 96) for body in bodies]
    assert binary_array(*envelopes.unseal_each(stored).bodies).to_pylist() == bodies


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(min(len(data), rng.choice([12, 40, len(data)])) + 1)
        byte = rng.choice([0, 1, 2, 3, 7, 8, 9, 127, 128, 255, rng.randrange(256)])
        replacement = bytes([byte]) * rng.choice([0, 1, 1, 1, 1, 2, 9])
        data[at : at + rng.choice([0, 1, 1, 1, len(replacement), len(data)])] = replacement
    return bytes(data)


def forged(stored, rng):
    """Mostly with a checksum that matches, so that the change reaches the checks behind it."""
    header, body = byte_format.unseal(stored)
    if (chance := rng.random()) < 0.75:
        return byte_format.seal(header, mutated(body, rng), rng.choice([0, 10**9]))
    if chance < 0.95:
        kept = rng.choice([0, 6 + len(header)])
        changed = stored[:kept] + mutated(stored[kept:-4], rng)
        return changed + zlib.crc32(changed).to_bytes(4, "little")
    return mutated(stored, rng)


def outcome(work, *arguments):
    try:
        return work(*arguments)
    except (ValueError, OverflowError) as error:
        return type(error), str(error)


@pytest.mark.parametrize(
    "kind",
    ["count", "distinct", "top", "majority", "top-deletions", "f2", "sum", "mean", "min", "max", "quantiles"],
)
def test_fuzzed_bytes_are_read_as_from_bytes_reads_them(kind):
    rng = random.Random(0)
    columns = [
        *(sample(kind, size) for size in (0, 1, 12, 3000)),
        [1, 2.5, (1, "a"), (1, ("b", 2)), b"x", None, Decimal("-0.1"), 10**20 + 1],
    ]
    if class_of(kind)._reads != "values":
        columns[-1:] = [Decimal("-0.1"), 10**20 + 1], [math.inf, None, 2.5]
    originals = [
        filled(kind, column, [weight] * len(column)).to_bytes() for column in columns for weight in (1, 999)
    ]
    refused = packed = 0
    for _ in range(TRIALS):
        stored = [rng.choice(originals), forged(rng.choice(originals), rng), rng.choice(originals)]
        sketch, table = outcome(from_bytes, stored[1]), outcome(table_from_stored, pa.array(stored))
        seen = outcome(stored_rows_seen, pa.array(stored))
        if isinstance(sketch, tuple):
            assert table == sketch
            refused += 1
            continue
        sketches = list(map(from_bytes, stored))
        assert seen[1] == min(sketch._added + sketch._removed + sketch._nulls, 2**63 - 1)
        assert table.to_stored().to_pylist() == [each.to_bytes() for each in sketches]
        assert outcome(rows_of_table, table) == outcome(rows_of_sketches, sketches)
        if isinstance(table, PackedTable):
            packed += 1
            table.candidates()
            merged = outcome(table.combine, integers([1, 0, 1, 2]), integers([0, 4]))
            if not isinstance(merged, tuple):
                assert merged.sketches()[0].count == sum(each.count for each in sketches) + sketch.count
                outcome(rows_of_table, merged)
    assert refused > TRIALS // 4
    assert packed > TRIALS // 100


def test_a_missing_sketch_is_refused():
    with pytest.raises(TypeError, match="bytes, not NoneType"):
        table_from_stored(pa.array([filled("count", [1]).to_bytes(), None]))
