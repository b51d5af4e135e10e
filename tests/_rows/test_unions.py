import datetime as dt
from decimal import Decimal

import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from beamsketch._rows.cells import as_column
from beamsketch._rows.unions import to_array
from beamsketch.transforms.arrow_batches import ArrowBatchCoder

CELLS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**70), 2**70),
    st.floats(allow_nan=False),
    st.text(max_size=3),
    st.binary(max_size=3),
    st.dates(),
    st.datetimes(),
    st.sampled_from([Decimal("1.50"), Decimal(10) ** 90, dt.datetime(2024, 1, 2, tzinfo=dt.UTC), [1, "a"]]),
)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(CELLS, min_size=2, max_size=8), st.booleans())
def test_cells_come_back_unchanged_from_a_slice_and_from_the_coder(cells, is_encoded):
    batch, coder = pa.record_batch({"cells": to_array(cells)}).slice(1), ArrowBatchCoder()
    column = as_column((coder.decode(coder.encode(batch)) if is_encoded else batch)["cells"])
    found = column if isinstance(column, list) else column.to_pylist()
    assert [(type(cell), cell) for cell in found] == [(type(cell), cell) for cell in cells[1:]]
