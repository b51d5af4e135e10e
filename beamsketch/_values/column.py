"""Columns of encoded values, in the plain arrays that kernels read."""

import functools
import operator
import reprlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, Self, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.intrinsics import load_word, prefetch, store_word
from beamsketch._kernels.jit import I64, U8, U64, MutI64, MutU8, inline, kernel, u64
from beamsketch._values import encoding
from beamsketch._values.encoding import INT, NULL, TEXT, TUPLE
from beamsketch._values.murmur import Hashes, hash_column
from beamsketch._values.number_encoding import encode_numbers
from beamsketch._values.numbers import WHOLE, Numbers

Source: TypeAlias = Numbers | NDArray[np.object_] | None
_PART_SIZE = encoding.PART.size
_AHEAD = 16
"""Entries at scattered positions are fetched from memory this many entries before they are copied."""


class Entries:
    """Encoded values side by side: entry i is `tags[i]` and `data[offsets[i]:offsets[i + 1]]`. Never changed.

    Kernels trust the offsets, so whoever builds entries from outside bytes checks them first.
    """

    __slots__ = ("_hashes", "_offsets", "data", "is_words", "tags")

    def __init__(self, tags: U8, offsets: I64 | None, data: U8) -> None:
        """Without offsets, every payload is an eight-byte word. Narrow ones are widened when first needed."""
        self.tags = tags
        self.data = data
        self.is_words = offsets is None
        self._offsets = offsets
        self._hashes: tuple[int, Hashes] | None = None

    @classmethod
    def from_payloads(cls, tags: Sequence[int], payloads: Sequence[bytes]) -> Self:
        lengths = np.fromiter(map(len, payloads), np.int64, len(payloads))
        return cls(np.array(tags, np.uint8), offsets_of(lengths), np.frombuffer(b"".join(payloads), np.uint8))

    def __len__(self) -> int:
        return len(self.tags)

    @property
    def offsets(self) -> I64:
        if self._offsets is None:
            self._offsets = np.arange(0, 8 * len(self) + 1, 8)
        self._offsets = self._offsets.astype(np.int64, copy=False)
        return self._offsets

    @property
    def nbytes(self) -> int:
        data = self.data if self.is_words else self.data[self.offsets[0] : self.offsets[-1]]
        return len(data) + len(self.tags) * (1 if self._offsets is None else 9)

    def slice(self, start: int, stop: int) -> "Entries":
        if self.is_words or self._offsets is None:
            return Entries(self.tags[start:stop], None, self.data[8 * start : 8 * stop])
        return Entries(self.tags[start:stop], self._offsets[start : stop + 1], self.data)

    def hashes(self, seed: int) -> Hashes:
        if self._hashes is None or self._hashes[0] != seed:
            self._hashes = (
                seed,
                hash_column(self.tags, None if self.is_words else self.offsets, self.data, seed),
            )
        return self._hashes[1]

    def gather(self, positions: I64, more: "Entries | None" = None) -> "Entries":
        """A copy of the entries at `positions`. Positions past the end go on into `more`."""
        if more is None and self.is_words:
            words = self.data.view(np.int64).take(positions)
            return Entries(self.tags.take(positions), None, words.view(np.uint8))
        more = self if more is None else more
        return Entries(
            *_gather(self.tags, self.offsets, self.data, more.tags, more.offsets, more.data, positions)
        )

    def payloads(self) -> list[bytes]:
        offsets = self.offsets
        data = self.data[offsets[0] : offsets[-1]].tobytes()
        return [data[start:end] for start, end in pairwise((offsets - offsets[0]).tolist())]

    def decode(self) -> list[Any]:
        tags, payloads = self.tags.tobytes(), self.payloads()
        if tags.count(INT) == len(tags) and set(map(len, payloads)) == {8}:
            return list(np.frombuffer(b"".join(payloads), "<i8").tolist())
        if tags.count(TEXT) == len(tags) and all(map(bytes.isascii, payloads)):
            return list(map(bytes.decode, payloads))
        return list(map(encoding.decode, tags, payloads))


class Values:
    """A column: some entries, in an order and with repeats. Its hashes are computed once for all who ask."""

    __slots__ = ("_entries", "_hashes", "families", "picks", "source")

    def __init__(
        self, entries: Entries | None, families: int, picks: I64 | None = None, source: Source = None
    ) -> None:
        """Row i is entry `picks[i]`, or entry i without picks.

        `source` is what each entry was made from, where that tells more about a number than the entry does.
        If it is `Numbers`, the entries may be left to be made when they are first needed.
        """
        self._entries = entries
        self.families = families
        self.picks = picks
        self.source = source
        self._hashes: tuple[int, Hashes] | None = None

    @classmethod
    def of_numbers(cls, numbers: Numbers) -> Self:
        return cls(None, encoding.NUMBERS if numbers.forms.any() else 0, None, numbers)

    @property
    def entries(self) -> Entries:
        if self._entries is None:
            self._entries = Entries(*encode_numbers(cast(Numbers, self.source)))
        return self._entries

    def unencoded(self) -> Numbers | None:
        """The rows as numbers, if nothing has needed their entries yet."""
        return cast(Numbers, self.source) if self._entries is None else None

    def numbers(self) -> Numbers:
        """One for each row. Raises TypeError if a row holds anything else."""
        if self._entries is not None and self.families != encoding.NUMBERS:
            tags = self._entries.tags if self.picks is None else self._entries.tags[self.picks]
            for row in np.flatnonzero(~np.isin(tags, (NULL, *encoding.NUMBER_TAGS)))[:1].tolist():
                (value,) = self.slice(row, row + 1).compact().decode()
                raise TypeError(f"{reprlib.repr(value)} is not a number")
        if self.source is None:
            entries = self.entries
            if entries.is_words and entries.tags.max(initial=NULL) <= INT:
                forms = (entries.tags != NULL) * np.uint8(WHOLE)
                numbers = Numbers(forms, entries.data.view(np.int64))
                return numbers if self.picks is None else numbers.at(self.picks)
            self.source = Numbers.of_objects(entries.decode())
        elif not isinstance(self.source, Numbers):
            self.source = Numbers.of_objects(self.source.tolist())
        return self.source if self.picks is None else self.source.at(self.picks)

    @classmethod
    def zip(cls, parts: Sequence["Values"], *, keep_missing: bool = False) -> "Values":
        """The column of tuples. One with a missing part is missing itself, unless `keep_missing`."""
        columns = [part.compact() for part in parts]
        sizes = [np.where(column.tags == NULL, 0, np.diff(column.offsets)) for column in columns]
        offsets = offsets_of(np.sum(sizes, axis=0) + _PART_SIZE * len(columns))
        tags = np.full(len(parts[0]), TUPLE, np.uint8)
        data = np.empty(offsets[-1], np.uint8)
        cursors = offsets[:-1].copy()
        for column in columns:
            _append_part(column.tags, column.offsets, column.data, cursors, data)
            if not keep_missing:
                tags[column.tags == NULL] = NULL
        return cls(Entries(tags, offsets, data), encoding.tuple_families([part.families for part in parts]))

    @classmethod
    def concat(cls, columns: Sequence["Values"]) -> "Values":
        if len(columns) == 1:
            return columns[0]
        unencoded = [numbers for column in columns if (numbers := column.unencoded()) is not None]
        if len(unencoded) == len(columns):
            return cls.of_numbers(Numbers.concat(unencoded))
        parts = [column.entries for column in columns]
        tags = np.concatenate([part.tags for part in parts])
        if all(part.is_words for part in parts):
            entries = Entries(tags, None, np.concatenate([part.data for part in parts]))
        else:
            offsets = offsets_of(np.concatenate([np.diff(part.offsets) for part in parts]))
            data = np.concatenate([part.data[part.offsets[0] : part.offsets[-1]] for part in parts])
            entries = Entries(tags, offsets, data)
        families = functools.reduce(operator.or_, (column.families for column in columns))
        if all(column.picks is None for column in columns):
            return cls(entries, families)
        firsts = accumulate(map(len, parts), initial=0)
        picks = [
            first + (np.arange(len(column)) if column.picks is None else column.picks)
            for first, column in zip(firsts, columns, strict=False)
        ]
        return cls(entries, families, np.concatenate(picks))

    def __len__(self) -> int:
        return len(self._marks() if self.picks is None else self.picks)

    def _marks(self) -> U8:
        """A byte for each entry, which is zero if it is missing."""
        return cast(Numbers, self.source).forms if self._entries is None else self._entries.tags

    def present(self) -> NDArray[np.bool_] | None:
        """Which rows hold a value, or None when all do."""
        if self._marks().all():
            return None
        present: NDArray[np.bool_] = self._marks() != 0
        return present if self.picks is None else present[self.picks]

    def take(self, rows: I64) -> "Values":
        picks = rows if self.picks is None else self.picks[rows]
        if self._entries is None:
            return Values(None, self.families, None, _source_at(self.source, picks))
        return Values(self._entries, self.families, picks, self.source)

    def unpicked(self) -> "Values":
        """The same column with one entry for each row."""
        if self.picks is None:
            return self
        return Values(self.compact(), self.families, None, _source_at(self.source, self.picks))

    def only_where(self, present: NDArray[np.bool_]) -> "Values":
        """The same column, missing wherever `present` is false."""
        if self.picks is not None and self.source is None:
            entries = self.entries
            tags = np.append(entries.tags, np.uint8(NULL))
            if entries.is_words:
                one_more = Entries(tags, None, np.append(entries.data, np.zeros(8, np.uint8)))
            else:
                one_more = Entries(tags, np.append(entries.offsets, entries.offsets[-1]), entries.data)
            return Values(one_more, self.families, np.where(present, self.picks, len(entries)))
        own = self.unpicked()
        held, source = own._entries, own.source
        if held is not None:
            held = Entries(held.tags * present, None if held.is_words else held.offsets, held.data)
        if isinstance(source, Numbers):
            source = source._replace(forms=source.forms * present)
        elif source is not None:
            source = np.where(present, source, np.array(None))
        return Values(held, self.families, None, source)

    def slice(self, start: int, stop: int) -> "Values":
        if self.picks is None:
            entries = None if self._entries is None else self._entries.slice(start, stop)
            part = Values(entries, self.families, None, _source_at(self.source, slice(start, stop)))
        else:
            part = Values(self._entries, self.families, self.picks[start:stop], self.source)
        if self._hashes is not None:
            seed, (h1, h2) = self._hashes
            part._hashes = seed, (h1[start:stop], h2[start:stop])
        return part

    def compact(self) -> Entries:
        """One entry for each row."""
        return self.entries if self.picks is None else self.entries.gather(self.picks)

    def hashes(self, seed: int) -> Hashes:
        if self._hashes is None or self._hashes[0] != seed:
            h1, h2 = self.entries.hashes(seed)
            self._hashes = (
                seed,
                (h1, h2) if self.picks is None else (h1.take(self.picks), h2.take(self.picks)),
            )
        return self._hashes[1]

    def fingerprints(self, seed: int) -> U64:
        """The 64 bits by which sketches tell values apart."""
        h1, h2 = self.hashes(seed)
        return h1 ^ h2


def _source_at(source: Source, rows: I64 | slice) -> Source:
    if source is None:
        return None
    return source.at(rows) if isinstance(source, Numbers) else source[rows]


def offsets_of(lengths: I64) -> I64:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, out=offsets[1:])
    return offsets


NO_ENTRIES = Entries(np.empty(0, np.uint8), np.zeros(1, np.int64), np.empty(0, np.uint8))


@kernel
def _gather(
    tags: U8, offsets: I64, data: U8, more_tags: U8, more_offsets: I64, more_data: U8, positions: I64
) -> tuple[U8, I64, U8]:
    new_tags = np.empty(len(positions), np.uint8)
    new_offsets = np.empty(len(positions) + 1, np.int64)
    starts = np.empty(len(positions), np.int64)
    new_offsets[0] = 0
    for i, at in enumerate(positions):
        ahead = positions[min(i + _AHEAD, len(positions) - 1)]
        prefetch(offsets, ahead)
        prefetch(tags, ahead)
        if at < len(tags):
            new_tags[i], starts[i], end = tags[u64(at)], offsets[u64(at)], offsets[u64(at + 1)]
        else:
            at -= len(tags)
            new_tags[i], starts[i], end = more_tags[at], more_offsets[at], more_offsets[at + 1]
        new_offsets[i + 1] = new_offsets[i] + end - starts[i]
    new_data = np.empty(new_offsets[-1], np.uint8)
    for i, at in enumerate(positions):
        prefetch(data, starts[min(i + _AHEAD, len(positions) - 1)])
        size = new_offsets[i + 1] - new_offsets[i]
        if at < len(tags):
            _copy(data, starts[i], new_data, new_offsets[i], size)
        else:
            _copy(more_data, starts[i], new_data, new_offsets[i], size)
    return new_tags, new_offsets, new_data


@kernel
def _append_part(tags: U8, offsets: I64, data: U8, cursors: MutI64, out: MutU8) -> None:
    """Writes each entry as the next part of its row's tuple, laid out as `encoding.PART` says."""
    for i, tag in enumerate(tags):
        size = 0 if tag == NULL else offsets[i + 1] - offsets[i]
        at = cursors[i]
        out[at] = NULL if tag == NULL else max(tag, INT)
        for byte in range(4):
            out[at + 1 + byte] = (size >> 8 * byte) & 255
        _copy(data, offsets[i], out, at + _PART_SIZE, size)
        cursors[i] = at + _PART_SIZE + size


@inline
def _copy(source: U8, start: int, target: MutU8, at: int, size: int) -> None:
    if size < 8:
        for i in range(size):
            target[u64(at + i)] = source[u64(start + i)]
    else:
        for i in range(0, size - 8, 8):
            store_word(target, at + i, load_word(source, start + i))
        store_word(target, at + size - 8, load_word(source, start + size - 8))  # It may overlap the last.
