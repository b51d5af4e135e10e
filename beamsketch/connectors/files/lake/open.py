"""Opens those of a job's inputs that are lake tables, with the library for each."""

import glob
import importlib
import os

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files import storage
from beamsketch.connectors.files.lake.recognize import ICEBERG_METADATA, LakeRecognizer
from beamsketch.connectors.files.lake.table import LakeTable
from beamsketch.connectors.files.options import FileOptions

_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}


def table_format(path: str) -> str | None:
    """Delta or Iceberg, if this is the folder of such a table, or an Iceberg table's metadata file."""
    place = _place(path)
    if storage.is_remote(place):
        if glob.has_magic(place) or storage.has_data_name(place):
            return "Iceberg" if _is_metadata_file(place) else None
    elif not os.path.isdir(place):
        return "Iceberg" if os.path.isfile(place) and _is_metadata_file(place) else None
    return next(
        (kind for kind in LakeRecognizer(storage.names_in, None).kinds_of(place) if kind in _LIBRARIES), None
    )


def open_tables(options: FileOptions) -> tuple[list[LakeTable], list[str]]:
    """The tables among the paths, each once, and the other paths."""
    formats = {path: table_format(path) for path in options.paths}
    tables = {_place(path): kind for path, kind in formats.items() if kind}
    others = [path for path, kind in formats.items() if not kind]
    if options.table_version is not None and (len(tables) != 1 or others):
        raise UsageError("--table-version is for an input that is one Delta or Iceberg table")
    if tables and options.format not in (None, "parquet"):
        raise UsageError(f"{next(iter(tables))} is a lake table, not {options.format}. Leave out --format.")
    return [_open(place, kind, options.table_version) for place, kind in tables.items()], others


def _open(place: str, kind: str, version: int | None) -> LakeTable:
    try:
        importlib.import_module(_LIBRARIES[kind])
    except ImportError:
        raise UsageError(
            f"{place} is a table in the {kind} format, which needs: pip install 'beamsketch[lake]'"
        ) from None
    if kind == "Delta":
        from beamsketch.connectors.files.lake.delta import open_table
    else:
        from beamsketch.connectors.files.lake.iceberg import open_table
    try:
        return open_table(place, version)
    except (UsageError, DataError):
        raise
    except Exception as error:  # The libraries raise whatever their parsers and their stores do.
        reason = " ".join(str(error).split())[:500] or type(error).__name__
        raise DataError(f"{place} cannot be read as a table in the {kind} format: {reason}") from error


def _is_metadata_file(place: str) -> bool:
    """Any JSON file may have such a name, so its first bytes decide, unless they are compressed."""
    if not place.endswith(ICEBERG_METADATA) or glob.has_magic(place):
        return False
    with storage.open_stored(place, place) as file:
        text = file.read(1 << 22)
    return text.startswith(b"\x1f\x8b") or all(key in text for key in (b'"format-version"', b'"location"'))


def _place(path: str) -> str:
    if storage.is_remote(path) and not path.startswith("file://"):
        return path.rstrip("/")
    return os.path.realpath(os.path.expanduser(path.removeprefix("file://")))
