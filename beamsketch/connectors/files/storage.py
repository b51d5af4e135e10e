"""Finds and opens stored files: local ones directly, those with a URL through Beam's file systems."""

import glob
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from beamsketch._errors import DataError, UsageError, suggest
from beamsketch.connectors.files.lake.recognize import LOG_FOLDERS, LakeRecognizer
from beamsketch.connectors.files.options import STANDARD_INPUT

_DATA_FILE = re.compile(r"\.(csv|tsv|txt|jsonl?|ndjson|parquet|avro|log)(\.\w+)?$", re.IGNORECASE)


def is_remote(path: str) -> bool:
    return re.match(r"[a-zA-Z][-+.\w]+://", path) is not None


def without_file_scheme(url: str) -> str:
    """Java writes file:/data where others write file:///data."""
    return re.sub(r"^file:(//)?", "", url)


def has_data_name(path: str) -> bool:
    return _DATA_FILE.search(path) is not None


def find(patterns: Iterable[str], *, is_followed: bool = False) -> dict[str, int | None]:
    """The files that `patterns` name, each once, with their sizes. A pipe has no size.

    Raises LakeTableError for a file of a Delta, Hudi or Iceberg table, unless a Delta table's log shows all
    its rows to be live. That is not enough if it `is_followed`, since a later file may hold them again.
    """
    found: dict[str, tuple[str, int | None]] = {}
    tables = LakeRecognizer(names_in, None if is_followed else content_of)
    for pattern in patterns:
        if pattern == STANDARD_INPUT:
            found[pattern] = (pattern, None)
        elif is_remote(pattern) and not pattern.startswith("file://"):
            found |= {path: (path, size) for path, size in _find_remote(pattern, tables)}
        else:
            for path in _find_local(os.path.expanduser(pattern.removeprefix("file://")), tables):
                size = os.path.getsize(path) if os.path.isfile(path) else None
                real = os.path.realpath(path)
                # A link may lead into a table, or out of one.
                tables.refuse_file(real)
                tables.refuse_file(os.path.abspath(path))
                found.setdefault(real, (path, size))
    return dict(found.values())


def spool(path: str, target: str) -> int:
    """Copies a pipe, which can be read only once, to a file that workers can share. Returns its size."""
    if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("The input - means standard input, but nothing is piped in.")
    try:
        with open(target, "wb") as copy:
            if path == STANDARD_INPUT:
                shutil.copyfileobj(sys.stdin.buffer, copy, 1 << 20)
            else:
                with open(path, "rb") as pipe:
                    shutil.copyfileobj(pipe, copy, 1 << 20)
            return copy.tell()
    except OSError as fault:
        raise DataError(
            f"{path} cannot be copied to {os.path.dirname(target)}: {fault.strerror}. "
            "TMPDIR sets where piped input is kept."
        ) from fault


@contextmanager
def open_stored(path: str, name: str) -> Iterator[BinaryIO]:
    """The file's bytes as they are stored. `name` is what messages call it."""
    try:
        stream = _open_remote(path) if is_remote(path) else open(path, "rb")  # noqa: SIM115
    except OSError as fault:
        raise DataError(f"{name} cannot be opened: {fault.strerror or fault}.") from fault
    with stream:
        yield stream


def _open_remote(path: str) -> BinaryIO:
    from beamsketch.connectors.files import remote

    return remote.open_file(path)


def _find_local(pattern: str, tables: LakeRecognizer) -> list[str]:
    if os.path.exists(pattern):
        tops = [pattern]
    else:
        root = _fixed_folder(pattern)
        tops = [path for path in glob.glob(pattern, recursive=True) if _is_data(path.removeprefix(root))]
    paths = sorted({path for top in tops for path in _walk(top, (), tables)})
    if paths:
        return paths
    if os.path.isdir(pattern):
        raise UsageError(f"The folder {pattern} holds no files.")
    if glob.has_magic(pattern):
        raise UsageError(f"No file matches {pattern}.")
    folder, name = os.path.split(pattern)
    beside = glob.glob("*", root_dir=folder or ".")
    hint = suggest(name, beside) if beside else ""
    raise UsageError(f"There is no file {pattern}. {hint if hint.startswith('Did') else ''}".strip())


def _walk(path: str, parents: tuple[str, ...], tables: LakeRecognizer) -> Iterator[str]:
    if not os.path.isdir(path):
        if not os.path.exists(path):
            raise UsageError(f"{path} is a link to a file that does not exist.")
        yield path
    elif (real := os.path.realpath(path)) not in parents:
        try:
            names = os.listdir(path)
        except OSError as fault:
            raise UsageError(f"The folder {path} cannot be listed: {fault.strerror}.") from fault
        if not LOG_FOLDERS.keys().isdisjoint(names):
            tables.refuse_folder(path)
        for name in filter(_is_data, names):
            yield from _walk(os.path.join(path, name), (*parents, real), tables)


def _find_remote(pattern: str, tables: LakeRecognizer) -> list[tuple[str, int]]:
    from beamsketch.connectors.files import remote
    from beamsketch.connectors.files.remote_listing import list_matches

    try:
        remote.require_service(pattern)
        listing = list_matches(pattern, _is_data)
    except OSError as fault:
        raise UsageError(f"{pattern} cannot be listed: {fault}") from fault

    def may_exist(folder: str) -> bool:
        """The listing has shown every folder that is two or more levels below its root."""
        return folder in listing.folders or not folder.rpartition("/")[0].startswith(listing.root)

    if not glob.has_magic(pattern):
        for folder in sorted(listing.folders):
            if (parts := folder.rpartition("/"))[2] in LOG_FOLDERS:
                tables.refuse_folder(parts[0], may_exist)
    for url in listing.files:
        tables.refuse_file(url, may_exist)
    if not listing.files:
        raise UsageError(f"No file matches {pattern}.")
    return sorted(listing.files.items())


def names_in(folder: str) -> Iterator[str]:
    """None for a folder that is missing. One above the input may also be closed to this user."""
    with suppress(OSError):
        if is_remote(folder):
            from beamsketch.connectors.files import remote

            yield from (url.rpartition("/")[2] for url, _ in remote.entries(f"{folder}/"))
        elif os.path.isdir(folder):
            yield os.curdir  # So that a folder that is empty or closed still counts as being there.
            yield from os.listdir(folder)


def content_of(path: str) -> bytes:
    with open_stored(path, path) as file:
        return file.read()


def _fixed_folder(pattern: str) -> str:
    """The part of a glob up to the last slash before its first wildcard."""
    fixed = re.split(r"[*?\[]", pattern)[0]
    return fixed[: fixed.rfind("/") + 1]


def _is_data(relative_path: str) -> bool:
    """False for hidden files, and for what Hadoop and Spark keep beside data: _SUCCESS, _temporary/."""
    return not any(
        part.startswith(".") or (part.startswith("_") and "=" not in part and not _DATA_FILE.search(part))
        for part in relative_path.split("/")
    )
