"""A standalone cluster of the stock Flink distribution, started by the distribution's own scripts.

PyPI has the distribution in two parts. Nothing is added to it, so a job brings Beam's jars along.
"""

import json
import os
import re
import secrets
import shutil
import signal
import sys
import urllib.request
from functools import partial
from pathlib import Path
from typing import Any

from .cache import cached
from .loopback import loopback_env
from .service import HOST, Process, Service, listens, run

VERSION = os.environ.get("FLINK_VERSION", "1.20.3")


def _download(folder: Path) -> None:
    """`apache-flink` holds the scripts and settings, and `apache-flink-libraries` the jars."""
    parts = folder / "parts"
    # Only files for Java are used, so it does not matter which Python the wheel was built for.
    pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--python-version=3.11", f"--dest={parts}"]
    run([*pip, f"apache-flink=={VERSION}", f"apache-flink-libraries=={VERSION}"])
    for archive in list(parts.iterdir()):
        shutil.unpack_archive(archive, parts, "zip" if archive.suffix == ".whl" else None)
    for name in ("bin", "conf", "lib", "opt", "plugins"):
        # Flink 1 has its jars in a source archive, and Flink 2 in a wheel.
        for source in (*parts.glob(f"pyflink/{name}"), *parts.glob(f"*/deps/{name}")):
            shutil.copytree(source, folder / name, copy_function=os.link, dirs_exist_ok=True)
    shutil.rmtree(parts)
    for script in (folder / "bin").iterdir():
        script.chmod(0o755)


class FlinkCluster(Service):
    def __init__(
        self, folder: Path, slots: int = 4, *, task_managers: int = 1, backend: str = "hashmap"
    ) -> None:
        """Each task manager has that many `slots`. The `backend` is "hashmap" (the heap) or "rocksdb"."""
        super().__init__(folder)
        self.slots = slots
        self.backend = backend
        self.job_manager = Process(self.folder, "job-manager")
        # Those that another object started in this folder count too.
        task_managers = max(task_managers, len(list(self.folder.glob("task-manager-*.pid"))))
        self.task_managers = [Process(self.folder, f"task-manager-{n}") for n in range(task_managers)]

    @staticmethod
    def fetch() -> Path:
        """The distribution's folder, with `bin`, `conf` and `lib`."""
        return cached(f"apache-flink-{VERSION}", _download)

    @property
    def address(self) -> str:
        """For Beam's `--flink_master`."""
        return f"{HOST}:{self.port('rest')}"

    @property
    def task_manager(self) -> Process:
        """The first, and by default the only one."""
        return self.task_managers[0]

    def start(self) -> None:
        self._start(self.job_manager, "jobmanager.sh", {})
        # Each start has a new id, since a task manager that was killed stays listed for a while.
        started = {
            f"{process.log.stem}-{secrets.token_hex(4)}": process
            for process in self.task_managers
            if process.pid is None
        }
        for name, process in started.items():
            self._start(process, "taskmanager.sh", {"taskmanager.resource-id": name})
        self.job_manager.wait_until(lambda: listens(self.port("rest")))
        for name, process in started.items():
            process.wait_until(partial(self._has_registered, name))

    def kill_task_manager(self, number: int = 0) -> None:
        """A crash of a task manager and its workers. `start` brings up another."""
        self.task_managers[number].stop(signal.SIGKILL)

    def stop(self) -> None:
        for process in (*self.task_managers, self.job_manager):
            process.stop()

    def describe(self) -> dict[str, str]:
        return {"flink_master": self.address, "distribution": str(self.fetch())}

    def flink(self, action: str, *arguments: str) -> str:
        """What the distribution's command `flink` prints for an action on this cluster, such as "list"."""
        command = [self.fetch() / "bin/flink", action, f"--jobmanager={self.address}", *arguments]
        return run(command, env={**os.environ, **self.environment()})

    def stop_job(self, job_id: str) -> str:
        """Runs `flink stop`, and gives the path of the savepoint."""
        printed = self.flink("stop", f"--savepointPath={(self.folder / 'savepoints').as_uri()}", job_id)
        return str(re.findall(r"Savepoint completed\. Path: (\S+)", printed)[0])

    def rest(self, path: str, body: object = None, method: str | None = None) -> Any:
        """The answer of Flink's REST interface. With a body, the request is a POST."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.address}/{path}", data, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=60) as answer:
            return json.load(answer)

    def environment(self) -> dict[str, str]:
        """Variables for any of the distribution's scripts, which keep their files in this folder."""
        (logs := self.folder / "log").mkdir(exist_ok=True)
        return {
            **loopback_env(),
            "FLINK_CONF_DIR": str(self.fetch() / "conf"),
            "FLINK_LOG_DIR": str(logs),
            "FLINK_PID_DIR": str(logs),
            "JVM_ARGS": "-Djava.net.preferIPv4Stack=true",
        }

    def _start(self, process: Process, script: str, settings: dict[str, Any]) -> None:
        flags = [
            part for each in (self._settings() | settings).items() for part in ("-D", "{}={}".format(*each))
        ]
        process.start([self.fetch() / "bin" / script, "start-foreground", *flags], self.environment())

    def _has_registered(self, name: str) -> bool:
        try:
            return any(each["id"] == name for each in self.rest("taskmanagers")["taskmanagers"])
        except OSError:
            return False

    def _settings(self) -> dict[str, Any]:
        """What differs from the distribution's `conf/config.yaml`, which already binds to loopback."""
        return {
            "rest.port": self.port("rest"),
            "jobmanager.rpc.port": self.port("rpc"),
            "io.tmp.dirs": self.folder,
            "web.tmpdir": self.folder,
            "taskmanager.numberOfTaskSlots": self.slots,
            # Each job loads Beam's classes anew, and the tests run many jobs on one cluster.
            "taskmanager.memory.jvm-metaspace.size": "1g",
            "taskmanager.memory.process.size": "3g",
            # The least that Flink ever gives by default, which the manual promises to be enough.
            "taskmanager.memory.network.min": "64m",
            "taskmanager.memory.network.max": "64m",
            "state.backend.type": self.backend,
            "execution.checkpointing.incremental": str(self.backend == "rocksdb").lower(),
            "execution.checkpointing.dir": (self.folder / "checkpoints").as_uri(),
            "execution.checkpointing.savepoint-dir": (self.folder / "savepoints").as_uri(),
            # A dead task manager is noticed when heartbeats cannot be delivered, so send them often.
            "heartbeat.interval": "1s",
            "cluster.registration.max-timeout": "1s",
            "cluster.registration.error-delay": "500ms",
            "metrics.fetcher.update-interval": "1s",
        }
