"""Servers that speak the protocols of Amazon S3 and Google Cloud Storage."""

import json
import os
import sys
import urllib.request
from abc import abstractmethod
from pathlib import Path

from .cache import cached
from .service import HOST, Process, Service, ServiceError, listens, run

GCS_VERSION = "1.56.1"
GCS_MODULE = "github.com/fsouza/fake-gcs-server"


class ObjectStore(Service):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.server = Process(self.folder, "server")

    @property
    def endpoint(self) -> str:
        return f"http://{HOST}:{self.port('http')}"

    @abstractmethod
    def command(self) -> list[str | Path]: ...

    @abstractmethod
    def client_env(self) -> dict[str, str]:
        """Variables that give a client this server and made-up credentials, so that it seeks no others."""

    @abstractmethod
    def make_bucket(self, name: str) -> None: ...

    def start(self) -> None:
        self.server.start(self.command())
        self.server.wait_until(lambda: listens(self.port("http")))

    def stop(self) -> None:
        self.server.stop()

    def describe(self) -> dict[str, str]:
        return self.client_env()

    def _request(self, method: str, path: str, body: bytes | None = None) -> None:
        request = urllib.request.Request(self.endpoint + path, body, method=method)
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120).close()


class S3(ObjectStore):
    """moto's server, which must be installed beside the running Python. It keeps its objects in memory."""

    @staticmethod
    def fetch() -> Path:
        if not (program := Path(sys.executable).with_name("moto_server")).exists():
            raise ServiceError("moto's server is not installed: pip install 'moto[s3]' flask flask-cors")
        return program

    def command(self) -> list[str | Path]:
        return [self.fetch(), "--host", HOST, "--port", str(self.port("http"))]

    def client_env(self) -> dict[str, str]:
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ENDPOINT_URL_S3": self.endpoint,
            "AWS_ACCESS_KEY_ID": "made-up",
            "AWS_SECRET_ACCESS_KEY": "made-up",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": HOST,
        }

    def make_bucket(self, name: str) -> None:
        self._request("PUT", f"/{name}")


def _build_gcs(folder: Path) -> None:
    install = ["go", "install", f"{GCS_MODULE}@v{GCS_VERSION}"]
    run(install, cwd=folder, env={**os.environ, "GOBIN": str(folder)})


class CloudStorage(ObjectStore):
    """fake-gcs-server."""

    @staticmethod
    def fetch() -> Path:
        return cached(f"fake-gcs-server-{GCS_VERSION}", _build_gcs) / "fake-gcs-server"

    def command(self) -> list[str | Path]:
        port = self.port("http")
        return [
            self.fetch(),
            "-scheme=http",
            f"-host={HOST}",
            f"-port={port}",
            f"-public-host={HOST}:{port}",
            f"-external-url={self.endpoint}",
            f"-filesystem-root={self.folder / 'objects'}",
        ]

    def client_env(self) -> dict[str, str]:
        # A token that has not expired is never refreshed, which would mean a call to Google.
        made_up = dict.fromkeys(("token", "refresh_token", "client_id", "client_secret"), "made-up")
        credentials = self.folder / "credentials.json"
        credentials.write_text(
            json.dumps({"type": "authorized_user", "expiry": "2999-01-01T00:00:00Z", **made_up})
        )
        return {
            "STORAGE_EMULATOR_HOST": self.endpoint,
            "GOOGLE_APPLICATION_CREDENTIALS": str(credentials),
            "GOOGLE_CLOUD_PROJECT": "example",
            "NO_GCE_CHECK": "true",
            "no_proxy": HOST,
        }

    def make_bucket(self, name: str) -> None:
        self._request("POST", "/storage/v1/b?project=example", json.dumps({"name": name}).encode())
