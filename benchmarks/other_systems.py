"""`HllCount` beside `DistinctCount`, and roll-ups of tables of other systems' sketches.

`python -m benchmarks.other_systems ROWS` runs it on fewer rows.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beamsketch._values.convert import to_values
from beamsketch.sketches import DistinctCount, HllCount, Sketch, ThetaSketch
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.other_systems.exports import exported
from beamsketch.sketches.table import state_builder
from benchmarks.inputs import VALUES, as_text, scattered, zipf_ids
from benchmarks.timing import print_table, process, require, verdict

ROWS = 10_000_000
_VALUES_PER_SKETCH = 10
_BATCH_ROWS = 1 << 16


def columns(rows: int) -> dict[str, pa.Array]:
    zipf, rng = zipf_ids(rows), np.random.default_rng(1)
    uniform = scattered(rng.integers(0, VALUES, rows))
    return {
        "Zipf int64": pa.array(zipf),
        "Zipf text": as_text(zipf),
        "uniform int64": pa.array(uniform),
        "uniform text": as_text(uniform),
        "20,000 integers, which stay sparse": pa.array(scattered(rng.integers(0, 20_000, rows))),
        "all-equal text": as_text(np.full(rows, zipf[0])),
        "dictionary text": as_text(scattered(zipf % 50_000)).dictionary_encode(),
        "text of 100 bytes": pc.utf8_lpad(as_text(uniform[: rows // 10]), 100, "x"),
    }


def in_one_sketch(empty: Sketch[Any], column: pa.Array) -> float:
    sketch = empty.copy()
    sketch.update(column)
    return float(sketch.estimate().value)


def in_a_table(empty: Sketch[Any], column: pa.Array, groups: int) -> float:
    """The sum of the answers, with the rows dealt to the groups in turn."""
    builder = state_builder(empty)
    for start in range(0, len(column), _BATCH_ROWS):
        builder.add(to_values(column.slice(start, _BATCH_ROWS)), UNWEIGHTED)
    each = len(column) // groups
    order = np.arange(each * groups).reshape(each, groups).T.ravel()
    return float(builder.build(order, each * np.arange(groups + 1)).answers().value.sum())


def race(name: str, rows: int, count: Callable[..., float], *arguments: Any) -> list[str]:
    """The best of five turns each, in processor time."""
    best, answers = [np.inf, np.inf], [0.0, 0.0]
    for _ in range(5):
        for side, empty in enumerate((HllCount(), DistinctCount())):
            started = time.process_time()
            answers[side] = count(empty, *arguments)
            best[side] = min(best[side], time.process_time() - started)
    require(abs(answers[0] / answers[1] - 1) < 0.04, f"distinct values of {name}")
    ratio = best[1] / best[0]
    return [name, f"{rows / best[0] / 1e6:,.0f}", f"{ratio:.2f}×", verdict("0.5×", ratio >= 0.5)]


def roll_ups(name: str, empty: Sketch[Any], system: str, sketches: int, folder: Path) -> list[list[str]]:
    """The whole command, on a Parquet file of small sketches of different values."""
    builder, size = state_builder(empty), _VALUES_PER_SKETCH
    builder.add(to_values(np.arange(size * sketches)), UNWEIGHTED)
    column = exported(builder.build(None, size * np.arange(sketches + 1)), system)
    keys = {"few": np.arange(sketches) % 100, "each": np.arange(sketches)}
    pq.write_table(pa.table({**keys, "users": column}), folder / "in.parquet", row_group_size=1 << 17)
    lines = []
    for key, groups in (("few", 100), ("each", sketches)):
        flags = "--sketch", "users", "--by", key, "-o", folder / "out.parquet"
        run = process(sys.executable, "-m", "beamsketch", "rollup", folder / "in.parquet", *flags)()
        estimates = pq.read_table(folder / "out.parquet")["estimate"].to_numpy()
        require(len(estimates) == groups and abs(estimates.sum() / size / sketches - 1) < 0.01, name)
        lines.append(
            [f"{sketches:,} of {name}", f"{groups:,}", f"{run.seconds:.1f}", f"{run.megabytes:,.0f}"]
        )
    return lines


def tables_of_sketches(sketches: int) -> None:
    formats = (
        ("DataSketches HLL", DistinctCount(12), "datasketches"),
        ("DataSketches Theta", ThetaSketch(), "datasketches"),
        ("BigQuery", HllCount(), "bigquery"),
    )
    with tempfile.TemporaryDirectory() as folder:
        lines = [line for each in formats for line in roll_ups(*each, sketches, Path(folder))]
    print_table(["`rollup --sketch`", "keys", "seconds", "MB"], lines)


def main(rows: int = ROWS) -> None:
    inputs = columns(rows)
    lines = [race(name, len(column), in_one_sketch, column) for name, column in inputs.items()]
    for per_group in (10, 500, 5000, 100_000):
        name = f"uniform int64, in groups of {per_group:,} rows"
        lines.append(race(name, rows, in_a_table, inputs["uniform int64"], rows // per_group))
    print_table(["`HllCount`", "M/s", "of `DistinctCount`", "target"], lines)
    tables_of_sketches(rows // _VALUES_PER_SKETCH)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
