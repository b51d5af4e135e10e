"""What skipping saves, and what a lake table costs beside the same Parquet files.

The whole job takes less time than Python needs to start, so it runs in this process. The time of the same job
on a thousand rows is taken off.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from deltalake import convert_to_deltalake

from beamsketch import cli
from benchmarks.inputs import events
from benchmarks.timing import Run, alternate, print_table, require, timed, verdict
from tests.lakes import iceberg_table

ROWS = 20_000_000
JOB = "--time at --window 1d --distinct user --top user"
ONE_DAY = "--since 2024-01-10 --until 2024-01-11"


def write_days(rows: pa.Table, folder: Path) -> list[Path]:
    days = pc.floor_temporal(rows["at"], unit="day")
    paths = []
    for day in days.unique():
        paths.append(folder / f"day={day.as_py():%Y-%m-%d}" / "part.parquet")
        paths[-1].parent.mkdir(parents=True)
        pq.write_table(rows.filter(pc.equal(days, day)), paths[-1])
    return paths


def write_layouts(rows: pa.Table, folder: Path) -> None:
    """The same files three times: as they are, as a Delta table and as an Iceberg table."""
    write_days(rows, folder / "files")
    for path in write_days(rows, folder / "delta"):
        path.rename(folder / "delta" / f"{path.parent.name[4:]}.parquet")
    convert_to_deltalake(folder / "delta")
    paths = write_days(rows, folder / "iceberg" / "data")
    iceberg_table(folder / "iceberg", rows.schema).add_files([f"file://{path}" for path in paths])


def job(path: Path, flags: str) -> Callable[[], Run]:
    def run() -> str:
        out = path.with_suffix(".jsonl")
        require(cli.main(["run", str(path), *flags.split(), "--quiet", f"--output={out}"]) == 0, flags)
        return out.read_text()

    return timed(run)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        full, tiny = Path(name, "full"), Path(name, "tiny")
        rows = pq.read_table(events(ROWS))
        write_layouts(rows, full)
        write_layouts(rows.slice(ROWS // 30 * 9 + 10, 1000), tiny)
        del rows
        cases = {
            "a folder of 30 files": ("files", ""),
            "a Delta table": ("delta", ""),
            "an Iceberg table": ("iceberg", ""),
            "one day of the folder, by --since and --until": ("files", ONE_DAY),
            "one day of the folder, by its partition": ("files", "--where day='2024-01-10'"),
            "one day of the Delta table": ("delta", ONE_DAY),
            "one day of the Iceberg table": ("iceberg", ONE_DAY),
        }
        jobs = [job(size / part, f"{JOB} {flags}") for part, flags in cases.values() for size in (full, tiny)]
        alternate(*jobs, rounds=1)  # Loads the libraries and the kernels.
        runs = alternate(*jobs, rounds=7)
    whole = runs[0].seconds - runs[1].seconds
    distinct = [row for row in runs[0].rows if row["metric"] == "distinct"]
    table = []
    for (title, (part, flags)), run, start in zip(cases.items(), runs[::2], runs[1::2], strict=True):
        own = [row for row in run.rows if row["metric"] == "distinct"]
        require(own == (distinct[9:10] if flags else distinct), title)
        ratio, most = (run.seconds - start.seconds) / whole, 0.2 if flags else 1.2
        target = verdict(f"{most:g}×", ratio <= most) if flags or part != "files" else ""
        table.append([title, f"{run.seconds:.2f} s", f"{start.seconds:.2f} s", f"{ratio:.2f}×", target])
    print_table(
        ["20 million rows in", "time", "on 1,000 rows", "the rest, against the first", "target"], table
    )
