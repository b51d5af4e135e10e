"""Submits pipelines to a running engine, with workers outside this process."""

import sys
import time
import uuid
from pathlib import Path
from urllib.parse import quote

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineState

from scripts.services import worker_options

CHECKOUT = Path(__file__).resolve().parents[2]
PATIENCE = 900
"""Seconds. On a busy machine, a job takes minutes to start."""


def eventually(found, seconds=PATIENCE):
    """The first true result of `found`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := found()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {seconds} s")
        time.sleep(0.1)
    return result


class Engine:
    def __init__(self, endpoint, folder):
        self.endpoint = endpoint
        self.folder = folder
        self.python = sys.executable
        self.worker_env = {"PYTHONPATH": str(CHECKOUT)}
        self.result = None

    def options(self):
        workers = worker_options(self.folder, self.python, self.worker_env)
        return ["--runner=PortableRunner", f"--job_endpoint={self.endpoint}", "--streaming", *workers]

    def submit(self, build, *options):
        """Starts the pipeline that `build` fills, and returns while it runs."""
        pipeline = beam.Pipeline(options=PipelineOptions([*self.options(), *options]))
        build(pipeline)
        self.result = pipeline.run()
        return self.result

    def wait_for(self, found):
        """Like `eventually`, but gives up as soon as the job has failed."""

        def checked():
            if self.result is not None and self.result.state == PipelineState.FAILED:
                self.result.wait_until_finish()
            return found()

        return eventually(checked)

    def cancel(self):
        if self.result is not None and not PipelineState.is_terminal(self.result.state):
            self.result.cancel()


class FlinkEngine(Engine):
    def __init__(self, endpoint, folder, cluster):
        super().__init__(endpoint, folder)
        self.cluster = cluster
        self._name = None

    def options(self):
        return [
            *super().options(),
            "--parallelism=2",
            # Never add --shutdown_sources_after_idle_ms to this: no checkpoint would complete.
            "--checkpointing_interval=1000",
            # Beam spells it so. The source rests until its bundle ends, by default for a second.
            "--max_bundle_time_mills=100",
            "--number_of_execution_retries=5",
            "--execution_retry_delay=500",
        ]

    def name_next_job(self):
        self._name = f"test-{uuid.uuid4().hex[:8]}"
        return f"--job_name={self._name}"

    def submit(self, build, *options):
        return super().submit(build, self.name_next_job(), *options)

    @property
    def job(self):
        """The path of the newest job in Flink's REST interface."""

        def listed():
            return [job for job in self.cluster.rest("jobs/overview")["jobs"] if job["name"] == self._name]

        return f"jobs/{self.wait_for(listed)[0]['jid']}"

    def checkpoints(self):
        return self.cluster.rest(f"{self.job}/checkpoints")

    def metrics_by_task_manager(self):
        """The job's Beam metrics of the namespace `beamsketch`, as Flink shows them."""
        found, job = {}, self.job
        for vertex in self.cluster.rest(job)["vertices"]:
            for subtask in self.cluster.rest(f"{job}/vertices/{vertex['id']}")["subtasks"]:
                path = f"{job}/vertices/{vertex['id']}/subtasks/{subtask['subtask']}/metrics"
                for name in [each["id"] for each in self.cluster.rest(path) if ".beamsketch_" in each["id"]]:
                    for each in self.cluster.rest(f"{path}?get={quote(name)}"):
                        metrics = found.setdefault(subtask["taskmanager-id"], {})
                        metrics[name.rpartition(".beamsketch_")[2]] = int(each["value"])
        return found

    def wait_for_checkpoint(self):
        """Returns once a checkpoint that began after this call is complete."""
        begun = max((entry["id"] for entry in self.checkpoints()["history"]), default=0)
        # Flink's answers are cached for a moment, so the next one may be older than this call too.
        self.wait_for(lambda: (self.checkpoints()["latest"]["completed"] or {"id": 0})["id"] > begun + 1)

    def stop_at_savepoint(self):
        """Where the savepoint is, for `--savepoint_path`."""
        return self.cluster.stop_job(self.job.removeprefix("jobs/"))

    def live_jobs(self):
        jobs = self.cluster.rest("jobs/overview")["jobs"]
        return [job["jid"] for job in jobs if job["state"] not in ("FINISHED", "CANCELED", "FAILED")]

    def cancel(self):
        # Cancelling through Beam's job server leaves the job running on the cluster.
        for job in self.live_jobs():
            self.cluster.rest(f"jobs/{job}", method="PATCH")
        eventually(lambda: not self.live_jobs())
