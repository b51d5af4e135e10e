"""A piece of a file, with all that a worker needs to read it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import pyarrow as pa

from beamsketch.connectors.files.batch import RawBatch

Progress: TypeAlias = Callable[[int], None]
"""Told how many more stored bytes have been read."""


@dataclass(frozen=True)
class InputFile:
    path: str
    name: str
    """What messages call the file."""
    size: int
    compression: str | None = None
    encoding: str = "utf-8"
    partitions: Mapping[str, "str | pa.Array | None"] = field(default_factory=dict)
    """The columns that folders such as `day=2024-01-31` give to every row.

    A lake table knows their types, so there a value other than text is an array of one element.
    """
    shows_encoding: bool = False
    """Whether its own first bytes gave `encoding`, as a byte-order mark does."""
    search_budget: int | None = None
    """How many bytes planning may download in long searches for places to cut. None sets no limit."""

    @property
    def is_plain(self) -> bool:
        """Whether its text can be read from the middle."""
        return self.compression is None and self.encoding == "utf-8"


def search_cuts(
    file: InputFile, offsets: Sequence[int], find: Callable[[int, int], int | None], sizes: Sequence[int]
) -> list[int]:
    """The cuts that `find(offset, size)` gives, trying each of the `sizes` in turn at each offset.

    The last size is tried at only as many offsets, evenly spread, as the file's budget pays for.
    """
    cuts: list[int] = []
    for size in sizes:
        if size == sizes[-1] and file.search_budget is not None:
            count = min(file.search_budget // size, len(offsets))
            offsets = [offsets[len(offsets) * step // (count + 1)] for step in range(1, count + 1)]
        found = [(offset, find(offset, size)) for offset in offsets]
        cuts += [cut for _, cut in found if cut is not None]
        offsets = [offset for offset, cut in found if cut is None]
    return sorted(cuts)


class FormatReader(Protocol):
    """How one file holds the columns that a job needs. Each format has its own."""

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        """Offsets near the wanted ones at which the file can be cut, in any order."""

    def batches(self, split: "Split", progress: Progress) -> Iterator[RawBatch]: ...


@dataclass(frozen=True)
class Split:
    file: InputFile
    reader: FormatReader
    start: int
    stop: int

    @property
    def path(self) -> str:
        return self.file.path

    @property
    def size(self) -> int:
        """In stored bytes."""
        return self.stop - self.start
