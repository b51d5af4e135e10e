"""Whole processes on all cores, against DuckDB and against Beam's own transforms."""

from collections.abc import Callable
from pathlib import Path

import duckdb

from benchmarks.inputs import events
from benchmarks.timing import Run, alternate, job, print_table, python, require, verdict

HOURLY = "--time at --window 1h --distinct user"
QUIET = "SET enable_progress_bar = false"

_BEAM = """
import apache_beam as beam
from apache_beam.transforms.stats import ApproximateUnique
with beam.Pipeline("FnApiRunner") as pipeline:
    (
        pipeline
        | beam.io.ReadFromParquet({path!r})
        | beam.Map(lambda row: beam.window.TimestampedValue((0, row["user"]), row["at"].timestamp()))
        | beam.WindowInto(beam.window.FixedWindows(3600))
        | ApproximateUnique.PerKey(error=0.02)
        | beam.MapTuple(lambda _, estimate: print(estimate))
    )
"""


def in_duckdb(path: Path) -> Callable[[], Run]:
    query = (
        'SELECT epoch_us("at") // 3600000000 AS hour, '
        'approx_count_distinct("user"), approx_top_k("user", 10) '
        f"FROM '{path}' GROUP BY hour ORDER BY hour"
    )
    return python(
        f"import duckdb, json\nduckdb.sql({QUIET!r})\nfor row in duckdb.sql({query!r}).fetchall(): "
        "print(json.dumps(row))"
    )


def check_hourly(run: Run, path: Path) -> None:
    """The bounds hold the exact distinct counts of the first hours about as often as they claim."""
    hourly = [row for row in run.rows if row["metric"] == "distinct"][:100]
    exact = duckdb.sql(
        f"""SELECT count(DISTINCT "user") FROM '{path}' WHERE "at" < $end::TIMESTAMPTZ
        GROUP BY epoch_us("at") // 3600000000 ORDER BY min("at")""",
        params={"end": hourly[-1]["window_end"]},
    ).fetchall()
    held = [row["lower"] <= truth <= row["upper"] for row, (truth,) in zip(hourly, exact, strict=True)]
    require(sum(held) >= 0.88 * len(held), f"hourly counts of {path.name}")


def against_duckdb(name: str, rows: int, ending: str, most: float, hours: int = 720) -> list[object]:
    path, tiny = events(rows, hours, ending=ending), events(1000, 1, ending=ending)
    flags = f"{HOURLY} --top user"
    job(events(100_000, 24, ending=ending), flags)()
    own, duck, own_start, duck_start = alternate(
        job(path, flags), in_duckdb(path), job(tiny, flags), in_duckdb(tiny)
    )
    check_hourly(own, path)
    firsts = [row["item"] for row in own.rows if row["metric"] == "top"][::10]
    require(firsts == [items[0] for _, _, items in duck.rows], f"top items of {path.name}")
    whole, net = (
        own.seconds / duck.seconds,
        (own.seconds - own_start.seconds) / (duck.seconds - duck_start.seconds),
    )
    is_met = whole <= most and own.megabytes < 600 if ending == "parquet" else net <= most
    target = f"{most}×, 600 MB" if ending == "parquet" else f"{most}× less start-up"
    times = (f"{run.seconds:.1f} s, {run.megabytes:.0f} MB" for run in (own, duck))
    return [name, *times, f"{whole:.2f}×", f"{net:.2f}×", verdict(target, is_met)]


def against_beam(rows: int = 10_000_000, fewer: int = 200_000) -> None:
    """Beam gets fewer rows, with as many to a window, and its start-up is not held against it."""
    path, short, tiny = events(rows), events(fewer, 720 * fewer // rows), events(1000, 1)
    own, beam, start = alternate(
        job(path, HOURLY), *(python(_BEAM.format(path=str(each))) for each in (short, tiny))
    )
    check_hourly(own, path)
    expected = sum(row["estimate"] for row in job(short, HOURLY)().rows)
    require(abs(sum(beam.rows) / expected - 1) < 0.05, "Beam's hourly counts")
    own_rate, beam_rate = rows / own.seconds, fewer / (beam.seconds - start.seconds)
    figures = f"{own_rate / 1e6:.2f}", f"{beam_rate / 1e6:.3f}", f"{own_rate / beam_rate:.0f}×"
    print_table(
        ["hourly distinct count", "M rows/s", "Beam's own transforms", "ratio", "target"],
        [["10 M rows of Parquet", *figures, verdict("100×", own_rate >= 100 * beam_rate)]],
    )


def main() -> None:
    duckdb.sql(QUIET)
    against_beam()
    print_table(
        ["hourly distinct count and top 10", "ours", "DuckDB", "time", "less start-up", "target"],
        [
            against_duckdb("100 M rows of Parquet, 8,760 hours", 100_000_000, "parquet", 1.3, 8760),
            against_duckdb("10 M rows of CSV", 10_000_000, "csv", 1.5),
            against_duckdb("10 M rows of JSON Lines", 10_000_000, "jsonl", 1.5),
        ],
    )
