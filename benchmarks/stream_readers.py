"""The processor time of each of two task managers, with its Python workers, for one reader and for two."""

import argparse
import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from confluent_kafka import Producer

from benchmarks.stream_bench import PARTITIONS, PER_MINUTE, START, Bench, counted, panes, wait_for, workers
from benchmarks.timing import print_table, require, verdict
from scripts.services import FlinkCluster, Kafka


def processor_seconds(cluster: FlinkCluster) -> list[float]:
    ticks = {process.pid or 0: 0 for process in cluster.task_managers}
    for pid in (*ticks, *workers(cluster)):
        user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        ticks[os.getpgid(pid)] += int(user) + int(system)
    return [each / os.sysconf("SC_CLK_TCK") for each in ticks.values()]


@contextlib.contextmanager
def held_back(kafka: Kafka, topic: str) -> Iterator[None]:
    """No one reads past an open transaction, so all that is sent in this block comes as one backlog."""
    settings = {"transactional.id": topic, "transaction.timeout.ms": 900_000, "log_level": 0}
    producer = Producer({"bootstrap.servers": kafka.address, **settings})
    producer.init_transactions(120)
    producer.begin_transaction()
    for partition in range(PARTITIONS):
        producer.produce(topic, b"", partition=partition)
    producer.flush()
    yield
    producer.abort_transaction(120)


def measure(bench: Bench, cluster: FlinkCluster, readers: int, minutes: int) -> list[float]:
    """For a backlog of that many windows, after one of half the size has warmed the job up."""
    topic, sent = bench.topic(), 0

    def send_and_close(out: Path, minutes: int) -> list[float]:
        nonlocal sent
        with held_back(bench.kafka, topic):
            for minute in range(sent, sent + minutes):
                bench.send(topic, START + 60 * minute, range(minute * PER_MINUTE, (minute + 1) * PER_MINUTE))
            before, sent = processor_seconds(cluster), sent + minutes
        # The last window stays open.
        wait_for(lambda: counted(*panes(out)) >= (sent - 1) * PER_MINUTE, 0.25)
        after = processor_seconds(cluster)
        require(counted(*panes(out)) == (sent - 1) * PER_MINUTE, "the messages in the closed windows")
        return sorted((end - start for start, end in zip(before, after, strict=True)), reverse=True)

    flags = f"--window=1m --idle-after=1h --readers={readers} --shards=2"
    with bench.job(topic, flags, cluster, "--checkpointing_interval=10000") as out:
        send_and_close(out, minutes // 2)
        return send_and_close(out, minutes)


def main(*, small: bool = False) -> None:
    minutes = 12 if small else 50
    with tempfile.TemporaryDirectory(prefix="beamsketch-bench-") as name:
        folder = Path(name)
        with Kafka(folder / "kafka") as kafka, FlinkCluster(folder / "flink", 1, task_managers=2) as cluster:
            bench = Bench(folder, kafka)
            one, two = (measure(bench, cluster, readers, minutes) for readers in (1, 2))
    share = two[0] / one[0]
    print_table(
        [f"{minutes * PER_MINUTE:,} messages", "busier task manager", "the other", "target"],
        [
            ["one reader", f"{one[0]:.1f} s", f"{one[1]:.1f} s", ""],
            ["two readers", f"{two[0]:.1f} s, {share:.0%}", f"{two[1]:.1f} s", verdict("65%", share <= 0.65)],
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    main(small=parser.parse_args().small)
