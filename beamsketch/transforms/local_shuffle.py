"""Passes large values through a GroupByKey by reference, on Beam's in-process runner.

FnApiRunner keeps several encoded copies of everything that crosses a GroupByKey in memory. So a step before
the shuffle puts each value in a `LocalStore` and sends a small reference, and the step after takes it out.
"""

import contextlib
import os
import pickle
import secrets
import shutil
import struct
import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beamsketch._errors import DataError

MEMORY_BUDGET = 384 << 20
"""The bytes that one pipeline keeps in memory. Further values go to temporary files."""

# The first byte of a reference says where the value is.
_IN_MEMORY, _IN_FILE, _INLINE = b"m", b"f", b"i"


class _Memory:
    """The values that a store holds in the process that built the pipeline."""

    def __init__(self, budget: int) -> None:
        self._free = budget
        self._values: dict[bytes, tuple[Any, int]] = {}
        self._lock = threading.Lock()

    def add(self, name: bytes, value: Any, nbytes: int) -> bool:
        with self._lock:
            if nbytes > self._free:
                return False
            self._free -= nbytes
            self._values[name] = value, nbytes
            return True

    def pop(self, name: bytes) -> Any:
        with self._lock:
            value, nbytes = self._values.pop(name)
            self._free += nbytes
            return value


_MEMORIES: dict[str, _Memory] = {}
"""By the store's folder. A worker in another process finds nothing here, and so uses files for everything."""
_STORES: "weakref.WeakKeyDictionary[Any, LocalStore]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class LocalStore:
    """Holds values between two stages of one run. Its pickled copies share what it holds."""

    folder: str

    def put(self, value: Any, nbytes: int) -> bytes:
        """Returns a reference to the value, which must not be changed afterwards.

        `nbytes` is the memory that the value keeps alive. A view keeps all of its parent array alive.
        """
        name = secrets.token_hex(8).encode()
        memory = _MEMORIES.get(self.folder)
        if memory is not None and memory.add(name, value, nbytes):
            return _IN_MEMORY + name
        try:
            return _IN_FILE + name + self._write(name, value)
        except FileNotFoundError:
            # The folder went with an earlier run of this pipeline, or the worker is in a container.
            return _INLINE + pickle.dumps(value, protocol=5)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.remove(self._path(name))
            raise self._failure(error) from error

    def take(self, reference: bytes) -> Any:
        """Returns the value and frees its memory or file, so each reference can be used only once."""
        place, name = reference[:1], reference[1:17]
        if place == _INLINE:
            return pickle.loads(memoryview(reference)[1:])
        if place == _IN_MEMORY:
            return _MEMORIES[self.folder].pop(name)
        try:
            pickled, *buffers = self._read(name, reference[17:])
            os.remove(self._path(name))
        except OSError as error:
            raise self._failure(error) from error
        return pickle.loads(pickled, buffers=buffers)

    def _write(self, name: bytes, value: Any) -> bytes:
        """Writes the pickle and then its arrays, straight from their memory. Returns the length of each."""
        with open(self._path(name), "xb") as file:
            buffers: list[pickle.PickleBuffer] = []
            pickled = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
            parts = [memoryview(pickled), *(buffer.raw() for buffer in buffers)]
            file.writelines(parts)
        return struct.pack(f"<{len(parts)}Q", *(part.nbytes for part in parts))

    def _read(self, name: bytes, lengths: bytes) -> Iterator[memoryview]:
        with open(self._path(name), "rb") as file:
            for (length,) in struct.iter_unpack("<Q", lengths):
                part = np.empty(length, np.uint8).data  # Aligned and writable, as the arrays were.
                if file.readinto(part) != length:
                    raise OSError(0, "a file was cut short")
                yield part

    def _path(self, name: bytes) -> str:
        return os.path.join(self.folder, name.decode())

    def _failure(self, error: OSError) -> DataError:
        return DataError(
            f"cannot keep temporary files in {self.folder}: {error.strerror}. TMPDIR sets the place"
        )


def local_store(pipeline: Any) -> LocalStore | None:
    """The pipeline's one store, or None where values must cross a shuffle themselves.

    Other runners spill their own shuffles, and may run a bundle twice.
    """
    runs_bundles_twice = pipeline.options.view_as(DirectOptions).direct_runner_bundle_repeat
    if not isinstance(pipeline.runner, FnApiRunner) or runs_bundles_twice:
        return None
    if pipeline not in _STORES:
        # Beam removes the pipeline's temporary folder when the run ends, whether well or not.
        folder = os.path.join(pipeline.local_tempdir, f"beamsketch-{secrets.token_hex(8)}")
        with contextlib.suppress(FileNotFoundError):  # The pipeline has run before.
            os.mkdir(folder)
        _MEMORIES[folder] = _Memory(MEMORY_BUDGET)
        weakref.finalize(pipeline, _release, folder)
        _STORES[pipeline] = LocalStore(folder)
    return _STORES[pipeline]


@contextlib.contextmanager
def temporary_store() -> Iterator[LocalStore]:
    """A store for one worker's own use, on any runner, with a budget of its own."""
    folder = tempfile.mkdtemp(prefix="beamsketch-")
    _MEMORIES[folder] = _Memory(MEMORY_BUDGET)
    try:
        yield LocalStore(folder)
    finally:
        _release(folder)


def _release(folder: str) -> None:
    del _MEMORIES[folder]
    shutil.rmtree(folder, ignore_errors=True)
