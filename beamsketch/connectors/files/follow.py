"""New files in a folder or glob as a source of rows, with the watermark taken from the rows."""

import glob
import logging
import math
import os
import sys
import time
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.cells import select
from beamsketch._rows.rows import Reject, Rows
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.times import checked_format
from beamsketch._rows.zones import find_zone
from beamsketch.connectors.files import storage
from beamsketch.connectors.files.options import STANDARD_INPUT, FileOptions
from beamsketch.connectors.files.plan import plan
from beamsketch.connectors.files.read import read
from beamsketch.connectors.polling import Feed, Poll, wall_clock
from beamsketch.connectors.watermark import EventClock, WatermarkPolicy

_LOG = logging.getLogger(__name__)

_WAIT_SECONDS = 0.1
_MOST_REJECTS = 10_000
_CHANGED = "changed after it was read, and is not read again; write under a hidden name, then rename"

_READ, _UNREAD = "read", "unread"


class FollowFeed(Feed):
    """The position holds the size of each file `seen`, a `queue` of those yet to read, and how many
    `rows` and `rejects` have come from the first in the queue.
    """

    def __init__(self, options: FileOptions, spec: RowSpec, interval: float) -> None:
        self._options = options
        self._spec = spec
        self._interval = interval
        self._listed = -math.inf
        self._sizes: dict[str, int] = {}
        self._reader: Generator[Rows | Reject, None, None] | None = None
        self._reader_at: tuple[str, int, int] | None = None

    def poll(self, position: dict[str, Any], clock: EventClock) -> list[Rows | Reject]:
        if not position:
            position.update(seen={}, queue=[], rows=0, rejects=0)
        if position["queue"]:
            outputs = self._read_on(position, clock)
        elif time.monotonic() - self._listed >= self._interval:
            outputs = self._look(position, clock)
        else:
            outputs = []
            time.sleep(_WAIT_SECONDS)
        # Neither the names of files nor the rows within one need be in order of time. A lane with no
        # progress holds the watermark until all the files that were found together have been read.
        if position["queue"]:
            clock.expect(_UNREAD)
        else:
            clock.forget(_UNREAD)
        return outputs

    def close(self) -> None:
        if self._reader is not None:
            self._reader.close()
        self._reader = self._reader_at = None

    def _look(self, position: dict[str, Any], clock: EventClock) -> list[Rows | Reject]:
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
        changed: list[Rows | Reject] = [
            Reject(path, "whole file", _CHANGED) for path in steady if path in seen
        ]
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
                found = storage.find([pattern])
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

    def _read_on(self, position: dict[str, Any], clock: EventClock) -> list[Rows | Reject]:
        path = position["queue"][0]
        if self._reader is None or self._reader_at != (path, position["rows"], position["rejects"]):
            self.close()
            self._reader = self._after(path, position["rows"], position["rejects"])
        # If this poll fails midway, the reader is somewhere unknown.
        self._reader_at = None
        outputs: list[Rows | Reject] = []
        for output in self._reader:
            outputs.append(output)
            if isinstance(output, Rows):
                position["rows"] += output.size
                now = wall_clock()
                clock.observe(_READ, np.full(2, now) if output.times is None else output.times, now)
                break
            position["rejects"] += 1
            if len(outputs) >= _MOST_REJECTS:
                break
        else:
            position.update(queue=position["queue"][1:], rows=0, rejects=0)
            return outputs
        self._reader_at = (path, position["rows"], position["rejects"])
        return outputs

    def _after(self, path: str, rows: int, rejects: int) -> Generator[Rows | Reject, None, None]:
        """What a file holds beyond its first `rows` and `rejects`."""
        try:
            alone = replace(self._options, paths=(path,))
            for split in plan(alone, self._spec, workers=1, scratch="", split_bytes=sys.maxsize):
                for output in read(split, self._spec):
                    if isinstance(output, Reject):
                        rejects -= 1
                        if rejects < 0:
                            yield output
                    else:
                        if rows < output.size:
                            yield _tail(output, rows) if rows > 0 else output
                        rows -= output.size
        except (UsageError, DataError, OSError) as fault:
            yield Reject(path, "rest of file", str(fault))


def _tail(rows: Rows, start: int) -> Rows:
    keep = np.arange(rows.size) >= start
    return Rows(
        rows.size - start,
        {name: select(column, keep) for name, column in rows.columns.items()},
        None if rows.times is None else rows.times[start:],
        None if rows.weights is None else rows.weights[start:],
    )


def _for_workers(path: str) -> str:
    if path == STANDARD_INPUT:
        raise UsageError("--follow watches a folder or a glob, not standard input.")
    if storage.is_remote(path) and not path.startswith("file://"):
        return path
    local = os.path.expanduser(path.removeprefix("file://"))
    if not os.path.isdir(local) and not glob.has_magic(local):
        raise UsageError(f"--follow watches a folder or a glob for new files, and {path} is neither.")
    # Workers start in another folder.
    return os.path.abspath(local)


class FollowFiles(Poll):
    """The files that are there and each that arrives, as `.rows` and `.rejects`.

    A file is read once, when its size has held between two looks `interval` seconds apart. A file that
    cannot be read, or that changes afterwards, becomes a reject and does not stop the job.
    """

    def __init__(
        self,
        options: FileOptions,
        spec: RowSpec,
        policy: WatermarkPolicy | None = None,
        *,
        interval: float = 1.0,
    ) -> None:
        # A wrong job must fail here. On a worker it would only reject every file.
        checked_format(spec.time_format)
        find_zone(spec.timezone)
        options = replace(options, paths=tuple(map(_for_workers, options.paths)))
        super().__init__(FollowFeed(options, spec, interval), policy or WatermarkPolicy())
