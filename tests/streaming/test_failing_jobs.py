"""A job whose worker cannot start, or that fails again and again, ends with the cause."""

import json
import shlex

import pytest

from beamsketch.pipelines.launch import failures
from scripts.services import FlinkJobServer, worker_options
from tests.streaming.engines import CHECKOUT

JOB = "run in --follow --distinct user --early 1s -o out/totals.jsonl"


@pytest.fixture(autouse=True)
def one_row(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "0.csv").write_text("user\nann\n")


@pytest.fixture
def broken_worker(tmp_path):
    script = tmp_path / "broken.sh"
    script.write_text("#!/bin/sh\necho 'No module named beamsketch' >&2\nexit 3\n")
    script.chmod(0o700)
    config = json.dumps({"command": str(script)})
    return shlex.join(["--environment_type=PROCESS", f"--environment_config={config}"])


def on_flink(cluster=None):
    master = "" if cluster is None else f"--flink_master={cluster.address}"
    return f"--runner FlinkRunner -- --flink_job_server_jar={FlinkJobServer.fetch()} --parallelism=1 {master}"


def test_a_worker_that_cannot_start_on_prism(command, broken_worker):
    job = command(f"{JOB} -- {broken_worker}").finish(1)
    assert "error: the worker command failed (exit status 3)" in job.err
    assert "No module named beamsketch" in job.err


def test_a_worker_that_never_connects_to_a_prism_elsewhere(cli, monkeypatch, prism_server, broken_worker):
    monkeypatch.setattr(failures, "_START_SECONDS", 1)
    job = cli(f"{JOB} --runner PortableRunner -- --job_endpoint={prism_server.endpoint} {broken_worker}")
    job.assert_refused(1, "no worker has connected")


def test_a_worker_that_cannot_start_on_an_embedded_flink(command, broken_worker):
    job = command(f"{JOB} {on_flink()} {broken_worker}").finish(1)
    assert "error: the worker command ended with exit code 3 before it connected" in job.err


def test_a_job_that_fails_again_and_again_on_a_cluster(command, flink, topic, tmp_path):
    """The launcher has a variable that the workers lack."""
    workers = shlex.join(worker_options(tmp_path, env={"PYTHONPATH": str(CHECKOUT)}))
    line = f"run {topic.url} --kafka-secret client.id=CLIENT --distinct user -o out/totals.jsonl"
    job = command(f"{line} {on_flink(flink.cluster)} {workers}", CLIENT="launcher").finish(1)
    cause = "Kafka's client.id is to come from the variable CLIENT, which is not set."
    *restarts, end = job.err.splitlines()
    assert restarts[-2:] == [f"The job failed, and Flink restarts it: {cause}"] * 2
    assert end == f"error: the job failed 3 times in a row, and was cancelled. The cause: {cause}"
    flink.wait_for(lambda: not flink.live_jobs())
