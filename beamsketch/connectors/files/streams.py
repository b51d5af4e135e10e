"""From stored bytes to UTF-8: compression and encoding are detected and undone here, and nowhere else."""

import codecs
import io
import lzma
import re
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import BinaryIO, cast

import pyarrow as pa

from beamsketch._errors import DataError
from beamsketch.connectors.files.split import InputFile, Progress
from beamsketch.connectors.files.storage import open_stored

CHUNK_BYTES = 1 << 20

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
}
# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}

# What cannot be decoded becomes a lone surrogate, which is invalid in UTF-8 too: only its row is lost.
_KEEP_INVALID = "beamsketch.keep_invalid"
codecs.register_error(_KEEP_INVALID, lambda fault: ("\udcff", fault.end))


def detect(file: InputFile, encoding: str | None) -> tuple[InputFile, bytes]:
    """The file with its compression and encoding filled in, and its first bytes once decompressed.

    A byte-order mark wins over `encoding`, so that one flag serves a folder of files from several programs.
    """
    with open_stored(file.path, file.name) as stream:
        first = stream.read(4096)
    if compression := next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, first)), None):
        file = replace(file, compression=compression)
        first = next(_decompressed(file, 0, file.size, lambda _: None, 4096), b"")
    marked = next((name for mark, name in _MARKS.items() if first.startswith(mark)), None)
    file = replace(file, shows_encoding=marked is not None)
    if marked is None and encoding in (None, "utf-16", "utf-32"):
        marked = _wide_encoding(first) or (encoding and f"{encoding}-le")
    return replace(file, encoding=marked or encoding or "utf-8"), first


def text_chunks(
    file: InputFile, start: int, stop: int, progress: Progress, size: int = CHUNK_BYTES
) -> Iterator[bytes]:
    """The text between two stored offsets, as UTF-8. A byte-order mark stays."""
    chunks = _decompressed(file, start, stop, progress, size)
    return chunks if file.encoding == "utf-8" else _transcoded(chunks, file.encoding)


def stored_range(file: InputFile, start: int, size: int) -> bytes:
    return b"".join(_decompressed(replace(file, compression=None), start, start + size, lambda _: None, size))


def _wide_encoding(first: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero half of each ASCII character."""
    even, odd = first[:256:2].count(0), first[1:256:2].count(0)
    if max(even, odd) * 4 > len(first[:256]) and min(even, odd) * 8 < max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _transcoded(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    for text in codecs.iterdecode(chunks, encoding, _KEEP_INVALID):
        yield text.encode(errors="surrogatepass")


def _decompressed(
    file: InputFile, start: int, stop: int, progress: Progress, size: int
) -> Generator[bytes, None, None]:
    with open_stored(file.path, file.name) as stored:
        source = StoredRange(stored, start, min(stop, file.size), progress)
        try:
            if file.compression is None:
                stream: StoredRange | lzma.LZMAFile = source
            elif file.compression == "xz":
                stream = lzma.LZMAFile(cast(BinaryIO, source))  # noqa: SIM115
            else:
                stream = pa.CompressedInputStream(pa.PythonFile(source, "r"), file.compression)
            while chunk := stream.read(size):
                yield chunk
        except (OSError, EOFError, lzma.LZMAError, pa.ArrowException) as fault:
            what = f"as {file.compression}" if file.compression else "to its end"
            raise DataError(
                f"{file.name} cannot be read {what}: {str(fault).rstrip('.')}. "
                "It is damaged, cut off or still being written: get a whole copy."
            ) from fault


class StoredRange(io.RawIOBase):
    """Part of a file as a stream of its own, which reports what is read."""

    def __init__(self, stored: BinaryIO, start: int, stop: int, progress: Progress) -> None:
        stored.seek(start)
        self._stored, self._left, self._progress = stored, max(stop - start, 0), progress

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        size = self._left if size < 0 else min(size, self._left)
        data = self._stored.read(size)
        if size and not data:
            raise EOFError("it became shorter while the job ran")
        self._left -= len(data)
        self._progress(len(data))
        return data
