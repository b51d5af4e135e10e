"""`HllCount` beside `DistinctCount`. `python -m benchmarks.other_systems ROWS` runs it on fewer rows."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._values.convert import to_values
from beamsketch.sketches import DistinctCount, HllCount, Sketch
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.table import state_builder
from benchmarks.inputs import VALUES, as_text, scattered, zipf_ids
from benchmarks.timing import print_table, require, verdict

ROWS = 10_000_000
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


def main(rows: int = ROWS) -> None:
    inputs = columns(rows)
    lines = [race(name, len(column), in_one_sketch, column) for name, column in inputs.items()]
    for per_group in (10, 500, 5000, 100_000):
        name = f"uniform int64, in groups of {per_group:,} rows"
        lines.append(race(name, rows, in_a_table, inputs["uniform int64"], rows // per_group))
    print_table(["`HllCount`", "M/s", "of `DistinctCount`", "target"], lines)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
