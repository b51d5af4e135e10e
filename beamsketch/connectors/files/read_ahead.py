"""Reads a split in a thread of its own, one batch ahead of the steps that use it.

Decoding then overlaps with counting. So a file that cannot be split still keeps two cores busy, and the
worker that finishes last gets the cores of the others.
"""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

from beamsketch._kernels import jit

HEAD_START_BYTES = 128 << 20
"""Loading Numba keeps every worker waiting for a third of a second, on one core. Meanwhile the readers go on.
Each may hold this many bytes divided by the number of cores."""

_Batch = TypeVar("_Batch")


def read_ahead(
    batches: Generator[_Batch, None, None], nbytes: Callable[[_Batch], int]
) -> Generator[_Batch, None, None]:
    """The same batches in the same order, and after them any error. Closing it ends the thread."""
    queue: _Queue[_Batch] = _Queue()
    thread = threading.Thread(target=queue.fill, args=(batches, nbytes), name="beamsketch-read", daemon=True)
    thread.start()
    try:
        while (batch := queue.take()) is not None:
            yield batch
    finally:
        queue.close()
        if thread is not threading.current_thread():  # The garbage collector may close this in any thread.
            thread.join()


class _Queue(Generic[_Batch]):
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._batches: deque[_Batch] = deque()
        self._head_start = HEAD_START_BYTES // (os.cpu_count() or 1)
        self._error: BaseException | None = None
        self._is_closed = False

    def fill(self, batches: Generator[_Batch, None, None], nbytes: Callable[[_Batch], int]) -> None:
        try:
            with contextlib.closing(batches):
                for batch in batches:
                    self._head_start -= nbytes(batch)
                    with self._changed:
                        self._batches.append(batch)
                        self._changed.notify()
                        self._changed.wait_for(self._need_not_wait)
                        if self._is_closed:
                            return
        except BaseException as error:
            self._error = error
        finally:
            self.close()

    def _need_not_wait(self) -> bool:
        return self._is_closed or not self._batches or (self._head_start > 0 and jit.is_starting())

    def take(self) -> _Batch | None:
        """None after the last batch."""
        with self._changed:
            self._changed.wait_for(lambda: self._batches or self._is_closed)
            self._changed.notify()
            if not self._batches and self._error is not None:
                raise self._error
            return self._batches.popleft() if self._batches else None

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
