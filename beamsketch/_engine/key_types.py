"""Encoded keys and items as Arrow columns.

All batches of a job must agree on a key's type. So each worker reports the traits of the keys that it has
seen, and the type follows from the traits of all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beamsketch._engine.labels import label_entries
from beamsketch._engine.results import as_text
from beamsketch._kernels.jit import I64
from beamsketch._values import encoding
from beamsketch._values.column import Entries
from beamsketch._values.encoding import BIG_INT, BOOL, DECIMAL, FLOAT, INT, NANOS, NULL, UINT

_WHOLE_FLOATS = 2**53
"""A float holds every integer up to this."""
_FIRST_DAY, _END_DAY = -719_162, 2_932_897
"""0001-01-01 and 10000-01-01, in days from 1970."""
_MOST_DIGITS = {pa.decimal128: 38, pa.decimal256: 76}
_TIME_TYPES = {
    encoding.DATETIME: pa.timestamp,
    encoding.INSTANT: lambda unit: pa.timestamp(unit, "UTC"),
    encoding.TIME: pa.time64,
    encoding.DURATION: pa.duration,
}
_PAYLOAD_TYPES = {encoding.TEXT: pa.string(), encoding.BYTES: pa.binary(), encoding.UUID: pa.uuid()}


@dataclass(frozen=True)
class KeyTraits:
    """What decides the Arrow type of a column of keys. `a | b` has the traits of both."""

    tags: frozenset[int] = frozenset()
    least: int = 0
    greatest: int = 0
    """Of the integers, dates and microseconds."""
    whole_digits: int = 0
    scale: int = 0
    """The most digits before and after the decimal point, in numbers that are no 64-bit integers."""
    has_huge_floats: bool = False
    """Floats from 2^63 on stand for the integers that they equal."""

    @classmethod
    def of(cls, keys: Entries) -> "KeyTraits":
        tags = frozenset(np.flatnonzero(np.bincount(keys.tags)).tolist()) - {NULL}
        least = greatest = whole_digits = scale = 0
        has_huge_floats = False
        for tag in tags & {INT, encoding.DATE, *_TIME_TYPES}:
            words = _words(keys, keys.tags == tag)
            least, greatest = min(least, int(words.min())), max(greatest, int(words.max()))
        if FLOAT in tags:
            floats = np.abs(_words(keys, keys.tags == FLOAT).view(np.float64))
            largest = float(floats[np.isfinite(floats)].max(initial=0))
            # An odd multiple of 2^-n has n decimal places.
            fractions, exponents = np.frexp(floats[np.isfinite(floats)])
            mantissas = np.ldexp(fractions, 53).astype(np.int64)
            scale = int((53 - exponents - np.bitwise_count((mantissas & -mantissas) - 1)).max(initial=0))
            whole_digits = _digits(int(largest)) if np.isfinite(floats).all() else 1000
            has_huge_floats = largest >= 2**63
        if tags & {BIG_INT, DECIMAL}:
            for text in keys.gather(np.flatnonzero(np.isin(keys.tags, (BIG_INT, DECIMAL)))).payloads():
                whole, _, fraction = text.lstrip(b"-0").partition(b".")
                whole_digits, scale = max(whole_digits, len(whole)), max(scale, len(fraction))
        return cls(tags, least, greatest, max(whole_digits, 20 * (UINT in tags)), scale, has_huge_floats)

    def __or__(self, other: "KeyTraits") -> "KeyTraits":
        return KeyTraits(
            self.tags | other.tags,
            min(self.least, other.least),
            max(self.greatest, other.greatest),
            max(self.whole_digits, other.whole_digits),
            max(self.scale, other.scale),
            self.has_huge_floats or other.has_huge_floats,
        )

    def arrow_type(self, *, is_boolean: bool) -> pa.DataType:
        """The keys' own type, or text where no one Arrow type holds them all unchanged."""
        tags, largest = self.tags, max(self.greatest, -self.least)
        if tags == {INT}:
            return pa.bool_() if is_boolean else pa.int64()
        if tags and tags <= {INT, UINT, FLOAT, BIG_INT, DECIMAL}:
            return self._number_type(largest)
        if tags == {encoding.DATE} and largest < 2**31:
            return pa.date32()
        for tag, make in _TIME_TYPES.items():
            if tags == {tag} or (tags | {tag} == {tag, tag + NANOS} and largest * 1000 < 2**63):
                return make("us" if tags == {tag} else "ns")
        return _PAYLOAD_TYPES.get(min(tags), pa.string()) if len(tags) == 1 else pa.string()

    def _number_type(self, largest: int) -> pa.DataType:
        if self.tags <= {INT, UINT} and self.least >= 0:
            return pa.uint64()
        if self.tags <= {INT, FLOAT} and largest <= _WHOLE_FLOATS and not self.has_huge_floats:
            return pa.float64()
        digits = max(self.whole_digits, _digits(largest)) + self.scale
        for make, most in _MOST_DIGITS.items():
            if digits <= most:
                return make(digits, self.scale)
        return pa.float64() if self.tags == {FLOAT} else pa.string()


def key_array(keys: Entries, kind: pa.DataType) -> pa.Array:
    """`kind` is the `arrow_type` of traits that include those of these keys."""
    if kind == pa.string():
        return text_array(keys)
    if kind == pa.binary():
        return _payload_array(keys, kind)
    if kind == pa.uuid():
        return pa.ExtensionArray.from_storage(kind, _payload_array(keys, pa.binary()).cast(kind.storage_type))
    if pa.types.is_decimal(kind):
        return pa.array([None if key is None else Decimal(key) for key in keys.decode()], kind)
    present = keys.tags != NULL
    words: NDArray[Any] = np.zeros(len(keys), np.int64)
    words[present] = _words(keys, present)
    if kind == pa.float64():
        words = np.where(keys.tags == FLOAT, words.view(np.float64), words)
    elif kind == pa.date32():
        words = words.astype(np.int32)
    elif getattr(kind, "unit", None) == "ns":
        words = np.where(keys.tags > encoding.DURATION, words, words * 1000)
    return to_arrow(words != 0 if kind == pa.bool_() else words, kind, present)


def text_array(values: Entries) -> pa.Array:
    """As `as_text` spells them. For types but text, integers and times, Python runs for each value."""
    tags = set(np.flatnonzero(np.bincount(values.tags)).tolist()) - {NULL}
    if not tags:
        return pa.nulls(len(values), pa.string())
    if tags == {INT}:
        return key_array(values, pa.int64()).cast(pa.string())
    if tags == {encoding.TEXT}:
        try:
            return _payload_array(values, pa.binary()).cast(pa.string())
        except pa.ArrowInvalid:
            pass  # Some of it is not UTF-8.
    if len(tags) == 1 and (times := _time_texts(values, min(tags))) is not None:
        return times
    # True equals 1, but is spelt otherwise.
    labels = label_entries(values).numbers * 2 + (values.tags == BOOL)
    _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
    texts = [None if value is None else as_text(value) for value in values.gather(firsts).decode()]
    return pa.array(texts, pa.string()).take(to_arrow(which, pa.int64()))


def to_arrow(numbers: NDArray[Any], kind: pa.DataType, present: NDArray[np.bool_] | None = None) -> pa.Array:
    """Shares their memory. `pa.array` would import pandas."""
    data = np.packbits(numbers, bitorder="little") if kind == pa.bool_() else np.ascontiguousarray(numbers)
    return pa.Array.from_buffers(kind, len(numbers), [_validity(present), pa.py_buffer(data)])


def python_keys(keys: Entries, *, is_boolean: bool) -> Sequence[Any]:
    return [key if key is None else bool(key) for key in keys.decode()] if is_boolean else keys.decode()


def _time_texts(values: Entries, tag: int) -> pa.Array | None:
    """None unless they are dates or times of the years 1 to 9999, which Arrow and Python print alike."""
    if tag not in (encoding.DATE, encoding.DATETIME, encoding.INSTANT):
        return None
    words, per_day = _words(values, values.tags == tag), 1 if tag == encoding.DATE else 86_400_000_000
    if words.min() < _FIRST_DAY * per_day or words.max() >= _END_DAY * per_day:
        return None
    if tag == encoding.DATE:
        return key_array(values, pa.date32()).cast(pa.string())
    text = key_array(values, pa.timestamp("us")).cast(pa.string())  # 2013-01-01 00:00:00.000000
    text = pc.replace_substring(pc.binary_replace_slice(text, 10, 11, "T"), ".000000", "")
    return pc.binary_replace_slice(text, 26, 26, "Z") if tag == encoding.INSTANT else text


def _payload_array(values: Entries, kind: pa.DataType) -> pa.Array:
    offsets = values.offsets
    data = pa.py_buffer(values.data[offsets[0] : offsets[-1]])
    buffers = [_validity(values.tags != NULL), pa.py_buffer(offsets - offsets[0]), data]
    return pa.Array.from_buffers(pa.large_binary(), len(values), buffers).cast(kind)


def _validity(present: NDArray[np.bool_] | None) -> pa.Buffer | None:
    return None if present is None or present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))


def _words(keys: Entries, chosen: NDArray[np.bool_]) -> I64:
    """The payloads of the chosen keys, which all have eight bytes."""
    if keys.is_words:
        return keys.data.view(np.int64) if chosen.all() else keys.data.view(np.int64)[chosen]
    return keys.gather(np.flatnonzero(chosen)).data.view(np.int64)


def _digits(number: int) -> int:
    return len(str(number)) if number else 0
