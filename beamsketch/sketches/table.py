"""Tables of states: the sketches of one metric for many groups, worked on all at once.

A `StateBuilder` counts rows into a `StateTable`, which is then cut, merged, stored and estimated as a whole.
A state in a table gives the same answer as a sketch that has counted the same rows.

A kind of sketch that has a `PackedTable` keeps its states in flat arrays, and no Python runs for each group.
Any other kind gets an `ObjectTable`, which loops over sketches.
"""

import functools
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64
from beamsketch.sketches import byte_format
from beamsketch.sketches.base import MAX_WEIGHT, Sketch, from_bytes
from beamsketch.sketches.bodies import Bodies, count_sound_totals
from beamsketch.sketches.envelopes import unseal_each
from beamsketch.sketches.object_table import ObjectBuilder, ObjectTable
from beamsketch.sketches.packed_table import PACKED_TABLES, PackedBuilder, PackedTable
from beamsketch.sketches.table_interface import Answers, StateBuilder, StateTable

__all__ = [
    "Answers",
    "StateBuilder",
    "StateTable",
    "concat_tables",
    "empty_table",
    "state_builder",
    "stored_rows_seen",
    "table_from_stored",
]


def state_builder(empty: Sketch[Any]) -> StateBuilder:
    """A builder of states with the kind and the parameters of `empty`."""
    table_class = _packed_table_of(type(empty))
    return ObjectBuilder(empty) if table_class is None else PackedBuilder(empty, table_class)


def empty_table(empty: Sketch[Any], size: int) -> StateTable:
    """A table of `size` states that have counted nothing."""
    table_class = _packed_table_of(type(empty))
    if table_class is None:
        return ObjectTable(empty, [empty] * size)
    body = np.frombuffer(byte_format.unseal(empty.to_bytes())[1], np.uint8)
    return table_class(empty, Bodies(np.tile(body, size), len(body) * np.arange(size + 1)))


def concat_tables(tables: Sequence[StateTable]) -> StateTable:
    """The states of one or more tables, in order. Each state keeps its own kind and parameters."""
    first, *others = [table for table in tables if len(table)] or tables[:1]
    if not others:
        return first
    are_alike = all(
        type(table) is type(first)
        and type(table.empty) is type(first.empty)
        and (table.empty is first.empty or table.empty._arguments() == first.empty._arguments())
        for table in others
    )
    return (type(first) if are_alike else ObjectTable).concat([first, *others])


def table_from_stored(stored: pa.Array) -> StateTable:
    """A table of one or more stored sketches, of any kinds. Raises what `from_bytes` would."""
    stored = _one_array(stored)
    empty = from_bytes(stored[0].as_py())._blank()
    if table_class := _packed_table_of(type(empty)):
        bodies, have_one_header = unseal_each(stored)
        if have_one_header:
            table = table_class(empty, bodies)
            if (sound := table.count_sound()) == len(stored):
                return table
            # This says what is wrong. If nothing is, the sketch is only spelled in an unusual way.
            from_bytes(stored[sound].as_py())
    return ObjectTable(empty, map(from_bytes, stored.to_pylist()))


def stored_rows_seen(stored: pa.Array) -> I64:
    """For each stored sketch, the weight added and removed plus the missing values, up to 2^63 - 1."""
    stored = _one_array(stored)
    bodies = unseal_each(stored).bodies
    if count_sound_totals(*bodies, False) < len(stored):
        sketches = map(from_bytes, stored.to_pylist())
        return np.fromiter((min(s._added + s._removed + s._nulls, MAX_WEIGHT) for s in sketches), np.int64)
    added, removed, nulls = bodies.totals()
    seen: I64 = added + removed + np.minimum(nulls, MAX_WEIGHT - added - removed)
    return seen


def _one_array(stored: pa.Array | pa.ChunkedArray) -> pa.Array:
    return stored.cast(pa.large_binary()).combine_chunks() if isinstance(stored, pa.ChunkedArray) else stored


@functools.cache
def _packed_table_of(sketch_class: type) -> type[PackedTable] | None:
    """A family's tables are in the file `table.py` of its folder, which is imported when first needed."""
    family = sketch_class.__module__.rpartition(".")[0]
    if family.startswith(f"{__package__}.") and importlib.util.find_spec(f"{family}.table"):
        importlib.import_module(f"{family}.table")
    return PACKED_TABLES.get(sketch_class)
