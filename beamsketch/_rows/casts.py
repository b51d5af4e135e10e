"""Gives a column the type that `--type` names. Equal values stay equal."""

from datetime import UTC, date, datetime, time
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._rows.cells import (
    BadCell,
    Faults,
    decoded,
    from_cells,
    is_missing,
    is_text,
    read_distinct,
    shown,
    value_type,
)
from beamsketch._rows.numbers import NotANumber, as_int64, read_number, read_whole
from beamsketch._rows.rows import Column


def cast(column: Column, type_name: str, mark: str | None) -> tuple[Column, Faults]:
    """The column as `text`, `int` or `float`, with null in the rows that cannot be cast."""
    if not isinstance(column, list) and (whole := _cast_at_once(column, type_name, mark)) is not None:
        return whole, {}
    read = _text if type_name == "text" else partial(_number, type_name=type_name, mark=mark)
    results, indices, faults = read_distinct(column, read)
    distinct = from_cells(results)
    if isinstance(distinct, list):
        return [distinct[index] for index in indices.tolist()], faults
    return distinct.take(indices), faults


def _cast_at_once(array: pa.Array, type_name: str, mark: str | None) -> pa.Array | None:
    kind = value_type(array.type)
    if type_name == "int":
        return as_int64(decoded(array))
    if type_name == "text":
        if is_text(kind):
            return array
        if pa.types.is_timestamp(kind) and kind.unit == "ns":
            return _nanosecond_texts(decoded(array))
        return array.cast(pa.string()) if pa.types.is_integer(kind) or pa.types.is_boolean(kind) else None
    if not ((is_text(kind) and mark != ",") or pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return None
    try:
        floats = array.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    # Arrow reads more spellings of NaN and infinity than `read_number` does.
    return None if is_text(kind) and not pc.all(pc.is_finite(floats), min_count=0).as_py() else floats


def _nanosecond_texts(times: pa.Array) -> pa.Array:
    """Spelt as `_text` spells coarser times. Without pandas, Python has no type that holds these."""
    texts = pc.replace_substring(times.view(pa.timestamp("ns")).cast(pa.string()), " ", "T")
    texts = pc.replace_substring_regex(texts, r"(\.000000)?000$", "")
    return pc.binary_join_element_wise(texts, "Z", "") if times.type.tz else texts


def _text(cell: Any) -> str | None:
    if is_missing(cell):
        return None
    match cell:
        case str():
            return cell
        case bool():
            return "true" if cell else "false"
        case int() | UUID():
            return str(cell)
        case float():
            return str(int(cell)) if cell.is_integer() else repr(cell)
        case Decimal():
            digits = f"{cell:f}" if cell else "0"
            return None if cell.is_nan() else digits.rstrip("0").rstrip(".") if "." in digits else digits
        case datetime() if cell.tzinfo is not None:
            return cell.astimezone(UTC).isoformat().replace("+00:00", "Z")
        case date() | time():
            return cell.isoformat()
        case bytes():
            try:
                return cell.decode()
            except UnicodeDecodeError:
                raise BadCell(f"{shown(cell)} is not UTF-8 text") from None
    raise BadCell(f"{shown(cell)} cannot be read as text")


def _number(cell: Any, type_name: str, mark: str | None) -> int | float | None:
    try:
        return read_whole(cell, mark) if type_name == "int" else _float(cell, mark)
    except NotANumber as fault:
        raise BadCell(f"{fault}; if it means a missing value, add --null {shown(cell)}") from None


def _float(cell: Any, mark: str | None) -> float | None:
    if cell is None:
        return None
    if isinstance(cell, str):
        return float(read_number(cell, mark, point_is_decimal=True))
    if isinstance(cell, int | float | Decimal):
        return float(Decimal(cell))
    raise BadCell(f"{shown(cell)} is not a number")
