"""Decides, before a pipeline starts, which pieces of which files its workers read."""

import itertools
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from beamsketch._rows.spec import RowSpec
from beamsketch._rows.times import checked_format
from beamsketch._rows.zones import find_zone
from beamsketch.connectors.files import storage
from beamsketch.connectors.files.added_columns import inspect_all
from beamsketch.connectors.files.formats import folder_columns
from beamsketch.connectors.files.lake.open import open_tables, table_format
from beamsketch.connectors.files.lake.reader import table_splits
from beamsketch.connectors.files.options import STANDARD_INPUT, FileOptions
from beamsketch.connectors.files.parquet.reader import Parquet
from beamsketch.connectors.files.split import InputFile, Split
from beamsketch.connectors.files.wanted_rows import WantedRows

__all__ = ["Split", "input_paths", "match", "plan"]

_LEAST_SPLIT_BYTES = 1 << 20
_LEAST_REMOTE_SPLIT_BYTES = 8 << 20
_REMOTE_SEARCH_SHARE = 0.075
"""With the short searches, of about 128 KB for each cut, planning downloads less than a tenth of a file."""
_MOST_SPLIT_BYTES = 256 << 20
_REMOTE_THREADS = 16


def match(paths: Iterable[str]) -> list[str]:
    """The files that paths, folders and globs name: each once, in a stable order."""
    return list(storage.find(paths))


def input_paths(paths: Iterable[str]) -> list[str]:
    """What no output may replace: the files that the paths name, and the lake tables among them."""
    return [each for path in paths for each in ([path] if table_format(path) else match([path]))]


def plan(
    options: FileOptions,
    spec: RowSpec,
    *,
    workers: int,
    scratch: str,
    split_bytes: int | None = None,
    declared: Iterable[str] = (),
    wanted: WantedRows | None = None,
) -> list[Split]:
    """Splits that cover every row once, ordered so that dealing them round-robin shares the work evenly.

    Piped input is copied into the folder `scratch`. `split_bytes` overrides the size of a split. The
    `declared` columns, like those with a type in `spec`, need not appear in the first rows of JSON. Files and
    row groups that certainly have no `wanted` row are left out.
    """
    checked_format(spec.time_format)
    find_zone(spec.timezone)
    tables, paths = open_tables(options)
    found = storage.find(paths)
    files = [_input_file(path, size, f"{scratch}/pipe-{at}") for at, (path, size) in enumerate(found.items())]
    # Threads hide the latency of an object store. On a local disk they would only contend for the GIL.
    pool = ThreadPoolExecutor(_REMOTE_THREADS)
    each: Callable[..., Iterable[Any]] = pool.map if any(map(storage.is_remote, options.paths)) else map
    try:
        wholes = inspect_all(files, options, spec, declared, each) if paths else []
        if wanted is not None:
            wholes = list(filter(None, each(lambda whole: _narrowed(whole, wanted), wholes)))
        for table in tables:
            wholes += table_splits(table, spec, wanted, each)
        size = split_bytes or _split_size(sum(whole.size for whole in wholes), workers)
        pieces = each(lambda whole: _cut(whole, size, may_enlarge=split_bytes is None), wholes)
        splits = list(itertools.chain.from_iterable(pieces))
    finally:
        pool.shutdown(cancel_futures=True)
    # The sort is stable and coarse, so that splits of about one size stay in the order of their rows.
    return sorted(splits, key=lambda split: -round(math.log2(split.size / size))) if workers > 1 else splits


def _input_file(path: str, size: int | None, spool_path: str) -> InputFile:
    if size is None:
        name = "standard input" if path == STANDARD_INPUT else path
        os.makedirs(os.path.dirname(spool_path), mode=0o700, exist_ok=True)
        # A pipe can be read only once, so a second plan takes the first one's copy.
        size = os.path.getsize(spool_path) if os.path.exists(spool_path) else storage.spool(path, spool_path)
        return InputFile(spool_path, name, size)
    folders = (folder.partition("=") for folder in path.replace(os.sep, "/").split("/")[:-1])
    partitions = {
        unquote(key): None if value in ("", "__HIVE_DEFAULT_PARTITION__") else unquote(value)
        for key, equals, value in folders
        if key and equals
    }
    return InputFile(
        path if storage.is_remote(path) else os.path.abspath(path), path, size, partitions=partitions
    )


def _narrowed(whole: Split, wanted: WantedRows) -> Split | None:
    """The part of a file that may have wanted rows, to judge by its folders and its statistics."""
    if not wanted.may_be_in_folder(folder_columns(whole, wanted.columns)):
        return None
    return whole.reader.narrowed(whole, wanted) if isinstance(whole.reader, Parquet) else whole


def _split_size(total: int, workers: int) -> float:
    """Gives every worker the same number of splits."""
    rounds = max(math.ceil(total / (workers * _MOST_SPLIT_BYTES)), 1)
    return max(total / (workers * rounds), _LEAST_SPLIT_BYTES)


def _cut(whole: Split, size: float, *, may_enlarge: bool) -> list[Split]:
    """With `may_enlarge`, a remote file gets fewer cuts than `size` asks for, since each is a download."""
    file = whole.file
    if may_enlarge and storage.is_remote(file.path):
        size = max(size, _LEAST_REMOTE_SPLIT_BYTES)
        file = replace(file, search_budget=int(file.size * _REMOTE_SEARCH_SHARE))
    pieces = round(whole.size / size)
    if pieces < 2:
        return [whole]
    offsets = [whole.start + whole.size * piece // pieces for piece in range(1, pieces)]
    cuts = (cut for cut in whole.reader.cuts(file, offsets) if whole.start < cut < whole.stop)
    bounds = sorted({whole.start, whole.stop, *cuts})
    return [replace(whole, start=start, stop=stop) for start, stop in itertools.pairwise(bounds)]
