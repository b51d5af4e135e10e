"""Arrow columns as text, a whole column at a time.

Common types are formatted by Arrow and NumPy. Any other value is formatted by Python, once for each distinct
value, and that path defines the text that the others must give.
"""

import binascii
import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beamsketch._engine.clock import format_time
from beamsketch._engine.results import as_text
from beamsketch._values.arrow import from_arrow, numbers, validity

_types = pa.types
_FIRST_SECOND, _END_SECOND = -62_135_596_800, 253_402_300_800
"""The years 1 to 9999, which Arrow and Python print alike."""
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY_SECONDS = 86_400


class TextCells(NamedTuple):
    text: pa.Array
    """Null where the value is."""
    is_string: bool | pa.Array
    """False for numbers and booleans, which no format quotes or escapes. An array where cells differ."""

    def escaped(self, escape: Callable[[pa.Array], pa.Array]) -> pa.Array:
        if isinstance(self.is_string, bool):
            return escape(self.text) if self.is_string else self.text
        return pc.if_else(self.is_string, escape(self.text), self.text)


def to_cells(column: pa.Array) -> TextCells:
    """A column of keys or answers. A whole float is written as an integer."""
    kind = column.type
    if column.null_count == len(column):
        return TextCells(pa.nulls(len(column), pa.string()), False)
    if _types.is_dictionary(kind):
        return to_cells(column.dictionary_decode())
    if _types.is_string(kind):
        return TextCells(column, True)
    if _types.is_integer(kind) or _types.is_boolean(kind):
        return TextCells(column.cast(pa.string()), False)
    if _types.is_float64(kind) and not pc.is_nan(column).true_count:
        is_infinite = pc.is_inf(column)
        return TextCells(_floats(column), is_infinite if is_infinite.true_count else False)
    if _types.is_timestamp(kind):
        return TextCells(_timestamps(column), True)
    if _types.is_date32(kind):
        is_far = _is_far(numbers(column).astype(np.int64) * _DAY_SECONDS)
        return TextCells(with_rare_cells(column.cast(pa.string()), is_far, column, as_text), True)
    if is_uuid(kind):
        return TextCells(_uuids(column), True)
    if _types.is_binary(kind):
        with contextlib.suppress(pa.ArrowInvalid):  # Not UTF-8.
            return TextCells(column.cast(pa.string()), True)
    values, picks = _distinct_values(column)
    is_string = pa.array([not _is_json_number(value) for value in values], pa.bool_())
    return TextCells(_formatted(values, as_text).take(picks), is_string.take(picks))


def window_cells(column: pa.Array) -> TextCells:
    """As `format_time` writes them: a fraction has three digits or six, and only where there is one."""
    micros = numbers(column)
    text = _iso_times(column, micros, np.where(micros % 1000, 6, np.where(micros % 10**6, 3, 0)), "Z")
    return TextCells(
        with_rare_cells(text, _is_far(micros // 10**6), column.cast(pa.int64()), format_time), True
    )


def base64_cells(column: pa.Array) -> TextCells:
    """Pads each value with zeros to a multiple of three bytes, so that one call encodes them all."""
    padding = -np.diff(value_offsets(column)) % 3
    zeros = pa.array([b"", b"\0", b"\0\0"]).take(pa.array(padding))
    padded = pc.binary_join_element_wise(column, zeros, b"")
    encoded = np.frombuffer(bytearray(binascii.b2a_base64(bytes_of(padded), newline=False)), np.uint8)
    offsets = value_offsets(padded) // 3 * 4
    is_present = np.diff(offsets) > 0
    for place in (1, 2):
        encoded[offsets[1:][is_present & (padding >= place)] - place] = ord("=")
    buffers = [padded.buffers()[0], pa.py_buffer(offsets), pa.py_buffer(encoded)]
    return TextCells(pa.Array.from_buffers(pa.string(), len(column), buffers), True)


def python_values(column: pa.Array) -> list[Any]:
    """The values as sketches hold them: 2.0 is 2, and a time that `datetime` cannot hold is NumPy's."""
    return from_arrow(column).compact().decode()


def format_distinct(column: pa.Array, format_value: Callable[[Any], str]) -> pa.Array:
    """Calls `format_value` once for each distinct value. Null stays null."""
    values, picks = _distinct_values(column)
    return _formatted(values, format_value).take(picks)


def with_rare_cells(
    text: pa.Array, is_rare: Any, column: pa.Array, format_value: Callable[[Any], str]
) -> pa.Array:
    """`text`, with the cells that the mask `is_rare` picks formatted from `column` by Python."""
    mask = pc.and_kleene(pa.array(is_rare), column.is_valid())
    if not mask.true_count:
        return text
    return pc.replace_with_mask(text, mask, format_distinct(column.filter(mask), format_value))


def differs_from_row_before(columns: Sequence[pa.Array], size: int) -> NDArray[np.bool_]:
    differs: NDArray[np.bool_] = np.arange(size) == 0
    for column in columns:
        if column.null_count < size and size > 1:
            column = column.storage if isinstance(column, pa.ExtensionArray) else column
            valid = is_valid(column)
            unequal = pc.not_equal(column[1:], column[:-1]).fill_null(False).cast(pa.uint8())
            differs[1:] |= numbers(unequal).view(np.bool_) | (valid[1:] != valid[:-1])
    return differs


def is_valid(column: pa.Array) -> NDArray[np.bool_]:
    return validity(column) if column.null_count else np.ones(len(column), np.bool_)


def is_uuid(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == "arrow.uuid"


def value_offsets(array: pa.Array) -> NDArray[np.int32]:
    """Of a string or binary array."""
    if not len(array):
        return np.zeros(1, np.int32)
    return np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, array.offset * 4)


def bytes_of(array: pa.Array) -> memoryview:
    """The values of a string or binary array, end to end, without a copy."""
    offsets = value_offsets(array)
    return memoryview(array.buffers()[2] or b"")[offsets[0] : offsets[-1]]


def _distinct_values(column: pa.Array) -> tuple[list[Any], pa.Array]:
    """The values, and for each row which of them it has."""
    try:
        encoded = column.dictionary_encode()
    except pa.ArrowNotImplementedError:  # Structs and extension types.
        return python_values(column), pa.array(np.arange(len(column)))
    return python_values(encoded.dictionary), encoded.indices


def _formatted(values: list[Any], format_value: Callable[[Any], str]) -> pa.Array:
    return pa.array([None if value is None else format_value(value) for value in values], pa.string())


def _is_json_number(value: Any) -> bool:
    return isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))


def _floats(column: pa.Array) -> pa.Array:
    values = numbers(column)
    with np.errstate(invalid="ignore"):  # A null may hide anything.
        size = np.abs(values)
        is_integer = (values == np.floor(values)) & (size < 2.0**63)
    text = column.cast(pa.int64(), safe=False).cast(pa.string())
    if is_integer.all():
        return text
    # Arrow and Python both print the shortest digits, and in this range neither uses an exponent.
    is_plain = (size >= 1e-4) & (size < 1e9)
    text = pc.if_else(pa.array(is_integer), text, column.cast(pa.string()))
    return with_rare_cells(text, ~is_integer & ~is_plain, column, as_text)


def _timestamps(column: pa.Array) -> pa.Array:
    """As `datetime.isoformat` writes them, with Z for UTC. Nanoseconds and far years are NumPy's."""
    ticks, per_second = numbers(column), _TICKS_PER_SECOND[column.type.unit]
    is_rare = _is_far(ticks // per_second)
    if per_second > 10**6:
        is_rare |= ticks % 1000 != 0
    micros = ticks // 1000 if per_second > 10**6 else ticks * (10**6 // per_second)
    text = _iso_times(column, micros, np.where(micros % 10**6, 6, 0), "Z" if column.type.tz else "")
    return with_rare_cells(text, is_rare, column, as_text)


def _is_far(seconds: NDArray[np.int64]) -> NDArray[np.bool_]:
    return (seconds < _FIRST_SECOND) | (seconds >= _END_SECOND)


def _iso_times(column: pa.Array, micros: NDArray[np.int64], decimals: NDArray[Any], suffix: str) -> pa.Array:
    """Null where `column` is.

    A time outside the years 1 to 9999 gets a wrong text, for the caller to mend.
    """
    near = np.clip(micros, _FIRST_SECOND * 10**6, _END_SECOND * 10**6 - 1)
    # Sorted rows repeat their times, so each run of equal ones is formatted once.
    is_new = np.concatenate([[True], near[1:] != near[:-1]])
    full = pa.array(near[is_new], pa.timestamp("us")).cast(pa.string())  # 2013-01-01 00:00:00.000000
    text = pc.binary_replace_slice(full, 10, 11, "T")
    decimals = decimals[is_new]
    for count, length in ((3, 23), (0, 19)):
        if (is_short := decimals == count).any():
            text = pc.if_else(pa.array(is_short), pc.binary_replace_slice(text, length, 26, ""), text)
    text = pc.binary_join_element_wise(text, suffix, "").take(pa.array(np.cumsum(is_new) - 1))
    return pc.if_else(column.is_valid(), text, None) if column.null_count else text


def _uuids(column: pa.Array) -> pa.Array:
    stored = column.storage
    data = memoryview(stored.buffers()[1])[16 * stored.offset : 16 * (stored.offset + len(stored))]
    digits = np.frombuffer(binascii.hexlify(data), np.uint8).reshape(-1, 32)
    dashed = np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1)
    buffers = [
        None,
        pa.py_buffer(np.arange(len(stored) + 1, dtype=np.int32) * 36),
        pa.py_buffer(dashed.ravel()),
    ]
    return pc.if_else(stored.is_valid(), pa.Array.from_buffers(pa.string(), len(stored), buffers), None)
