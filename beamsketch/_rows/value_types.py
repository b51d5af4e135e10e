"""Pairs of types that people mean as equal, and that hash apart although they are of one family.

Stored sketches fix every hash, so a job that meets such a pair in one column must cast it.
"""

import shlex
from collections.abc import Collection, Mapping
from datetime import date, datetime
from uuid import UUID

import numpy as np
import pyarrow as pa

from beamsketch._errors import DataError
from beamsketch._rows.cells import value_type
from beamsketch._rows.rows import Column
from beamsketch._values import encoding
from beamsketch._values.column import Values

NAMES = {
    "date": "dates",
    "naive": "timestamps without a zone",
    "zoned": "timestamps with a zone",
    "decimal": "decimals",
    "float32": "32-bit floats",
    "float64": "64-bit floats",
}
"""The keys are stored in sketch files, as are "uuid", "bool" and "duration", which only choose advice."""
HASHED_BY_DATASKETCHES = "datasketches"
"""Stored too, for a column whose values are known only from sketches that DataSketches made."""

_TIMES = frozenset(("date", "naive", "zoned"))
_FRACTIONS = frozenset(("decimal", "float32", "float64"))
_OF_TAG = {encoding.DATE: "date", encoding.DATETIME: "naive", encoding.INSTANT: "zoned"}
_OF_CLASS = {date: "date", UUID: "uuid", bool: "bool"}
_SAMPLE = 256


def types_in(column: Column, values: Values, known: Collection[str]) -> set[str]:
    """The types that matter in a column, of which `values` is the encoding. It may leave out `known` ones."""
    if isinstance(column, list):
        classes = set(map(type, column))
        found = {_OF_CLASS[each] for each in classes if each in _OF_CLASS}
        return found | (times_in(values) if datetime in classes else set())
    kind = value_type(column.type)
    if column.null_count == len(column):
        return set()
    if pa.types.is_timestamp(kind):
        return {"zoned" if kind.tz else "naive"}
    if pa.types.is_decimal(kind):
        # A decimal that a float holds exactly is encoded as that float.
        return {"decimal"} if encoding.DECIMAL in values.entries.tags else set()
    if pa.types.is_floating(kind):
        name = "float64" if kind.bit_width == 64 else "float32"
        return {name} if name not in known and _has_rounded_fractions(values) else set()
    others = {
        "date": pa.types.is_date(kind),
        "bool": pa.types.is_boolean(kind),
        "duration": pa.types.is_duration(kind),
        "uuid": getattr(kind, "extension_name", None) == "arrow.uuid",
    }
    return {name for name, is_so in others.items() if is_so}


def times_in(values: Values) -> set[str]:
    if not values.families & encoding.OTHERS:
        return set()
    tags = values.entries.tags % encoding.NANOS
    return {name for tag, name in _OF_TAG.items() if tag in tags}


def _has_rounded_fractions(values: Values) -> bool:
    """Whether it has a float such as 0.1. One such as 0.25 is the same in every type."""
    entries = values.entries
    rows = np.flatnonzero(entries.tags == encoding.FLOAT)
    if not len(rows):
        return False
    floats = entries.gather(rows[:: len(rows) // _SAMPLE + 1]).data.view(np.float64)
    return bool(np.any(floats[np.abs(floats) < 2**53] * 256 % 1))


def refuse_equal_types(types: Mapping[str, Collection[str]], *, are_stored: bool = False) -> None:
    """`types` has those of each column. If they `are_stored`, the job is a roll-up."""
    for column, held in sorted(types.items()):
        for alike in (_TIMES, _FRACTIONS):
            if len(both := sorted(alike.intersection(held))) > 1:
                raise DataError(
                    f"column {column!r} holds both {NAMES[both[0]]} and {NAMES[both[1]]}, so one value could "
                    f"count as two. {cast_advice(column, both, 0, are_stored=are_stored)}"
                )


def cast_advice(column: str, types: Collection[str], families: int, *, are_stored: bool = False) -> str:
    """A sentence that names the cast under which the column's equal values are equal."""
    column = shlex.quote(column)
    start = "Make the sketches again, all with" if are_stored else "Read all of the data with"
    if _TIMES.intersection(types):
        return f"{start} --type {column}=time, and --timezone if the times without a zone are not in UTC"
    if "duration" in types:
        return "No cast reads durations: store the column with one type in all the files"
    if _FRACTIONS.intersection(types):
        return f"{start} --type {column}={'float' if set(types) == {'float64'} else 'decimal'}"
    for name in ("uuid", "bool"):
        if name in types:
            return f"{start} --type {column}={name}"
    if families & (encoding.BINARIES | encoding.OTHERS):
        return f"{start} --type {column}=text"
    return f"{start} --type {column}=text or --type {column}=int"
