"""`beamsketch profile` against DuckDB's `SUMMARIZE`, as whole processes on all cores."""

from collections.abc import Iterator
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from benchmarks.inputs import as_text, cached, events, zipf_ids
from benchmarks.jobs import QUIET
from benchmarks.timing import BEAMSKETCH, Run, alternate, print_table, process, python, require, verdict

_CHUNK = 1_000_000
_START = 1_704_067_200_000_000  # 2024.


def orders(rows: int) -> Path:
    """Six columns, of which three have hardly a value twice."""

    def chunks() -> Iterator[pa.Table]:
        countries = pa.array([f"country-{number}" for number in range(200)])
        for start in range(0, rows, _CHUNK):
            rng, ids = np.random.default_rng(start), np.arange(start, min(start + _CHUNK, rows))
            size = len(ids)
            micros = _START + ids * 100_000 + rng.integers(0, 10**6, size)
            yield pa.table(
                {
                    "id": ids,
                    "at": pa.array(micros, pa.timestamp("us", "UTC")),
                    "user": as_text(zipf_ids(size, start)),
                    "country": countries.take(rng.integers(0, len(countries), size)),
                    "quantity": rng.geometric(0.3, size),
                    "seconds": pa.array(rng.lognormal(0, 1, size), mask=rng.random(size) < 0.05),
                }
            )

    return cached(f"orders-{rows}.parquet", chunks())


def check(run: Run, path: Path) -> None:
    """Every count, extreme and quantile lies within its bounds, and each distinct count within 3%."""
    for row in run.rows:
        metric, column = row["metric"], f'"{row["column"]}"'
        if row["column"] == "*" or metric in ("type", "warning"):
            continue
        question = {
            "count": f"count({column})",
            "distinct": f"count(DISTINCT {column})",
            "min": f"min({column})",
            "max": f"max({column})",
            "quantiles": f"quantile_disc({column}, {row['item']})",
            "time_quantiles": f"quantile_disc(epoch_us({column}), {row['item']}) / 1e6",
            "top": f"count(*) FILTER ({column} = $item)",
        }[metric]
        parameters = {"item": row["item"]} if metric == "top" else {}
        if row["estimate"] is None:  # The least or the greatest time.
            question, parameters = f"{question} = $item", {"item": row["item"]}
        ((truth,),) = duckdb.execute(f"SELECT {question} FROM '{path}'", parameters).fetchall()
        if metric == "distinct":
            is_right = abs(row["estimate"] / truth - 1) < 0.03
        else:
            is_right = truth if row["estimate"] is None else row["lower"] <= truth <= row["upper"]
        require(is_right, f"{metric} of {column} in {path.name}")


def against_summarize(name: str, path: Path, target: float | None = None) -> list[object]:
    ours = process(BEAMSKETCH, "profile", path, "--output-format=jsonl")
    query = f"SUMMARIZE SELECT * FROM '{path}'"
    theirs = python(f"import duckdb\nduckdb.sql({QUIET!r})\nprint(len(duckdb.sql({query!r}).fetchall()))")
    ours()  # Compiles the kernels, and brings the file into memory.
    own, duck = alternate(ours, theirs)
    check(own, path)
    require(len({row["column"] for row in own.rows} - {"*"}) == int(duck.answer), f"columns of {path.name}")
    ratio = own.seconds / duck.seconds
    times = (f"{run.seconds:.1f} s, {run.megabytes:.0f} MB" for run in (own, duck))
    return [name, *times, f"{ratio:.2f}×", "" if target is None else verdict(f"{target:g}×", ratio <= target)]


def main() -> None:
    duckdb.sql(QUIET)
    print_table(
        ["profile", "ours", "DuckDB's SUMMARIZE", "time", "target"],
        [
            against_summarize("20 M rows of Parquet, 6 columns", orders(20_000_000), 1),
            against_summarize("10 M rows of CSV, 2 columns", events(10_000_000, ending="csv")),
            against_summarize("1 M rows of JSON Lines, 2 fields", events(1_000_000, ending="jsonl")),
        ],
    )
