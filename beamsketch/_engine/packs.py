"""How partial sketches cross the shuffle: many to an element, since Beam spends about 40 µs on each.

A pack goes to a shard. All the pieces of one window and key reach the same shard.
"""

import struct
import sys
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from beamsketch._engine.census import Census
from beamsketch._engine.grouping import PieceId
from beamsketch._engine.windows import Periodic, Whole, Windows, merges
from beamsketch.sketches import Sketch

SHARDS = 1024
CENSUS_SHARD = 0
"""It gets a census from every worker."""

Pack: TypeAlias = tuple[int, bytes]
Sealed: TypeAlias = tuple[bytes, ...]
"""The stored form of each metric's sketch."""
Partial: TypeAlias = tuple[PieceId, Sealed, int]
"""With the number of rows that went into it."""

_SIZE = struct.Struct("<I")
_PIECE = struct.Struct("<qqQII")
_PACK_BYTES = 4 << 20
_DEFLATE_FROM = 4096  # Below this, setting up the compressor costs more than the bytes do.


def seal(sketches: Iterable[Sketch[Any]], *, compress: bool = True) -> Sealed:
    deflate_from = _DEFLATE_FROM if compress else sys.maxsize
    return tuple([sketch._seal(deflate_from) for sketch in sketches])


def shard_of_window(windows: Periodic, key: bytes, window: int) -> int:
    """Neighbouring sliding windows share a shard, so that each piece travels to two at most."""
    neighbours = 8 * -(-windows.size // windows.every) if windows.slides else 1
    return (zlib.crc32(key) + window // neighbours) % SHARDS


class Routing:
    """Spreads the work of a bounded summary by key and by time."""

    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._by_key_alone = merges(windows) or isinstance(windows, Whole)

    def pack(self, partials: Iterable[Partial], census: Census) -> Iterator[Pack]:
        return _pack(partials, census, self._shards_of, [CENSUS_SHARD])

    def _shards_of(self, piece: PieceId) -> Iterable[int]:
        key, start, _ = piece
        windows = self._windows
        if isinstance(windows, Periodic):
            over = windows.windows_over(windows.piece_at(start))
            return {shard_of_window(windows, key, over[0]), shard_of_window(windows, key, over[-1])}
        return (zlib.crc32(key if self._by_key_alone else b"%b%d" % (key, start)) % SHARDS,)


class LiveRouting:
    """Spreads a stream by key alone, so that a key's panes come from one place and in order."""

    def __init__(self, shards: int) -> None:
        self._shards = shards

    def pack(self, partials: Iterable[Partial], census: Census) -> Iterator[Pack]:
        held = list(partials)
        yield from _pack(held, census, lambda piece: [zlib.crc32(piece[0]) % self._shards], [])
        if held and self._shards > 1:
            # A shard knows the time only from its own timers, so each is told of the newest piece.
            _, start, end = max((piece for piece, _, _ in held), key=lambda piece: piece[2])
            yield from _pack([((b"", start, end), (), 0)], Census(), lambda _: range(self._shards), [])


def _pack(
    partials: Iterable[Partial],
    census: Census,
    shards_of: Callable[[PieceId], Iterable[int]],
    always: list[int],
) -> Iterator[Pack]:
    head = to_bytes(census, [])
    filling = defaultdict(lambda: bytearray(head), {shard: bytearray(head) for shard in always})
    for partial in partials:
        record = _record(partial)
        for shard in shards_of(partial[0]):
            filling[shard] += record
            if len(filling[shard]) >= _PACK_BYTES:
                yield shard, bytes(filling.pop(shard))
    while filling:
        shard, filled = filling.popitem()
        yield shard, bytes(filled)


def to_bytes(census: Census, partials: Iterable[Partial]) -> bytes:
    """Savepoints hold these bytes, so their layout must stay readable."""
    head = census.to_bytes()
    return b"".join([_SIZE.pack(len(head)), head, *map(_record, partials)])


def _record(partial: Partial) -> bytes:
    (key, start, end), sealed, rows = partial
    parts = [_PIECE.pack(start, end, rows, len(key), len(sealed)), key]
    for sketch in sealed:
        parts += _SIZE.pack(len(sketch)), sketch
    return b"".join(parts)


def unpack(data: bytes) -> tuple[Census, list[Partial]]:
    at = _SIZE.size + _SIZE.unpack_from(data)[0]
    census = Census.from_bytes(data[_SIZE.size : at])
    partials = []
    while at < len(data):
        start, end, rows, key_size, sketches = _PIECE.unpack_from(data, at)
        at += _PIECE.size + key_size
        key, sealed = data[at - key_size : at], []
        for _ in range(sketches):
            (size,) = _SIZE.unpack_from(data, at)
            at += _SIZE.size + size
            sealed.append(data[at - size : at])
        partials.append(((key, start, end), tuple(sealed), rows))
    return census, partials
