"""Keeps the bad rows of a batch run.

Each split writes its own part, so that memory does not follow their number.
"""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from beamsketch._rows.rows import Reject
from beamsketch.connectors.files.output.formats import Table
from beamsketch.connectors.files.output.staging import Draft

COLUMNS: dict[str, type] = dict.fromkeys(("file", "place", "reason", "row"), str)


def as_row(reject: Reject) -> tuple[str | None, ...]:
    fields = reject.file, reject.place, reject.reason, reject.row
    return tuple(field and field.encode("utf-8", "backslashreplace").decode() for field in fields)


class RejectPart:
    """A part is made only once it has a row."""

    def __init__(self, draft: Draft, number: int) -> None:
        self._draft = draft
        self._number = number
        self._file: Any = None

    def write(self, reject: Reject) -> None:
        with self._draft.explained():
            if self._file is None:
                path = _part_path(self._draft, self._number)
                self._file = FileSystems.create(path, compression_type=CompressionTypes.UNCOMPRESSED)
            self._file.write(json.dumps(as_row(reject)).encode() + b"\n")

    def close(self) -> None:
        if self._file is not None:
            with self._draft.explained():
                self._file.close()


@contextlib.contextmanager
def gathering(draft: Draft | None, parts: int) -> Iterator[None]:
    """Joins the parts into the draft if the block ends well, and removes them in any case."""
    if draft is None:
        yield
        return
    paths = [_part_path(draft, number) for number in range(parts)]
    try:
        yield
        draft.write(Table(COLUMNS, _read(paths)))
    finally:
        with contextlib.suppress(OSError):
            FileSystems.delete([path for path in paths if FileSystems.exists(path)])


def _read(paths: list[str]) -> Iterator[tuple[Any, ...]]:
    for path in filter(FileSystems.exists, paths):
        with FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED) as part:
            yield from (tuple(json.loads(line)) for line in iter(part.readline, b""))


def _part_path(draft: Draft, number: int) -> str:
    return f"{draft.path}.{number}"
