"""When a failing job is given up. `tests/streaming/test_failing_jobs.py` does that on real engines."""

import os

import pytest

from beamsketch._errors import DataError
from beamsketch.pipelines.launch.failures import FlinkWatch, cause_in
from beamsketch.pipelines.launch.flink import (
    FlinkRest,
    local_settings,
    restarts_limited,
    sets_restart_strategy,
)

LOST = "org.apache.flink.runtime.jobmaster.JobMasterException: TaskManager with id a is no longer reachable."
SINK = """java.lang.RuntimeException: Failed to finish remote bundle
\tat org.apache.beam.runners.flink.Operator.finishBundle(Operator.java:1)
Caused by: java.lang.RuntimeException: Error received from SDK harness: Traceback (most recent call last):
  File "table.py", line 1, in write
    raise DataError(message)
psycopg.OperationalError: connection refused [while running 'Write']

Caused by: java.lang.IllegalStateException: closed
"""


class Cluster(FlinkRest):
    """Answers as Flink does for one job, whose history the test writes."""

    def __init__(self):
        self.listed, self.failures, self.checkpoints, self.cancelled = [], [], 0, False

    def ask(self, path, method="GET"):
        self.cancelled |= (path, method) == ("jobs/new", "PATCH")
        return {
            "jobs/overview": {"jobs": self.listed},
            "jobs/new/exceptions": {"exceptionHistory": {"entries": self.failures}},
            "jobs/new/checkpoints": {
                "counts": {"completed": self.checkpoints},
                "latest": {"completed": {"external_path": "s3://state/chk-7"}},
            },
            "jobs/new": {},
        }[path]


def failures_until_cancelled(
    trace, *, checkpoints_between, checkpoints_before=0, minutes_between=1, may_cancel=True
):
    """None if the job outlives fifty."""
    cluster = Cluster()
    cluster.checkpoints = checkpoints_before
    job = {"name": "visits", "state": "RUNNING", "tasks": {}}
    cluster.listed.append(job | {"jid": "older"})
    watch = FlinkWatch(cluster, "visits", may_cancel=may_cancel)
    cluster.listed.append(job | {"jid": "new"})
    for number in range(1, 51):
        cluster.checkpoints += checkpoints_between
        cluster.failures.insert(0, {"timestamp": number * minutes_between * 60_000, "stacktrace": trace})
        try:
            watch.check(None)
        except DataError as error:
            return number, cluster.cancelled, str(error).partition("cancelled. ")[2]
    return None


def test_a_failing_sink_ends_the_job_although_checkpoints_complete():
    message = "Its last checkpoint is s3://state/chk-7. The cause: OperationalError: connection refused"
    assert failures_until_cancelled(SINK, checkpoints_between=1) == (10, True, message)
    assert failures_until_cancelled(SINK, checkpoints_between=1, minutes_between=11) is None
    assert failures_until_cancelled(SINK, checkpoints_between=1, may_cancel=False) is None


def test_lost_task_managers_end_a_job_only_if_it_never_gets_over_them(caplog):
    assert failures_until_cancelled(LOST, checkpoints_between=1) is None
    assert caplog.text.count("restarts it: JobMasterException: TaskManager with id a is no longer") == 50
    assert failures_until_cancelled(LOST, checkpoints_between=0)[:2] == (3, True)


def test_only_a_job_that_has_run_waits_for_a_task_manager_to_be_replaced(caplog):
    trace = "a.b.NoResourceAvailableException: Could not acquire the minimum required resources."
    assert failures_until_cancelled(trace, checkpoints_between=0, checkpoints_before=1) is None
    assert caplog.text.count("restarts it: NoResourceAvailableException") == 50
    assert failures_until_cancelled(trace, checkpoints_between=0)[:2] == (3, True)


def test_a_missing_worker_command_is_named():
    trace = (
        'a.B: c\nCaused by: java.io.IOException: Cannot run program "/w": error=2\nCaused by: a.B: error=2'
    )
    assert cause_in(trace) == 'the worker command cannot start. Cannot run program "/w": error=2'


@pytest.mark.parametrize("name", ["config.yaml", "flink-conf.yaml"])
def test_the_limit_on_restarts_joins_the_users_configuration(tmp_path, monkeypatch, name):
    monkeypatch.setenv("FLINK_CONF_DIR", str(tmp_path))
    (tmp_path / name).write_text("# restart-strategy: none\nrest:\n  port: 1")
    assert not sets_restart_strategy(local_settings())
    with restarts_limited(4):
        settings = local_settings()
        assert sets_restart_strategy(local_settings())
    assert settings["rest.port"] == "1"
    assert settings["restart-strategy.exponential-delay.attempts-before-reset-backoff"] == "4"
    assert os.environ["FLINK_CONF_DIR"] == str(tmp_path)
