"""Tables of states: the sketches of one metric for many groups, worked on all at once.

A `StateBuilder` counts rows into a `StateTable`, which is then cut, merged, stored and estimated as a whole.
A state in a table gives the same answer as a sketch that has counted the same rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64
from beamsketch.sketches.base import MAX_WEIGHT, Sketch, from_bytes
from beamsketch.sketches.object_table import ObjectBuilder, ObjectTable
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
    return ObjectBuilder(empty)


def empty_table(empty: Sketch[Any], size: int) -> StateTable:
    """A table of `size` states that have counted nothing."""
    return state_builder(empty).build(None, np.zeros(size + 1, np.int64))


def concat_tables(tables: Sequence[StateTable]) -> StateTable:
    """The states of one or more tables, in order. Each state keeps its own kind and parameters."""
    tables = [table for table in tables if len(table)] or tables[:1]
    return tables[0] if len(tables) == 1 else ObjectTable.concat(tables)


def table_from_stored(stored: pa.Array) -> StateTable:
    """A table of one or more stored sketches, of any kinds. Raises what `from_bytes` would."""
    sketches = list(map(from_bytes, stored.to_pylist()))
    return ObjectTable(sketches[0]._blank(), sketches)


def stored_rows_seen(stored: pa.Array) -> I64:
    """For each stored sketch, the weight added and removed plus the missing values, up to 2^63 - 1."""
    sketches = map(from_bytes, stored.to_pylist())
    return np.fromiter((min(s._added + s._removed + s._nulls, MAX_WEIGHT) for s in sketches), np.int64)
