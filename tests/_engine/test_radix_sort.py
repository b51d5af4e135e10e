"""The radix sort against Python's stable sort."""

import random

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamsketch._engine import radix_sort
from beamsketch._engine.radix_sort import sort_order
from tests.keys import KEYS, columns


@pytest.fixture(autouse=True, scope="module")
def always_the_kernel():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(radix_sort, "FEW_ROWS", 0)
        yield


def check(arrays):
    values = [
        (each.cast(f"int{each.type.bit_width}") if pa.types.is_temporal(each.type) else each).to_pylist()
        for each in arrays
    ]
    rows = [[() if cell is None else (cell,) for cell in row] for row in zip(*values, strict=True)]
    assert sort_order(arrays, len(rows)).tolist() == sorted(range(len(rows)), key=rows.__getitem__)


@pytest.mark.parametrize(("kind", "keys"), KEYS, ids=[str(kind) for kind, _ in KEYS])
@settings(max_examples=10)
@given(st.data())
def test_keys_of_every_type(kind, keys, data):
    check([data.draw(columns(kind, keys, 40))])


@pytest.mark.parametrize("seed", range(10))
def test_several_columns_with_many_ties_and_long_common_prefixes(seed):
    rng = random.Random(seed)
    makers = [
        lambda: rng.choice([None, -(2**63), 2**63 - 1, rng.randrange(-5, 5), rng.randrange(2**40)]),
        lambda: rng.choice([None, b"", b"\0" * 6, b"https://example.org/"]) and b"x" * rng.randrange(16),
        lambda: (
            b"https://example.org/" * rng.randrange(3) + bytes(rng.choices(b"\0a\xff", k=rng.randrange(10)))
        ),
        lambda: rng.choice([None, False, True]),
        lambda: f"user-{rng.randrange(3000)}",
    ]
    check([pa.array([make() for _ in range(6000)]) for make in rng.sample(makers, 3)])


def test_what_lies_under_a_null_is_ignored():
    valid = pa.array([False, False, True]).buffers()[1]
    for array in (pa.array([9, 1, 5]), pa.array(["z", "a", "m"])):
        check([pa.Array.from_buffers(array.type, 3, [valid, *array.buffers()[1:]])])
