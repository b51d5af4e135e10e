import struct
import subprocess
import sys

import mmh3
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamsketch._values.convert import to_values
from beamsketch.sketches import DistinctCount, from_bytes

seeds = st.integers(9, 2**32 - 1)


def hashes(column, seed):
    h1, h2 = to_values(column).hashes(seed)
    return list(zip(h1.tolist(), h2.tolist(), strict=True))


def reference(payload, seed, mark):
    h1, h2 = mmh3.hash64(payload, seed=seed, signed=False)
    return h1, h2 ^ mark


@given(st.lists(st.integers(-(2**63), 2**63 - 1)), seeds)
def test_integers_hash_as_murmur3(numbers, seed):
    assert hashes(numbers, seed) == [reference(struct.pack("<q", number), seed, 0) for number in numbers]


@given(st.lists(st.text(max_size=70)), seeds)
def test_text_hashes_as_murmur3(texts, seed):
    expected = [reference(text.encode(), seed, 1) for text in texts]
    assert hashes(texts, seed) == hashes(pa.array(texts, pa.string()), seed) == expected


@pytest.mark.parametrize("after", [0, 1, 15, 16])
def test_every_length_at_every_distance_from_the_end_of_the_buffer(after):
    for length in range(70):
        text = "".join(chr(33 + (7 * at) % 90) for at in range(length))
        assert hashes(["x", text, "y" * after], 9001)[1] == reference(text.encode(), 9001, 1)


def test_fractions_hash_as_doubles():
    assert hashes([1.5], 9001) == [reference(struct.pack("<d", 1.5), 9001, 2)]


@pytest.mark.parametrize("seed", range(10))
def test_a_small_seed_still_uses_every_slot(seed):
    # With seed 8, plain Murmur gives every integer an even h1.
    for column in (np.arange(500), [f"{number:0{max(seed, 3)}}" for number in range(500)]):
        assert {h1 % 8 for h1, _ in hashes(column, seed)} == set(range(8))


def test_the_hash_is_the_same_in_another_process():
    code = "from beamsketch.sketches import *; s = DistinctCount(); s.add('a'); print(s.to_bytes().hex())"
    sketch = DistinctCount()
    sketch.add("a")
    for salt in ("1", "2"):
        printed = subprocess.check_output(
            [sys.executable, "-c", code], env={"PYTHONHASHSEED": salt}, text=True
        )
        sketch.merge(from_bytes(bytes.fromhex(printed)))
    assert (sketch.estimate().value, sketch.count) == (1, 3)
