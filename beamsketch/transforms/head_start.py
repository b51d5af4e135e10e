"""Lets a source read on while a process loads Numba, which takes a third of a second on one core.

Otherwise every worker would stop at its first batch to wait for that, and the other cores would be idle.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from beamsketch._engine.labels import is_ascending

MOST_BYTES = 128 << 20
"""What all the workers of a machine may hold, with a worker for each core."""

_Batch = TypeVar("_Batch")
_starting = threading.Lock()


class HeadStart(Generic[_Batch]):
    """Gives batches back in their order, but holds the first few until the kernels can run."""

    def __init__(self) -> None:
        self._held: deque[_Batch] = deque()
        self._room = MOST_BYTES // (os.cpu_count() or 1)

    def add(self, batch: _Batch, nbytes: int) -> Iterator[_Batch]:
        self._held.append(batch)
        self._room -= nbytes
        return iter(()) if self._room > 0 and _is_loading() else self.finish()

    def finish(self) -> Iterator[_Batch]:
        while self._held:
            yield self._held.popleft()


def _is_loading() -> bool:
    with _starting:
        return _loader().is_alive()


@functools.cache
def _loader() -> threading.Thread:
    """Any kernel would do, since the first to be called loads all that they share."""
    thread = threading.Thread(target=is_ascending, args=[np.zeros(1, np.int64)], name="beamsketch-kernels")
    thread.start()
    return thread
