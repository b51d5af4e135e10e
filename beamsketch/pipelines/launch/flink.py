"""Flink's REST interface, and the settings that Beam has no options for."""

import contextlib
import json
import os
import shutil
import tempfile
import urllib.request
from collections.abc import Iterable, Iterator
from http.client import HTTPException
from pathlib import Path
from typing import Any

import yaml

_RESTART_STRATEGY = "restart-strategy"
_ANSWER_SECONDS = 10


class FlinkRest:
    def __init__(self, master: str) -> None:
        self._url = master.strip().rstrip("/") if "://" in master else f"http://{master.strip()}"

    def ask(self, path: str, method: str = "GET") -> Any:
        """The answer, or None if there is none. A job needs no answer to run: it is only watched here."""
        # Beam's own client of this address uses no proxy either.
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        request = urllib.request.Request(f"{self._url}/{path}", method=method)
        try:
            with direct.open(request, timeout=_ANSWER_SECONDS) as answer:
                return json.load(answer)
        except (OSError, ValueError, HTTPException):
            return None

    def settings(self) -> dict[str, str]:
        return {each["key"]: each["value"] for each in self.ask("jobmanager/config") or []}

    def slots_of_each(self) -> int:
        """How many slots the largest task manager has."""
        listed = (self.ask("taskmanagers") or {}).get("taskmanagers", [])
        return int(max((each["slotsNumber"] for each in listed), default=1))

    def jobs(self) -> list[dict[str, Any]]:
        return list((self.ask("jobs/overview") or {}).get("jobs", []))


def _configuration_file(folder: str | Path) -> Path:
    """Flink 1 prefers the file of the older name."""
    older = Path(folder, "flink-conf.yaml")
    return older if older.exists() else Path(folder, "config.yaml")


def local_settings() -> dict[str, str]:
    """The user's configuration that Beam's job server reads, with dots for nesting, as Flink names it."""
    if not (folder := os.getenv("FLINK_CONF_DIR")):
        return {}
    try:
        return dict(_flattened(yaml.safe_load(_configuration_file(folder).read_text()), ""))
    except (OSError, yaml.YAMLError):
        return {}


def _flattened(settings: object, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(settings, dict):
        for key, value in settings.items():
            yield from _flattened(value, f"{name}.{key}" if name else str(key))
    elif name:
        yield name, str(settings)


def sets_restart_strategy(settings: Iterable[str]) -> bool:
    return any(name.startswith(_RESTART_STRATEGY) for name in settings)


@contextlib.contextmanager
def restarts_limited(attempts: int) -> Iterator[None]:
    """A job server that starts in this block makes its jobs fail after that many restarts in a row.

    Beam's own option counts the restarts of a job's whole life. Flink's default is to restart for ever.
    """
    settings = {
        "type": "exponential-delay",
        "exponential-delay.attempts-before-reset-backoff": attempts,
        "exponential-delay.reset-backoff-threshold": "10 min",
    }
    own = os.getenv("FLINK_CONF_DIR")
    with tempfile.TemporaryDirectory(prefix="beamsketch-") as folder:
        if own and (file := _configuration_file(own)).exists():
            shutil.copyfile(file, Path(folder, file.name))
        with _configuration_file(folder).open("a") as added:
            added.writelines(f"\n{_RESTART_STRATEGY}.{name}: {value}" for name, value in settings.items())
        os.environ["FLINK_CONF_DIR"] = folder
        try:
            yield
        finally:
            del os.environ["FLINK_CONF_DIR"]
            if own is not None:
                os.environ["FLINK_CONF_DIR"] = own
