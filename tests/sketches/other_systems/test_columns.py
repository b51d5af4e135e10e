"""Columns of other systems' sketches, beside the libraries that made them and our readers of single ones."""

import base64
import functools
import pickle
import random

import datasketches
import numpy as np
import pyarrow as pa
import pytest
from zetasketch_py import HyperLogLogPlusPlus

from beamsketch._values.convert import to_values
from beamsketch.sketches import DistinctCount, HllCount, ThetaSketch
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.other_systems.columns import SketchColumn, faults_in
from beamsketch.sketches.other_systems.exports import exported, require_exportable
from beamsketch.sketches.table import concat_tables
from tests.sketches.tables import assert_same, integers, table_of
from tests.sketches.test_format import mutate
from tests.sketches.test_packed_tables import lines_of_python


def hll(values, precision=12, width=8, *, compact=True):
    sketch = datasketches.hll_sketch(precision, getattr(datasketches.tgt_hll_type, f"HLL_{width}"))
    for value in values:
        sketch.update(value)
    return sketch.serialize_compact() if compact else sketch.serialize_updatable()


def theta(values, precision=12, *, ordered=True, compress=False):
    sketch = datasketches.update_theta_sketch(precision)
    for value in values:
        sketch.update(value)
    return sketch.compact(ordered).serialize(compress)


def bigquery(values, precision=12, value_type=int):
    sketch = HyperLogLogPlusPlus(value_type, precision, precision + 5)
    for value in values:
        sketch.add(value)
    return sketch.to_bytes()


WRITERS = {
    "hll 4": (functools.partial(hll, width=4, compact=False), DistinctCount.from_datasketches),
    "hll 6": (functools.partial(hll, width=6), DistinctCount.from_datasketches),
    "hll 8": (functools.partial(hll, compact=False), DistinctCount.from_datasketches),
    "theta": (functools.partial(theta, ordered=False), ThetaSketch.from_datasketches),
    "theta compressed": (functools.partial(theta, compress=True), ThetaSketch.from_datasketches),
    "bigquery": (bigquery, HllCount.from_bigquery),
}
SETS = [range(0), range(1), range(7), range(100, 300), range(200, 500), range(5000), range(3000, 12_000)]
PLAN = [[0], [1], [2, 1], [3], [4], [3, 4], [2, 3, 0], [5], [1, 6], [5, 6, 4], [7], [7, 2, 7]]
"""The rows of each group. Row 7 is missing."""


def merged_by_plan(cells, plan=PLAN):
    rows = [cells[row] for group in plan for row in group]
    column = SketchColumn.of(to_values(rows))
    assert column.faults(to_values(rows)) == {}
    builder = column.builder()
    for batch in (rows[::-1][:5], rows[::-1][5:]):
        builder.add(to_values(batch), UNWEIGHTED)
    bounds = np.cumsum([0, *map(len, plan)])
    return column, builder.build(np.arange(len(rows))[::-1], bounds)


def one_by_one(cells, read, empty, plan=PLAN):
    null = empty.copy()
    null.add(None)
    sketches = [null if cell is None else read(cell) for cell in cells]
    merged = [sketches[group[0]].copy() for group in plan]
    for total, group in zip(merged, plan, strict=True):
        for row in group[1:]:
            total.merge(sketches[row])
    return merged


@pytest.mark.parametrize("writer", WRITERS)
def test_a_group_is_the_merge_of_its_sketches(writer):
    write, read = WRITERS[writer]
    cells = [*map(write, SETS), None]
    column, table = merged_by_plan(cells)
    expected = one_by_one(cells, read, column.empty)
    assert_same(pickle.loads(pickle.dumps(table)), expected)
    for sketch, group in zip(expected, PLAN, strict=True):
        truth = len({value for row in group if row < len(SETS) for value in SETS[row]})
        assert sketch.estimate().value == pytest.approx(truth, rel=0.05)
    again = concat_tables([table.slice(2, 3), table.slice(6, 8)]).combine(integers([0, 1]), integers([0, 2]))
    assert_same(again, one_by_one(cells, read, column.empty, [PLAN[2] + PLAN[6]]))


@pytest.mark.parametrize("writer", ["hll 8", "bigquery"])
def test_a_group_falls_to_the_lowest_precision_among_its_own_sketches(writer):
    write, read = WRITERS[writer]
    cells = [*(write(values, 10 + row % 3) for row, values in enumerate(SETS)), None]
    column, table = merged_by_plan(cells)
    assert_same(table, one_by_one(cells, read, column.empty))
    assert [sketch.precision for sketch in table.sketches()] == [
        10,
        11,
        11,
        10,
        11,
        10,
        10,
        12,
        10,
        10,
        12,
        12,
    ]


def test_coupons_never_meet_the_tokens_of_the_same_values():
    ours = table_of(DistinctCount(12), [list(range(7))])
    _, theirs = merged_by_plan([hll(range(7))], [[0]])
    answers = concat_tables([theirs, ours]).combine(integers([0, 1]), integers([0, 2])).answers()
    assert (answers.value.tolist(), answers.exact.tolist()) == ([7], [False])


def test_small_sketches_stay_small_and_are_exported_so():
    _, table = merged_by_plan([hll(range(3), 21), hll(range(2, 6), 21)], [[0, 1]])
    assert table.bodies.nbytes < 100
    (sketch,) = exported(table, "datasketches").to_pylist()
    assert (len(sketch), round(datasketches.hll_sketch.deserialize(sketch).get_estimate())) == (32, 6)


def test_a_theta_sketch_beyond_the_default_capacity_loses_nothing():
    column, table = merged_by_plan([theta(range(20_000), 16)], [[0]])
    assert (column.empty._capacity, table.answers().value[0], table.answers().exact[0]) == (
        32_768,
        20_000,
        True,
    )
    builder = SketchColumn.of(to_values([theta([1])])).builder()  # As where it comes late in the table.
    builder.add(to_values([theta(range(20_000), 16)]), UNWEIGHTED)
    answers = builder.build(None, integers([0, 1])).answers()
    assert answers.lower[0] < 20_000 < answers.upper[0]


@pytest.mark.parametrize(
    "spell",
    [
        base64.b64encode,
        lambda data: base64.b64encode(data).decode(),
        lambda data: base64.encodebytes(data).decode().replace("\n", "\r\n"),
        lambda data: base64.urlsafe_b64encode(data).decode().rstrip("="),
    ],
)
@pytest.mark.parametrize("write", [hll, theta, bigquery])
def test_base64_is_the_same_as_bytes(write, spell):
    cells = list(map(write, SETS))
    spelt = [*map(spell, cells), ""]
    assert_same(merged_by_plan(spelt)[1], merged_by_plan([*cells, None])[1].sketches())


def test_each_bad_cell_gets_its_reason():
    cpc = datasketches.cpc_sketch(10).serialize()
    other_seed = datasketches.update_theta_sketch(12, seed=1)
    other_seed.update(1)
    cells = {
        "damaged: it is cut off": theta(range(9))[:-1],
        "default seed": other_seed.compact().serialize(),
        "it is a DataSketches HLL sketch, which does not merge with a DataSketches Theta": hll([1]),
        "it is a BigQuery sketch, which": bigquery([1]),
        "beamsketch's own": ThetaSketch().to_bytes(),
        "bytes are not an HLL or compact Theta": cpc,
        "not base64": "what?",
        "neither bytes nor base64": 5,
    }
    values = to_values([theta([1]), theta([2]), None, *cells.values()])
    column = SketchColumn.of(values)
    faults = column.faults(values)
    assert list(faults) == list(range(3, 3 + len(cells)))
    assert [
        phrase for phrase, reason in zip(cells, faults.values(), strict=True) if phrase not in reason
    ] == []
    assert SketchColumn.of(values, "hll_count").empty.kind == "hll_count"
    assert SketchColumn.of(to_values([cpc, None, "what?"])) is None
    with pytest.raises(ValueError, match="cut off"):
        column.builder().add(values, UNWEIGHTED)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_fuzzed_cell_is_a_bad_row_or_merges(writer):
    write, read = WRITERS[writer]
    rng, seeds = random.Random(0), [write(range(size), 10) for size in (0, 1, 5, 60, 9000)]
    cells = [mutate(rng, rng.choice(seeds)) for _ in range(3000)]
    cells += [mutate(rng, base64.b64encode(rng.choice(seeds))) for _ in range(1000)]
    column = SketchColumn.of(to_values(seeds))
    faults = column.faults(to_values(pa.array(cells)))
    assert len(set(faults.values())) > 5
    assert set(faults_in(to_values(cells), None)) <= set(faults)
    # A changed count of values may overflow their sum, so each sketch is a group by itself.
    good = [cell for row, cell in enumerate(cells) if row not in faults]
    assert len(good) > 100
    builder = column.builder()
    builder.add(to_values(good), UNWEIGHTED)
    table = builder.build(None, np.arange(len(good) + 1))
    for cell, sketch in zip(good, table.sketches(), strict=True):
        if cell[:1] < b" " and cell:
            assert sketch.estimate() == read(cell).estimate()


@pytest.mark.parametrize("write", [hll, theta, bigquery])
def test_no_python_runs_for_each_row(write):
    def lines_for(rows):
        values = to_values(pa.array([write(range(3)), write(range(2, 9)), None, write([1])] * (rows // 4)))
        column = SketchColumn.of(values)

        def work():
            column.faults(values)
            builder = column.builder()
            builder.add(values, UNWEIGHTED)
            table = builder.build(None, np.arange(0, rows + 1, 2))
            table.answers(), table.to_stored(), exported(table, "datasketches"), exported(table, "bigquery")

        work()
        return lines_of_python(work)

    assert lines_for(2000) < lines_for(40) + 500


def test_an_empty_bigquery_sketch_is_exported_as_null():
    tables = [table_of(HllCount(precision), [[1, 2], [None]]) for precision in (12, 13)]
    assert exported(tables[0], "bigquery").to_pylist() == [bigquery([1, 2]), None]
    mixed = exported(concat_tables(tables), "bigquery")
    assert mixed.to_pylist() == [bigquery([1, 2]), None, bigquery([1, 2], 13), None]
    assert exported(table_of(DistinctCount(), [[1]]), "bigquery") is None


@pytest.mark.parametrize(
    ("system", "right", "wrong"),
    [("bigquery", HllCount, DistinctCount), ("datasketches", ThetaSketch, HllCount)],
)
def test_an_export_needs_a_kind_and_a_seed_that_the_system_reads(system, right, wrong):
    with pytest.raises(ValueError, match=f"--export-{system} needs a"):
        require_exportable([wrong()], system)
    with pytest.raises(ValueError, match=f"--export-{system}: .*seed"):
        require_exportable([right(seed=1)], system)
    require_exportable([wrong(), right()], system)
