"""Watches a running job for the failures that its runner would keep to itself.

Flink restarts a failing job and tells only its own log. Prism waits for ever for a worker that has died.
"""

import contextlib
import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from beamsketch._errors import DataError
from beamsketch.pipelines.launch.flink import FlinkRest
from beamsketch.pipelines.launch.prism_private import has_heard_from_worker

_LOG = logging.getLogger(__name__)

_FAILURES_AT_START = 3
"""So many failures in a row end a job that has never completed a checkpoint."""
_FAILURES_LATER = 10
_HEALTHY_SECONDS = 600
"""A job that has run this long since it failed has recovered."""
_START_SECONDS = 180
"""Workers that have not started by then are reported."""
_END_SECONDS = 5
"""Prism also kills the workers of a job that has ended, so their death counts only if the job goes on."""

_NO_WORKER = "no worker has connected. Prism's log has what the worker command printed"
_PYTHON_ERROR = re.compile(r"^(?:[a-z_][\w.]*\.)?(\w+(?:Error|Exception): .*)", re.MULTILINE)


def cause_in(trace: str) -> str:
    """The line of a Java stack trace that says what went wrong. It may enclose a Python traceback."""
    if found := re.search(r"Process died with exit code (\d+)", trace):
        return (
            f"the worker command ended with exit code {found[1]} before it connected. "
            "Run it on a task manager to see why"
        )
    _, is_python, traceback = trace.rpartition("Traceback (most recent call last):")
    if is_python and (found := _PYTHON_ERROR.search(traceback)):
        return re.sub(r"^(?:Data|Usage)Error: | \[while running '.*", "", found[1])
    if found := re.search(r"Cannot run program .*", trace):
        return f"the worker command cannot start. {found[0]}"
    causes = re.findall(r"^Caused by: (.*)", trace, re.MULTILINE) or trace.strip().splitlines()[:1] or [""]
    return re.sub(r"^(?:[a-z][\w$]*\.)+", "", causes[-1])


def wait_watching(result: Any, check: Callable[[Any], None]) -> str:
    """Like `result.wait_until_finish`, but calls `check` with the result each second, and that may raise."""
    outcome: list[str | Exception] = []

    def wait() -> None:
        try:
            outcome.append(str(result.wait_until_finish()))
        except Exception as error:
            outcome.append(error)

    waiter = threading.Thread(target=wait, daemon=True)
    waiter.start()
    while waiter.join(1) or waiter.is_alive():  # type: ignore[func-returns-value]
        check(result)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


class FlinkWatch:
    """Reports each failure of a job on a cluster. Make it before the job is submitted."""

    def __init__(self, rest: FlinkRest, job_name: str, *, may_cancel: bool) -> None:
        self._rest = rest
        self._name = job_name
        self._may_cancel = may_cancel
        self._others = {job["jid"] for job in rest.jobs()}
        self._id: str | None = None
        self._failed_at = 0
        """When the last failure was, in the cluster's milliseconds."""
        self._checkpoints = 0
        """How many had been completed by then."""
        self._in_a_row = 0
        self._starting_since = time.monotonic()

    def check(self, _: Any) -> None:
        for job in self._rest.jobs():
            if self._id is None and job["name"] == self._name and job["jid"] not in self._others:
                self._id, self._starting_since = job["jid"], time.monotonic()
            if job["jid"] == self._id and job["state"] in ("CREATED", "RUNNING", "RESTARTING"):
                self._check_start(job["tasks"])
                history = (self._rest.ask(f"jobs/{self._id}/exceptions") or {}).get("exceptionHistory", {})
                for failure in reversed(history.get("entries", [])):
                    if failure["timestamp"] > self._failed_at:
                        self._count(failure["timestamp"], failure["stacktrace"])

    def _check_start(self, tasks: dict[str, int]) -> None:
        if not any(tasks.get(state) for state in ("scheduled", "deploying", "initializing")):
            self._starting_since = time.monotonic()
        elif time.monotonic() - self._starting_since > _START_SECONDS:
            self._starting_since = time.monotonic()
            what = "free slots" if tasks.get("scheduled") else "its workers to connect, or its state to load"
            _LOG.warning("The job %s is still waiting for %s.", self._id, what)

    def _count(self, at: int, trace: str) -> None:
        checkpoints = self._rest.ask(f"jobs/{self._id}/checkpoints") or {}
        completed = checkpoints.get("counts", {}).get("completed", self._checkpoints)
        # A checkpoint shows that a job has got over a lost machine. A failing sink may let some complete.
        got_over = completed > self._checkpoints and "Traceback (most recent call last)" not in trace
        if got_over or at - self._failed_at > _HEALTHY_SECONDS * 1000:
            self._in_a_row = 0
        self._failed_at, self._checkpoints = at, completed
        # A standalone cluster fails each restart at once until a lost task manager has been replaced.
        awaits_task_manager = completed and "NoResourceAvailableException" in trace
        if not awaits_task_manager:
            self._in_a_row += 1
        if not self._may_cancel or self._in_a_row < (_FAILURES_LATER if completed else _FAILURES_AT_START):
            _LOG.warning("The job failed, and Flink restarts it: %s", cause_in(trace))
            return
        if self._rest.ask(f"jobs/{self._id}", "PATCH") is None:
            return
        kept = ((checkpoints.get("latest") or {}).get("completed") or {}).get("external_path") or ""
        last = f" Its last checkpoint is {kept}." if "/" in kept else ""
        raise DataError(
            f"the job failed {self._in_a_row} times in a row, and was cancelled.{last} "
            f"The cause: {cause_in(trace)}"
        )


class PrismWatch(logging.Handler):
    """Ends a job whose `PROCESS` worker has died, or never connects."""

    def __init__(self) -> None:
        super().__init__()
        self._output: deque[str] = deque(maxlen=5)
        """What the workers printed last. It comes mixed with the log of a Prism that Beam started."""
        self._death: tuple[float, str] | None = None
        self._waiting_since: float | None = None
        self._has_connected = False

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        log = logging.getLogger("PrismJobServer")
        log.addHandler(self)
        try:
            yield
        except RuntimeError as error:
            # Prism may panic when it finds that its worker has gone, and then gives only its own stack.
            if "Traceback (most recent call last)" in str(error):
                raise
            if self._death is not None and "signal: killed" not in self._death[1]:
                raise DataError(self._death[1]) from error
            if "pipeline panicked" in str(error) and not self._has_connected:
                raise DataError(_NO_WORKER) from error
            raise
        finally:
            log.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        line = record.getMessage()
        if found := re.search(r"process failed (?:to start|while running).*\berror\W+([^'\"]*)", line):
            printed = " | ".join(self._output)
            cause = f"the worker command failed ({found[1]})" + (printed and f". Its output ends: {printed}")
            self._death = self._death or (time.monotonic(), cause)
        elif record.name == "PrismJobServer" and line.strip():  # Beam renames Prism's own records.
            self._output.append(line.strip())

    def check(self, result: Any) -> None:
        now = time.monotonic()
        self._waiting_since = self._waiting_since or now
        self._has_connected = self._has_connected or has_heard_from_worker(result) is not False
        if self._death is not None and now - self._death[0] > _END_SECONDS:
            cause = self._death[1]
        elif not self._has_connected and now - self._waiting_since > _START_SECONDS:
            cause = _NO_WORKER
        else:
            return
        with contextlib.suppress(Exception):
            result.cancel()
        raise DataError(cause)
