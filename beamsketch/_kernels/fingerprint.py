"""A digest of everything that is compiled into a kernel.

Numba compiles a cached kernel again only when the kernel's own file changes. But the functions that it calls
and the constants that it reads are compiled into it too, and they may be in other files. Without this digest
in the cache's key, an edit or an upgrade could leave the old machine code running.
"""

import functools
import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def fingerprint(function: Any, *settings: object) -> str:
    """Changes with `settings`, and with the source files and constants of all that `function` calls."""
    digest = hashlib.sha256()
    for part in _parts((function, *settings), set()):
        digest.update(part + b"\0")
    return digest.hexdigest()[:16]


def _parts(value: Any, seen: set[FunctionType]) -> Iterator[bytes]:
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, int | float | str | bytes | np.generic):
        yield repr(value).encode()
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(function := inspect.unwrap(value), FunctionType) and function not in seen:
        seen.add(function)
        yield _file_digest(function.__code__.co_filename)
        if not (function.__module__ or "").startswith("numpy"):
            yield from _parts(tuple(_referenced(function)), seen)


def _referenced(function: FunctionType) -> Iterator[Any]:
    """The values that a function takes from its closure, its module, and the modules that it names."""
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    yield from function.__defaults__ or ()
    names = list(_names(function.__code__))
    for value in map(function.__globals__.get, names):
        yield tuple(map(vars(value).get, names)) if isinstance(value, ModuleType) else value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@functools.cache
def _file_digest(path: str) -> bytes:
    try:
        return hashlib.sha256(Path(path).read_bytes()).digest()
    except OSError:  # The function was typed at a prompt, or the package is in a ZIP archive.
        return b""
