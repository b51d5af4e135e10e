"""Runs a pipeline, and brings a worker's error back as the message that it was."""

import contextlib
import logging
import re
import secrets
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import (
    FlinkRunnerOptions,
    GoogleCloudOptions,
    PortableOptions,
    SetupOptions,
    TestOptions,
)
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beamsketch._errors import DataError, DryRun, UsageError
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT
from beamsketch.connectors.files.storage import is_remote
from beamsketch.pipelines.job.model import Job, OutputSettings, Overlap
from beamsketch.pipelines.launch.failures import FlinkWatch, PrismWatch, cause_in, wait_watching
from beamsketch.pipelines.launch.flink import (
    FlinkRest,
    local_settings,
    restarts_limited,
    sets_restart_strategy,
)
from beamsketch.pipelines.launch.layout import StreamLayout, choose_layout
from beamsketch.pipelines.launch.local_options import refuse_unknown
from beamsketch.pipelines.launch.readiness import require_ready
from beamsketch.pipelines.launch.runner_options import IN_PROCESS, choose_runner, is_embedded
from beamsketch.pipelines.launch.wheel import build_wheel, extras_for
from beamsketch.transforms.beam_private import without_advice_on_workers

_LOG = logging.getLogger(__name__)

_EMBEDDED_RESTARTS = 3
_CLUSTER_RESTARTS = 30
"""Flink gives up after so many restarts in a row. While the command runs, `FlinkWatch` acts sooner."""


class Engine:
    """A runner with its options, which refuses at once what it could not run correctly."""

    def __init__(self, outputs: OutputSettings, source: str = "files", *, is_endless: bool = False) -> None:
        """`source` is a `Source.kind`."""
        self._outputs = outputs
        self._source = source
        self._urls: list[str] = []
        """The paths and URLs that `require_reach` has checked."""
        self.worker_extras: set[str] = set()
        """The extras that workers need, beyond those that the URLs show."""
        self.name, self._options = choose_runner(
            outputs.runner,
            outputs.beam_options,
            source,
            is_endless,
            waits_for_itself=_waits_for_itself(outputs),
        )
        self.in_process = self.name in IN_PROCESS
        if self.in_process:
            refuse_unknown(outputs.beam_options)
        self.is_dry_run = bool(self._options.view_as(TestOptions).dry_run)
        self._environment = self._options.view_as(PortableOptions).environment_type
        self._workers_are_here = self.in_process or self._environment == "LOOPBACK"
        self._is_on_cluster = not self.in_process and (
            bool(self._options.view_as(PortableOptions).job_endpoint)
            or not is_embedded(self.name, self._options.get_all_options())
        )
        self.outlives_command = self._is_on_cluster and not self._workers_are_here
        self.is_submitted = False
        self._is_endless = is_endless
        given = self._options.view_as(FlinkRunnerOptions)
        has_master = not self.in_process and not is_embedded(
            "FlinkRunner", {"flink_master": given.flink_master}
        )
        self._flink = FlinkRest(given.flink_master) if has_master else None
        FileSystems.set_options(self._options)

    def require_reach(self, others: Iterable[str | None]) -> None:
        """Refuses the outputs, and the `others` paths, that the workers could not get at."""
        outputs = self._outputs
        results = [sink.path for sink in outputs.sinks] or [STANDARD_OUTPUT]
        exports = outputs.export_datasketches, outputs.export_bigquery
        self._urls += filter(None, [*others, *results, outputs.save_sketches, *exports])
        for path in self._urls:
            what = "standard input or output" if path == STANDARD_OUTPUT else path
            if self.name == "DataflowRunner" and (not is_remote(path) or path.startswith("sqlite")):
                raise UsageError(
                    f"Dataflow's workers cannot reach {what}: use gs:// paths, and name a sink with -o"
                )
            if path == STANDARD_OUTPUT and self._source != "files" and not self._workers_are_here:
                raise UsageError("workers in other processes cannot print here: name a sink with -o")

    def layout(self, readers: int | None, shards: int | None, partitions: Callable[[], int]) -> StreamLayout:
        """For Kafka or followed files, with the numbers that the user gave. Call it before `pipeline`."""
        if self.name not in ("FlinkRunner", "PortableRunner"):
            return StreamLayout(readers or 1, 1 if shards is None else shards)
        require_ready(self.name, self._options)
        flink = self._options.view_as(FlinkRunnerOptions)
        if flink.parallelism <= 0 and self._flink is not None:
            # What Beam's job server would take. The cluster's own default could break a savepoint.
            flink.parallelism = int(local_settings().get("parallelism.default", -1))
        layout = choose_layout(self._options, readers, shards, partitions, is_on_cluster=self._is_on_cluster)
        if layout.readers > 1 and self._flink is not None and not self._is_given("sdk_worker_parallelism"):
            # By default the slots of a task manager share one Python process, and so its GIL.
            processes = min(layout.readers, self._flink.slots_of_each())
            self._options.view_as(PortableOptions).sdk_worker_parallelism = processes
        return layout

    def pipeline(self) -> Any:
        require_ready(self.name, self._options)
        # DirectRunner would first try to download Prism.
        return beam.Pipeline(FnApiRunner() if self.in_process else self.name, self._options)

    def run(self, pipeline: Any) -> dict[str, int]:
        """Our Beam counters, summed over all steps."""
        with _own_errors(), without_advice_on_workers(), self._watched(pipeline.options) as check:
            with self._package_staged(pipeline.options):
                result = pipeline.run()
            if self.is_dry_run:
                raise DryRun("The job graph was built and checked. Nothing was run.")
            self.is_submitted = True
            state = self._final_state(result, check)
        if state not in ("DONE", "DRAINED"):
            raise DataError(f"the job ended in state {state}")
        totals: Counter[str] = Counter()
        for counter in result.metrics().query()["counters"]:
            if counter.key.metric.namespace == NAMESPACE:
                totals[counter.key.metric.name] += counter.result or 0  # Prism gives None for zero.
        return totals

    def _flink_settings(self) -> dict[str, str]:
        return ({} if self._flink is None else self._flink.settings()) | local_settings()

    def _is_given(self, option: str) -> bool:
        return any(argument.split("=")[0] == f"--{option}" for argument in self._outputs.beam_options)

    @contextlib.contextmanager
    def _watched(self, options: Any) -> Iterator[Callable[[Any], None] | None]:
        """Gives what to call while the job runs, if anything. A pipeline has its own `options`."""
        if self._is_endless and (self.name == "FlinkRunner" or self._flink is not None):
            is_ours_to_end = not (
                self._is_given("number_of_execution_retries") or sets_restart_strategy(self._flink_settings())
            )
            attempts = _EMBEDDED_RESTARTS if self._flink is None else _CLUSTER_RESTARTS
            with restarts_limited(attempts) if is_ours_to_end else contextlib.nullcontext():
                yield self._flink_check(options, may_cancel=is_ours_to_end)
        elif self._flink is not None:
            yield self._flink_check(options, may_cancel=False)
        elif self.name in ("PrismRunner", "PortableRunner") and self._environment == "PROCESS":
            watch = PrismWatch()
            with watch.listening():
                yield watch.check
        else:
            yield None

    def _flink_check(self, options: Any, *, may_cancel: bool) -> Callable[[Any], None] | None:
        if self._flink is None:
            return None
        # Beam does not tell the id that Flink gives a job, so it is found by its name.
        named = options.view_as(GoogleCloudOptions)
        named.job_name = named.job_name or f"beamsketch-{secrets.token_hex(4)}"
        return FlinkWatch(self._flink, named.job_name, may_cancel=may_cancel).check

    def _final_state(self, result: Any, check: Callable[[Any], None] | None) -> str:
        try:
            return str(result.wait_until_finish()) if check is None else wait_watching(result, check)
        except KeyboardInterrupt:
            # Beam has by now stopped whatever engine it started.
            if self._is_on_cluster:
                _LOG.warning("The job is still on its cluster. Stop it with the cluster's own tools.")
            raise
        except Exception:
            # Beam raises for every end but DONE, although a drain is how a stream is meant to stop.
            with contextlib.suppress(Exception):
                if self._is_on_cluster and result.state == "DRAINED":
                    return "DRAINED"
            raise

    @contextlib.contextmanager
    def _package_staged(self, options: Any) -> Iterator[None]:
        """Workers in Beam's own containers are sent this very installation.

        A pipeline has its own `options`.
        """
        if (
            self._workers_are_here
            or self._environment in ("PROCESS", "EXTERNAL")
            or _names_own_image(options)
        ):
            yield
            return
        extras = extras_for([*self._urls, f"{self._source}://"]) | self.worker_extras
        with tempfile.TemporaryDirectory(prefix="beamsketch-") as folder:
            setup = options.view_as(SetupOptions)
            setup.extra_packages = [*(setup.extra_packages or []), build_wheel(folder, extras)]
            yield


def _waits_for_itself(job: OutputSettings) -> bool:
    """A second pass, a comparison of windows and a folder of sketches each take a side input of the rows."""
    if isinstance(job, Overlap):
        return job.between is None
    return (isinstance(job, Job) and job.verify) or (job.save_sketches or "").endswith("/")


def _names_own_image(options: Any) -> bool:
    given = options.get_all_options()
    return any(given[name] for name in ("sdk_container_image", "setup_file", "environment_config"))


@contextlib.contextmanager
def _own_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # From another process, an error arrives as the text of a traceback.
        found = re.findall(r"\b(?:Data|Usage)Error: (.*)", str(error))
        if not isinstance(error, DataError | UsageError) and not found:
            if re.search("Process died with exit code|Cannot run program", str(error)):
                raise DataError(cause_in(str(error))) from error
            raise
        message = str(error) if isinstance(error, DataError | UsageError) else found[-1]
        raise DataError(re.sub(r" \[while running '.*", "", message, flags=re.DOTALL)) from error
