"""A PostgreSQL server of its own, apart from any that the system runs."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from .service import HOST, Process, Service, ServiceError, run


def _programs() -> Path | None:
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    # Debian keeps the server's programs off the PATH.
    versions = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    return max((path.parent for path in versions), key=lambda path: float(path.parent.name), default=None)


class Postgres(Service):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.server = Process(self.folder, "postgres")
        self._data = self.folder / "data"

    @staticmethod
    def fetch() -> Path:
        if _programs() is None and os.geteuid() == 0:
            quiet = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
            run(["apt-get", "update"], env=quiet)
            run(["apt-get", "install", "--yes", "--no-install-recommends", "postgresql"], env=quiet)
        if (programs := _programs()) is None:
            raise ServiceError("PostgreSQL is not installed. On Debian: sudo apt-get install postgresql")
        return programs

    @property
    def url(self) -> str:
        return f"postgresql://postgres@{HOST}:{self.port('sql')}/postgres"

    def start(self) -> None:
        programs, port = self.fetch(), str(self.port("sql"))
        # PostgreSQL refuses to run as root, and another user cannot reach into root's folders.
        account: dict[str, Any] = {"user": "nobody", "extra_groups": []} if os.geteuid() == 0 else {}
        if not self._data.exists():
            data = tempfile.mkdtemp(prefix="beamsketch-postgres-")
            if account:
                shutil.chown(data, account["user"])
            setup = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"]
            run([programs / "initdb", *setup, data], cwd="/", **account)
            self._data.unlink(missing_ok=True)
            self._data.symlink_to(data)
        place = ["-D", str(self._data.resolve()), "-h", HOST, "-p", port, "-k", ""]
        self.server.start([programs / "postgres", *place], cwd="/", **account)
        probe = [str(programs / "pg_isready"), "--quiet", "-h", HOST, "-p", port]
        self.server.wait_until(lambda: subprocess.call(probe) == 0)

    def stop(self) -> None:
        # SIGTERM would wait for every client to leave.
        self.server.stop(signal.SIGINT)

    def remove(self) -> None:
        self.stop()
        if self._data.exists():
            shutil.rmtree(self._data.resolve())
        super().remove()

    def describe(self) -> dict[str, str]:
        return {"url": self.url}
