"""How `check sorted` grows with the file, and `SampledMoment` against `FrequencyMoment` at equal size.

It needs 0.8 GB under TMPDIR, and removes what it writes.
"""

import json
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.probed.inputs import open_ordered
from beamsketch.sampling import check_sorted
from beamsketch.sequential import SampledMoment
from beamsketch.sketches import FrequencyMoment
from benchmarks.timing import print_table, require

SIZES = (10**6, 10**8)
REPEATS = 7
MOMENT_VALUES = 10**6
MOMENT_SEEDS = 15
POWER = 3


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def write_column(path: Path, values: Any) -> None:
    if path.suffix == ".npy":
        np.save(path, values)
    else:
        table = pa.table({"value": values})
        with pa.ipc.new_file(str(path), table.schema) as writer:
            writer.write_table(table, max_chunksize=1 << 20)


def by_command(path: Path, seed: int) -> dict[str, Any]:
    command = [sys.executable, "-m", "beamsketch", "check", "sorted", str(path), "--json", f"--seed={seed}"]
    return dict(json.loads(subprocess.run(command, capture_output=True, check=False).stdout))


def by_call(path: Path, seed: int) -> bool:
    return check_sorted(open_ordered(FileOptions((str(path),)), RowSpec(()), []).data, seed=seed).passed


def growth(folder: Path, suffix: str) -> list[list[str]]:
    paths = [folder / f"{size}{suffix}" for size in SIZES]
    for size, path in zip(SIZES, paths, strict=True):
        write_column(path, np.arange(size))
    figures: list[list[tuple[float, float, float]]] = [[] for _ in SIZES]
    for seed in range(REPEATS):  # The sizes take turns, so that a busy moment falls on both.
        for path, runs in zip(paths, figures, strict=True):
            whole, found = timed(by_command, path, seed)
            alone, passed = timed(by_call, path, seed)
            require(
                passed and found["verdict"] == "pass" and not found["full_read"], f"{path.name} is sorted"
            )
            runs.append((found["probes"], 1000 * whole, 1000 * alone))
    swapped = np.roll(np.arange(SIZES[0]), SIZES[0] // 2)
    write_column(paths[0], swapped)
    first, second = by_command(paths[0], 0)["witness"]["rows"]
    require(first < second and swapped[first] > swapped[second], "the witness of two swapped halves")
    for path in paths:
        path.unlink()
    small, large = (np.median(runs, 0) for runs in figures)
    return [
        [suffix, name, f"{few:,.{digits}f}", f"{many:,.{digits}f}", f"{many / few:.2f}"]
        for name, digits, few, many in zip(
            ("probes", "the command, ms", "opening and probing alone, ms"),
            (0, 0, 1),
            small,
            large,
            strict=True,
        )
    ]


def fed(algorithm: Any, values: Any) -> Any:
    for start in range(0, len(values), 1 << 17):
        algorithm.update(values[start : start + (1 << 17)])
    return algorithm.estimate()


def moments(name: str, values: Any) -> list[list[str]]:
    truth = sum(count**POWER for count in np.unique(values, return_counts=True)[1].tolist())
    sketch = FrequencyMoment(POWER)
    fed(sketch, values)
    samples = len(sketch.to_bytes()) // 16
    makers: dict[str, Callable[[int], Any]] = {
        "FrequencyMoment": lambda seed: FrequencyMoment(POWER, seed=seed),
        "SampledMoment": lambda seed: SampledMoment(POWER, samples=samples, seed=seed),
    }
    rows = []
    for kind, make in makers.items():
        algorithms = [make(seed) for seed in range(MOMENT_SEEDS)]
        seconds, estimates = zip(*(timed(fed, algorithm, values) for algorithm in algorithms), strict=True)
        held = sum(found.lower <= truth <= found.upper for found in estimates)
        require(held >= 0.75 * MOMENT_SEEDS, f"the bounds of {kind} on {name} values held {held} times")
        errors = [abs(found.value / truth - 1) for found in estimates]
        rows.append(
            [
                name,
                kind,
                f"{len(pickle.dumps(algorithms[0])) / 1000:,.0f}",
                f"{statistics.median(errors):.2%}",
                f"{max(errors):.2%}",
                f"{statistics.median(found.upper / found.lower for found in estimates):,.2f}",
                f"{len(values) / statistics.median(seconds) / 1e6:.1f}",
            ]
        )
    return rows


def main() -> None:
    print(f"`check sorted` on mapped files in the page cache, medians of {REPEATS}:\n")
    with tempfile.TemporaryDirectory() as folder:
        rows = [row for suffix in (".npy", ".arrow") for row in growth(Path(folder), suffix)]
    print_table(["file", "measure", *(f"{size:,} rows" for size in SIZES), "ratio"], rows)

    random = np.random.default_rng(0)
    needle = np.r_[np.arange(1, MOMENT_VALUES - 499), np.zeros(500, np.int64)]
    streams = {
        "Zipf 1.2": random.zipf(1.2, MOMENT_VALUES),
        "uniform": random.integers(MOMENT_VALUES // 10, size=MOMENT_VALUES),
        "one of 500, the rest single": random.permutation(needle),
    }
    print(f"F_{POWER} of {MOMENT_VALUES:,} values at equal stored size, over {MOMENT_SEEDS} seeds:\n")
    print_table(
        ["values", "estimator", "kB", "median error", "worst error", "upper / lower", "M values/s"],
        [row for name, values in streams.items() for row in moments(name, values)],
    )
