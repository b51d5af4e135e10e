"""The envelope and the building blocks of stored sketches, as docs/sketch-format.md describes them."""

import functools
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64, U64, kernel
from beamsketch._values.column import Entries, offsets_of

MAGIC = b"BSK"
VERSION = 1
MAX_BODY = 256 << 20
RAW, DEFLATE = 0, 1
LONG_HEADER = 255
"""In place of the length of the header: two bytes with the length follow."""
DEFLATE_FROM = 96
"""The size of the smallest body that is worth trying to compress."""


def seal(header: bytes, body: bytes, deflate_from: int) -> bytes:
    """A body of `deflate_from` bytes or more is compressed, if that makes it smaller."""
    require_size(len(body))
    codec = RAW
    if len(body) >= deflate_from:
        deflater = deflater_for(len(body))()
        if len(deflated := deflater.compress(body) + deflater.flush()) < len(body):
            codec, body = DEFLATE, deflated
    sealed = prefix(header, codec) + body
    return sealed + zlib.crc32(sealed).to_bytes(4, "little")


def require_size(size: int) -> None:
    if size > MAX_BODY:
        raise ValueError(f"the sketch has {size:,} bytes, more than the limit of {MAX_BODY:,}")


def prefix(header: bytes, codec: int) -> bytes:
    """All that goes before the body."""
    if len(header) < LONG_HEADER:
        return MAGIC + bytes((VERSION, codec, len(header))) + header
    return MAGIC + bytes((VERSION, codec, LONG_HEADER)) + len(header).to_bytes(2, "little") + header


@functools.lru_cache(maxsize=4096)
def deflater_for(size: int) -> Callable[[], Any]:
    """What makes a zlib compressor for a body of this size.

    It uses Huffman codes only: registers and counters repeat only by chance, and searching for repeats makes
    them larger. A block holds fewer than 2^(6 + memLevel) bytes. Buffers that hold the body in one block give
    the same bytes as the largest buffers, and take far less time to set up.
    """
    bits = min(max((size + 1).bit_length(), 9), 15)
    return functools.partial(zlib.compressobj, -1, zlib.DEFLATED, -bits, bits - 6, zlib.Z_HUFFMAN_ONLY)


def unseal(sealed: bytes) -> tuple[bytes, bytes]:
    """The header and the body."""
    if sealed[:3] != MAGIC:
        raise ValueError("these bytes are not a stored sketch: they do not begin with 'BSK'")
    if len(sealed) > 3 and sealed[3] > VERSION:
        raise ValueError(
            f"the sketch has format version {sealed[3]} and this release reads up to {VERSION}: "
            "upgrade beamsketch, unless the bytes are damaged"
        )
    if len(sealed) < 10 or zlib.crc32(sealed[:-4]) != int.from_bytes(sealed[-4:], "little"):
        raise damaged("its checksum does not match, so it was changed or cut off")
    version, codec, size = sealed[3:6]
    start, size = (8, int.from_bytes(sealed[6:8], "little")) if size == LONG_HEADER else (6, size)
    header, body = sealed[start : start + size], sealed[start + size : -4]
    if version == 0 or codec not in (RAW, DEFLATE):
        raise damaged("it has an unknown version or compression")
    return header, body if codec == RAW else _inflate(body)


def _inflate(deflated: bytes) -> bytes:
    inflater = zlib.decompressobj(wbits=-15)
    try:
        # A Huffman code spends at least one bit on a byte, so the size follows from the input, not a header.
        body = inflater.decompress(deflated, min(8 * len(deflated) + 1, MAX_BODY))
    except zlib.error as error:
        raise damaged("it does not decompress") from error
    if not inflater.eof or inflater.unused_data:
        raise damaged("it decompresses to the wrong size")
    return body


def damaged(reason: str) -> ValueError:
    return ValueError(f"the stored sketch is damaged: {reason}")


def pack_numbers(*numbers: int) -> bytes:
    """Unsigned integers, seven bits to a byte, low bits first."""
    if max(numbers) < 128:
        return bytes(numbers)
    out = bytearray()
    for number in numbers:
        while number > 127:
            out.append(number & 127 | 128)
            number >>= 7
        out.append(number)
    return bytes(out)


def from_zigzag(folded: int) -> int:
    return (folded >> 1) ^ -(folded & 1)


def pack_integers(array: I64) -> bytes:
    """Signed integers at the least width that holds them all, one byte plane after another."""
    folded = ((array << 1) ^ (array >> 63)).view(np.uint64)
    width = max((int(np.bitwise_or.reduce(folded)).bit_length() + 7) // 8, 1)
    return bytes((width,)) + folded.view(np.uint8).reshape(-1, 8)[:, :width].tobytes("F")


def pack_entries(entries: Entries) -> bytes:
    offsets = entries.offsets
    data = entries.data[offsets[0] : offsets[-1]]
    return entries.tags.tobytes() + pack_integers(offsets[1:] - offsets[:-1]) + data.tobytes()


class Reader:
    """Reads a body piece by piece. No size is believed until the bytes for it are seen to be there."""

    __slots__ = ("_at", "_body")

    def __init__(self, body: bytes) -> None:
        self._body = body
        self._at = 0

    def number(self, most: int = 2**64 - 1) -> int:
        at = self._at
        if at < len(self._body) and (small := self._body[at]) < 128 and small <= most:
            self._at = at + 1
            return small
        number = shift = 0
        for byte in self._body[self._at : self._at + 10]:
            number |= (byte & 127) << shift
            shift += 7
            if byte < 128:
                if number > most:
                    raise damaged(f"it holds {number:,} where at most {most:,} can be")
                self._at += shift // 7
                return number
        raise damaged("a number is cut short")

    def array(self, dtype: type[np.generic], size: int) -> NDArray[Any]:
        """A read-only view, which may not be aligned."""
        try:
            array = np.frombuffer(self._body, dtype, size, self._at)
        except (ValueError, OverflowError):
            raise damaged("it is shorter than it says") from None
        self._at += array.nbytes
        return array

    def ascending_words(self, size: int) -> U64:
        words = self.array(np.uint64, size).copy()
        if size > 1 and not ascends(words):
            raise damaged("its hashes are out of order")
        return words

    def integers(self, size: int) -> I64:
        width = self.number(8)
        planes = self.array(np.uint8, size * max(width, 1))
        if width == 0:
            raise damaged("its counters have no width")
        folded = planes[:size].astype(np.uint64)
        for plane in range(1, width):
            folded |= planes[plane * size : (plane + 1) * size].astype(np.uint64) << np.uint64(8 * plane)
        return (folded >> np.uint64(1)).view(np.int64) ^ -(folded.view(np.int64) & 1)

    def entries(self, size: int) -> Entries:
        tags = self.array(np.uint8, size)
        lengths = self.integers(size)
        if size and (lengths.min() < 0 or lengths.max() > MAX_BODY or not tags.all()):
            raise damaged("an item has an impossible length or type")
        offsets = offsets_of(lengths)
        return Entries(tags, offsets, self.array(np.uint8, int(offsets[-1])))

    def rest(self) -> bytes:
        rest, self._at = self._body[self._at :], len(self._body)
        return rest

    def finish(self) -> None:
        if self._at != len(self._body):
            raise damaged("it is longer than it says")


@kernel
def ascends(words: U64) -> bool:
    """Whether each word is greater than the one before."""
    falls = 0
    for i in range(len(words) - 1):
        falls += words[i + 1] <= words[i]
    return falls == 0
