"""Apicurio Registry, which serves Confluent's REST API too. It keeps its schemas in memory."""

import shutil
import urllib.request
from pathlib import Path

from .cache import cached
from .service import HOST, JAVA, Process, Service, run

VERSION = "2.3.1.Final"
_NAME = f"apicurio-registry-app-{VERSION}"


def _download(folder: Path) -> None:
    artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
    run(["mvn", "--batch-mode", "--quiet", "dependency:copy", artifact, "-DoutputDirectory=."], cwd=folder)
    archive = folder / f"{_NAME}-all.tar.gz"
    shutil.unpack_archive(archive, folder)
    archive.unlink()


class SchemaRegistry(Service):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.server = Process(self.folder, "schema-registry")

    @staticmethod
    def fetch() -> Path:
        return cached(_NAME, _download) / f"{_NAME}-runner.jar"

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port('http')}/apis/ccompat/v6"

    def start(self) -> None:
        address = [f"-Dquarkus.http.host={HOST}", f"-Dquarkus.http.port={self.port('http')}"]
        self.server.start([*JAVA, *address, "-jar", self.fetch()], cwd=self.folder)
        self.server.wait_until(self._answers)

    def stop(self) -> None:
        self.server.stop()

    def describe(self) -> dict[str, str]:
        return {"url": self.url}

    def _answers(self) -> bool:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            direct.open(f"{self.url}/subjects", timeout=60).close()
        except OSError:
            return False
        return True
