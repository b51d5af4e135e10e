"""The command as a user runs it, with engines that Beam itself starts."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys

from scripts.services import Prism, loopback_env
from tests.streaming.engines import CHECKOUT, PATIENCE, eventually

INSTALLED = CHECKOUT / ".venv-workers" / "bin"
"""Where `make test-streaming` installs the built wheel."""


class Command:
    def __init__(self, line, folder, number, variables):
        self._out, self._err = folder / f"{number}.out", folder / f"{number}.err"
        path = f"{Prism.fetch().parent}{os.pathsep}{os.environ['PATH']}"
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "beamsketch", *shlex.split(line)],
                cwd=folder,
                env={**os.environ, **loopback_env(), "PATH": path, "HOME": str(folder), **variables},
                stdout=out,
                stderr=err,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def wait_for(self, found):
        def checked():
            assert self.process.poll() is None, self.err
            return found()

        return eventually(checked)

    def finish(self, status=0):
        assert self.process.wait(PATIENCE) == status, self.err
        return self

    def has_survivors(self):
        try:
            os.killpg(self.process.pid, 0)
        except ProcessLookupError:
            return False
        return True

    def stop(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
