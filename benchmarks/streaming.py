"""Streams from Kafka, on Prism and on a standalone Flink cluster.

`python -m benchmarks.streaming [--small] [PART...]` runs some of the parts, or all at a small size.
"""

import argparse
import contextlib
import datetime as dt
import functools
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition

from benchmarks import stream_keys
from benchmarks.stream_bench import (
    PARTITIONS,
    PER_MINUTE,
    START,
    Bench,
    counted,
    megabytes,
    next_checkpoint,
    panes,
    wait_for,
    workers,
)
from benchmarks.stream_keys import FEW, MANY, Backlog
from benchmarks.timing import print_table, require, verdict
from scripts.services import FlinkCluster, Kafka

PARTS = ("prism", "sql", "steady", "rocksdb")


def plain_rate(bench: Bench, topic: str, messages: int) -> float:
    settings = {"bootstrap.servers": bench.kafka.address, "group.id": "plain", "fetch.queue.backoff.ms": 10}
    consumer = Consumer(settings)
    consumer.assign([TopicPartition(topic, number, 0) for number in range(PARTITIONS)])
    consumer.consume(1, 30)
    started, read = time.perf_counter(), 0
    while read < messages:
        for message in consumer.consume(20_000, 0.1):
            json.loads(message.value() or b"")
            read += 1
    seconds = time.perf_counter() - started
    consumer.close()
    return read / seconds


def throughput(bench: Bench, backlog: Backlog, cluster: FlinkCluster) -> list[object]:
    theirs = plain_rate(bench, backlog.topic, backlog.minutes * backlog.size // 2)
    ours = stream_keys.ours(bench, backlog, cluster).rate
    shown = f"{ours:,.0f}, which is {ours / theirs:.2f}× a plain consumer's {theirs:,.0f}"
    return ["messages a second", shown, verdict("0.33×", 3 * ours >= theirs)]


def delay(bench: Bench, cluster: FlinkCluster, windows: int) -> list[object]:
    topic, sent = bench.topic(), 0
    with bench.job(topic, "--window=2s --shards=1", cluster) as out:
        while not panes(out):
            require(sent < 3_000_000, "no windows came")
            bench.send(topic, time.time(), range(sent, sent := sent + 300))
            time.sleep(0.03)
        # The windows that passed while the job started come all at once.
        last = time.time() + 2 * (windows + 5)
        while time.time() < last:
            bench.send(topic, time.time(), range(sent, sent := sent + 300))
            time.sleep(0.03)
    latest = panes(out)[-windows:]
    ends = (json.loads(pane.read_text().splitlines()[0])["window_end"] for pane in latest)
    delays = [
        pane.stat().st_mtime - dt.datetime.fromisoformat(end).timestamp()
        for pane, end in zip(latest, ends, strict=True)
    ]
    shown = f"median {statistics.median(delays):.1f} s, worst of {windows} {max(delays):.1f} s"
    return ["from a window's end to its file", shown, verdict("5 s", max(delays) < 5)]


def state(bench: Bench, cluster: FlinkCluster, first: int) -> list[list[object]]:
    """One window stays open throughout, and half of its users are new."""
    topic, sent, figures = bench.topic(), 0, []
    with bench.job(topic, "--window=1d --early=2s --idle-after=1h --shards=1", cluster) as out:
        for total in (first, 10 * first):
            bench.send(topic, START, range(sent, sent := total))
            wait_for(lambda: counted(*panes(out)[-1:]) == sent)
            checkpoint = next_checkpoint(cluster)["state_size"] / 1e6
            memory = megabytes(cluster.task_manager.pid), sum(map(megabytes, workers(cluster)))
            figures.append((checkpoint, *memory))
    names = "checkpoint", "task manager's memory", "Python workers' memory"
    return [
        [
            f"{name}, after {first:,} and {10 * first:,} messages",
            f"{short:.4g} MB, {long:.4g} MB",
            verdict("1.2×", long <= 1.2 * short),
        ]
        for name, short, long in zip(names, *figures, strict=True)
    ]


def main(parts: Sequence[str] = PARTS, *, small: bool = False) -> None:
    if sys.platform != "linux":
        raise SystemExit("the servers are started on Linux only")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="beamsketch-bench-")))
        bench = Bench(folder, stack.enter_context(Kafka(folder / "kafka")))

        @functools.cache
        def backlog(keys: int) -> Backlog:
            minutes = 15 if small else 30
            return Backlog(bench.backlog(minutes, PER_MINUTE, keys), minutes, PER_MINUTE)

        if "prism" in parts:
            stream_keys.on_prism(bench, 1 if small else 3)
        if {"sql", "steady"} & set(parts):
            with FlinkCluster(folder / "flink") as cluster:
                if "sql" in parts:
                    stream_keys.beside_flink_sql(
                        bench, {keys: backlog(keys) for keys in (FEW, MANY)}, cluster
                    )
                if "steady" in parts:
                    rows = [
                        throughput(bench, backlog(FEW), cluster),
                        delay(bench, cluster, 3 if small else 15),
                    ]
                    rows += state(bench, cluster, 50_000 if small else 1_000_000)
                    print_table(["Kafka to Flink", "measured", "target"], rows)
        if "rocksdb" in parts:
            with FlinkCluster(folder / "rocksdb", 2, backend="rocksdb") as cluster:
                stream_keys.live_keys(bench, cluster, 300_000 if small else 1_000_000)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    main(given.parts or PARTS, small=given.small)
