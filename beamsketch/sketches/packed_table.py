"""The table of states that a kind of sketch gets by bringing a few kernels of its own.

Each state is the body that the sketch would store, except that hashes may be in any order. So cutting,
joining, pickling and storing are the same for all kinds, and a state takes no more bytes than it needs.
"""

import abc
import contextlib
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64, U8, U64, MutU64, kernel, u64
from beamsketch._values.column import Values
from beamsketch._values.numbers import NO_LIMBS, WIDE, Numbers
from beamsketch.sketches import byte_format, envelopes
from beamsketch.sketches.base import MAX_WEIGHT, Sketch, from_bytes
from beamsketch.sketches.bodies import Bodies, total_rows
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS
from beamsketch.sketches.table_interface import (
    Answers,
    StateBuilder,
    StateTable,
    binary_array,
    joined_weights,
)

PACKED_TABLES: dict[type[Sketch[Any]], type["PackedTable"]] = {}
_TableClass = TypeVar("_TableClass", bound="type[PackedTable]")


def table_for(sketch_class: type[Sketch[Any]]) -> Callable[[_TableClass], _TableClass]:
    """Registers a table. It is found if it stands in a file `table.py` in the folder of its sketch."""

    def register(table_class: _TableClass) -> _TableClass:
        PACKED_TABLES[sketch_class] = table_class
        return table_class

    return register


class GroupedRows(NamedTuple):
    """The rows that count, without missing values and zero weights, and the totals of their groups."""

    totals: Bodies
    order: I64
    """Group g has the rows `order[bounds[g]:bounds[g + 1]]`. Empty where the rows are in order."""
    bounds: I64
    keys: U64
    """A 64-bit word for each row, from `PackedTable.fill_keys`."""
    weights: I64
    columns: list[Values]
    """The batches, for a table that `keeps_items`."""
    numbers: Numbers
    """The number in each row, for a table that `keeps_numbers`."""


class PackedTable(StateTable):
    keeps_keys: ClassVar[bool] = True
    """Whether `count_rows` needs a word for each row, which is usually a hash of its value."""
    keeps_items: ClassVar[bool] = False
    """Whether it needs the values themselves."""
    keeps_numbers: ClassVar[bool] = False
    """Whether it needs the values as numbers. They then take the place of the words."""

    def __init__(self, empty: Sketch[Any], bodies: Bodies) -> None:
        self.empty = empty
        self.bodies = bodies

    # What a kind of sketch provides.

    @classmethod
    def fill_keys(cls, empty: Any, values: Values, keys: MutU64) -> None:
        """Makes the word that stands for each row. A kind with a hash of its own overrides this."""
        if values.picks is None:
            cls.write_keys(*values.hashes(empty._seed), NO_COUNTS, keys)
        else:
            cls.write_keys(*values.entries.hashes(empty._seed), values.picks, keys)

    @staticmethod
    def write_keys(h1: U64, h2: U64, picks: I64, keys: MutU64) -> None:
        """Makes the word that stands for each row from its value's hashes: by default, the fingerprint."""
        _write_fingerprints(h1, h2, picks, keys)

    @classmethod
    @abc.abstractmethod
    def count_rows(cls, empty: Any, rows: GroupedRows) -> Bodies: ...

    @abc.abstractmethod
    def _combine(self, sources: I64, bounds: I64) -> Bodies: ...

    @abc.abstractmethod
    def count_sound(self) -> int:
        """The number of bodies before the first malformed one. Other kernels must see only those."""

    def _sorted(self) -> Bodies:
        """The bodies with their hashes in ascending order, as they are stored."""
        return self.bodies

    # What follows from that.

    def __len__(self) -> int:
        return self.bodies.size

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.empty, self.bodies.trimmed())

    @property
    def nbytes(self) -> int:
        return self.bodies.nbytes + 8 * len(self)

    def sizes(self) -> I64:
        sizes = np.diff(self.bodies.offsets)
        sizes += 8
        return sizes

    def take(self, positions: I64) -> Self:
        return type(self)(self.empty, self.bodies.take(_checked_positions(positions, len(self))))

    def slice(self, start: int, stop: int) -> Self:
        offsets = self.bodies.offsets[min(start, len(self)) : max(start, stop) + 1]
        return type(self)(self.empty, Bodies(self.bodies.data, offsets))

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        return cls(tables[0].empty, Bodies.concat([table.bodies for table in tables]))

    def combine(self, sources: I64, bounds: I64) -> Self:
        sources, bounds = _checked_positions(sources, len(self)), _checked_bounds(bounds, len(sources))
        if bounds[-1] - bounds[0] == len(bounds) - 1 and (bounds[1:] > bounds[:-1]).all():
            return type(self)(self.empty, self.bodies.take(sources[bounds[0] : bounds[-1]]))
        with _naming_overflow(self.empty):
            return type(self)(self.empty, self._combine(sources, bounds))

    def families(self) -> int:
        return self.bodies.families()

    def asking(self, like: Sketch[Any]) -> Self:
        empty = self.empty._asking(like)
        return self if empty is self.empty else type(self)(empty, self.bodies)

    def to_stored(self, *, compress: bool = True) -> pa.LargeBinaryArray:
        header, _ = byte_format.unseal(self.empty.to_bytes())
        return binary_array(*envelopes.seal_each(header, self._sorted(), compress=compress))

    def to_datasketches(self) -> pa.LargeBinaryArray | None:
        return None

    def sketches(self) -> list[Sketch[Any]]:
        header, _ = byte_format.unseal(self.empty.to_bytes())
        data, offsets = envelopes.seal_each(header, self._sorted(), compress=False)
        return [from_bytes(data.data[start:stop]) for start, stop in pairwise(offsets.tolist())]

    def candidates(self) -> tuple[U64, I64]:
        return NO_KEYS, np.zeros(len(self) + 1, np.int64)

    def recounted(self, counts: I64) -> StateTable:
        return self

    def _one_row_each(self, value: Any, lower: Any, upper: Any, exact: Any) -> Answers:
        added, removed, nulls = self.bodies.totals()
        states = np.arange(len(self))
        return Answers(states, None, value, lower, upper, exact, None, added - removed, nulls)


class PackedBuilder(StateBuilder):
    def __init__(self, empty: Sketch[Any], table_class: type[PackedTable]) -> None:
        self._empty = empty
        self._table_class = table_class
        self._keys = np.empty(0, np.uint64)  # Used again after `build`, since fresh memory is slow to touch.
        self._clear()

    def _clear(self) -> None:
        self.nbytes = self._rows = 0
        self._sizes: list[int] = []
        self._present: list[Any] = []
        self._weights: list[I64] = []
        self._families: list[int] = []
        self._columns: list[Values] = []
        self._forms: list[U8] = []
        self._limbs: list[I64] = [NO_LIMBS]

    def add(self, values: Values, weights: I64) -> None:
        self._empty._refuse_negative_weights(weights)
        if not (size := len(values)):
            return
        if len(weights) not in (0, size):
            raise ValueError(f"{size} values need {size} weights, not {len(weights)}")
        if self._table_class.keeps_numbers:
            self._add_numbers(values.numbers())
        elif self._table_class.keeps_keys:
            self._table_class.fill_keys(self._empty, values, self._room_for_keys(size))
        else:
            self._empty._check(values, weights)
        if self._table_class.keeps_items and (numbers := values.unencoded()) is not None:
            self._columns.append(Values.of_numbers(numbers))
            self.nbytes += sum(array.nbytes for array in numbers)
        elif self._table_class.keeps_items:
            # A slice shares the text, and leaves behind the hashes that are cached on the entries.
            entries = values.entries.slice(0, len(values.entries))
            self._columns.append(Values(entries, values.families, values.picks))
            self.nbytes += entries.nbytes + (0 if values.picks is None else values.picks.nbytes)
        present = values.present()
        self._sizes.append(size)
        self._present.append(present)
        self._weights.append(weights)
        self._families.append(values.families)
        self._rows += size
        self.nbytes += weights.nbytes + (0 if present is None else size)

    def _room_for_keys(self, size: int) -> MutU64:
        stop = self._rows + size
        if stop > len(self._keys):
            larger = np.empty(2 * stop, np.uint64)
            larger[: self._rows] = self._keys[: self._rows]
            self._keys = larger
        self.nbytes += 8 * size
        return self._keys[self._rows : stop]

    def _add_numbers(self, numbers: Numbers) -> None:
        words = self._room_for_keys(len(numbers.words)).view(np.int64)
        words[:] = numbers.words
        if len(numbers.limbs):
            words[numbers.forms == WIDE] += sum(map(len, self._limbs))
            self._limbs.append(numbers.limbs)
        self._forms.append(numbers.forms)
        self.nbytes += numbers.forms.nbytes + numbers.limbs.nbytes

    def build(self, order: I64 | None, bounds: I64) -> PackedTable:
        bounds = _checked_bounds(bounds, self._rows if order is None else len(order))
        order = NO_COUNTS if order is None else _checked_positions(order, self._rows)
        present, weights = self._joined_presence(), joined_weights(self._weights, self._sizes)
        reads_rows = self._table_class.keeps_keys or self._table_class.keeps_items
        drops_rows = reads_rows and bool(len(present) or not weights.all())
        kept = np.empty(bounds[-1] + 1 if drops_rows else 0, np.int64)
        kept_bounds = np.zeros(len(bounds) if drops_rows else 0, np.int64)
        arguments = order, bounds, present, weights, self._joined_families(), kept, kept_bounds
        keys, columns = self._keys[: self._rows], self._columns
        forms = np.concatenate([np.empty(0, np.uint8), *self._forms])
        numbers = Numbers(forms, keys[: len(forms)].view(np.int64), np.concatenate(self._limbs))
        self._clear()
        with _naming_overflow(self._empty):
            totals = Bodies.written_by(total_rows, len(bounds) - 1, 6 * len(bounds), *arguments)
        if drops_rows:
            order, bounds = kept[: kept_bounds[-1]], kept_bounds
        rows = GroupedRows(totals, order, bounds, keys, weights, columns, numbers)
        return self._table_class(self._empty, self._table_class.count_rows(self._empty, rows))

    def _joined_presence(self) -> Any:
        if all(present is None for present in self._present):
            return np.empty(0, np.uint8)
        batches = zip(self._present, self._sizes, strict=True)
        return np.concatenate([np.ones(n, np.bool_) if p is None else p for p, n in batches]).view(np.uint8)

    def _joined_families(self) -> I64:
        """The families of the batch that each row came in, or just one entry if all have the same."""
        families = np.array(self._families or [0], np.uint64).view(np.int64)
        return np.repeat(families, self._sizes) if len(set(self._families)) > 1 else families[:1]


def _checked_positions(positions: I64, size: int) -> I64:
    """Kernels check no index, so a wrong one must stop here."""
    positions = np.ascontiguousarray(positions, np.int64)
    if len(positions) and positions.view(np.uint64).max() >= size:
        raise IndexError(f"a position is not among the {size:,} that there are")
    return positions


def _checked_bounds(bounds: I64, size: int) -> I64:
    bounds = np.ascontiguousarray(bounds, np.int64)
    if bounds[0] < 0 or bounds[-1] > size or (bounds[1:] < bounds[:-1]).any():
        raise IndexError(f"the bounds of the groups do not ascend from 0 to at most {size:,}")
    return bounds


@contextlib.contextmanager
def _naming_overflow(empty: Sketch[Any]) -> Iterator[None]:
    """Replaces the bare error of a kernel by the one that the sketch itself raises."""
    try:
        yield
    except OverflowError:
        empty._require_room(MAX_WEIGHT + 1)
        raise


@kernel
def _write_fingerprints(h1: U64, h2: U64, picks: I64, keys: MutU64) -> None:
    if len(picks):
        for i in range(len(keys)):
            keys[i] = h1[u64(picks[i])] ^ h2[u64(picks[i])]
    else:
        for i in range(len(keys)):
            keys[i] = h1[i] ^ h2[i]
