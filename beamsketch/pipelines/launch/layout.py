"""How many readers and shards a stream gets: enough for its cluster, or as many as its savepoint had."""

import logging
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from apache_beam.options.pipeline_options import FlinkRunnerOptions

from beamsketch._errors import DataError, UsageError
from beamsketch.connectors.files.storage import find, open_stored
from beamsketch.connectors.flink_keys import busiest_share, key_groups
from beamsketch.connectors.kafka.options import MOST_READERS

_LOG = logging.getLogger(__name__)

_CURSOR = re.compile(rb'\{(?:"readers": (\d+), (?:"shards": (\d+), )?)?"position": \{')
"""The start of a source's cursor. Those of earlier releases have neither number."""
_SEARCHED_BYTES = 256 << 20
"""Cursors are all the state of their step, so they are in a savepoint's metadata or its smallest files."""
_MOST_SHARDS = 512


class StreamLayout(NamedTuple):
    readers: int
    shards: int


def choose_layout(
    options: Any,
    readers: int | None,
    shards: int | None,
    partitions: Callable[[], int],
    *,
    is_on_cluster: bool,
) -> StreamLayout:
    """Fills in the numbers that the user has not given, for a job on Flink.

    `partitions` asks the source how many it has.
    """
    if savepoint := options.get_all_options(retain_unknown_options=True).get("savepoint_path"):
        return _resumed(savepoint, readers, shards)
    parallelism = max(1, options.view_as(FlinkRunnerOptions).parallelism) if is_on_cluster else 1
    if shards is None:
        # A few more shards than subtasks, if their hashes then spread better.
        choices = range(min(parallelism, _MOST_SHARDS), min(4 * parallelism, _MOST_SHARDS) + 1)
        groups = key_groups(options)
        shards = min(choices, key=lambda number: busiest_share(range(number), parallelism, groups))
    if readers is None:
        readers = min(parallelism, partitions(), MOST_READERS) if parallelism > 1 else 1
    if parallelism > 1:
        _LOG.warning("The job starts with --readers %d --shards %d.", readers, shards)
    return StreamLayout(readers, shards)


def _resumed(savepoint: str, readers: int | None, shards: int | None) -> StreamLayout:
    had = _layout_in(savepoint)
    if had is None:
        if readers is None or shards is None:
            _LOG.warning(
                "warning: the numbers of readers and shards cannot be read from %s, and are taken to be "
                "%d and %d. If the job had others, give them with --readers and --shards",
                savepoint,
                readers or 1,
                shards or 1,
            )
        had = StreamLayout(readers or 1, 1)
    if readers not in (None, had.readers):
        raise UsageError(
            f"the savepoint is of a job with --readers {had.readers}, which cannot change: leave the flag out"
        )
    return StreamLayout(had.readers, had.shards if shards is None else shards)


def _layout_in(savepoint: str) -> StreamLayout | None:
    """None if the savepoint is out of reach from here, or is compressed."""
    folder = re.sub(r"^file:(//)?|/_metadata$", "", savepoint).rstrip("/")
    metadata, searched = f"{folder}/_metadata", 0
    try:
        if found := _layout_in_file(metadata):
            return found
        files = find([folder])
        for path, size in sorted(files.items(), key=lambda file: file[1] or 0):
            if (searched := searched + (size or 0)) > _SEARCHED_BYTES:
                break
            if found := _layout_in_file(path):
                return found
    except (UsageError, DataError, OSError):
        pass
    return None


def _layout_in_file(path: str) -> StreamLayout | None:
    with open_stored(path, path) as file:
        cursor = _CURSOR.search(file.read(_SEARCHED_BYTES))
    return StreamLayout(int(cursor[1] or 1), int(cursor[2] or 1)) if cursor else None
