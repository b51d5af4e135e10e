"""Quantiles and sums beside DuckDB, and the error of quantiles against stored bytes beside other sketches.

`python -m benchmarks.quantiles ROWS` runs it on fewer rows, and then leaves the manual's picture alone.
"""

import bisect
import struct
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import datasketches
import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.transforms.stats import ApproximateQuantilesCombineFn
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from numpy.typing import NDArray

from beamsketch.sketches import Quantiles
from benchmarks.groups import in_duckdb, same
from benchmarks.inputs import as_text, zipf_ids
from benchmarks.jobs import QUIET
from benchmarks.timing import BEAMSKETCH, alternate, print_table, process, require, timed, verdict
from benchmarks.updates import in_duckdb as aggregate_in_duckdb
from scripts.services.cache import cache_folder

ROWS = 20_000_000
PICTURE = Path(__file__).parents[1] / "docs" / "quantiles.png"
Q = [0.5, 0.9, 0.99]
PERCENTILES = [*(np.arange(1, 100) / 100).tolist(), 0.999]

Floats = NDArray[np.float64]
SHAPES: dict[str, Callable[[np.random.Generator, int], Any]] = {
    "latencies, log-normal": lambda rng, size: rng.lognormal(4, 1.5, size),
    "nine decades": lambda rng, size: 10 ** rng.uniform(-3, 6, size),
    "latitudes": lambda rng, size: rng.normal(40.7, 0.05, size),
    "normal about zero": lambda rng, size: rng.normal(0, 1, size),
    "whole milliseconds": lambda rng, size: rng.lognormal(4, 1.5, size).astype(np.int64),
    "ascending": lambda rng, size: np.sort(rng.lognormal(4, 1.5, size)),
}


def update_rates(name: str, rows: int) -> list[object]:
    values = SHAPES[name](np.random.default_rng(0), rows)
    column = pa.array(values)

    def in_batches(size: int) -> Any:
        sketch = Quantiles(Q)
        for start in range(0, rows, size):
            sketch.update(column.slice(start, size))
        return sketch.estimate()

    in_batches(rows)
    own, batched, duck = alternate(
        timed(lambda: in_batches(rows)),
        timed(lambda: in_batches(100_000)),
        aggregate_in_duckdb(f"approx_quantile(v, {Q})", column),
    )
    truths = np.quantile(values, Q, method="inverted_cdf")
    holds = (each.lower <= truth <= each.upper for each, truth in zip(own.answer, truths, strict=True))
    require(all(holds) and own.answer == batched.answer, f"quantiles of {name}")
    rates = (f"{rows / run.seconds / 1e6:,.0f}" for run in (own, batched, duck))
    return [
        name,
        *rates,
        f"{duck.seconds / own.seconds:.1f}×",
        verdict("3×", duck.seconds >= 3 * own.seconds),
    ]


def requests(rows: int) -> Path:
    """In time order, with about 140 rows for each hour and each of 200 endpoints. One in ten has failed."""
    path = cache_folder() / "benchmarks" / f"requests-{rows}.parquet"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".tmp")
        with pq.ParquetWriter(draft, _requests_from(0, 1).schema) as writer:
            for start in range(0, rows, 1_000_000):
                writer.write_table(_requests_from(start, min(rows - start, 1_000_000)))
        draft.rename(path)
    return path


def _requests_from(start: int, size: int) -> pa.Table:
    rng = np.random.default_rng(start)
    seconds = 1_704_067_200 + np.arange(start, start + size) * 720 * 3600 // ROWS
    return pa.table(
        {
            "at": pa.array(seconds * 10**6, pa.timestamp("us", "UTC")),
            "endpoint": pa.array([f"/api/{number}" for number in range(200)]).take(
                rng.integers(0, 200, size)
            ),
            "user": as_text(zipf_ids(size, start)),
            "status": rng.choice([200, 404, 500], size, p=[0.9, 0.07, 0.03]),
            "bytes": rng.lognormal(8, 1.5, size).astype(np.int64),
            "latency": rng.lognormal(4, 1.5, size),
        }
    )


def whole_job(rows: int, folder: Path) -> list[object]:
    path, ours = requests(rows), folder / "ours.parquet"
    flags = "--time at --window 1h --by endpoint --sum bytes --distinct user --quantiles latency"
    command = process(BEAMSKETCH, "run", path, "--where", "status < 400", *flags.split(), "-o", ours)
    command()  # Compiles the kernels.
    head = 'SELECT epoch_us("at") // 3600000000 AS h, endpoint, sum(bytes)'
    tail = "FROM events WHERE status < 400 GROUP BY ALL ORDER BY h, endpoint"
    sketched = f'{head}, approx_count_distinct("user"), approx_quantile(latency, {Q}) {tail}'
    exact = f'{head}, count(DISTINCT "user"), quantile_disc(latency, {Q}) {tail}'
    runs = alternate(
        command, *(in_duckdb(query, path, folder / "duckdb.parquet") for query in (sketched, exact)), rounds=7
    )
    # DuckDB's own quantiles are not defined as NumPy's are, so the check ranks the values itself.
    ranked = ", ".join(f"list_sort(list(latency))[ceil(count(*) * {q}::DOUBLE)::INT]" for q in Q)
    answers = ["metric = 'sum'", "metric = 'distinct'", *(f"item = '{q}'" for q in Q)]
    same(
        "SELECT epoch_us(window_start) // 3600000000, endpoint, "
        + ", ".join(f"any_value(estimate) FILTER ({answer})" for answer in answers)
        + f" FROM '{ours}' WHERE exact GROUP BY ALL",
        f"""{head}, count(DISTINCT "user"), {ranked} FROM '{path}' WHERE status < 400 GROUP BY ALL""",
        "sums, distinct users and quantiles by hour and endpoint",
    )
    ratio = runs[0].seconds / min(run.seconds for run in runs[1:])
    figures = (f"{run.seconds:.1f} s, {run.megabytes:,.0f} MB" for run in runs)
    return ["filter, sum, distinct, three quantiles", *figures, f"{ratio:.2f}×", verdict("1×", ratio <= 1)]


def with_ours(values: Floats, max_bytes: int) -> tuple[int, Any]:
    sketch = Quantiles(max_bytes=max_bytes)
    sketch.update(values)
    return len(sketch.to_bytes()), [each.value for each in sketch.estimate(PERCENTILES)]


def with_kll(values: Floats, k: int) -> tuple[int, Any]:
    sketch = datasketches.kll_doubles_sketch(k)
    sketch.update(values)
    return len(sketch.serialize()), sketch.get_quantiles(PERCENTILES, inclusive=True)


def with_t_digest(values: Floats, k: int) -> tuple[int, Any]:
    sketch = datasketches.tdigest_double(k)
    sketch.update(values)
    # Its own `get_quantile` strays ten times as far as its ranks do, so the ranks are inverted here.
    ascending = np.sort(values)
    places = [bisect.bisect_left(ascending, q, hi=len(values) - 1, key=sketch.get_rank) for q in PERCENTILES]
    return len(sketch.serialize()), ascending[places]


def with_beams(values: Floats, buffer_size: int) -> tuple[int, Any]:
    """It has no stored form, so it is charged only for the floats that its accumulator holds."""
    combine_fn = ApproximateQuantilesCombineFn(1001, buffer_size, 8, input_batched=True)
    state = combine_fn.create_accumulator()
    for start in range(0, len(values), buffer_size):  # Given all at once, it would sort them all.
        state = combine_fn.add_input(state, values[start : start + buffer_size].tolist())
    held = len(state.unbuffered_elements) + sum(len(buffer.elements) for buffer in state.buffers)
    thousandths = combine_fn.extract_output(state)
    return struct.calcsize("d") * held, [thousandths[round(1000 * q)] for q in PERCENTILES]


CONTENDERS = {
    "beamsketch": (with_ours, [700, 1500, 4000, 9000, 20_000, 50_000]),
    "KLL": (with_kll, [25, 64, 200, 800, 2000]),
    "t-digest": (with_t_digest, [15, 40, 100, 400, 1500]),
    "ApproximateQuantiles": (with_beams, [16, 50, 200, 800]),
}


def draw(rows: int, picture: Path) -> None:
    """The worst errors over the percentiles and p99.9: of the value, which we bound, and of the rank."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    for (of_value, of_rank), name in zip(figure.subplots(2, 3).T, SHAPES, strict=False):
        values = SHAPES[name](np.random.default_rng(0), rows)
        ascending, truths = np.sort(values), np.quantile(values, PERCENTILES, method="inverted_cdf")
        for label, (measure, settings) in CONTENDERS.items():
            sizes, answers = zip(*(measure(values, setting) for setting in settings), strict=True)
            ranks = np.searchsorted(ascending, answers, "right") / rows
            of_value.plot(sizes, np.abs(answers / truths - 1).max(axis=1), "o-", label=label, markersize=4)
            of_rank.plot(sizes, np.abs(ranks - PERCENTILES).max(axis=1), "o-", label=label, markersize=4)
        of_value.set(title=name, ylabel="worst relative error of the value")
        of_rank.set(xlabel="stored bytes", ylabel="worst error of the rank")
        of_value.legend(fontsize=8)
    for axes in figure.axes:
        axes.set(xscale="log", yscale="log")
        axes.grid(alpha=0.3, which="both")
        axes.xaxis.set_minor_formatter(NullFormatter())
    figure.savefig(picture, dpi=90)


def main(rows: int = ROWS) -> None:
    duckdb.sql(QUIET)
    print_table(
        ["million values a second", "update", "in batches of 100,000", "approx_quantile", "ratio", "target"],
        [update_rates(name, rows // 2) for name in SHAPES],
    )
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            [
                "by hour and 200 endpoints",
                "ours",
                "DuckDB's sketches",
                "DuckDB exactly",
                "of the faster",
                "target",
            ],
            [whole_job(rows, Path(folder))],
        )
        draw(rows // 20, PICTURE if rows == ROWS else Path(folder) / PICTURE.name)


if __name__ == "__main__":
    main(int(sys.argv[1]))
