"""Beam's job server for Flink, put together from the runner's Maven modules, which lack its own jar."""

import zipfile
from pathlib import Path

from .cache import cached, maven_jars
from .flink import VERSION
from .loopback import loopback_env
from .service import HOST, JAVA, Process, Service, listens

BEAM_VERSION = "2.77.0"

_OPENED = [
    f"java.base/java.{name}" for name in ("lang", "net", "io", "nio", "time", "util", "util.concurrent")
]


def _jars() -> Path:
    runner = f"org.apache.beam:beam-runners-flink-{VERSION.rpartition('.')[0]}:{BEAM_VERSION}"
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


class FlinkJobServer(Service):
    """Sends jobs to the cluster at `master`. Without one, it runs them inside itself."""

    def __init__(self, folder: Path, master: str = "[local]") -> None:
        super().__init__(folder)
        self.master = master
        self.server = Process(self.folder, "job-server")

    @staticmethod
    def fetch() -> Path:
        """A jar that also serves as Beam's `--flink_job_server_jar`, embedded or with `FlinkCluster`."""
        return cached(f"{_jars().name}-job-server", _write_launcher) / "job-server.jar"

    @property
    def endpoint(self) -> str:
        return f"{HOST}:{self.port('jobs')}"

    def start(self) -> None:
        settings = {
            "flink-master": self.master,
            "artifacts-dir": self.folder / "artifacts",
            "job-host": HOST,
            "job-port": self.port("jobs"),
            "artifact-port": self.port("artifacts"),
            "expansion-port": self.port("expansion"),
        }
        flags = (f"--{name}={value}" for name, value in settings.items())
        self.server.start([*JAVA, "-Xmx1g", "-jar", self.fetch(), *flags], loopback_env())
        self.server.wait_until(lambda: listens(self.port("jobs")))

    def stop(self) -> None:
        self.server.stop()

    def describe(self) -> dict[str, str]:
        return {"job_endpoint": self.endpoint, "jar": str(self.fetch())}
