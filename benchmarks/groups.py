"""Jobs with many groups, as whole processes from Parquet to sorted Parquet, beside DuckDB and Polars."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import duckdb

from benchmarks.inputs import events
from benchmarks.jobs import QUIET
from benchmarks.timing import BEAMSKETCH, Run, alternate, print_table, process, python, require, verdict

ROWS = 20_000_000
FLIGHTS = Path(__file__).resolve().parents[2] / "shared" / "data" / "flights.csv.gz"
_HOUR = 'epoch_us("at") // 3600000000'
_OUR_HOUR = "epoch_us(window_start) // 3600000000"
_SESSIONS = """
    SELECT "user", min("at") AS start, max("at") + INTERVAL 30 MINUTE AS stop, count(*) AS n FROM (
        SELECT *, count_if(pause IS NULL OR pause >= INTERVAL 30 MINUTE)
            OVER (PARTITION BY "user" ORDER BY "at") AS session FROM (
            SELECT *, "at" - lag("at") OVER (PARTITION BY "user" ORDER BY "at") AS pause
            FROM events))
    GROUP BY "user", session ORDER BY start, stop, "user"
"""
_CHAIN = """
import apache_beam as beam
from beamsketch.connectors import ReadFiles, WriteResults
from beamsketch.transforms import Summarize
options = beam.options.pipeline_options.PipelineOptions(["--direct_num_workers=0"])
with beam.Pipeline("FnApiRunner", options) as pipeline:
    rows = pipeline | ReadFiles({path!r}, select={select!r})
    rows | Summarize({arguments}, output="arrow") | WriteResults({out!r})
"""
_AS_IF_NOT_INSTALLED = """
import sys
class Missing:
    def find_spec(name, path=None, target=None):
        if name in ("pandas", "scipy"):
            raise ModuleNotFoundError(name=name)
sys.meta_path.insert(0, Missing)
"""
"""A plain installation has neither. Where they are installed, Beam and Numba import them."""
_SKIP_LAST_COLLECTIONS = "import gc; gc.freeze()"
"""As the manual advises for the last line of a script."""


@dataclass(frozen=True)
class Job:
    name: str
    path: Callable[[], Path]
    flags: str
    select: list[str]
    arguments: str
    """Those of `Summarize` that ask the same as the flags."""
    query: str
    """In DuckDB, with its own sketches where it has them."""
    frame: str
    """The same in Polars, which has a sketch only for distinct counts."""
    check: Callable[[], None]
    most_time: float
    most_megabytes: float | None = None


def same(ours: str, truth: str, what: str) -> None:
    rows, differing = duckdb.sql(
        f"WITH a AS MATERIALIZED ({ours}), b AS MATERIALIZED ({truth}) SELECT (SELECT count(*) FROM a), "
        "(SELECT count(*) FROM ((FROM a EXCEPT ALL FROM b) UNION ALL (FROM b EXCEPT ALL FROM a)))"
    ).fetchall()[0]
    require(rows > 0 and not differing, what)


def check_countries() -> None:
    same(
        f"SELECT {_OUR_HOUR}, country, estimate FROM results WHERE metric = 'distinct' AND exact",
        f'SELECT {_HOUR}, country, count(DISTINCT "user") FROM events GROUP BY ALL',
        "distinct users by hour and country",
    )
    same(
        f"SELECT {_OUR_HOUR}, country, item, estimate FROM results WHERE metric = 'top' AND exact",
        f'SELECT * FROM (SELECT {_HOUR} AS h, country, "user", count(*) AS n FROM events GROUP BY ALL) '
        'QUALIFY row_number() OVER (PARTITION BY h, country ORDER BY n DESC, "user") <= 3',
        "top users by hour and country",
    )


def check_keys() -> None:
    truth = 'SELECT key, count(DISTINCT "user") FROM events GROUP BY ALL'
    same("SELECT key, estimate FROM results WHERE exact", truth, "distinct users by key")


def check_sessions() -> None:
    same('SELECT "user", window_start, window_end, estimate FROM results', _SESSIONS, "sessions")


def check_hours() -> None:
    ((held, hours),) = duckdb.sql(
        f"""SELECT count_if(n BETWEEN lower AND upper), count(*) FROM results
        JOIN (SELECT {_HOUR} AS h, count(DISTINCT "user") AS n FROM events GROUP BY h) ON h = {_OUR_HOUR}
        WHERE metric = 'distinct'"""
    ).fetchall()
    require(hours == 720 and held >= 0.92 * hours, "distinct users by hour")  # 95%, less 3.7 standard errors.
    ((held, rows),) = duckdb.sql(
        f"""SELECT count_if(n BETWEEN lower AND upper), count(*) FROM results JOIN (
            SELECT * FROM (SELECT {_HOUR} AS h, "user", count(*) AS n FROM events GROUP BY ALL)
            QUALIFY rank() OVER (PARTITION BY h ORDER BY n DESC) <= 10) ON h = {_OUR_HOUR} AND item = "user"
        WHERE metric = 'top'"""
    ).fetchall()
    require(held == rows == 7200, "top users by hour")


def _metrics(*kinds: str, k: int = 10) -> str:
    return repr([{"kind": kind, "column": "user"} | ({"k": k} if kind == "top" else {}) for kind in kinds])


_POLARS_HOUR = 'pl.col("at").dt.truncate("1h")'
_POLARS_USERS = 'pl.col("user").approx_n_unique()'
_POLARS_TOP = 'pl.col("user").value_counts(sort=True).head({}).alias("top")'
JOBS = [
    Job(
        "distinct and top 3, by hour and 200 countries",
        lambda: events(ROWS, countries=200),
        "--time at --window 1h --by country --distinct user --top user --k 3",
        ["at", "country", "user"],
        f'{_metrics("distinct", "top", k=3)}, time="at", window="1h", by="country"',
        f'SELECT {_HOUR} AS h, country, approx_count_distinct("user"), approx_top_k("user", 3) FROM events '
        "GROUP BY ALL ORDER BY h, country",
        f'group_by({_POLARS_HOUR}, "country").agg({_POLARS_USERS}, {_POLARS_TOP.format(3)})'
        '.sort("at", "country")',
        check_countries,
        1,
    ),
    Job(
        "distinct, by a million keys",
        lambda: events(ROWS, keys=1_000_000),
        "--by key --distinct user",
        ["key", "user"],
        f'{_metrics("distinct")}, by="key"',
        'SELECT key, approx_count_distinct("user") FROM events GROUP BY ALL ORDER BY key',
        f'group_by("key").agg({_POLARS_USERS}).sort("key")',
        check_keys,
        1,
        1200,
    ),
    Job(
        "count in sessions of 30 minutes, by user",
        lambda: events(ROWS),
        "--time at --session-gap 30m --by user --count user",
        ["at", "user"],
        f'{_metrics("count")}, time="at", session_gap="30m", by="user"',
        _SESSIONS,
        'sort("user", "at").with_columns(session=((pl.col("user") != pl.col("user").shift()) '
        '| (pl.col("at").diff() >= pl.duration(minutes=30))).fill_null(True).cum_sum()).group_by("session")'
        '.agg(pl.col("user").first(), start=pl.col("at").min(), '
        'stop=pl.col("at").max() + pl.duration(minutes=30), '
        'n=pl.len()).drop("session").sort("start", "stop", "user")',
        check_sessions,
        0.5,
    ),
    Job(
        "distinct and top 10 by hour, 100 M rows",
        lambda: events(5 * ROWS),
        "--time at --window 1h --distinct user --top user",
        ["at", "user"],
        f'{_metrics("distinct", "top")}, time="at", window="1h"',
        f'SELECT {_HOUR} AS h, approx_count_distinct("user"), approx_top_k("user", 10) FROM events '
        "GROUP BY ALL ORDER BY h",
        f'group_by({_POLARS_HOUR}).agg({_POLARS_USERS}, {_POLARS_TOP.format(10)}).sort("at")',
        check_hours,
        1.1,
        600,
    ),
]


def in_duckdb(query: str, path: Path, out: Path) -> Callable[[], Run]:
    statements = f"{QUIET}; CREATE VIEW events AS FROM '{path}'; COPY ({query}) TO '{out}'"
    return python(f"import duckdb\nduckdb.execute({statements!r})")


def in_polars(frame: str, path: Path, out: Path) -> Callable[[], Run]:
    """On all cores. The other benchmarks hold Polars to one."""
    return python(
        'import os\nos.environ.pop("POLARS_MAX_THREADS", None)\nimport polars as pl\n'
        f"pl.scan_parquet({str(path)!r}).{frame}.sink_parquet({str(out)!r})"
    )


def compare(job: Job, folder: Path) -> tuple[list[object], list[object]]:
    path = job.path()
    ours, chained, by_duckdb, by_polars = (
        folder / f"{name}.parquet" for name in ("ours", "chain", "duckdb", "polars")
    )
    command = process(BEAMSKETCH, "run", path, *job.flags.split(), "-o", ours)
    command()  # Compiles the kernels.
    script = _CHAIN.format(path=str(path), select=job.select, arguments=job.arguments, out=str(chained))
    own, *chains, duck = alternate(
        command,
        python(_AS_IF_NOT_INSTALLED + script),
        python(_AS_IF_NOT_INSTALLED + script + _SKIP_LAST_COLLECTIONS),
        python(script),
        in_duckdb(job.query, path, by_duckdb),
        rounds=7,
    )
    # Polars is timed apart: it takes so much memory that the run after it would pay for fresh pages.
    (polars,) = alternate(in_polars(job.frame, path, by_polars))
    duckdb.execute(
        f"CREATE OR REPLACE VIEW events AS FROM '{path}'; CREATE OR REPLACE VIEW results AS FROM '{ours}'"
    )
    job.check()
    same("FROM results", f"FROM '{chained}'", "the chain's rows")
    groups = "SELECT count(*) FROM results WHERE metric <> 'top'"
    for peer in (by_duckdb, by_polars):
        same(groups, f"SELECT count(*) FROM '{peer}'", f"the groups of {peer.stem}")
    is_met = own.seconds <= job.most_time * duck.seconds and own.megabytes < (
        job.most_megabytes or float("inf")
    )
    target = f"{job.most_time:g}×" + (f", {job.most_megabytes:,} MB" if job.most_megabytes else "")
    figures = (f"{run.seconds:.1f} s, {run.megabytes:,.0f} MB" for run in (own, duck, polars))
    return (
        [job.name, *figures, f"{own.seconds / duck.seconds:.2f}×", verdict(target, is_met)],
        [
            job.name,
            *(
                verdict(f"{run.seconds / own.seconds:.2f}×", run.seconds <= 1.15 * own.seconds)
                for run in chains
            ),
        ],
    )


def flights(folder: Path) -> list[object]:
    """Real data in which nearly every group has one row. Every result row is checked."""
    metrics = "--null NA --time time_hour --distinct dest --f2 dest --top dest --k 3 --majority origin"
    whole, grouped = (
        process(BEAMSKETCH, "run", FLIGHTS, *f"{metrics} {more}".split(), "-o", folder / name)
        for more, name in (("", "whole.parquet"), ("--window 1h --by tailnum", "hourly.parquet"))
    )
    whole(), grouped()
    base, own = alternate(whole, grouped, rounds=5)
    truth = f"""
        WITH flights AS (SELECT epoch_us(time_hour) AS hour, * FROM read_csv('{FLIGHTS}', nullstr='NA')),
        dests AS (SELECT hour, tailnum, dest, count(*) AS n FROM flights GROUP BY ALL),
        origins AS (SELECT hour, tailnum, origin, count(*) AS n FROM flights GROUP BY ALL)
        SELECT hour, tailnum, 'distinct', NULL, count(*), NULL FROM dests GROUP BY ALL
        UNION ALL SELECT hour, tailnum, 'f2', NULL, sum(n * n), NULL FROM dests GROUP BY ALL
        UNION ALL (SELECT hour, tailnum, 'top', dest, n, 'yes' FROM dests
            QUALIFY row_number() OVER (PARTITION BY hour, tailnum ORDER BY n DESC, dest) <= 3)
        UNION ALL (SELECT hour, tailnum, 'majority', origin, n,
            if(2 * n > sum(n) OVER (PARTITION BY hour, tailnum), 'yes', 'no') FROM origins
            QUALIFY row_number() OVER (PARTITION BY hour, tailnum ORDER BY n DESC, origin) = 1)"""
    columns = "epoch_us(window_start), tailnum, metric, item, estimate, verdict"
    same(f"SELECT {columns} FROM '{folder}/hourly.parquet' WHERE exact", truth, "the flights")
    ratio = own.seconds / base.seconds
    times = (f"{run.seconds:.1f} s" for run in (base, own))
    return ["four metrics", *times, f"{ratio:.2f}×", verdict("2×", ratio <= 2)]


def main() -> None:
    duckdb.sql(QUIET)
    with tempfile.TemporaryDirectory() as folder:
        if FLIGHTS.exists():
            print_table(
                ["the flights", "no groups", "by hour and plane", "time", "target"], [flights(Path(folder))]
            )
        peers, chains = zip(*(compare(job, Path(folder)) for job in JOBS), strict=True)
    print_table(["job", "ours", "DuckDB", "Polars", "of DuckDB's time", "target"], peers)
    print_table(
        [
            "a chain of transforms, against 1.15×",
            "plain installation",
            "ending in gc.freeze()",
            "with pandas and SciPy",
        ],
        chains,
    )
