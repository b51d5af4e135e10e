"""Kills task managers, workers and the broker at random, under a stream that must still come out right.

`python -m benchmarks.soak [--kills 20] [--seed 0]`. The job runs on two task managers with RocksDB and writes
to PostgreSQL. At the end, that table must equal the one that a batch job writes from the same messages.
"""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import psycopg

from benchmarks.stream_bench import (
    PARTITIONS,
    START,
    Bench,
    as_json,
    next_checkpoint,
    running,
    wait_for,
    workers,
)
from benchmarks.timing import BEAMSKETCH, require
from scripts.services import FlinkCluster, Kafka, Postgres

_VICTIMS = ("task manager", "worker", "broker")
_WINDOWS = "--window=80s --every=10s"
_KEYS, _PER_SECOND = 50, 200
"""So few messages keep every sketch exact, whatever the order in which it was merged."""
_ROWS = (
    'SELECT window_start, window_end, site, metric, item, estimate, lower, upper, exact, "count", nulls '
    "FROM {} WHERE site <> 'last'"
)


class Feeder(threading.Thread):
    """Sends a second of event time about every second, and keeps a copy of each message in a file."""

    def __init__(self, bench: Bench, topic: str) -> None:
        super().__init__(daemon=True)
        self._bench, self._topic = bench, topic
        self.copy = bench.folder / "sent.jsonl"
        self.stopped = threading.Event()
        self.seconds = 0

    def run(self) -> None:
        def encode(at: float, site: str, user: str) -> bytes:
            file.write((message := as_json(at, site, user)) + b"\n")
            return message

        with self.copy.open("wb") as file:
            while not self.stopped.wait(1):
                numbers = range(self.seconds * _PER_SECOND, (self.seconds + 1) * _PER_SECOND)
                self._bench.send(self._topic, START + self.seconds, numbers, _KEYS, encode)
                self.seconds += 1


def kill(victim: str, kafka: Kafka, cluster: FlinkCluster, rng: random.Random) -> None:
    if victim == "broker":
        kafka.kill()
        kafka.start()
    elif victim == "task manager":
        cluster.kill_task_manager(rng.randrange(len(cluster.task_managers)))
        cluster.start()
    else:
        with contextlib.suppress(ProcessLookupError):
            os.kill(rng.choice(wait_for(lambda: workers(cluster))), signal.SIGKILL)


def differences(postgres: Postgres) -> int:
    """The rows that only one of the two tables has, and those of the stream that are not final."""
    streamed, batch = _ROWS.format("streamed"), _ROWS.format("batch")
    counts = (
        f"SELECT count(*) FROM ({streamed} EXCEPT ALL {batch}) AS extra",
        f"SELECT count(*) FROM ({batch} EXCEPT ALL {streamed}) AS missing",
        f"SELECT count(*) FROM ({streamed} AND timing <> 'on_time') AS unfinished",
    )
    with psycopg.connect(postgres.url) as connection:
        return sum(connection.execute(query).fetchall()[0][0] for query in counts)


def soak(bench: Bench, cluster: FlinkCluster, postgres: Postgres, kills: int, rng: random.Random) -> None:
    topic = bench.topic()
    feeder = Feeder(bench, topic)
    flags = f"{_WINDOWS} --early=5s --idle-after=1h --output={postgres.url}?table=streamed"
    with bench.job(
        topic, flags, cluster, "--number_of_execution_retries=1000", "--execution_retry_delay=1000"
    ):
        feeder.start()
        next_checkpoint(cluster)
        victims = [_VICTIMS[number % len(_VICTIMS)] for number in range(kills)]
        for number, victim in enumerate(rng.sample(victims, kills), 1):
            # One kill in four may strike while the job is still recovering from the last.
            if rng.random() < 0.75:
                next_checkpoint(cluster)
            time.sleep(rng.uniform(0, 8))
            kill(victim, bench.kafka, cluster, rng)
            print(f"{number}: killed a {victim}, after {feeder.seconds * _PER_SECOND:,} messages", flush=True)
        next_checkpoint(cluster)
        feeder.stopped.set()
        feeder.join()
        a_day_later = START + feeder.seconds + 86_400
        bench.send(
            topic, a_day_later, range(2 * PARTITIONS), 1, lambda at, _, user: as_json(at, "last", user)
        )

        batch = (
            f"--time=at --by=site --distinct=user --top=user {_WINDOWS} --output={postgres.url}?table=batch"
        )
        subprocess.run([BEAMSKETCH, "run", feeder.copy, *batch.split()], check=True)
        deadline = time.monotonic() + 300
        while (wrong := differences(postgres)) and time.monotonic() < deadline:
            time.sleep(2)
        require(not wrong, f"{wrong:,} rows of the stream's table differ from the batch result")
        restored = cluster.rest(f"jobs/{running(cluster)[0]}/checkpoints")["counts"]["restored"]
    with psycopg.connect(postgres.url) as connection:
        ((rows,),) = connection.execute("SELECT count(*) FROM batch").fetchall()
    print(
        f"After {kills} kills and {restored} restored checkpoints, all {rows:,} rows equal the batch result."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="beamsketch-soak-") as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        postgres = Postgres(folder / "postgres")
        stack.callback(postgres.remove)
        postgres.start()
        bench = Bench(folder, stack.enter_context(Kafka(folder / "kafka")))
        cluster = stack.enter_context(FlinkCluster(folder / "flink", 1, task_managers=2, backend="rocksdb"))
        soak(bench, cluster, postgres, given.kills, random.Random(given.seed))


if __name__ == "__main__":
    main()
