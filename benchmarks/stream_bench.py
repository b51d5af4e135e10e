"""What the benchmarks of streams share: topics, jobs on a running engine, and what those leave behind."""

import contextlib
import functools
import os
import re
import signal
import subprocess
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar
from urllib.error import HTTPError

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from benchmarks.inputs import as_text, zipf_ids
from benchmarks.timing import BEAMSKETCH, require
from scripts.services import FlinkCluster, FlinkJobServer, Kafka, Prism, loopback_env, worker_options

_Found = TypeVar("_Found")
START = 1_704_067_200
PARTITIONS = 4
PER_MINUTE = 200_000
"""Messages in each window of a backlog."""


def wait_for(found: Callable[[], _Found], pause: float = 0.05) -> _Found:
    deadline = time.monotonic() + 600
    while not (result := found()):
        require(time.monotonic() < deadline, "nothing came for ten minutes")
        time.sleep(pause)
    return result


def as_json(at: float, site: str, user: str) -> bytes:
    return f'{{"at":{at:.3f},"site":"{site}","user":"{user}"}}'.encode()


class Bench:
    def __init__(self, folder: Path, kafka: Kafka) -> None:
        self.folder, self.kafka = folder, kafka
        settings = {"linger.ms": 20, "log_level": 0, "enable.idempotence": True}
        self._producer = Producer({"bootstrap.servers": kafka.address, **settings})
        self._users = as_text(zipf_ids(PER_MINUTE)).to_pylist()

    def topic(self) -> str:
        name, admin = uuid.uuid4().hex, AdminClient({"bootstrap.servers": self.kafka.address})
        admin.create_topics([NewTopic(name, PARTITIONS)])[name].result(60)
        return name

    def send(
        self,
        topic: str,
        at: float,
        numbers: range,
        keys: int = 7,
        encode: Callable[[float, str, str], bytes] = as_json,
    ) -> None:
        """Each message has a user never seen before, or one of the Zipf ones, by turns."""
        for number in numbers:
            user = self._users[number % PER_MINUTE] if number % 2 else f"new-{number}"
            self._producer.produce(
                topic, encode(at, f"s{number % keys}", user), partition=number % PARTITIONS
            )
            if number % 50_000 == 0:
                self._producer.flush()
        self._producer.flush()

    def backlog(self, minutes: int, size: int, keys: int, encode: Callable[..., bytes] = as_json) -> str:
        """A new topic with `size` messages in each of some minutes."""
        topic = self.topic()
        for minute in range(minutes):
            self.send(topic, START + 60 * minute, range(minute * size, (minute + 1) * size), keys, encode)
        return topic

    @contextlib.contextmanager
    def job(self, topic: str, flags: str, cluster: FlinkCluster | None, *options: str) -> Iterator[Path]:
        """Runs on the cluster, or without one on Prism. Gives the folder of its results."""
        out = self.folder / uuid.uuid4().hex
        command = [BEAMSKETCH, "run", f"kafka://{self.kafka.address}/{topic}", "--time=at", "--by=site"]
        command += ["--max-delay=0s", "--distinct=user", "--top=user", *flags.split()]
        command += [] if "--output" in flags else [f"--output={out}/rows.jsonl"]
        if cluster is None:
            command += ["--", f"--prism_location={Prism.fetch()}"]
        else:
            command += ["--runner=FlinkRunner", "--", f"--flink_master={cluster.address}", "--parallelism=2"]
            command += [f"--flink_job_server_jar={FlinkJobServer.fetch()}", "--checkpointing_interval=2000"]
            command += worker_options(self.folder)
        variables = {**os.environ, **loopback_env()}
        with subprocess.Popen([*command, *options], env=variables, start_new_session=True) as launcher:
            try:
                yield out
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(launcher.pid, signal.SIGKILL)
                if cluster is not None:
                    cancel_jobs(cluster)


def running(cluster: FlinkCluster) -> list[str]:
    jobs = cluster.rest("jobs/overview")["jobs"]
    return [job["jid"] for job in jobs if job["state"] not in ("CANCELED", "FAILED", "FINISHED")]


def cancel_jobs(cluster: FlinkCluster) -> None:
    for job in running(cluster):
        cluster.rest(f"jobs/{job}", method="PATCH")
    wait_for(lambda: not running(cluster))


def next_checkpoint(cluster: FlinkCluster) -> Any:
    """What Flink says of a checkpoint of the running job that began after this call."""
    path = f"jobs/{wait_for(lambda: running(cluster))[0]}/checkpoints"

    def checkpoints() -> Any:
        with contextlib.suppress(HTTPError):  # Flink answers with an error while the job is being set up.
            return cluster.rest(path)

    begun = max((entry["id"] for entry in wait_for(checkpoints, 0.5)["history"]), default=0)

    def later() -> Any:
        latest = wait_for(checkpoints, 0.5)["latest"]["completed"]
        # Flink's answers are cached for a moment, so the very next one may be older than this call too.
        return latest if latest and latest["id"] > begun + 1 else None

    return wait_for(later, 0.5)


def workers(cluster: FlinkCluster) -> list[int]:
    """The process ids of the Python workers that the cluster's task managers have started."""
    leaders, found = {process.pid for process in cluster.task_managers}, []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (
                os.getpgid(int(folder.name)) in leaders
                and b"beamsketch-worker" in (folder / "cmdline").read_bytes()
            ):
                found.append(int(folder.name))
    return found


def megabytes(pid: int | None, figure: str = "VmRSS") -> float:
    """A process's resident memory, or with "VmHWM" its peak."""
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{figure}:")[2].split()[0]) * 1024 / 1e6


def panes(out: Path) -> list[Path]:
    return sorted(out.glob("rows-*"))


def counted(*files: Path) -> int:
    """The messages that some files of results have counted."""
    return sum(map(_counted_in, files))


@functools.cache
def _counted_in(file: Path) -> int:
    return sum(map(int, re.findall(rb'"metric":"distinct".*"count":(\d+)', file.read_bytes())))
