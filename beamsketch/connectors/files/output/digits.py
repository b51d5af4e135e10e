"""Answers that a 64-bit float cannot hold. A batch has their digits in its metadata, for the text formats."""

import math
import sys
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.answer_rows import digits_from_json, digits_to_json, take_sparse
from beamsketch._engine.description import DIGITS_KEY
from beamsketch._kernels.jit import I64

ANSWER_NAMES = ("estimate", "lower", "upper", "exact")


def digits_column(batch: pa.RecordBatch) -> pa.Array | None:
    """The digits as a column of JSON, which can be sorted with the rows. None if no row has any.

    A user's step may have moved or changed rows and kept the metadata, so digits are kept only for rows whose
    floats are still their rounding.
    """
    if not set(ANSWER_NAMES) <= set(batch.schema.names):
        return None
    digits = {row: answer for row, answer in _digits(batch).items() if row < batch.num_rows}
    if not digits:
        return None
    floats = zip(*(batch[name].take(list(digits)).to_pylist() for name in ANSWER_NAMES[:3]), strict=True)
    kept = {
        row: digits_to_json(answer)
        for (row, answer), rounded in zip(digits.items(), floats, strict=True)
        if all(map(_rounds_to, answer, rounded, (0, -1, 1)))
    }
    return _replaced(pa.nulls(batch.num_rows, pa.string()), kept) if kept else None


def digits_metadata(column: pa.Array) -> dict[bytes, bytes]:
    """The reverse of `digits_column`."""
    rows = pc.indices_nonzero(column.is_valid()).to_pylist()
    pairs = (f'"{row}":{answer}' for row, answer in zip(rows, column.drop_null().to_pylist(), strict=True))
    return {DIGITS_KEY: f"{{{','.join(pairs)}}}".encode()}


def with_digits(batch: pa.RecordBatch, name: str, text: pa.Array, format_value: Any) -> pa.Array:
    """`text` is the column `name` as text.

    Its rounded answers are replaced by `format_value` of their digits.
    """
    answers = {row: exact for row, (exact,) in _column_digits(batch, name).items() if exact is not None}
    return _replaced(text, {row: format_value(value) for row, value in answers.items()}) if answers else text


def has_digits(batch: pa.RecordBatch, name: str) -> bool:
    """An answer beyond the range of floats has digits, although its float is null."""
    return bool(_column_digits(batch, name))


def field_digits(batch: pa.RecordBatch, name: str, rows: I64) -> dict[bytes, bytes]:
    """The metadata for a field of wide results, whose values are these rows of the column `name`."""
    taken = take_sparse(_column_digits(batch, name), rows)
    return {DIGITS_KEY: digits_to_json(taken).encode()} if taken else {}


def _column_digits(batch: pa.RecordBatch, name: str) -> dict[int, list[Any]]:
    """For some rows, a list of the one exact value."""
    if own := (batch.schema.field(name).metadata or {}).get(DIGITS_KEY):
        return digits_from_json(own)
    if name not in ANSWER_NAMES:
        return {}
    return {row: [answer[ANSWER_NAMES.index(name)]] for row, answer in _digits(batch).items()}


def _digits(batch: pa.RecordBatch) -> dict[int, list[Any]]:
    return digits_from_json((batch.schema.metadata or {}).get(DIGITS_KEY, b"{}"))


def _replaced(text: pa.Array, cells: dict[int, str]) -> pa.Array:
    rows = sorted(cells)
    mask = np.zeros(len(text), np.bool_)
    mask[rows] = True
    return pc.replace_with_mask(text, pa.array(mask), pa.array([cells[row] for row in rows], pa.string()))


def _rounds_to(number: Any, rounded: float | None, direction: int) -> bool:
    """Whether `rounded` is the nearest float; or for a bound, the nearest on the side of `direction`."""
    if number is None or abs(number) >= 2**1024 - 2**970:  # Beyond the range of floats.
        return rounded is None or abs(rounded) >= sys.float_info.max
    nearest = float(number)
    is_inside = direction * ((nearest > number) - (nearest < number)) < 0
    return rounded == nearest or (is_inside and rounded == math.nextafter(nearest, direction * math.inf))
