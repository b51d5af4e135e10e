"""How time and memory grow with rows, windows, keys, sliding and skew."""

from pathlib import Path

import duckdb

from beamsketch.connectors.progress import ProgressReporter
from beamsketch.pipelines.batch import run_batch
from beamsketch.pipelines.job.model import Job
from benchmarks.inputs import events
from benchmarks.jobs import HOURLY, QUIET, check_hourly
from benchmarks.timing import Run, alternate, job, print_table, require, verdict

ROWS = 10_000_000


def pair(base: tuple[Path, str], grown: tuple[Path, str]) -> list[Run]:
    return alternate(job(*base), job(*grown))


def line(name: str, base: Run, grown: Run, target: str, is_met: bool) -> list[object]:
    figures = (f"{run.seconds:.1f} s, {run.megabytes:.0f} MB" for run in (base, grown))
    ratios = f"{grown.seconds / base.seconds:.2f}×", f"{grown.megabytes / base.megabytes:.2f}×"
    return [name, *figures, *ratios, verdict(target, is_met)]


def require_rows(run: Run, groups: int, rows: int) -> None:
    results = run.rows
    require((len(results), sum(row["count"] for row in results)) == (groups, rows), f"{groups:,} groups")


def shuffled_bytes(path: Path) -> tuple[int, int]:
    """Ours; and the least that an exact count sends, which is each distinct pair of key and value once."""
    counted = Job.model_validate(
        {
            "source": {"path": str(path)},
            "by": "key",
            "metrics": {"kind": "distinct", "column": "user"},
            "sinks": {"path": "/dev/null", "format": "csv"},
        }
    )
    query = f"""SELECT sum(8 + strlen("user")) FROM (SELECT DISTINCT key, "user" FROM '{path}')"""
    return run_batch(counted, ProgressReporter())["shuffled_bytes"], duckdb.sql(query).fetchall()[0][0]


def main() -> None:
    duckdb.sql(QUIET)
    lines = []
    flags = f"{HOURLY} --top user"
    base, grown = pair((events(ROWS), flags), (events(10 * ROWS), flags))
    check_hourly(grown, events(10 * ROWS))
    lines.append(
        line("10 M to 100 M rows", base, grown, "1.2× memory", grown.megabytes <= 1.2 * base.megabytes)
    )

    base, grown = pair((events(ROWS, 8760), HOURLY), (events(ROWS, 87_600), HOURLY))
    require_rows(grown, 87_600, ROWS)
    lines.append(line("8,760 to 87,600 windows", base, grown, "12× time", grown.seconds <= 12 * base.seconds))

    keyed = events(ROWS, keys=100_000)
    base, grown = pair((keyed, "--distinct user"), (keyed, "--distinct user --by key"))
    require_rows(grown, 100_000, ROWS)
    is_met = grown.seconds <= 6 * base.seconds and grown.megabytes < 1500
    lines.append(line("no key to 100,000 keys", base, grown, "6× time, 1.5 GB", is_met))

    for hours in (168, 720):
        base, grown = pair((events(ROWS, hours), HOURLY), (events(ROWS, hours), f"{HOURLY} --every 1m"))
        require_rows(grown, 60 * hours + 59, 60 * ROWS)
        name = f"{hours} fixed hours to {60 * hours + 59:,} that slide by a minute"
        lines.append(line(name, base, grown, "3× time", grown.seconds <= 3 * base.seconds))

    by_key = "--distinct user --by key -- --direct_num_workers=2"
    even, hot = events(ROWS, keys=100), events(ROWS, keys=100, hot=True)
    base, grown = alternate(job(even, by_key), job(hot, by_key), rounds=7)
    require_rows(grown, 100, ROWS)
    lines.append(
        line("100 even keys to one with 90%", base, grown, "no slower", grown.seconds <= base.seconds)
    )
    print_table(["growth", "from", "to", "time", "memory", "target"], lines)

    inputs = {
        "100 even keys": even,
        "one with 90%": hot,
        "the same, 3 times the rows": events(3 * ROWS, keys=100, hot=True),
    }
    figures = {name: shuffled_bytes(path) for name, path in inputs.items()}
    print_table(
        ["shuffled", "ours", "an exact count, at least", "ratio"],
        [
            [name, f"{own / 1e6:.1f} MB", f"{exact / 1e6:.0f} MB", f"1/{exact / own:.0f}"]
            for name, (own, exact) in figures.items()
        ],
    )
