"""The table of states of `ThetaSketch`, where it drops keys."""

import numpy as np
import pyarrow as pa
import pytest

from beamsketch.sketches import ThetaSketch
from beamsketch.sketches.packed_table import PackedTable
from beamsketch.sketches.table import table_from_stored
from tests.sketches.tables import assert_same, sketches_of, table_of


@pytest.mark.parametrize("capacity", [16, 100])
def test_both_sides_of_the_capacity_and_of_twice_that(capacity):
    sizes = [times * capacity + more for times in (1, 2, 3, 300) for more in (-1, 0, 1)]
    groups = [[*range(size), *range(size)] for size in sizes]
    empty = ThetaSketch(capacity)
    table, sketches = table_of(empty, groups), sketches_of(empty, groups)
    assert_same(table, sketches)
    assert isinstance(table_from_stored(table.to_stored()), PackedTable)
    assert table.to_datasketches().to_pylist() == [sketch.to_datasketches() for sketch in sketches]
    fifths = table_of(empty, [group[part::5] for group in groups for part in range(5)])
    assert_same(fifths.combine(np.arange(len(fifths)), np.arange(0, len(fifths) + 1, 5)), sketches)


def test_a_stored_intersection_keeps_its_answer():
    few, many = sketches_of(ThetaSketch(16), [list(range(10)), list(range(100_000))])
    stored = [few, few.intersection(many), many.difference(few)]
    assert_same(table_from_stored(pa.array([sketch.to_bytes() for sketch in stored])), stored)
