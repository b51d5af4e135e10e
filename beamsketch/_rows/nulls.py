"""Turns the texts given with `--null` into missing values."""

import re
from collections.abc import Sequence
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._rows.cells import from_cells, is_text
from beamsketch._rows.rows import Column

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,18})(\.\d+)?", re.ASCII)


def markers_to_null(column: Column, null_values: Sequence[str]) -> Column:
    """The column with null for each of `null_values`.

    A marker such as -999 matches the number too, so that it means the same in CSV, JSON and Parquet.
    """
    if not null_values:
        return column
    numbers = [float(text) if "." in text else int(text) for text in null_values if _NUMBER.fullmatch(text)]
    if isinstance(column, list):
        markers = {*null_values, *numbers, *_as_bytes(null_values), *_as_decimals(null_values)}
        kinds = (str, int, float, bytes, Decimal)
        return from_cells([None if type(c) in kinds and c in markers else c for c in column])
    if pa.types.is_dictionary(column.type):
        matches = _matches(column.dictionary, null_values, numbers)
        if matches is None:
            return column
        indices = pc.if_else(matches.take(column.indices), None, column.indices)
        return pa.DictionaryArray.from_arrays(indices, column.dictionary, safe=False)
    matches = _matches(column, null_values, numbers)
    if matches is None:
        return column
    # Up to PyArrow 23 at least, `if_else` garbles a slice of text.
    return pc.if_else(matches, None, pa.concat_arrays([column]) if column.offset else column)


def _as_bytes(texts: Sequence[str]) -> list[bytes]:
    return [text.encode("utf-8", "surrogateescape") for text in texts]


def _as_decimals(texts: Sequence[str]) -> list[Decimal]:
    return [Decimal(text) for text in texts if _NUMBER.fullmatch(text)]


def _matches(array: pa.Array, texts: Sequence[str], numbers: Sequence[float]) -> pa.Array | None:
    """Which cells are markers, or None if none is."""
    kind = array.type
    markers: Sequence[object] = ()
    if is_text(kind):
        markers = texts
    elif pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
        markers = _as_bytes(texts)  # Impala and older writers do not mark text as such.
    elif pa.types.is_decimal(kind):
        markers = [
            number
            for number in _as_decimals(texts)
            if -number.normalize().as_tuple().exponent <= kind.scale  # type: ignore[operator]
            and abs(number) < 10 ** (kind.precision - kind.scale)
        ]
    elif pa.types.is_floating(kind) and kind.bit_width > 16:
        markers = [float(number) for number in numbers]
    elif pa.types.is_integer(kind):
        least = -(2 ** (kind.bit_width - 1)) if pa.types.is_signed_integer(kind) else 0
        markers = [int(n) for n in numbers if n == int(n) and least <= n < least + 2**kind.bit_width]
    if not markers:
        return None
    # One comparison is several times cheaper than hashing every cell.
    if len(markers) == 1:
        matches = pc.equal(array, pa.scalar(markers[0], kind))
    else:
        matches = pc.is_in(array, pa.array(markers, kind))
    return matches if matches.true_count else None
