"""From lists, NumPy arrays and data frames' columns to `Values`, and to weights."""

import operator
import struct
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64, U8
from beamsketch._values import encoding
from beamsketch._values.column import Entries, Values, offsets_of
from beamsketch._values.encoding import BOOL, INT, NUMBERS, OTHERS, TEXT, TEXTS
from beamsketch._values.numbers import Numbers

_MICROS_IN = {"s": 1_000_000, "ms": 1000, "us": 1}


def to_values(column: Any) -> Values:
    if isinstance(column, list):
        return _from_list(column)
    if isinstance(column, np.ndarray):
        return _from_numpy(column)
    if isinstance(column, str | bytes | Mapping) or not (isinstance(column, Iterable) or _is_arrow(column)):
        raise TypeError(f"expected a list or array of values, not {type(column).__name__}; `add` takes one")
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype):  # A pandas column of objects may mix types, which Arrow would not keep.
        return _from_numpy(np.asarray(column))
    if _is_arrow(column):
        from beamsketch._values.arrow import from_arrow

        return from_arrow(column)
    return _from_list(list(column))


def _is_arrow(column: Any) -> bool:
    return hasattr(column, "__arrow_c_array__") or hasattr(column, "__arrow_c_stream__")


def _from_list(column: list[Any]) -> Values:
    types = set(map(type, column))
    if type(None) in types and len(types) == 2:
        held = _from_list([value for value in column if value is not None])
        present = np.fromiter((value is not None for value in column), np.bool_, len(column))
        return held.take(np.maximum(np.cumsum(present) - 1, 0)).only_where(present)
    if types == {str} and (joined := "".join(column)).isascii():
        offsets = offsets_of(_lengths(column))
        data = np.frombuffer(joined.encode(), np.uint8)
        return Values(Entries(np.full(len(column), TEXT, np.uint8), offsets, data), TEXTS)
    if types == {float}:
        return _from_numpy(np.fromiter(column, np.float64, len(column)))
    if types == {int}:
        try:  # Packing takes half the time of NumPy's own conversion.
            return _from_numpy(np.frombuffer(struct.pack(f"{len(column)}q", *column), np.int64))
        except struct.error:
            pass
    tags, payloads, families = zip(*map(encoding.encode, column), strict=True) if column else ((), (), ())
    seen = 0
    for family in set(families):
        seen |= family
    source = np.fromiter(column, object, len(column)) if seen & NUMBERS else None
    return Values(Entries.from_payloads(tags, payloads), seen, None, source)


def _lengths(texts: list[str]) -> I64:
    try:  # Faster than NumPy's own conversion, where each length fits a byte.
        return np.frombuffer(bytes(map(len, texts)), np.uint8).astype(np.int64)
    except ValueError:
        return np.fromiter(map(len, texts), np.int64, len(texts))


def _from_numpy(column: NDArray[Any]) -> Values:
    if column.ndim != 1:
        raise TypeError(f"expected an array of one dimension, not of shape {column.shape}")
    if isinstance(column, np.ma.MaskedArray):
        return _from_numpy(column.data).only_where(~np.ma.getmaskarray(column))
    kind = column.dtype.kind
    if kind == "f":
        return Values.of_numbers(Numbers.of_floats(np.require(column, np.float64, ["C", "A"])))
    if kind == "u" and column.dtype.itemsize == 8:
        words = column.astype(np.uint64).view(np.int64)
        if words.min(initial=0) < 0:
            return Values.of_numbers(Numbers.of_decimals(np.column_stack((words, np.zeros_like(words))), 0))
        return _from_numpy(words)
    if kind in "biu":
        return _from_words(np.full(len(column), BOOL if kind == "b" else INT, np.uint8), column, NUMBERS)
    if kind in "mM":
        unit, step = np.datetime_data(column.dtype)
        if step == 1 and (unit == "ns" or unit in _MICROS_IN):
            present = ~np.isnat(column)
            tag = encoding.DATETIME if kind == "M" else encoding.DURATION
            return from_times(np.where(present, column.astype(np.int64), 0), unit, tag).only_where(present)
        return _from_list(list(column))
    return _from_list(column.tolist())


def _from_words(tags: U8, words: NDArray[Any], families: int) -> Values:
    return Values(Entries(tags, None, np.require(words, np.int64, ["C", "A"]).view(np.uint8)), families)


def from_times(counts: I64, unit: str, tag: int) -> Values:
    """Times or durations counted in `unit`, one of s, ms, us and ns, or dates in days."""
    tags = np.full(len(counts), tag, np.uint8)
    if unit == "ns":
        finer = counts % 1000 != 0
        tags[finer] += encoding.NANOS
        counts = np.where(finer, counts, counts // 1000)
    elif (scale := _MICROS_IN.get(unit, 1)) > 1:
        if len(counts) and max(int(counts.max()), -int(counts.min())) * scale >= 2**63:
            raise ValueError("a time or duration beyond 64 bits cannot be counted")
        counts = counts * scale
    return _from_words(tags, counts, OTHERS)


def to_weights(weights: Any, size: int) -> I64:
    if _is_arrow(weights) and hasattr(weights, "to_pylist") and weights.null_count:
        raise ValueError("a weight is missing")
    if isinstance(weights, np.ma.MaskedArray) and np.ma.is_masked(weights):
        raise ValueError("a weight is missing")
    if not isinstance(weights, Iterable) or isinstance(weights, str):
        raise TypeError(f"weights must be a list or array, not {type(weights).__name__}")
    # A list goes one by one: NumPy would round large integers that stand beside a float.
    array = np.asarray(weights) if hasattr(weights, "__array__") else np.array(list(weights), object)
    if array.shape != (size,):
        raise ValueError(f"{size} values need {size} weights, not {array.size}")
    if array.dtype.kind in "bi":
        return np.require(array, np.int64, ["C", "A"])
    if array.dtype.kind in "uf" and np.all((np.abs(array) < 2**63) & (np.floor(array) == array)):
        return array.astype(np.int64)
    return np.array([_to_weight(weight) for weight in array.tolist()], np.int64)


def _to_weight(weight: Any) -> int:
    try:
        whole = operator.index(weight)
    except TypeError:
        try:
            whole = int(weight)
        except (TypeError, ValueError, OverflowError):
            whole = None
    if whole is None or whole != weight:
        raise ValueError(f"a weight must be a whole number, not {weight!r}")
    if abs(whole) >= 2**63:
        raise OverflowError(f"the weight {whole} is beyond 2^63 - 1")
    return whole
