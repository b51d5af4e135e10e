"""Gives a column the type that `--type` names. Equal values stay equal."""

import re
import shlex
from collections.abc import Callable
from datetime import UTC, date, datetime, time
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._rows.cells import (
    BadCell,
    Faults,
    as_argument,
    decoded,
    from_cells,
    is_missing,
    is_text,
    read_distinct,
    shown,
    value_type,
)
from beamsketch._rows.numbers import NotANumber, NotWhole, as_int64, read_number, read_whole
from beamsketch._rows.rows import Column
from beamsketch._rows.times import MISSING_TIME, read_times

_BOOLEANS = {
    "true": True,
    "t": True,
    "yes": True,
    "1": True,
    "false": False,
    "f": False,
    "no": False,
    "0": False,
}
_UUID = re.compile(r"(urn:uuid:)?\{?[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}\}?", re.IGNORECASE)


def cast_to_time(column: Column, time_format: str | None, timezone: str) -> tuple[Column, Faults]:
    """The column as instants, with null in the rows that are missing or cannot be read."""
    times, faults = read_times(column, time_format, timezone)
    present = np.ones(len(times), np.bool_)
    present[list(faults)] = False
    buffers = [np.packbits(present, bitorder="little"), np.ascontiguousarray(times)]
    instants = pa.Array.from_buffers(pa.timestamp("us", "UTC"), len(times), list(map(pa.py_buffer, buffers)))
    return instants, {row: reason for row, reason in faults.items() if reason != MISSING_TIME}


def cast(column: Column, type_name: str, mark: str | None, name: str = "COLUMN") -> tuple[Column, Faults]:
    """The column as any type but `time`, with null in the rows that cannot be cast."""
    if type_name == "decimal" and not isinstance(column, list) and value_type(column.type) == pa.float32():
        # Arrow prints the shortest digits that give the same 32-bit float, which are those that were meant.
        column, mark = column.cast(pa.string()), "."
    if not isinstance(column, list) and (whole := _cast_at_once(column, type_name, mark)) is not None:
        return whole, {}
    readers: dict[str, Callable[[Any], Any]] = {"text": _text, "bool": _bool, "uuid": _uuid}
    read = readers.get(type_name) or partial(_number, type_name=type_name, mark=mark, name=name)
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
    if type_name != "float":
        is_so = (
            pa.types.is_boolean(kind) if type_name == "bool" else type_name == "uuid" and kind == pa.uuid()
        )
        return array if is_so else None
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


def _bool(cell: Any) -> bool | None:
    if (text := _text(cell)) is None:
        return None
    if (truth := _BOOLEANS.get(text.strip().lower())) is None:
        raise BadCell(f"{shown(cell)} is neither true nor false")
    return truth


def _uuid(cell: Any) -> UUID | None:
    if isinstance(cell, bytes) and len(cell) == 16:
        return UUID(bytes=cell)
    if (text := _text(cell)) is None:
        return None
    if not _UUID.fullmatch(text.strip()):
        raise BadCell(f"{shown(cell)} is not a UUID")
    return UUID(text.strip().lower())


def _decimal(cell: Any, mark: str | None) -> Decimal | None:
    """A float is taken for the decimal that it is printed as."""
    if isinstance(cell, str):
        number = read_number(cell, mark, point_is_decimal=True)
    elif isinstance(cell, int | float | Decimal):
        number = Decimal(repr(cell) if isinstance(cell, float) and not cell.is_integer() else cell)
    elif cell is None:
        return None
    else:
        raise BadCell(f"{shown(cell)} is not a number")
    if number.is_infinite():
        raise BadCell(f"{shown(cell)} is not a finite number")
    return None if number.is_nan() else number


def _number(cell: Any, type_name: str, mark: str | None, name: str) -> int | float | Decimal | None:
    try:
        if type_name == "decimal":
            return _decimal(cell, mark)
        return read_whole(cell, mark) if type_name == "int" else _float(cell, mark)
    except NotWhole as fault:
        raise BadCell(f"{fault}; --type {shlex.quote(name)}=float keeps fractions") from None
    except NotANumber as fault:
        raise BadCell(f"{fault}; if it means a missing value, add --null {as_argument(cell)}") from None


def _float(cell: Any, mark: str | None) -> float | None:
    if cell is None:
        return None
    if isinstance(cell, str):
        return float(read_number(cell, mark, point_is_decimal=True))
    if isinstance(cell, int | float | Decimal):
        return float(Decimal(cell))
    raise BadCell(f"{shown(cell)} is not a number")
