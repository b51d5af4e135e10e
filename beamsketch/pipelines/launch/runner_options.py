"""Chooses the runner for a job, and the options that it needs to run that job well."""

import atexit
import contextlib
import io
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from beamsketch._errors import UsageError, needing_extra, suggest

IN_PROCESS = ("DirectRunner", "FnApiRunner")
_FLINK_MODE = "execution_mode_for_batch"
_KEEP_CHECKPOINT = ("externalized_checkpoints_enabled", "retain_externalized_checkpoints_on_cancellation")
_RUNNERS = (*IN_PROCESS, "PrismRunner", "FlinkRunner", "DataflowRunner", "PortableRunner", "SparkRunner")
_DEFAULT_RUNNER_BY_SOURCE = {"files": "DirectRunner", "pubsub": "DataflowRunner"}


def choose_runner(
    runner: str | None,
    arguments: Sequence[str],
    source: str,
    is_endless: bool,
    *,
    waits_for_itself: bool = False,
) -> tuple[str, Any]:
    """The runner's name and Beam's options: the user's `arguments`, and our defaults for all others.

    A job `waits_for_itself` if a step holds back its rows until a side input made from them is complete.
    """
    given = _parse(arguments)
    name = runner_for(runner or given["runner"], source)
    _check_dataflow(name, given)
    named = {argument.split("=")[0].removeprefix("--") for argument in arguments}
    defaults = {
        flag: value
        for flag, value in _defaults(name, given, source != "files", is_endless).items()
        if flag not in named
    }
    if name == "FlinkRunner" and source != "files" and is_endless and is_embedded(name, given):
        defaults |= _checkpoint_folder(named)
    elif name == "FlinkRunner" and source != "files" and is_endless and not named & set(_KEEP_CHECKPOINT):
        # So that a job which is ended for failing can be resumed.
        defaults |= dict.fromkeys(_KEEP_CHECKPOINT, True)
    if name == "FlinkRunner" and source == "files" and not waits_for_itself and _FLINK_MODE not in named:
        # Where a graph forks and joins again, Flink stores each branch to rule out a deadlock, which takes
        # more network buffers than it has by default. Only a job that waits for itself could deadlock.
        defaults[_FLINK_MODE] = "PIPELINED_FORCED"
    ours = [f"--{flag}" if value is True else f"--{flag}={value}" for flag, value in defaults.items()]
    return name, _options([*ours, *arguments], in_process=name in IN_PROCESS)


def is_embedded(runner: str, options: dict[str, Any]) -> bool:
    """Whether the runner starts and ends with the command, unlike a cluster or a service."""
    if runner == "FlinkRunner":
        return options["flink_master"] in ("[auto]", "[local]")
    return runner in (*IN_PROCESS, "PrismRunner")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _defaults(runner: str, given: dict[str, Any], is_live: bool, is_endless: bool) -> dict[str, object]:
    defaults: dict[str, object] = {"streaming": True} if is_live else {}
    if runner in IN_PROCESS:
        defaults["direct_num_workers"] = cores()
    if runner == "PrismRunner" and (found := shutil.which("prism")):
        defaults["prism_location"] = found
    if runner not in IN_PROCESS and is_embedded(runner, given):
        defaults["environment_type"] = "LOOPBACK"
    if given["environment_type"] == "PROCESS" and not given["environment_options"]:
        worker = Path(sys.executable).with_name("beamsketch-worker")
        defaults["environment_config"] = json.dumps({"command": str(worker)})
    if is_live and runner == "FlinkRunner":
        # "mills" is Beam's spelling. The source pauses until its bundle ends, by default after a second.
        defaults["max_bundle_time_mills"] = 100
        # These two exclude each other: with checkpoints on, a job whose sources finish never ends, and once
        # sources may shut down, Flink takes no more checkpoints.
        defaults |= (
            {"checkpointing_interval": 10_000} if is_endless else {"shutdown_sources_after_idle_ms": 0}
        )
    return defaults


def _checkpoint_folder(named: set[str]) -> dict[str, object]:
    """Options for a temporary checkpoint folder, unless the user has configured one.

    Without a folder, Flink refuses any checkpoint of over 5 MB and restarts the job each time.
    """
    own_setup = {"state_backend", "state_backend_storage_path", "flink_conf_dir", "job_endpoint"}
    if named & own_setup or os.getenv("FLINK_CONF_DIR"):
        return {}
    folder = Path(tempfile.mkdtemp(prefix="beamsketch-checkpoints-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return {"state_backend": "filesystem", "state_backend_storage_path": folder.as_uri()}


def runner_for(given: str | None, source: str) -> str:
    """The runner's full name, found without Beam. Raises UsageError if it cannot run this kind of source."""
    runner = _full_name(given or _DEFAULT_RUNNER_BY_SOURCE.get(source, "PrismRunner"))
    if source == "pubsub" and runner != "DataflowRunner":
        raise UsageError(f"{runner} cannot read Pub/Sub: use --runner DataflowRunner")
    if source != "files" and runner in (*IN_PROCESS, "SparkRunner"):
        raise UsageError(
            f"{runner} closes no window while a source is open. Use --runner PrismRunner, which is the "
            "default for a stream, or FlinkRunner or DataflowRunner"
        )
    return runner


def _check_dataflow(runner: str, given: dict[str, Any]) -> None:
    if runner == "DataflowRunner":
        # Without these options, Beam would ask the network for defaults.
        if missing := [f"--{name}" for name in ("project", "region", "temp_location") if not given[name]]:
            raise UsageError(f"Dataflow needs {', '.join(missing)}, after --")
        with needing_extra("gcp", "Dataflow"):
            __import__("google.cloud.storage")
    elif given["dry_run"]:
        raise UsageError("--dry_run is for DataflowRunner")


def _full_name(given: str) -> str:
    for name in _RUNNERS:
        if given.lower().removesuffix("runner") == name.lower().removesuffix("runner"):
            return name
    raise UsageError(f"there is no runner {given!r}. {suggest(given, _RUNNERS)}")


def _options(arguments: Sequence[str], *, in_process: bool = False) -> Any:
    from apache_beam.options.pipeline_options import PipelineOptions

    from beamsketch.pipelines.launch.local_options import LocalOptions

    # Beam's --dry_run wants a value. The main module is the command itself, which workers have no use for.
    given = ["--dry_run=True" if argument == "--dry_run" else argument for argument in arguments]
    return (LocalOptions if in_process else PipelineOptions)(["--no_save_main_session", *given])


def _parse(arguments: Sequence[str]) -> dict[str, Any]:
    try:
        with contextlib.redirect_stderr(io.StringIO()) as usage:
            return dict(_options(arguments).get_all_options())
    except SystemExit:
        raise UsageError(
            f"Beam refused an option: {usage.getvalue().rpartition('error: ')[2].strip()}"
        ) from None
