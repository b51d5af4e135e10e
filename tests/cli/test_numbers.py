"""Sums, means, extremes and quantiles in jobs, against Python and NumPy."""

import datetime as dt
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

START = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
METRICS = "--sum price --sum ms --mean ms --min price --max at --max site --quantiles ms"


@pytest.fixture
def orders():
    rng = np.random.default_rng(0)
    return [
        {
            "at": START + dt.timedelta(seconds=int(rng.integers(7200))),
            "site": "abc"[number % 3],
            "price": Decimal(int(rng.integers(-500, 10_000))).scaleb(-2),
            "ms": None if number % 3 == 2 else rng.lognormal(3, 2),
        }
        for number in range(300)
    ]


def write(name, rows):
    pq.write_table(pa.Table.from_pylist(rows), name)


def expected(orders, q):
    answers = {}
    for site in "abc":
        own = [row for row in orders if row["site"] == site]
        prices, times = [row["price"] for row in own], [row["ms"] for row in own if row["ms"] is not None]
        answers |= {
            (site, "sum", "price", None): float(sum(prices)),
            (site, "sum", "ms", None): math.fsum(times) if times else None,
            (site, "mean", "ms", None): pytest.approx(np.mean(times), rel=1e-14) if times else None,
            (site, "min", "price", None): float(min(prices)),
            (site, "max", "at", f"{max(row['at'] for row in own):%Y-%m-%dT%H:%M:%SZ}"): None,
            (site, "max", "site", site): None,
        }
        for each in q:
            truth = np.quantile(times, each, method="inverted_cdf") if times else None
            answers[site, "quantiles", "ms", str(each)] = truth
    return answers


def found(results):
    assert all(row["exact"] and row["lower"] == row["estimate"] == row["upper"] for row in results)
    return {(row["site"], row["metric"], row["column"], row["item"]): row["estimate"] for row in results}


def test_a_run(cli, orders):
    write("orders.parquet", orders)
    assert found(cli.rows(f"run orders.parquet --by site {METRICS} --q 0,0.25 --q 1")) == expected(
        orders, [0, 0.25, 1]
    )


def test_a_rollup_answers_the_stored_quantiles_or_any_others(cli, orders):
    for name, rows, q in (("a", orders[:100], "0.5"), ("b", orders[100:], "0.9,0.1")):
        write(f"{name}.parquet", rows)
        flags = f"--time at --window 1h --by site {METRICS} --q {q} --save-sketches {name}.sketches.parquet"
        assert cli(f"run {name}.parquet {flags}").status == 0
    assert found(cli.rows("rollup *.sketches.parquet --by site")) == expected(orders, [0.1, 0.5, 0.9])
    assert found(cli.rows("rollup *.sketches.parquet --by site --q 0.75")) == expected(orders, [0.75])
    cli("rollup *.sketches.parquet --q 99").assert_refused(2, "q must be a number from 0 to 1")
    cli("rollup *.sketches.parquet --metric sum --q 0.5").assert_refused(2, "no effect")
