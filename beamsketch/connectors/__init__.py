"""Sources and sinks for any Beam pipeline.

They are imported on first use, because the command imports this package before it needs Beam.
"""

import importlib
from typing import Any

_MODULES: dict[str, str] = {
    "ReadFiles": "files.source",
    "ReadKafka": "kafka.source",
    "WriteResults": "write",
}
"""The module of each public name, within this package."""

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
