"""Our sketches in the formats of other systems."""

from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch.sketches.table_interface import StateTable, binary_array, end_to_end


def exported(table: StateTable, system: str) -> pa.Array | None:
    """Each state in the system's format, or None for a kind that has no such form."""
    if system == "datasketches":
        return table.to_datasketches()
    if not hasattr(table.empty, "to_bigquery"):
        return None
    if hasattr(table, "to_bigquery"):
        sketches = table.to_bigquery()
    else:  # Its states differ in precision.
        states: list[Any] = table.sketches()
        sketches = binary_array(*end_to_end([state.to_bigquery() for state in states]))
    # BigQuery's empty sketch is NULL.
    _, offsets, data = sketches.buffers()
    has_bytes = np.packbits(np.diff(np.frombuffer(offsets, np.int64)) > 0, bitorder="little")
    return pa.Array.from_buffers(sketches.type, len(sketches), [pa.py_buffer(has_bytes), offsets, data])
