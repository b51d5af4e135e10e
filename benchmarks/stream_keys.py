"""Streams with few keys and with many: on Prism, on Flink beside Flink SQL, and on RocksDB."""

import contextlib
import json
import os
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.stream_bench import (
    PARTITIONS,
    PER_MINUTE,
    START,
    Bench,
    cancel_jobs,
    counted,
    megabytes,
    next_checkpoint,
    panes,
    wait_for,
    workers,
)
from benchmarks.timing import print_table, require, verdict
from scripts.services import FlinkCluster
from scripts.services.cache import maven_jars
from scripts.services.service import run

FEW, MANY = 7, 50_000
_FLAGS = "--window=1m --idle-after=1h"
_CONNECTOR = "org.apache.flink:flink-connector-kafka:3.4.0-1.20"
_GATEWAY = "org.apache.flink:flink-sql-gateway:1.20.3"
_SQL = """
SET 'parallelism.default' = '2';
SET 'execution.checkpointing.interval' = '2s';
SET 'table.local-time-zone' = 'UTC';
CREATE TABLE visits (
    `at` DOUBLE, site STRING, `user` STRING,
    happened AS TO_TIMESTAMP_LTZ(CAST(`at` * 1000 AS BIGINT), 3), WATERMARK FOR happened AS happened
) WITH (
    'connector' = 'kafka', 'topic' = '{topic}', 'properties.bootstrap.servers' = '{broker}',
    'scan.startup.mode' = 'earliest-offset', 'format' = 'json'
);
CREATE TABLE distinct_users (site STRING, users BIGINT, `count` BIGINT, ending STRING)
PARTITIONED BY (ending) WITH ('connector' = 'filesystem', 'path' = '{out}/distinct', 'format' = 'json');
CREATE TABLE top_users (site STRING, item STRING, `count` BIGINT, ending STRING)
PARTITIONED BY (ending) WITH ('connector' = 'filesystem', 'path' = '{out}/top', 'format' = 'json');
CREATE VIEW by_minute AS
SELECT * FROM TABLE(TUMBLE(TABLE visits, DESCRIPTOR(happened), INTERVAL '1' MINUTE));
EXECUTE STATEMENT SET BEGIN
INSERT INTO distinct_users
SELECT site, COUNT(DISTINCT `user`), COUNT(*), DATE_FORMAT(window_end, 'HHmm')
FROM by_minute GROUP BY window_start, window_end, site;
INSERT INTO top_users
SELECT site, `user`, visits, DATE_FORMAT(window_end, 'HHmm') FROM (
    SELECT *, ROW_NUMBER() OVER (PARTITION BY window_start, window_end, site ORDER BY visits DESC) AS place
    FROM (
        SELECT window_start, window_end, site, `user`, COUNT(*) AS visits
        FROM by_minute GROUP BY window_start, window_end, site, `user`
    )
) WHERE place <= 10;
END;
"""


class Backlog(NamedTuple):
    """A topic with `size` messages in each of some minutes. The last minute's window stays open."""

    topic: str
    minutes: int
    size: int

    def rate(self, closed: Callable[[], int]) -> float:
        """Messages a second from the first results to the last ones, so that start-up is left out.

        `closed` gives the number of windows that have results. Several may come at once.
        """
        first, started = wait_for(closed), time.monotonic()
        require(first < self.minutes - 1, "all windows closed at once, so the backlog is too short to time")
        wait_for(lambda: closed() == self.minutes - 1)
        return (self.minutes - 1 - first) * self.size / (time.monotonic() - started)


class Figures(NamedTuple):
    rate: float
    checkpoint: int = 0


def ours(bench: Bench, backlog: Backlog, cluster: FlinkCluster, flags: str = "") -> Figures:
    with bench.job(backlog.topic, f"{_FLAGS} {flags}", cluster) as out:
        rate = backlog.rate(lambda: len(_files_by_window(out)))
        _wait_for_all_rows(out, backlog)
        return Figures(rate, _settled_checkpoint(cluster))


def _files_by_window(out: Path) -> dict[str, list[Path]]:
    files = defaultdict(list)
    for pane in panes(out):
        files[pane.name.split("-")[1]].append(pane)
    return files


def _wait_for_all_rows(out: Path, backlog: Backlog) -> None:
    wait_for(lambda: len(_files_by_window(out)) == backlog.minutes - 1)
    for window in _files_by_window(out):
        wait_for(lambda: counted(*_files_by_window(out)[window]) == backlog.size, 1)  # noqa: B023


def flink_sql(bench: Bench, backlog: Backlog, cluster: FlinkCluster) -> Figures:
    def counts() -> list[int]:
        lines = [
            [line for part in window.iterdir() for line in part.read_text().split("\n")[:-1]]
            for window in out.glob("distinct/*")
        ]
        return [sum(json.loads(line)["count"] for line in window) for window in lines]

    with _sql_job(bench, backlog.topic, cluster) as out:
        rate = backlog.rate(lambda: min(len(list(out.glob(f"{name}/*"))) for name in ("distinct", "top")))
        checkpoint = _settled_checkpoint(cluster)
        require(counts() == [backlog.size] * (backlog.minutes - 1), "the messages in Flink SQL's windows")
        return Figures(rate, checkpoint)


@contextlib.contextmanager
def _sql_job(bench: Bench, topic: str, cluster: FlinkCluster) -> Iterator[Path]:
    out, script = bench.folder / uuid.uuid4().hex, bench.folder / "job.sql"
    script.write_text(_SQL.format(topic=topic, broker=bench.kafka.address, out=out.as_uri()))
    jars = [f"--jar={jar}" for jar in maven_jars("flink-kafka", _CONNECTOR).glob("*.jar")]
    # The client needs the gateway's classes, which PyPI leaves out. Its script takes more jars only this way.
    gateway = maven_jars("flink-sql-gateway", _GATEWAY).glob("flink-sql-gateway-*.jar")
    variables = {**os.environ, **cluster.environment(), "HADOOP_CLASSPATH": ":".join(map(str, gateway))}
    host, port = cluster.address.split(":")
    settings = "execution.target=remote", f"rest.address={host}", f"rest.port={port}"
    client = [cluster.fetch() / "bin/sql-client.sh", "embedded", *jars, *(f"-D{each}" for each in settings)]
    try:
        printed = run(
            [*client, f"--history={bench.folder / 'history'}", f"--file={script}"],
            env=variables,
        )
        require("Job ID" in printed, f"Flink SQL started no job: {printed[-3000:]}")
        yield out
    finally:
        cancel_jobs(cluster)


def _settled_checkpoint(cluster: FlinkCluster) -> int:
    """Its size once the job has read all there is, with one full window open."""
    before, size = 0, next_checkpoint(cluster)["state_size"]
    while abs(size - before) > size / 100:
        before, size = size, next_checkpoint(cluster)["state_size"]
    return int(size)


def on_prism(bench: Bench, rounds: int) -> None:
    """A million messages in five windows, from the start of the command to its last file.

    Prism may read a whole backlog before it closes a window, so the time between windows would say little.
    """

    def seconds(backlog: Backlog) -> float:
        started = time.time()
        with bench.job(backlog.topic, _FLAGS, None) as out:
            _wait_for_all_rows(out, backlog)
        return max(pane.stat().st_mtime for pane in panes(out)) - started

    backlogs = [Backlog(bench.backlog(5, PER_MINUTE, keys), 6, PER_MINUTE) for keys in (FEW, MANY)]
    for backlog in backlogs:
        bench.send(backlog.topic, START + 300, range(2 * PARTITIONS))
    few, many = (min(seconds(backlog) for _ in range(rounds)) for backlog in backlogs)
    print_table(
        ["on Prism", f"{FEW} keys", f"{MANY:,} keys", "ratio"],
        [["a million messages", f"{few:.1f} s", f"{many:.1f} s", _times_as_long(many / few)]],
    )


def beside_flink_sql(bench: Bench, backlogs: dict[int, Backlog], cluster: FlinkCluster) -> None:
    rows: list[list[object]] = []
    rates = []
    for keys, backlog in backlogs.items():
        own, theirs = ours(bench, backlog, cluster), flink_sql(bench, backlog, cluster)
        print(f"{keys:,} keys: ours {own}, Flink SQL {theirs}", file=sys.stderr)
        rates.append(own.rate)
        rate, state = own.rate / theirs.rate, own.checkpoint / theirs.checkpoint
        rows += [
            [
                f"messages a second, {keys:,} keys",
                f"{own.rate:,.0f}",
                f"{theirs.rate:,.0f}",
                f"{rate:.2f}×",
                verdict("1×", rate >= 1),
            ],
            [
                f"checkpoint, {keys:,} keys",
                *(f"{figures.checkpoint / 1e6:.2f} MB" for figures in (own, theirs)),
                f"{state:.3f}×",
                verdict("0.1×", state <= 0.1) if keys == FEW else "",
            ],
        ]
    rows.append(
        [f"{MANY:,} keys take, of the time of {FEW}", "", "", "", _times_as_long(rates[0] / rates[1])]
    )
    print_table(["on Flink", "ours", "Flink SQL", "ratio", "target"], rows)


def _times_as_long(ratio: float) -> str:
    return f"{ratio:.2f}×; {verdict('2.5×', ratio <= 2.5)}"


def live_keys(bench: Bench, cluster: FlinkCluster, keys: int) -> None:
    """A window with so many keys in one shard, and then one with three times as many, on RocksDB."""
    topic, rows, peaks = bench.topic(), [], []
    with bench.job(topic, "--window=1m --lateness=30s --idle-after=1h --shards=1", cluster) as out:
        for minute, size in enumerate((keys, 3 * keys)):
            bench.send(topic, START + 60 * minute, range(size), size)
            wait_for(lambda: next_checkpoint(cluster)["state_size"] > 10 * size)  # noqa: B023
            whole = _settled_checkpoint(cluster)
            bench.send(topic, START + 60 * minute, range(size, size + 1000), size)
            uploaded = max(next_checkpoint(cluster)["checkpointed_size"] for _ in range(2))
            done = set(panes(out))
            bench.send(topic, START + 60 * minute + 95, range(2 * PARTITIONS))
            expected = size + 1000 + minute * 2 * PARTITIONS
            wait_for(lambda: counted(*set(panes(out)) - done) == expected, 5)  # noqa: B023
            peaks.append(max(megabytes(pid, "VmHWM") for pid in workers(cluster)))
            rows.append(
                [f"{size:,}", f"{whole / 1e6:.1f} MB", f"{uploaded / 1e6:.2f} MB", f"{peaks[-1]:,.0f} MB", ""]
            )
    rows[-1][-1] = verdict("1.2×", peaks[1] <= 1.2 * peaks[0])
    header = ["live keys on RocksDB", "checkpoint", "uploaded for one more", "peak of a worker", "target"]
    print_table(header, rows)
