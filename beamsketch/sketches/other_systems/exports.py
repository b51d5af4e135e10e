"""Our sketches in the formats of other systems."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._errors import UsageError
from beamsketch.sketches.base import Sketch
from beamsketch.sketches.table_interface import StateTable, binary_array, end_to_end

_NOTHING_TO_EXPORT = {
    "datasketches": "--export-datasketches needs a distinct metric or a set metric",
    "bigquery": "--export-bigquery needs an hll_count metric, as from --hll-count COLUMN. BigQuery has a "
    "hash of its own, so no other sketch can be converted",
}
"""The error for each system. A kind can be exported to one if it has a method such as `to_bigquery`."""


def require_exportable(empties: Iterable[Sketch[Any]], system: str) -> None:
    """Refuses a job whose metrics give nothing that the system could read."""
    exports = [export for empty in empties if (export := getattr(empty, f"to_{system}", None))]
    if not exports:
        raise UsageError(_NOTHING_TO_EXPORT[system])
    try:
        for export in exports:
            export()
    except ValueError as error:
        raise UsageError(f"--export-{system}: {error}") from error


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
