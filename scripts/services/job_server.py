"""Beam's Flink job server and a standalone Flink cluster, both from the runner's Maven modules."""

import json
import signal
import urllib.request
import zipfile
from pathlib import Path
from typing import Any

from .cache import cached, maven_jars
from .loopback import loopback_env
from .service import HOST, JAVA, Process, Service, listens, run

FLINK_VERSION = "1.20"
BEAM_VERSION = "2.77.0"

_OPENED = [
    f"java.base/java.{name}" for name in ("lang", "net", "io", "nio", "time", "util", "util.concurrent")
]
_JAVA = (*JAVA, *(f"--add-opens={package}=ALL-UNNAMED" for package in _OPENED))

_NO_UPLOAD = Path(__file__).with_name("ClasspathScanningResourcesDetector.java")

_ON_LOOPBACK = {
    "jobmanager.rpc.address": HOST,
    "jobmanager.bind-host": HOST,
    "taskmanager.host": HOST,
    "taskmanager.bind-host": HOST,
    "rest.address": HOST,
    "rest.bind-address": HOST,
}

# Flink's start scripts work these out from a total; a task manager started directly needs each one.
_TASK_MANAGER_MEMORY = {
    "framework.heap.size": "128m",
    "framework.off-heap.size": "128m",
    "task.heap.size": "896m",
    "task.off-heap.size": "256m",
    "network.min": "64m",
    "network.max": "64m",
    "managed.size": "64m",
    "jvm-metaspace.size": "256m",
    "jvm-overhead.min": "192m",
    "jvm-overhead.max": "192m",
}


def _jars() -> Path:
    runner = f"org.apache.beam:beam-runners-flink-{FLINK_VERSION}:{BEAM_VERSION}"
    return maven_jars("flink", runner, "org.slf4j:slf4j-simple:2.0.16")


def _write_launcher(folder: Path) -> None:
    """A jar that only names the others, because Beam starts its job server with `java -jar`."""
    jars = sorted(f"../{jar.parent.name}/{jar.name}" for jar in _jars().glob("*.jar"))
    headers = [
        "Manifest-Version: 1.0",
        "Main-Class: org.apache.beam.runners.flink.FlinkJobServerDriver",
        f"Add-Opens: {' '.join(_OPENED)}",
        f"Class-Path: {' '.join(jars)}",
    ]
    # A manifest's lines hold 72 bytes at most, and go on after a space.
    folded = ("\n ".join(line[at : at + 70] for at in range(0, len(line), 70)) for line in headers)
    with zipfile.ZipFile(folder / "job-server.jar", "w") as launcher:
        launcher.writestr("META-INF/MANIFEST.MF", "\n".join(folded) + "\n")
        run(["javac", "-proc:none", "-cp", f"{_jars()}/*", "-d", folder, _NO_UPLOAD])
        for compiled in folder.rglob("*.class"):
            launcher.write(compiled, compiled.relative_to(folder))


def _configure(folder: Path, settings: dict[str, Any]) -> None:
    lines = (
        f"{name}: {value}\n" for name, value in {**_ON_LOOPBACK, "io.tmp.dirs": folder, **settings}.items()
    )
    (folder / "config.yaml").write_text("".join(lines))


class FlinkCluster(Service):
    def __init__(self, folder: Path, slots: int = 4) -> None:
        super().__init__(folder)
        self.slots = slots
        self.job_manager = Process(self.folder, "job-manager")
        self.task_manager = Process(self.folder, "task-manager")

    @staticmethod
    def fetch() -> Path:
        return _jars()

    @property
    def address(self) -> str:
        """For Beam's `--flink_master`."""
        return f"{HOST}:{self.port('rest')}"

    def start(self) -> None:
        _configure(self.folder, self._settings())
        for process, heap, main in (
            (self.job_manager, "512m", "entrypoint.StandaloneSessionClusterEntrypoint"),
            (self.task_manager, "1g", "taskexecutor.TaskManagerRunner"),
        ):
            java = [*_JAVA, f"-Xmx{heap}", "-cp", f"{self.fetch()}/*", f"org.apache.flink.runtime.{main}"]
            process.start([*java, "--configDir", self.folder], loopback_env())
        self.job_manager.wait_until(lambda: listens(self.port("rest")))
        self.task_manager.wait_until(self._has_slots)

    def kill_task_manager(self) -> None:
        """A crash of the task manager and its workers. `start` brings up another."""
        self.task_manager.stop(signal.SIGKILL)

    def stop(self) -> None:
        self.task_manager.stop()
        self.job_manager.stop()

    def describe(self) -> dict[str, str]:
        return {"flink_master": self.address}

    def rest(self, path: str, body: object = None, method: str | None = None) -> Any:
        """The answer of Flink's REST interface. With a body, the request is a POST."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.address}/{path}", data, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=60) as answer:
            return json.load(answer)

    def _has_slots(self) -> bool:
        try:
            return bool(self.rest("overview")["slots-total"])
        except OSError:
            return False

    def _settings(self) -> dict[str, Any]:
        return {
            "rest.port": self.port("rest"),
            "jobmanager.rpc.port": self.port("rpc"),
            "web.tmpdir": self.folder,
            "taskmanager.numberOfTaskSlots": self.slots,
            "taskmanager.cpu.cores": 2,
            **{f"taskmanager.memory.{name}": size for name, size in _TASK_MANAGER_MEMORY.items()},
            "execution.checkpointing.dir": (self.folder / "checkpoints").as_uri(),
            "execution.checkpointing.savepoint-dir": (self.folder / "savepoints").as_uri(),
            # A dead task manager is noticed when heartbeats cannot be delivered, so send them often.
            "heartbeat.interval": "1s",
            "cluster.registration.max-timeout": "1s",
            "cluster.registration.error-delay": "500ms",
            "metrics.fetcher.update-interval": "1s",
        }


class FlinkJobServer(Service):
    """Sends jobs to the cluster at `master`. Without one, it runs them inside itself."""

    def __init__(self, folder: Path, master: str = "[local]") -> None:
        super().__init__(folder)
        self.master = master
        self.server = Process(self.folder, "job-server")

    @staticmethod
    def fetch() -> Path:
        """A jar that also serves as Beam's `--flink_job_server_jar`, embedded or with `FlinkCluster`."""
        return cached(f"{_jars().name}-launcher", _write_launcher) / "job-server.jar"

    @property
    def endpoint(self) -> str:
        return f"{HOST}:{self.port('jobs')}"

    def start(self) -> None:
        _configure(self.folder, {})
        settings = {
            "flink-master": self.master,
            "flink-conf-dir": self.folder,
            "artifacts-dir": self.folder / "artifacts",
            "job-host": HOST,
            "job-port": self.port("jobs"),
            "artifact-port": self.port("artifacts"),
            "expansion-port": self.port("expansion"),
        }
        flags = (f"--{name}={value}" for name, value in settings.items())
        self.server.start([*_JAVA, "-Xmx1g", "-jar", self.fetch(), *flags], loopback_env())
        self.server.wait_until(lambda: listens(self.port("jobs")))

    def stop(self) -> None:
        self.server.stop()

    def describe(self) -> dict[str, str]:
        return {"job_endpoint": self.endpoint, "jar": str(self.fetch())}
