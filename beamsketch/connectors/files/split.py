"""A piece of a file, with all that a worker needs to read it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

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
    partitions: Mapping[str, str | None] = field(default_factory=dict)
    """The columns that folders such as `day=2024-01-31` give to every row."""

    @property
    def is_plain(self) -> bool:
        """Whether its text can be read from the middle."""
        return self.compression is None and self.encoding == "utf-8"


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
