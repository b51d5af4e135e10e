"""Files that appear whole or not at all: written under another name, and renamed once all are done."""

import contextlib
import gzip
import os
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, cast

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files import remote
from beamsketch.connectors.files.output.formats import STANDARD_OUTPUT
from beamsketch.connectors.files.storage import is_remote


@dataclass(frozen=True)
class StagedFile:
    """An output under its hidden name. A worker writes it, and whoever began it publishes or discards it."""

    target: str
    format: str
    path: str
    is_device: bool = False
    """The target is standard output, a pipe or a device: it is copied to, not replaced."""
    to_terminal: bool = False
    wide: bool = False

    @classmethod
    def begin(
        cls, target: str, format: str, scratch: str | None = None, *, wide: bool = False
    ) -> "StagedFile":
        """Fails now, before any work, if a local target cannot be written. See `check_remote` for others.

        What is meant for a pipe or a device waits in the folder `scratch`.
        """
        if is_remote(target):
            return cls(target, format, remote.hidden_beside(target), wide=wide)
        hidden = remote.hidden_name()
        if os.path.isdir(target) or target.endswith(os.sep):
            raise UsageError(
                f"cannot write {target}: it is a folder. Name a file in it, or end the name in /"
            )
        if target == STANDARD_OUTPUT and sys.stdout is None:
            raise UsageError("standard output is closed: name a file with -o")
        is_device = target == STANDARD_OUTPUT or target.startswith("/dev/fd/") or target == "/dev/stdout"
        if scratch is not None and (is_device or (os.path.exists(target) and not os.path.isfile(target))):
            to_terminal = is_device and sys.stdout.isatty()
            if to_terminal and format == "parquet":
                raise UsageError("Parquet is not for a terminal: name a file with -o")
            staged = cls(target, format, os.path.join(scratch, hidden), True, to_terminal, wide)
        else:
            staged = cls(
                target, format, os.path.join(os.path.dirname(os.path.realpath(target)), hidden), wide=wide
            )
        try:
            os.makedirs(os.path.dirname(staged.path), exist_ok=True)
            open(staged.path, "xb").close()
        except OSError as error:
            raise UsageError(f"cannot write {target}: {error.strerror}") from error
        return staged

    def write_text(self, content: str) -> None:
        with self.explained(), self.open(compressed=self.is_compressed) as out:
            out.write(content.encode("utf-8", "backslashreplace"))

    @property
    def is_compressed(self) -> bool:
        return self.target.lower().endswith(".gz")

    @contextlib.contextmanager
    def open(self, *, compressed: bool = False) -> Iterator[BinaryIO]:
        with self._open() as stored:
            if compressed:
                with gzip.GzipFile("", "wb", 6, stored, mtime=0) as zipped:
                    yield cast(BinaryIO, zipped)
            else:
                yield stored

    def is_pending(self) -> bool:
        """False once it has been published or discarded."""
        with self.explained():
            return (
                remote.size_of(self.path) is not None if is_remote(self.path) else os.path.exists(self.path)
            )

    def publish(self) -> None:
        with self.explained():
            if is_remote(self.path):
                remote.move([(self.path, self.target)])
            elif self.is_device:
                self._copy_out()
            else:
                target = os.path.realpath(self.target)  # A link stays a link.
                if os.path.exists(target):
                    shutil.copymode(target, self.path)
                os.replace(self.path, target)

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            if is_remote(self.path):
                remote.delete([self.path])
            else:
                os.remove(self.path)

    def _copy_out(self) -> None:
        with open(self.path, "rb") as written:
            if self.target in (STANDARD_OUTPUT, "/dev/stdout"):
                sys.stdout.flush()
                shutil.copyfileobj(written, sys.stdout.buffer)
                sys.stdout.buffer.flush()
            else:
                with open(self.target, "wb") as out:
                    shutil.copyfileobj(written, out)

    @contextlib.contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        if is_remote(self.path):
            with remote.create_file(self.path) as upload:
                yield upload
        else:
            # It must exist already: a worker that outlives an interrupted run must not bring it back.
            with open(self.path, "r+b") as local:
                local.truncate()
                yield local
                local.flush()
                if not self.is_device:
                    os.fsync(local.fileno())

    def explained(self) -> contextlib.AbstractContextManager[None]:
        return explaining_writes_to(self.target)


def check_remote(target: str, *, workers_are_here: bool = True) -> None:
    """Fails now, before any work, if a file or folder with a URL cannot be written."""
    try:
        remote.require_writable(target)
    except OSError as error:
        # Workers elsewhere may have rights that this process lacks.
        if workers_are_here or not isinstance(error, PermissionError):
            raise UsageError(f"cannot write {target}: {error}") from error


@contextlib.contextmanager
def explaining_writes_to(target: str) -> Iterator[None]:
    """Turns an error of the file system into a message that names the output."""
    try:
        yield
    except BrokenPipeError:
        raise
    except FileNotFoundError as error:
        raise DataError(
            f"cannot write {target}: its folder is gone, or the workers do not share it"
        ) from error
    except OSError as error:
        name = "to standard output" if target == STANDARD_OUTPUT else target
        raise DataError(f"cannot write {name}: {error.strerror or error}") from error


def refuse_overwriting(targets: list[str], inputs: list[str]) -> None:
    """No target may be an input, or another target, under whatever name. No folder may hold an input."""
    read = {identity(path): path for path in inputs}
    written: set[object] = set()
    for target in targets:
        same = identity(target)
        if same in read and target != STANDARD_OUTPUT:
            raise UsageError(f"the output {target} is also the input {read[same]}: write to another path")
        if same in written and target != os.devnull:
            raise UsageError(f"two outputs would both go to {target}: give each its own path")
        written.add(same)
        if target.endswith("/") and (held := next((path for path in inputs if _holds(target, path)), None)):
            raise UsageError(f"the output folder {target} holds the input {held}: write to another folder")


def _holds(folder: str, path: str) -> bool:
    if is_remote(folder) or is_remote(path) or path == STANDARD_OUTPUT:
        return path.startswith(folder)
    inside = os.path.join(os.path.realpath(folder), "")
    as_link = os.path.join(os.path.realpath(os.path.dirname(path)), "")
    return as_link.startswith(inside) or os.path.realpath(path).startswith(inside)


def identity(path: str) -> object:
    if is_remote(path) or path == STANDARD_OUTPUT:
        return path
    try:
        found = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return found.st_dev, found.st_ino
