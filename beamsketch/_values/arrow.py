"""From Arrow arrays to `Values` and to NumPy, without a copy of the data where the layout allows.

Buffers are read and built directly, since PyArrow's own conversions import pandas.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64, U8
from beamsketch._values import encoding
from beamsketch._values.column import NO_ENTRIES, Entries, Values, offsets_of
from beamsketch._values.convert import from_times, to_values
from beamsketch._values.numbers import Numbers

_types = pa.types


def from_arrow(column: Any) -> Values:
    array = _one_array(column)
    if array.null_count == len(array):
        return Values(NO_ENTRIES, 0, np.zeros(len(array), np.int64)).only_where(np.zeros(len(array), bool))
    if _types.is_dictionary(array.type):
        return _from_dictionary(array)
    values = _ignoring_nulls(array)
    return values.only_where(validity(array)) if array.null_count else values


def _one_array(column: Any) -> pa.Array:
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        column = pa.chunked_array(column) if hasattr(column, "__arrow_c_stream__") else pa.array(column)
    if isinstance(column, pa.ChunkedArray):
        if column.num_chunks == 1:
            return column.chunk(0)
        if column.type in (pa.string(), pa.binary()):  # Together the chunks may pass 2 GB.
            column = column.cast(pa.large_string() if column.type == pa.string() else pa.large_binary())
        return column.combine_chunks()
    return column


def _ignoring_nulls(array: pa.Array) -> Values:
    kind = array.type
    if _types.is_string(kind) or _types.is_large_string(kind):
        return _from_payloads(array, encoding.TEXT, encoding.TEXTS)
    if _types.is_binary(kind) or _types.is_large_binary(kind):
        return _from_payloads(array, encoding.BYTES, encoding.BINARIES)
    if _types.is_integer(kind) or _types.is_floating(kind):
        return to_values(numbers(array))
    if _types.is_decimal(kind):
        return _from_decimals(array)
    if _types.is_boolean(kind):
        return to_values(_bits(array, 1))
    if _types.is_temporal(kind) and not _types.is_interval(kind):
        return _from_temporal(array)
    if _types.is_string_view(kind):
        return _ignoring_nulls(array.cast(pa.large_string()))
    if _types.is_binary_view(kind) or _types.is_fixed_size_binary(kind):
        return _ignoring_nulls(array.cast(pa.large_binary()))
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        return _from_payloads(array.storage.cast(pa.large_binary()), encoding.UUID, encoding.OTHERS)
    if _types.is_struct(kind) and kind.num_fields:
        return Values.zip([from_arrow(part) for part in array.flatten()])
    if _types.is_run_end_encoded(kind):
        rows = np.arange(array.offset, array.offset + len(array))
        return _picked(from_arrow(array.values), np.searchsorted(numbers(array.run_ends), rows, "right"))
    if _types.is_nested(kind) and not _types.is_union(kind):
        raise TypeError(f"cannot count values of type {kind}: use text, bytes, numbers or times")
    return to_values(array.to_pylist())


def numbers(array: pa.Array) -> NDArray[Any]:
    """The numbers under an array of fixed width, with anything at all where it is null."""
    kind = array.type
    letter = "f" if _types.is_floating(kind) else "u" if _types.is_unsigned_integer(kind) else "i"
    width = kind.bit_width // 8
    return np.frombuffer(array.buffers()[1] or b"", f"{letter}{width}", len(array), array.offset * width)


def validity(array: pa.Array) -> NDArray[np.bool_]:
    return _bits(array, 0)


def _bits(array: pa.Array, buffer: int) -> NDArray[np.bool_]:
    first, skip = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8, (skip + len(array) + 7) // 8, first)
    return np.unpackbits(packed, bitorder="little")[skip : skip + len(array)].view(np.bool_)


def offsets_and_data(array: pa.Array) -> tuple[NDArray[Any], U8]:
    """The buffers of an array of text or bytes, checked so that a kernel can trust them."""
    _, offsets_buffer, data_buffer = array.buffers()
    width = 4 if array.type in (pa.string(), pa.binary()) else 8
    offsets = np.frombuffer(offsets_buffer, f"i{width}", len(array) + 1, array.offset * width)
    offsets = np.require(offsets, requirements=["A"])
    data = np.frombuffer(data_buffer or b"", np.uint8)
    if offsets[0] < 0 or offsets[-1] > len(data) or np.any(offsets[1:] < offsets[:-1]):
        raise ValueError("the Arrow array is damaged: its offsets are out of order or outside its data")
    return offsets, data


def string_array(texts: Sequence[str | None]) -> pa.StringArray:
    """What is not Unicode is written as an escape."""
    encoded = [(text or "").encode("utf-8", "backslashreplace") for text in texts]
    offsets = offsets_of(np.fromiter(map(len, encoded), np.int64, len(encoded)))
    if offsets[-1] >= 2**31:
        raise ValueError(f"{offsets[-1]:,} bytes of text are more than the 2 GB that one Arrow array holds")
    present = np.packbits(np.array([text is not None for text in texts], np.bool_), bitorder="little")
    buffers = [pa.py_buffer(part) for part in (present, offsets.astype(np.int32), b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def _from_payloads(array: pa.Array, tag: int, families: int) -> Values:
    return Values(Entries(np.full(len(array), tag, np.uint8), *offsets_and_data(array)), families)


def _from_decimals(array: pa.Array) -> Values:
    width = array.type.byte_width
    if width <= 8:
        words = numbers(array).astype(np.int64)
    else:
        words = np.frombuffer(array.buffers()[1], np.int64, len(array) * width // 8, array.offset * width)
    return Values.of_numbers(Numbers.of_decimals(words.reshape(len(array), -1), array.type.scale))


def _from_temporal(array: pa.Array) -> Values:
    kind = array.type
    counts = numbers(array).astype(np.int64, copy=False)
    if array.null_count:
        counts = counts * validity(array)
    if _types.is_date(kind):
        return from_times(counts // 86_400_000 if _types.is_date64(kind) else counts, "days", encoding.DATE)
    if _types.is_timestamp(kind):
        return from_times(counts, kind.unit, encoding.INSTANT if kind.tz else encoding.DATETIME)
    return from_times(counts, kind.unit, encoding.TIME if _types.is_time(kind) else encoding.DURATION)


def _from_dictionary(array: pa.Array) -> Values:
    indices = array.indices
    picks = numbers(indices).astype(np.int64)
    if not indices.null_count:
        return _picked(from_arrow(array.dictionary), picks)
    present = validity(indices)
    return _picked(from_arrow(array.dictionary), picks * present).only_where(present)


def _picked(dictionary: Values, picks: I64) -> Values:
    if picks.min() < 0 or picks.max() >= len(dictionary):
        raise ValueError("the Arrow array is damaged: an index is outside its dictionary")
    values = dictionary.take(picks)
    # Hashing the dictionary pays only while it is shorter than the column.
    return values if len(dictionary) <= len(picks) else values.unpicked()
