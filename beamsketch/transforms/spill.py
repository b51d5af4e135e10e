"""Beam's in-process runner keeps several copies of a shuffle in memory. A large one goes by way of files."""

import contextlib
import os
import secrets
import struct
from collections.abc import Iterator
from typing import BinaryIO

import apache_beam as beam

from beamsketch._engine.packs import Pack
from beamsketch._errors import DataError

KEPT_BYTES = 4 << 20
"""So much of each bundle stays in memory."""
_MARK = b"\xff\xff\xff\xff"  # A pack starts with the length of its census, which is never this.
_PLACE = struct.Struct("<4sQQ")


class Spill(beam.DoFn):
    """Gives, in place of a pack, where it is."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._seen = 0
        self._file: BinaryIO | None = None

    def process(self, pack: Pack) -> Iterator[Pack]:
        shard, data = pack
        self._seen += len(data)
        if self._seen > KEPT_BYTES:
            with self._explained():
                if self._file is None:
                    self._file = open(os.path.join(self._folder, secrets.token_hex(8)), "xb")  # noqa: SIM115
                place = _PLACE.pack(_MARK, self._file.tell(), len(data)) + os.fsencode(self._file.name)
                self._file.write(data)
            data = place
        yield shard, data

    def finish_bundle(self) -> None:
        if self._file is not None:
            with self._explained():
                self._file.close()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DataError(
                f"cannot keep partial sketches in {self._folder}: {error.strerror}. TMPDIR sets the place"
            ) from error


def unspilled(data: bytes) -> bytes:
    if not data.startswith(_MARK):
        return data
    _, at, size = _PLACE.unpack_from(data)
    with open(data[_PLACE.size :], "rb", buffering=0) as file:
        file.seek(at)
        return file.read(size)
