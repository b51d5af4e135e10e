"""The bytes in which a stream's partial states travel. Savepoints hold them, so they cannot change.

All integers are little-endian. A *pack* is the length of some JSON in 4 bytes, that JSON (`SeenTypes`), and
then a record for each piece: `_PIECE`, the key, and for each metric a length in 4 bytes and a stored sketch.
A key is the payload of the tuple of its values. A record with no sketches only advances the watermark.

Version 1 of a shard's state, which is now only read, is a number of windows in 8 bytes, `_WINDOW` and the key
for each, and then a pack. `live_groups.py` has version 2.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._engine import groups as columns
from beamsketch._engine.groups import Groups
from beamsketch._engine.seen_types import SeenTypes
from beamsketch._engine.states import GroupStates, MetricName, naming
from beamsketch._errors import DataError
from beamsketch._kernels.checksum import crc32_of_each
from beamsketch._kernels.intrinsics import load_word, store_word
from beamsketch._kernels.jit import I64, U8, MutU8, inline, kernel, u64
from beamsketch._values.column import Entries, Values, offsets_of
from beamsketch._values.encoding import PART
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.table import table_from_stored
from beamsketch.sketches.table_interface import binary_array

PACK_BYTES = 4 << 20
_SPAN = [("start", "<i8"), ("end", "<i8")]
_PIECE = np.dtype([*_SPAN, ("rows", "<i8"), ("key_size", "<u4"), ("sketches", "<u4")])
_WINDOW = np.dtype([*_SPAN, ("panes", "<i8"), ("closed", "?"), ("fresh", "?"), ("key_size", "<u4")])
_LENGTH = np.dtype("<u4")


@dataclass(frozen=True)
class StoredStates:
    """`GroupStates` with the sketches still in their stored form, since most are only passed along.

    The sketches of group i are in row `positions[i]` of the arrays, so that choosing groups copies none.
    """

    groups: Groups
    rows: I64
    sketches: tuple[pa.Array, ...]
    positions: I64

    def __len__(self) -> int:
        return len(self.groups)

    @classmethod
    def of(cls, states: GroupStates) -> "StoredStates":
        sketches = []
        for name, table in states.tables.items():
            with naming(name):
                sketches.append(table.to_stored(compress=False))
        return cls(states.groups, states.rows, tuple(sketches), np.arange(len(states)))

    def opened(self, metrics: Sequence[MetricName]) -> GroupStates:
        """Of one or more groups."""
        tables = {}
        for name, sketches in zip(metrics, self.compact_sketches(), strict=True):
            with naming(name):
                tables[name] = table_from_stored(sketches)
        return GroupStates(self.groups, tables, self.rows)

    def take(self, positions: I64) -> "StoredStates":
        rows = columns.take(self.rows, positions)
        return StoredStates(self.groups.take(positions), rows, self.sketches, self.positions[positions])

    def where(self, chosen: NDArray[np.bool_]) -> "StoredStates":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def compact_sketches(self) -> list[pa.Array]:
        """Exactly those of its groups, in their order."""
        positions = self.positions
        if not self.sketches or np.array_equal(positions, np.arange(len(self.sketches[0]))):
            return list(self.sketches)
        parts = map(binary_parts, self.sketches)
        return [binary_array(*Bodies(data, offsets).take(positions)) for offsets, data in parts]

    @staticmethod
    def concat(parts: Sequence["StoredStates"]) -> "StoredStates":
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        groups = Groups.concat([part.groups for part in parts])
        sketches = map(pa.concat_arrays, zip(*(part.compact_sketches() for part in parts), strict=True))
        rows = columns.concat([part.rows for part in parts])
        return StoredStates(groups, rows, tuple(sketches), np.arange(len(groups)))


@dataclass(frozen=True)
class Pack:
    seen: SeenTypes
    states: StoredStates
    starts: I64
    ends: I64
    """Of every record, also of those that have no sketches."""


@dataclass(frozen=True)
class PaneCounts:
    """What version 1 knows of each open window, beside its sketches."""

    windows: Groups
    panes: I64
    """How many it has given."""
    closed: NDArray[np.bool_]
    """The watermark has passed its end."""
    fresh: NDArray[np.bool_]
    """It has had rows since its last pane."""

    def take(self, positions: I64) -> "PaneCounts":
        flags = (column[positions] for column in (self.panes, self.closed, self.fresh))
        return PaneCounts(self.windows.take(positions), *flags)  # type: ignore[arg-type]


def encoded_keys(groups: Groups) -> Entries:
    """The payload of the tuple of each group's keys. Its bytes are equal where the keys are."""
    if not groups.keys or not len(groups):
        return Entries(
            np.ones(len(groups), np.uint8), np.zeros(len(groups) + 1, np.int64), np.empty(0, np.uint8)
        )
    return Values.zip([Values(key, 0) for key in groups.keys], keep_missing=True).entries


def key_checksums(groups: Groups) -> I64:
    """The CRC-32 of each key. Savepoints keep a key in the shard and the page that this gives."""
    keys = encoded_keys(groups)
    return crc32_of_each(keys.data, keys.offsets)


def binary_parts(array: pa.Array) -> tuple[I64, U8]:
    """The offsets and the bytes of a large binary array."""
    _, offsets, data = array.buffers()
    return np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset), np.frombuffer(
        data or b"", np.uint8
    )


def write_pack(seen: SeenTypes, states: StoredStates | None, watermark_span: Sequence[int] = ()) -> bytes:
    """A `watermark_span` is the start and end of a record with no sketches."""
    head = seen.to_bytes()
    parts = [np.array(len(head), _LENGTH).tobytes(), head]
    if states is not None and len(states):
        groups, keys = states.groups, encoded_keys(states.groups)
        fixed = _fixed(
            _PIECE, groups.starts, groups.ends, states.rows, np.diff(keys.offsets), len(states.sketches)
        )
        fields = [fixed, (keys.offsets, keys.data)]
        for sketches in states.compact_sketches():
            bounds, data = binary_parts(sketches)
            fields += _ragged(np.diff(bounds).astype(_LENGTH)), (bounds, data)
        parts.append(_interleaved(fields))
    if watermark_span:
        parts.append(np.array((*watermark_span, 0, 0, 0), _PIECE).tobytes())
    return b"".join(parts)


def packs_by_shard(states: GroupStates, seen: SeenTypes, shards: int) -> Iterator[tuple[int, bytes]]:
    """A stream is spread by key alone, so that a key's panes come from one place and in order."""
    stored, numbers = StoredStates.of(states), key_checksums(states.groups) % shards
    order = np.argsort(numbers, kind="stable")
    bounds = np.searchsorted(numbers[order], np.arange(shards + 1))
    sizes = offsets_of(states.sizes()[order])
    # A shard learns the time only from its own timers, so each is told of the newest piece.
    newest = int(np.argmax(states.groups.ends))
    span = (int(states.groups.starts[newest]), int(states.groups.ends[newest])) if shards > 1 else ()
    for shard, (first, last) in enumerate(pairwise(bounds.tolist())):
        cuts = np.flatnonzero(np.diff((sizes[first:last] - sizes[first]) // PACK_BYTES)) + 1
        for rows in np.split(order[first:last], cuts):
            yield shard, write_pack(seen, stored.take(rows) if len(rows) else None, span)


def read_pack(encoded: bytes | memoryview, key_count: int) -> Pack:
    data = np.frombuffer(encoded, np.uint8)
    first = _LENGTH.itemsize + int.from_bytes(encoded[: _LENGTH.itemsize], "little")
    records = _checked(_find_pieces(data, first))
    every = _read_fixed(data, records, _PIECE)
    full = np.flatnonzero(every["sketches"])
    heads, records = every.take(full), records[full] + _PIECE.itemsize
    groups = _read_groups(data, records, heads, key_count)
    cursors, sketches = records + heads["key_size"], []
    for _ in range(heads["sketches"].min() if len(heads) else 0):
        sizes = _read_fixed(data, cursors, _LENGTH).astype(np.int64)
        offsets, copies = _copied(data, cursors + _LENGTH.itemsize, sizes)
        sketches.append(binary_array(copies, offsets))
        cursors += _LENGTH.itemsize + sizes
    states = StoredStates(groups, heads["rows"].copy(), tuple(sketches), np.arange(len(groups)))
    seen = SeenTypes.from_bytes(bytes(encoded[_LENGTH.itemsize : first]))
    return Pack(seen, states, every["start"].copy(), every["end"].copy())


def read_windows(encoded: bytes, key_count: int) -> tuple[PaneCounts, int]:
    """The windows at the start of a shard's state of version 1, and where its pack begins."""
    data = np.frombuffer(encoded, np.uint8)
    records = _checked(_find_windows(data, min(int.from_bytes(encoded[:8], "little"), len(data))))
    heads = _read_fixed(data, records[:-1], _WINDOW)
    windows = _read_groups(data, records[:-1] + _WINDOW.itemsize, heads, key_count)
    return PaneCounts(windows, *(heads[name].copy() for name in ("panes", "closed", "fresh"))), int(
        records[-1]
    )


def _read_groups(data: U8, key_starts: I64, heads: NDArray[Any], key_count: int) -> Groups:
    keys, cursors = [], key_starts
    for _ in range(key_count):
        sizes = _read_fixed(data, cursors + 1, _LENGTH).astype(np.int64)
        keys.append(Entries(data[cursors], *_copied(data, cursors + PART.size, sizes)))
        cursors = cursors + PART.size + sizes
    return Groups(tuple(keys), heads["start"].copy(), heads["end"].copy())


def _fixed(layout: np.dtype[Any], *fields: Any) -> tuple[I64, U8]:
    records = np.empty(len(fields[0]), layout)
    for name, field in zip(layout.names or (), fields, strict=True):
        records[name] = field
    return _ragged(records)


def _ragged(records: NDArray[Any]) -> tuple[I64, U8]:
    return np.arange(len(records) + 1) * records.itemsize, records.view(np.uint8)


def _interleaved(fields: Sequence[tuple[I64, U8]]) -> bytes:
    """Each field is the offsets and bytes of its part of every record."""
    bounds = offsets_of(np.sum([np.diff(offsets) for offsets, _ in fields], axis=0))
    records, cursors = np.empty(bounds[-1], np.uint8), bounds[:-1]
    for offsets, data in fields:
        _copy_ranges(data, offsets[:-1], np.diff(offsets), records, cursors)
        cursors = cursors + np.diff(offsets)
    return records.tobytes()


def _read_fixed(data: U8, starts: I64, layout: np.dtype[Any]) -> NDArray[Any]:
    return _copied(data, starts, np.full(len(starts), layout.itemsize))[1].view(layout)


def _copied(data: U8, starts: I64, sizes: I64) -> tuple[I64, U8]:
    _checked(len(data) - starts - sizes)
    offsets = offsets_of(sizes)
    copies = np.empty(offsets[-1], np.uint8)
    _copy_ranges(data, starts, sizes, copies, offsets[:-1])
    return offsets, copies


def _checked(positions: I64) -> I64:
    if positions.min(initial=0) < 0:
        raise DataError("the stream's stored state is damaged: a record is cut short")
    return positions


@kernel
def _copy_ranges(source: U8, starts: I64, sizes: I64, target: MutU8, target_starts: I64) -> None:
    for i in range(len(sizes)):
        origin, copy, size = starts[i], target_starts[i], sizes[i]
        if size >= 8:
            for at in range(0, size - 8, 8):
                store_word(target, copy + at, load_word(source, origin + at))
            store_word(target, copy + size - 8, load_word(source, origin + size - 8))
        else:
            for at in range(size):
                target[u64(copy + at)] = source[u64(origin + at)]


@inline
def _length_before(data: U8, end: int) -> int:
    """The length in the four bytes before `end`, or 0 if the data ends sooner."""
    length = 0
    for byte in range(4 if end <= len(data) else 0):
        length |= int(np.int64(data[end - 4 + byte])) << 8 * byte
    return length


@kernel
def _find_pieces(data: U8, at: int) -> I64:
    """Where each record starts. One that is cut short gets -1."""
    starts, found = np.empty(len(data) // 32 + 1, np.int64), 0
    while at < len(data):
        starts[found] = at
        sketches = _length_before(data, at + 32)
        at += 32 + _length_before(data, at + 28)
        while sketches and at <= len(data):
            at += 4 + _length_before(data, at + 4)
            sketches -= 1
        if at > len(data):
            starts[found] = -1
        found += 1
    return starts[:found]


@kernel
def _find_windows(data: U8, count: int) -> I64:
    """Where each window starts, and then where the last one ends, which is -1 if it is cut short."""
    starts = np.full(count + 1, 8, np.int64)
    for i in range(count):
        starts[i + 1] = starts[i] + 30 + _length_before(data, starts[i] + 30)
    if starts[count] > len(data):
        starts[count] = -1
    return starts
