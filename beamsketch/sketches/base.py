"""What all sketches share: taking values, merging, storing, and the register of kinds."""

import abc
import functools
import json
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64, U64
from beamsketch._values.column import Values
from beamsketch._values.convert import to_values, to_weights
from beamsketch.sketches import byte_format, display, parameter_checks
from beamsketch.sketches.decimal_weights import MOST_DECIMALS, scaled_estimate
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.exact_counts import NO_KEYS

Answer = TypeVar("Answer", covariant=True)
_Answer = TypeVar("_Answer")
_SketchClass = TypeVar("_SketchClass", bound="type[Sketch[Any]]")

KINDS: dict[str, type["Sketch[Any]"]] = {}
MAX_WEIGHT = 2**63 - 1
UNWEIGHTED: I64 = np.empty(0, np.int64)
"""Stands for a weight of one on every row."""
PENDING_VALUES = 4096
"""How many single values `add` buffers, so that they share the fixed cost of one call to the kernels."""
_CHUNK_ROWS = 1 << 15  # The hashes of so many rows take 512 KiB, which stays in the processor's cache.


class CostAndAccuracy(NamedTuple):
    """The memory that a sketch will take and the accuracy of its answer, known from its parameters."""

    size: int
    """In bytes of memory, when full."""
    answer: str
    """The guarantee, in words."""
    plus: str | None = None
    """In words, the memory that depends on the data and comes on top of `size`."""


class Sketch(abc.ABC, Generic[Answer]):
    """A mergeable summary of a stream of values. One sketch is not safe to share between threads.

    Values that are equal in Python are one value. None and NaN are skipped, and counted in `nulls`.
    A rejected update or merge leaves the sketch as it was.
    """

    kind: ClassVar[str]
    """Its name in job files and in stored bytes."""
    merge_grade: ClassVar[Literal["identical", "bounded"]]
    """Identical: the state is the same however the input is split and merged. Bounded: the state may differ,
    but the guarantee always holds."""

    _question: ClassVar[str]
    """One line for the command's help."""
    _title: str
    """What a report calls its answer. `{column}` stands for the column, `{values}` for "rows" or "values of"
    the column, and `{weighted}` for the words that name a job's weight. Parameters may refine it."""
    _takes_deletions: bool = False
    _weight_decimals = 0
    """Weights are held in units of 10 to the minus this. Only a job sets it."""
    _reads: ClassVar[Literal["values", "numbers", "ordered"]] = "values"
    """How a job reads cells of text for it: as they stand, as numbers, or as the numbers or times that they
    spell and otherwise as text."""
    _weight_power: float | None = None
    """Multiplying every weight by c multiplies the answer by c to this power. None if it has no such law,
    and so cannot take weights with decimal places."""
    _compares_values: ClassVar[bool] = True
    """Whether the answer depends on which values are equal."""
    _required: ClassVar[dict[str, Any]] = {}
    """The parameters that have no default, each with an example."""
    _columns: ClassVar[tuple[str, ...] | None] = None
    """What each column of a metric stands for, where their number is fixed."""
    _alternatives: ClassVar[tuple[str, ...]] = ()
    """Parameters of which only one may be given. If command-line flags give several, the first here wins."""
    _may_differ: ClassVar[tuple[str, ...]] = ()
    """Parameters that `_merge` reconciles. The others must be equal."""
    _batched_types: ClassVar[tuple[type, ...]] = (str, int, float, bytes, bool, type(None))
    """Types that `_check` never refuses, so that `add` may buffer them and count them in bulk."""

    def __init__(self, seed: int) -> None:
        self._seed = parameter_checks.seed(seed)
        self._reset()

    # What a kind of sketch provides.

    @abc.abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The arguments that rebuild it, but for the seed. They are stored by position: only ever append."""

    @abc.abstractmethod
    def _clear(self) -> None:
        """Sets every attribute that holds state to a new, empty one."""

    def _check(self, values: Values, weights: I64) -> None:
        """Raises for values that this kind cannot take. Nothing has been changed yet."""

    @abc.abstractmethod
    def _absorb(self, values: Values, weights: I64) -> None:
        """Counts one or more values, none missing. `weights` is `UNWEIGHTED`, or one each and none zero."""

    @abc.abstractmethod
    def _merge(self, other: Self) -> None:
        """Takes in the state of `other`, which may be `self`, sharing no array that either will change."""

    @abc.abstractmethod
    def _estimate(self) -> Answer:
        """The answer in the units of the stored weights, which `estimate` scales for the user."""

    @abc.abstractmethod
    def _promise(self) -> CostAndAccuracy: ...

    @abc.abstractmethod
    def _write(self) -> bytes: ...

    @abc.abstractmethod
    def _read(self, reader: byte_format.Reader) -> None:
        """Fills an empty sketch from what `_write` wrote, checking whatever a kernel will rely on."""

    @abc.abstractmethod
    def _state_bytes(self) -> int:
        """About how much memory the state takes."""

    def _rows(self) -> Sequence[Estimate]:
        """The answer as result rows. Each may have an `item` and a `verdict`."""
        answer: Any = self._estimate()
        return (answer or [exactly(0)]) if isinstance(answer, list) else (answer,)

    def _warning(self, rows: Sequence[Estimate]) -> str | None:
        """Why these rows of the sketch say less than was asked, where they do not show it themselves."""
        return None

    def _exact_limit(self) -> int:
        """The most different values that `_estimate_from_counts` takes. Zero for a kind that lacks it."""
        return 0

    def _estimate_from_counts(self, counts: dict[Any, int]) -> Answer:
        """What `_estimate` would give after these values, each with its count. The state is not used."""
        raise NotImplementedError

    def _recount_candidates(self) -> U64:
        """The fingerprints of the values whose exact counts would settle the answer, if any would."""
        return NO_KEYS

    def _recounted(self, counts: I64) -> Self:
        """A sketch, good only for its estimate, that knows the exact counts of `_recount_candidates`."""
        return self

    def _asking(self, like: "Sketch[Any]") -> Self:
        """The same state, with those parameters of `like` that only choose what is answered, such as `q`."""
        return self

    # What users call.

    @property
    def count(self) -> int:
        """The total weight of the values counted. With a job's two `weight_decimals`, in hundredths."""
        self._flush()
        return self._added - self._removed

    @property
    def nulls(self) -> int:
        """How many values were missing."""
        self._flush()
        return self._nulls

    def add(self, value: Any, weight: int = 1) -> None:
        """Counts one value, `weight` times."""
        kind = type(value)
        if (
            kind in self._batched_types
            and type(weight) is int
            and weight == 1
            and (kind is not int or -MAX_WEIGHT <= value <= MAX_WEIGHT)
            and self._added + self._removed <= MAX_WEIGHT - PENDING_VALUES
        ):
            self._pending.append(value)
            if len(self._pending) >= PENDING_VALUES:
                self._flush()
        else:
            self.update([value], [weight])

    def update(self, values: Any, weights: Any = None) -> None:
        """Counts a list, a NumPy or Arrow array, or a pandas or Polars column. Weights are whole numbers."""
        column = to_values(values)
        weights = UNWEIGHTED if weights is None else to_weights(weights, len(column))
        self._flush()
        self._update(column, weights)

    def merge(self, other: "Sketch[Any]") -> None:
        """Takes in all that `other` has counted. `other` is untouched."""
        if not isinstance(other, Sketch):
            raise TypeError(f"cannot merge {type(other).__name__} into {self!r}")
        self._require_fit(other)
        self._flush()
        if other._pending:  # Beam may be reading `other` elsewhere, so flush a copy of it.
            other = other.copy()
            other._flush()
        self._require_room(other._added + other._removed)
        self._merge(other)
        self._added += other._added
        self._removed += other._removed
        self._nulls += other._nulls
        self._families |= other._families

    def estimate(self) -> Answer:
        """The answer, with its bounds."""
        self._flush()
        return self._in_user_units(self._estimate())

    def copy(self) -> Self:
        twin = self._blank()
        twin._merge(self)
        twin._added, twin._removed, twin._nulls = self._added, self._removed, self._nulls
        twin._families, twin._pending = self._families, self._pending.copy()
        return twin

    def to_bytes(self) -> bytes:
        """Self-describing, checksummed bytes that `from_bytes` reads in this and every later release."""
        return self._seal(byte_format.DEFLATE_FROM)

    def __reduce__(self) -> tuple[Callable[[bytes], "Sketch[Any]"], tuple[bytes]]:
        return from_bytes, (self.to_bytes(),)

    def __copy__(self) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self._arguments().items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def __str__(self) -> str:
        self._flush()
        rows = self._rows()
        lines = display.as_lines(repr(self), self.count, self.nulls, self._in_user_units([*rows]))
        return "\n".join(filter(None, (lines, self._warning(rows))))

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        self._flush()
        return display.as_html(repr(self), self.count, self.nulls, self._in_user_units([*self._rows()]))

    # What the rest of the package builds on.

    def _arguments(self) -> dict[str, Any]:
        return {"seed": self._seed, **self._settings(), "weight_decimals": self._weight_decimals or None}

    def _with_weight_decimals(self, decimals: Any) -> Self:
        """An empty sketch like this one, for weights given in units of 10 to the minus `decimals`."""
        blank = self._blank()
        blank._weight_decimals = parameter_checks.whole("weight_decimals", decimals, 0, MOST_DECIMALS)
        if decimals and self._weight_power is None:
            raise ValueError(f"{self.kind} takes only whole weights")
        return blank

    def _in_user_units(self, answer: _Answer) -> _Answer:
        places = self._weight_decimals * (self._weight_power or 0)
        return cast(_Answer, scaled_estimate(answer, places)) if places else answer

    def _blank(self) -> Self:
        """An empty sketch like this one, at far less cost than the constructor."""
        blank = object.__new__(type(self))
        blank.__dict__ = self.__dict__.copy()
        blank._reset()
        return blank

    def _reset(self) -> None:
        self._added = self._removed = self._nulls = self._families = 0
        self._pending: list[Any] = []
        self._clear()

    def _flush(self) -> None:
        if self._pending:
            self._update(to_values(self._pending), UNWEIGHTED)
            self._pending = []

    def _update(self, values: Values, weights: I64) -> None:
        self._refuse_negative_weights(weights)
        if self._weight_decimals:
            unit = 10**self._weight_decimals
            weights = weights if len(weights) else np.ones(len(values), np.int64)
            self._require_room(int(np.abs(weights).max(initial=0)) * unit)
            weights = weights * unit
        present = values.present()
        values, weights, _ = drop_uncounted(values, weights, present)
        self._take(values, weights, 0 if present is None else len(present) - int(np.count_nonzero(present)))

    def _take(self, values: Values, weights: I64, nulls: int) -> None:
        """Counts rows from which `drop_uncounted` has removed the missing values and the zero weights."""
        if size := len(values):
            added, removed = _totals(weights) if len(weights) else (size, 0)
            self._require_room(added + removed)
            self._check(values, weights)
            self._absorb_in_chunks(values, weights)
            self._added += added
            self._removed += removed
            self._families |= values.families
        self._nulls += nulls

    def _absorb_in_chunks(self, values: Values, weights: I64) -> None:
        """A kind with a hash of its own overrides this, so that it hashes a dictionary only once."""
        if len(values) <= 2 * _CHUNK_ROWS:
            self._absorb(values, weights)
        else:
            for start in range(0, len(values), _CHUNK_ROWS):
                stop = start + _CHUNK_ROWS
                self._absorb(values.slice(start, stop), weights[start:stop])

    def _refuse_negative_weights(self, weights: I64) -> None:
        if len(weights) and not self._takes_deletions and weights.min() < 0:
            raise ValueError(f"{type(self).__name__} ({self.kind}) cannot take a negative weight")

    def _require_room(self, weight: int) -> None:
        # Deletions count towards the limit too, so that no counter can overflow in any order of updates.
        if self._added + self._removed + weight > MAX_WEIGHT:
            raise OverflowError(f"the weights given to {type(self).__name__} add up to more than 2^63 - 1")

    def _require_fit(self, other: "Sketch[Any]") -> None:
        if type(other) is not type(self):
            raise ValueError(f"{self!r} and {other!r} do not fit: they are different kinds of sketch")
        if (self._seed, self._weight_decimals) != (
            other._seed,
            other._weight_decimals,
        ) or self._settings() != other._settings():
            theirs = other._arguments()
            for name, value in self._arguments().items():
                if value != theirs[name] and name not in self._may_differ:
                    raise ValueError(f"{self!r} and {other!r} do not fit: they differ in {name}")

    def _stored_settings(self) -> list[Any]:
        """A kind may leave out the last ones where they have their defaults, so older bytes stay the same."""
        return list(self._settings().values())

    def _seal(self, deflate_from: int) -> bytes:
        self._flush()
        totals = byte_format.pack_numbers(self._added, self._removed, self._nulls, self._families)
        header = _header(self.kind, self._seed, *self._stored_settings())
        if self._weight_decimals:
            header = b'%b,{"weight_decimals":%d}]' % (header[:-1], self._weight_decimals)
        return byte_format.seal(header, totals + self._write(), deflate_from)


def register(sketch_class: _SketchClass) -> _SketchClass:
    """Gives a sketch its stored form, its metric kind in jobs, its command-line flag and the law tests."""
    KINDS[sketch_class.kind] = sketch_class
    return sketch_class


def from_bytes(data: bytes | bytearray | memoryview) -> Sketch[Any]:
    """The sketch, of any kind, that `to_bytes` stored. Raises ValueError for anything else."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"a stored sketch is bytes, not {type(data).__name__}")
    header, body = byte_format.unseal(bytes(data))
    sketch = _empty_sketch(header)._blank()
    reader = byte_format.Reader(body)
    sketch._added = reader.number(MAX_WEIGHT)
    sketch._removed = reader.number(MAX_WEIGHT - sketch._added if sketch._takes_deletions else 0)
    sketch._nulls = reader.number(MAX_WEIGHT)
    sketch._families = reader.number()
    sketch._read(reader)
    reader.finish()
    return sketch


# Pickles name this function by its public path, so that it is free to move.
from_bytes.__module__ = "beamsketch.sketches"


def drop_uncounted(
    values: Values, weights: I64, present: NDArray[np.bool_] | None
) -> tuple[Values, I64, I64 | None]:
    """Leaves out missing values and zero weights. Also gives the rows kept, or None for all."""
    keep = present
    if len(weights) and not weights.all():
        keep = weights != 0 if keep is None else keep & (weights != 0)
    if keep is None:
        return values, weights, None
    rows = np.flatnonzero(keep)
    return values.take(rows), weights[rows] if len(weights) else weights, rows


def _totals(weights: I64) -> tuple[int, int]:
    """The sums of the positive and of the negative weights, as absolute values and without overflow."""
    least, most = int(weights.min()), int(weights.max())
    if max(most, -least) * len(weights) > MAX_WEIGHT:
        exact = weights.tolist()
        return sum(w for w in exact if w > 0), -sum(w for w in exact if w < 0)
    removed = -int(weights[weights < 0].sum()) if least < 0 else 0
    return int(weights.sum()) + removed, removed


@functools.lru_cache(maxsize=256, typed=True)
def _header(*fields: Any) -> bytes:
    return json.dumps(fields, separators=(",", ":")).encode()


@functools.lru_cache(maxsize=256)
def _empty_sketch(header: bytes) -> Sketch[Any]:
    try:
        kind, seed, *settings = json.loads(header)
        sketch_class = KINDS.get(kind)
    except (ValueError, TypeError) as error:
        raise byte_format.damaged("its header cannot be read") from error
    if sketch_class is None:
        raise ValueError(f"the sketch is of kind {kind!r}, which this release lacks: upgrade beamsketch")
    build: Callable[..., Sketch[Any]] = sketch_class
    names = list(build(**sketch_class._required)._settings())
    notes = settings.pop() if settings and isinstance(settings[-1], dict) else {}
    if len(settings) > len(names) or notes.keys() - {"weight_decimals"}:
        raise ValueError(f"the {kind} sketch has parameters that this release lacks: upgrade beamsketch")
    try:
        empty = build(seed=seed, **dict(zip(names, settings, strict=False)))
        return empty._with_weight_decimals(notes["weight_decimals"]) if notes else empty
    except (ValueError, TypeError) as error:
        raise byte_format.damaged(str(error)) from error
