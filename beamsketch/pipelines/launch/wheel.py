"""A wheel of the installed package, for workers that lack it.

Beam's --setup_file needs a source tree, which an installed command lacks, so the wheel is written here.
"""

import base64
import hashlib
import importlib.metadata
import os
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_EXTRA_BY_SCHEME = {"kafka": "kafka", "postgres": "sql", "s3": "aws"}


def extras_for(urls: Iterable[str]) -> set[str]:
    """The extras that workers need for these URLs. Beam's containers have Google's libraries already."""
    return {
        extra
        for url in urls
        for scheme, extra in _EXTRA_BY_SCHEME.items()
        if re.match(rf"{scheme}[\w+]*://", url)
    }


def build_wheel(folder: str, extras: set[str]) -> str:
    """Gives the wheel's path. The `extras` become plain requirements, since Beam installs it without any."""
    version = importlib.metadata.version("beamsketch")
    requirements = (line.partition(";") for line in importlib.metadata.requires("beamsketch") or [])
    needed = [
        name for name, _, marker in requirements if not marker or re.findall(r"\w+", marker)[-1] in extras
    ]
    metadata = [
        "Metadata-Version: 2.1",
        "Name: beamsketch",
        f"Version: {version}",
        *(f"Requires-Dist: {n}" for n in needed),
    ]
    info = f"beamsketch-{version}.dist-info"
    files = {
        path.relative_to(_PACKAGE.parent).as_posix(): path.read_bytes()
        for path in sorted(_PACKAGE.rglob("*.py"))
    }
    files[f"{info}/METADATA"] = "".join(f"{line}\n" for line in metadata).encode()
    files[f"{info}/WHEEL"] = (
        b"Wheel-Version: 1.0\nGenerator: beamsketch\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    )
    record = "".join(f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in files.items())
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()
    path = os.path.join(folder, f"beamsketch-{version}-py3-none-any.whl")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, data in files.items():
            wheel.writestr(name, data)
    return path


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
