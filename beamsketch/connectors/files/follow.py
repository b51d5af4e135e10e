"""New files in a folder or glob as a source of rows, with the watermark taken from the rows."""

import glob
import logging
import math
import os
import sys
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.origin import SourceInfo
from beamsketch._rows.rows import Rows
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files import storage
from beamsketch.connectors.files.batch import ParsedBatch, RawBatch
from beamsketch.connectors.files.lake.recognize import LakeTableError
from beamsketch.connectors.files.names import MissingColumn
from beamsketch.connectors.files.options import STANDARD_INPUT, FileOptions
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.files.read import read_batches
from beamsketch.connectors.files.split import Split
from beamsketch.connectors.polling import Feed, wall_clock
from beamsketch.connectors.watermark import WatermarkTracker

_LOG = logging.getLogger(__name__)

_WAIT_SECONDS = 0.1
_COMPARED_FILES = 3
_MOST_REJECTS_IN_A_POLL = 10_000
"""The first release ended a poll after this many rejects, even in the middle of a batch."""
_CHANGED = "changed after it was read, and is not read again; write under a hidden name, then rename"

_READ, _UNREAD = "read", "unread"


class FollowFeed(Feed):
    """Reads the files that are there, and each that arrives.

    A file is read once, when its size is the same in two listings `interval` seconds apart. A file that
    cannot be read, or that changes afterwards, counts as one bad row.

    The position holds the size of each file `seen` and a `queue` of those yet to be read. `rows + rejects`
    records of the first in the queue have been read. Only a cursor from an earlier release has `rejects`.
    """

    def __init__(
        self,
        options: FileOptions,
        spec: RowSpec,
        *,
        interval: float = 1.0,
        declared: Sequence[str] = (),
        is_command: bool = False,
    ) -> None:
        self.spec = spec
        self._options = options
        self._interval = interval
        self._declared = declared
        self._is_command = is_command
        self._listed = -math.inf
        self._sizes: dict[str, int] = {}
        self._reader: Generator[ParsedBatch, None, None] | None = None
        self._reader_at: tuple[str, int, int] | None = None

    def poll(self, position: dict[str, Any], clock: WatermarkTracker) -> list[ParsedBatch]:
        if not position:
            position.update(seen={}, queue=[], rows=0, rejects=0)
        if position["queue"]:
            outputs = self._read_on(position, clock)
        elif time.monotonic() - self._listed >= self._interval:
            outputs = self._find_new_files(position, clock)
        else:
            outputs = []
            time.sleep(_WAIT_SECONDS)
        # Neither the names of files nor the rows within one need be in order of time. A partition with
        # no progress holds the watermark until all the files that were found together have been read.
        if position["queue"]:
            clock.expect(_UNREAD)
        else:
            clock.forget(_UNREAD)
        return outputs

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
        self._reader = self._reader_at = None

    def _find_new_files(self, position: dict[str, Any], clock: WatermarkTracker) -> list[ParsedBatch]:
        sizes, is_whole = self._list()
        earlier, self._sizes, self._listed = self._sizes, sizes, time.monotonic()
        seen = position["seen"]
        if sizes and is_whole:
            # So that the position stays small where old files are cleared away.
            seen = position["seen"] = {path: size for path, size in seen.items() if path in sizes}
        # An empty file has most likely been created and not yet written.
        new = {path: size for path, size in sizes.items() if size and seen.get(path) != size}
        if new or not is_whole:
            clock.expect(_READ)
        else:
            clock.confirm_empty(_READ, wall_clock())
        steady = {path: size for path, size in new.items() if earlier.get(path) == size}
        changed = [self._bad_file(path, "whole file", _CHANGED) for path in steady if path in seen]
        position["queue"] = sorted(path for path in steady if path not in seen)
        seen.update(steady)
        return changed

    def _list(self) -> tuple[dict[str, int], bool]:
        """The files' sizes, and whether every place could be listed."""
        sizes: dict[str, int] = {}
        is_whole = True
        counted: set[str] = set()
        for pattern in self._options.paths:
            try:
                found = storage.find([pattern], is_followed=True)
            except LakeTableError as fault:
                raise DataError(str(fault)) from fault
            except (UsageError, OSError) as fault:
                # With no cause behind it, the fault is only that nothing has arrived yet.
                if isinstance(fault, OSError) or fault.__cause__ is not None:
                    _LOG.warning("%s", fault)
                    is_whole = False
                continue
            for path, size in found.items():
                real = path if storage.is_remote(path) else os.path.realpath(path)
                if size is not None and real not in counted:
                    counted.add(real)
                    sizes[path] = size
        return sizes, is_whole

    def _read_on(self, position: dict[str, Any], clock: WatermarkTracker) -> list[ParsedBatch]:
        path = position["queue"][0]
        if self._reader is None or self._reader_at != (path, position["rows"], position["rejects"]):
            self.close()
            self._reader = self._after(path, position["rows"], position["rejects"])
        # If this poll fails midway, the reader is somewhere unknown.
        self._reader_at = None
        batch = next(self._reader, None)
        if batch is None:
            position.update(queue=position["queue"][1:], rows=0, rejects=0)
            return []
        position["rows"] += batch.rows.size + len(batch.faults)
        self._reader_at = (path, position["rows"], position["rejects"])
        if batch.rows.size:
            now = wall_clock()
            # Rows with no time of their own take the time of reading. Two equal times confirm each other.
            clock.observe(_READ, np.full(2, now) if batch.rows.times is None else batch.rows.times, now)
            if batch.rows.times is None:
                batch = batch.with_times(np.full(batch.raw.size, now))
        return [batch]

    def _after(self, path: str, rows: int, rejects: int) -> Generator[ParsedBatch, None, None]:
        """What a file holds beyond its first `rows + rejects` records."""
        done = rows + rejects
        try:
            for batch in self._batches(path):
                size = batch.rows.size + len(batch.faults)
                if done >= size:
                    done -= size
                    continue
                # With that many rejects, the cursor stopped among a batch's rejects, before any of its rows.
                if done and rejects < _MOST_REJECTS_IN_A_POLL:
                    first = np.delete(np.arange(batch.raw.size), batch.raw.skipped)[done]
                    batch = batch.between(int(first), batch.raw.size)
                elif done:
                    batch = _without_first_faults(batch, done)
                done = 0
                yield batch
        except (UsageError, DataError, OSError) as fault:
            if not done:
                yield self._bad_file(path, "rest of file", str(fault))

    def _batches(self, path: str) -> Iterator[ParsedBatch]:
        for split in self._splits(path):
            yield from read_batches(split, self.spec, is_command=self._is_command)

    def _splits(self, path: str) -> list[Split]:
        """A column that the file lacks is null if one of the first or last files in the folder has it."""
        try:
            return self._plan(path)
        except MissingColumn:
            others = sorted((self._sizes or self._list()[0]).keys() - {path})
            for other in dict.fromkeys([*others[::-1][:_COMPARED_FILES], *others[:_COMPARED_FILES]]):
                with suppress(UsageError, DataError, OSError):
                    return [split for split in self._plan(path, other) if split.file.name == path]
            raise

    def _plan(self, *paths: str) -> list[Split]:
        options = replace(self._options, paths=paths)
        return plan(
            options, self.spec, workers=1, scratch="", split_bytes=sys.maxsize, declared=self._declared
        )

    def _bad_file(self, path: str, place: str, reason: str) -> ParsedBatch:
        """One reject that stands for a file."""
        raw = RawBatch(1, {}, lambda _: (place, None))
        info = SourceInfo(path, is_command=self._is_command)
        return ParsedBatch(raw, Rows(0, {}), [(0, reason)], self.spec, info)


def _without_first_faults(batch: ParsedBatch, count: int) -> ParsedBatch:
    skipped = [*batch.raw.skipped, *(index for index, _ in batch.faults[:count])]
    return replace(batch, raw=replace(batch.raw, skipped=skipped), faults=batch.faults[count:])


def followed_path(path: str) -> str:
    """The path as workers need it. Raises unless it is a folder or a glob."""
    if path == STANDARD_INPUT:
        raise UsageError("--follow watches a folder or a glob, not standard input.")
    if storage.is_remote(path) and not path.startswith("file://"):
        return path
    local = os.path.expanduser(path.removeprefix("file://"))
    if not os.path.isdir(local) and not glob.has_magic(local):
        raise UsageError(f"--follow watches a folder or a glob for new files, and {path} is neither.")
    try:
        storage.find([local], is_followed=True)
    except LakeTableError:
        raise
    except (UsageError, OSError):
        pass  # The files may be yet to come.
    # Workers start in another folder.
    return os.path.abspath(local)
