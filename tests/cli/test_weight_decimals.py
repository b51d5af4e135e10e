"""Weights with decimal places, against sums of Python's decimals."""

import random
from collections import Counter
from decimal import Decimal
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beamsketch.sketches import from_bytes
from beamsketch.transforms import BuildSketches, ExtractEstimates
from tests.running import as_dicts, collect

_RNG = random.Random(0)
ITEMS = [f"item {_RNG.randrange(9)}" for _ in range(500)]
PRICES = [Decimal(_RNG.randrange(1, 10**5)) / 100 for _ in ITEMS]
REVENUE = Counter()
for _item, _price in zip(ITEMS, PRICES, strict=True):
    REVENUE[_item] += _price
WEIGHTED = "--weight price --weight-decimals 2"


def answers(rows):
    assert all(row["exact"] and row["lower"] == row["estimate"] == row["upper"] for row in rows)
    return [(row["item"], Decimal(str(row["estimate"]))) for row in rows]


@pytest.mark.parametrize(
    "column",
    [
        pa.array(PRICES),
        pa.array(map(str, PRICES)),
        pa.array([str(price).replace(".", ",") for price in PRICES]),
        pa.array(map(float, PRICES)),
        pa.array(map(float, PRICES), pa.float32()),
        pa.array([float(price) / 3 * 3 for price in PRICES]),
    ],
    ids=["decimal", "text", "commas", "double", "single", "computed"],
)
def test_items_are_ranked_by_revenue_to_the_cent(cli, column):
    pq.write_table(pa.table({"item": ITEMS, "price": column}), "in.parquet")
    rows = cli.rows(f"run in.parquet {WEIGHTED} --top item --k 3 --count item")
    assert answers(rows) == [*REVENUE.most_common(3), (None, sum(PRICES))]
    assert rows[0]["count"] == round(sum(PRICES))


def test_each_kind_scales_by_its_own_law_also_after_a_roll_up(cli):
    Path("in.csv").write_text("n,price\n2,0.1\n2,0.2\n0.7,1.5\n")
    metrics = "--sum n --mean n --f2 n --distinct n --majority n --quantiles n --q 0.9"
    rows = cli.rows(f"run in.csv {WEIGHTED} {metrics} --save-sketches kept.parquet")
    assert [row["estimate"] for row in rows] == [1.65, 165 / 180, 2.34, 2, 1.5, 2]
    assert cli.rows("rollup kept.parquet") == rows
    assert from_bytes(pq.read_table("kept.parquet")["sketch"][0].as_py()).estimate().value == Decimal("1.65")


def test_a_total_that_a_float_cannot_spell_keeps_its_digits(cli):
    Path("in.csv").write_text("price\n12345678901234567.89\n0.02\n")
    assert "12345678901234567.91" in cli(f"run in.csv {WEIGHTED} --count price --output-format csv").out


def test_sketches_with_other_places_do_not_merge(cli):
    Path("in.csv").write_text("price\n1.5\n")
    for places in (1, 2):
        line = f"run in.csv --weight price --weight-decimals {places} --count price"
        assert cli(f"{line} --save-sketches {places}.parquet").status == 0
    cli("rollup 1.parquet 2.parquet").assert_refused(2, "differ in weight_decimals")


def test_what_cannot_be_held_exactly_is_refused(cli):
    Path("in.csv").write_text("price\n1.005\n")
    cli(f"run in.csv {WEIGHTED} --count price").assert_refused(1, "line 2", "--weight-decimals 3")
    cli(f"run in.csv {WEIGHTED} --rare price").assert_refused(2, "rare takes only whole weights")
    cli("run in.csv --weight price --weight-decimals 10 --count price").assert_refused(2, "from 0 to 9")


def test_stored_rows_know_their_places():
    sales = [{"item": "pen", "price": price} for price in (0.1, Decimal("0.2"), "3")]
    build = BuildSketches([{"kind": "top", "column": "item"}], weight="price", weight_decimals=2)
    rows = collect(lambda start: as_dicts(start | beam.Create(sales) | build | ExtractEstimates()))
    assert answers(rows) == [("pen", Decimal("3.3"))]
