"""Numba, loaded on first use, so that checking a job's parameters never pays for a compiler.

A `kernel` is called from Python. It is compiled once, for the types in its annotations: left to itself,
Numba compiles again for every mix of read-only (Arrow) and writable (NumPy) arrays. An `inline` function is
called from kernels only. Numba's cache watches only the file of the kernel itself, so after editing an
`inline` function that another file uses, delete the `__pycache__` folders.
"""

import functools
import inspect
import os
import threading
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

U8: TypeAlias = Annotated[NDArray[np.uint8], "uint8", "read"]
I64: TypeAlias = Annotated[NDArray[np.int64], "int64", "read"]
U64: TypeAlias = Annotated[NDArray[np.uint64], "uint64", "read"]
F64: TypeAlias = Annotated[NDArray[np.float64], "float64", "read"]
MutU8: TypeAlias = Annotated[NDArray[np.uint8], "uint8", "write"]
MutI64: TypeAlias = Annotated[NDArray[np.int64], "int64", "write"]
MutU64: TypeAlias = Annotated[NDArray[np.uint64], "uint64", "write"]
MutF64: TypeAlias = Annotated[NDArray[np.float64], "float64", "write"]

Word: TypeAlias = Any
"""An unsigned 64-bit integer inside a kernel. Mixed with a signed one it silently becomes a float, so
constants that meet a word are wrapped in `u64`."""
u64 = np.uint64
signed: Any = np.int64

CHECKS_BOUNDS = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")
"""Whether kernels raise IndexError for an index that is out of bounds. Tests and the fuzzer turn it on."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_lock = threading.RLock()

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
                self._built = self._build()
        return self._built

    def __call__(self, *arguments: Any) -> Any:
        return (self._built or self._load())(*arguments)

    @property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        built = self._load()
        cpu_target.typing_context.refresh()  # It may have been registered in the midst of this compilation.
        return cpu_target.typing_context.resolve_value_type(built)


def kernel(function: _Function) -> _Function:
    """Compiles a loop over contiguous one-dimensional arrays and scalars. It runs without the GIL."""
    return cast(_Function, Deferred(function, _build_kernel))


def inline(function: _Function) -> _Function:
    """Compiles a step of a kernel into each kernel that calls it. It may not allocate."""
    return cast(_Function, Deferred(function, _build_inline))


def _build_inline(function: Any) -> Any:
    import numba

    # Without the runtime, passing an array costs no reference count.
    return numba.njit(forceinline=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True)(function)


def _build_kernel(function: Any) -> Any:
    import numba

    options = {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
        _load_without_the_compiler(compiled)
    except RuntimeError:  # No folder for the cache can be written, as in a read-only container.
        compiled = numba.njit(**options)(function)
    parameters = inspect.signature(function).parameters.values()
    with numba.core.event.install_listener("numba:compile", _compile_listener()):
        compiled.compile(tuple(_numba_type(parameter.annotation) for parameter in parameters))
    compiled.disable_compile()
    return compiled


def _load_without_the_compiler(compiled: Any) -> None:
    """Numba imports its whole compiler before it looks in the cache, which costs a hit 0.4 s for nothing.

    This leans on private names, so a release of Numba that lacks them just takes the longer way.
    """
    from numba.core.runtime import rtsys

    cache = getattr(compiled, "_cache", None)
    if hasattr(cache, "_load_overload") and hasattr(cache, "_guard_against_spurious_io_errors"):

        def load(signature: Any, context: Any, cache: Any = cache) -> Any:
            rtsys.initialize(context)
            with cache._guard_against_spurious_io_errors():
                return cache._load_overload(signature, context)

        compiled._cache.load_overload = load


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
