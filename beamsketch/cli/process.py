"""Shortens the start and the end of the command's process.

These settings affect the whole interpreter, so they apply only when the command has the process to itself.
"""

import atexit
import gc
import os
import sys
from collections.abc import Callable

_NEVER_NEEDED = (
    "scipy",  # Numba imports its linear algebra, which no kernel uses.
    "cffi",  # Numba imports it, and a C parser with it, in case a kernel calls C through it.
    "bson",  # Beam imports it, and then the rest of PyMongo, for its MongoDB connector.
)
_GOOGLE_CLOUD_CONNECTORS = "apache_beam.io.gcp.bigquery"
"""`apache_beam.io` imports this one first, and skips the others if it is missing."""


class _HiddenModules:
    """An import hook that makes modules seem not to be installed, for libraries that can do without them."""

    def __init__(self) -> None:
        self.names: set[str] = set(_NEVER_NEEDED)

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in self.names:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


_hidden = _HiddenModules()


def own_the_process(status: Callable[[], int | None]) -> None:
    """Call this before Beam is imported. `status` gives the exit status, or None if it is not known."""
    sys.meta_path.insert(0, _hidden)
    # Imports make a great many objects and few cycles. At its usual pace, the collector would take a third
    # of their time.
    gc.set_threshold(2_000_000, 10, 10)
    atexit.register(lambda: _exit_at_once(status()))  # Registered before Beam's handlers, so it runs after.


def load_beam(*, needs_google_cloud: bool = True) -> None:
    """Imports Beam and Arrow without pandas, which each looks for once. It would take 0.3 s and 50 MB."""
    unused = {"pandas"} if needs_google_cloud else {"pandas", _GOOGLE_CLOUD_CONNECTORS}
    _hidden.names |= unused
    try:
        __import__("apache_beam")
        __import__("pyarrow").array([0])
    finally:
        _hidden.names -= unused


def _exit_at_once(status: int | None) -> None:
    """Skips the interpreter's own shutdown, which frees every object one by one.

    After a failure this also prevents a crash. Beam's threads may still be at work then, and one that returns
    from C++ during the shutdown aborts the process.
    """
    if status is None:
        return
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except (OSError, ValueError):
            if status == 0:
                return  # The interpreter reports the output that was lost, as it usually does.
    os._exit(status)
