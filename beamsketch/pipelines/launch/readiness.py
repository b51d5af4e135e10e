"""Checks that a runner can start before the job is submitted. Otherwise Beam waits a minute, or for ever."""

import json
import os
import shutil
import socket
from typing import Any
from urllib.parse import urlsplit

from apache_beam.options.pipeline_options import PortableOptions

from beamsketch._errors import UsageError
from beamsketch.pipelines.launch.runner_options import IN_PROCESS, is_embedded

_ANSWER_SECONDS = 10


def require_ready(runner: str, options: Any) -> None:
    if runner in IN_PROCESS:
        return
    given = options.get_all_options()
    if given["environment_type"] == "PROCESS":
        command = _worker_command(options.view_as(PortableOptions))
        if is_embedded(runner, given) and not given["job_endpoint"] and not shutil.which(command):
            raise UsageError(f"the worker command {command} does not exist, or cannot be run")
    if given["job_endpoint"]:
        _require_answer("the job server", given["job_endpoint"], "--job_endpoint")
    elif runner == "PrismRunner":
        if (place := given["prism_location"]) and "://" not in place and not os.path.exists(place):
            raise UsageError(f"there is no Prism at {place}: correct --prism_location")
    elif runner == "FlinkRunner" and not given["flink_submit_uber_jar"]:
        if not is_embedded(runner, given):
            _require_answer("Flink", given["flink_master"], "--flink_master")
        if not shutil.which(java := given["job_server_java_launcher"]):
            raise UsageError(f"Flink's job server needs Java, and there is no command {java}")


def _worker_command(options: Any) -> str:
    if not options.environment_config:
        return str(options.lookup_environment_option("process_command"))
    try:
        return str(json.loads(options.environment_config)["command"])
    except (ValueError, TypeError, KeyError):
        raise UsageError('--environment_config must be JSON such as {"command": "..."}') from None


def _require_answer(what: str, address: str, flag: str) -> None:
    """Raises UsageError unless the address accepts a connection. One without a host and port is skipped."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        return
    if host and port:
        try:
            socket.create_connection((host, port), _ANSWER_SECONDS).close()
        except OSError as error:
            raise UsageError(
                f"{what} does not answer at {host}:{port} ({error.strerror or error}): "
                f"start it, or correct {flag}"
            ) from None
