"""Decorators that compile functions with Numba, which is imported only when the first kernel is called.

A `kernel` is called from Python. It is compiled once, for the types in its annotations, and cached on disk.
Left to itself, Numba would compile it again for every mix of read-only (Arrow) and writable (NumPy) arrays.
An `inline` function is called only from kernels, and is compiled into each of them. It is first compiled for
every mix of types that it is given, and to Numba each literal is a type. So the first run is shorter if a
large one is given `signed(0)` in place of 0.
"""

import contextlib
import functools
import gc
import inspect
import os
import threading
from collections.abc import Callable, Iterator
from typing import Annotated, Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.fingerprint import fingerprint
from beamsketch._kernels.numba_private import WITHOUT_C_WRAPPER, WITHOUT_REFERENCE_COUNTS, add_to_cache_key

U8: TypeAlias = Annotated[NDArray[np.uint8], "uint8", "read"]
I64: TypeAlias = Annotated[NDArray[np.int64], "int64", "read"]
U64: TypeAlias = Annotated[NDArray[np.uint64], "uint64", "read"]
F64: TypeAlias = Annotated[NDArray[np.float64], "float64", "read"]
MutU8: TypeAlias = Annotated[NDArray[np.uint8], "uint8", "write"]
MutI64: TypeAlias = Annotated[NDArray[np.int64], "int64", "write"]
MutU64: TypeAlias = Annotated[NDArray[np.uint64], "uint64", "write"]
MutF64: TypeAlias = Annotated[NDArray[np.float64], "float64", "write"]

Word: TypeAlias = Any
"""An unsigned 64-bit integer inside a kernel. Arithmetic that mixes it with a signed integer silently gives
a float, so wrap the other operand in `u64`."""
u64 = np.uint64
signed: Any = np.int64

CHECKS_BOUNDS = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")
"""Whether kernels raise IndexError for an index that is out of bounds. Tests and the fuzzer turn it on."""

_OPTIONS = {"error_model": "numpy", **WITHOUT_C_WRAPPER}  # Division by zero is not checked for.
_Function = TypeVar("_Function", bound=Callable[..., Any])
_lock = threading.RLock()
_has_started = threading.Event()

before_compiling: list[Callable[[], None]] = []
"""Called when a kernel is not in the cache, so that a command can explain the wait."""


class Deferred:
    """Stands in for a Numba function until it is called, or until a kernel that names it is compiled."""

    def __init__(self, function: Callable[..., Any], build: Callable[[Any], Any]) -> None:
        functools.update_wrapper(self, function)
        self._build = functools.partial(build, function)
        self._built: Any = None

    def _load(self) -> Any:
        with _lock:
            if self._built is None:
                with _collector_paused():
                    self._built = self._build()
        return self._built

    def __call__(self, *arguments: Any) -> Any:
        return (self._built or self._load())(*arguments)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Loading Numba makes many lasting objects, which the collector would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def kernel(function: _Function) -> _Function:
    """Compiles a loop over contiguous one-dimensional arrays and scalars. It runs without the GIL."""
    return cast(_Function, Deferred(function, _build_kernel))


def inline(function: _Function) -> _Function:
    """Compiles a step of a kernel into each kernel that calls it. It may not allocate."""
    return cast(_Function, Deferred(function, build_inline))


def build_inline(function: Any) -> Any:
    return _numba().njit(forceinline=True, **_OPTIONS, **WITHOUT_REFERENCE_COUNTS)(function)


def _build_kernel(function: Any) -> Any:
    numba = _numba()
    parameters = inspect.signature(function).parameters.values()
    signature = tuple(_numba_type(parameter.annotation) for parameter in parameters)
    njit = functools.partial(numba.njit, [signature], nogil=True, **_OPTIONS)
    add_to_cache_key(
        function, fingerprint(function, repr((_OPTIONS, WITHOUT_REFERENCE_COUNTS)), CHECKS_BOUNDS)
    )
    with numba.core.event.install_listener("numba:compile", _compile_listener()):
        try:
            built = njit(cache=True)(function)
        except RuntimeError:  # No folder for the cache can be written, as in a read-only container.
            built = njit()(function)
    _has_started.set()
    return built


def is_starting() -> bool:
    """Whether no kernel is ready yet. The first takes a hundred times as long to load as the others."""
    return not _has_started.is_set()


@functools.cache
def _numba() -> Any:
    """Imports Numba, and teaches it to treat a `Deferred` as the function that it stands for."""
    import numba.extending

    numba.extending.typeof_impl.register(Deferred)(lambda deferred, _: numba.typeof(deferred._load()))
    return numba


def _numba_type(annotation: Any) -> Any:
    from numba import types

    if marks := getattr(annotation, "__metadata__", None):
        element, access = marks
        return types.Array(getattr(types, element), 1, "C", readonly=access == "read")
    return {int: types.int64, float: types.float64, bool: types.boolean, np.uint64: types.uint64}[annotation]


@functools.cache
def _compile_listener() -> Any:
    from numba.core.event import Listener

    class Announce(Listener):  # type: ignore[misc]
        def on_start(self, event: object) -> None:
            for notify in before_compiling:
                notify()

        def on_end(self, event: object) -> None:
            pass

    return Announce()
