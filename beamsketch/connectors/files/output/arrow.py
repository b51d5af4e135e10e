"""Rows as an Arrow table, and as Parquet."""

import contextlib
import datetime as dt
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, BinaryIO
from uuid import UUID

import numpy as np
import pyarrow as pa

from beamsketch._engine.results import Row, as_floats, as_text
from beamsketch.connectors.files.output.formats import Table, Time

ARROW_TYPES = {
    Time: pa.timestamp("us", "UTC"),
    str: pa.string(),
    bytes: pa.binary(),
    float: pa.float64(),
    int: pa.int64(),
    bool: pa.bool_(),
}
_GROUP_ROWS = 1 << 16
_GROUP_BYTES = 16 << 20


def to_batches(table: Table) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    kinds = list(table.columns.values())
    keys = {
        at: _key_array([row[at] for row in table.rows]) for at, kind in enumerate(kinds) if kind is object
    }
    types = [keys[at].type if at in keys else ARROW_TYPES[kind] for at, kind in enumerate(kinds)]
    schema = pa.schema(zip(table.columns, types, strict=True), metadata=dict(table.metadata) or None)

    def batches() -> Iterator[pa.RecordBatch]:
        stop = 0
        for rows in _row_groups(table):
            start, stop = stop, stop + len(rows)
            columns = zip(*(map(as_floats, rows) if float in kinds else rows), strict=True)
            arrays = [
                keys[at][start:stop] if at in keys else pa.array(column, types[at])
                for at, column in enumerate(columns)
            ]
            yield pa.record_batch(arrays, schema=schema)

    return schema, batches()


def write_parquet(table: Table, out: BinaryIO) -> None:
    import pyarrow.parquet as pq

    schema, batches = to_batches(table)
    plain = [name for name, kind in table.columns.items() if kind is not bytes]
    with pq.ParquetWriter(
        out, schema, use_dictionary=plain, write_statistics=plain, write_page_checksum=True
    ) as writer:
        for batch in batches:
            writer.write_batch(batch)


def _row_groups(table: Table) -> Iterator[list[Row]]:
    blobs = [at for at, kind in enumerate(table.columns.values()) if kind is bytes]
    rows, size = [], 0
    for row in table.rows:
        rows.append(row)
        for at in blobs:
            size += len(row[at])
        if len(rows) >= _GROUP_ROWS or size >= _GROUP_BYTES:
            yield rows
            rows, size = [], 0
    if rows:
        yield rows


def _key_array(keys: Sequence[Any]) -> pa.Array:
    """The keys in their own type, or as text where no one Arrow type holds them all unchanged."""
    types = set(map(type, keys)) - {type(None)}
    attempts: list[tuple[Any, Any]] = []
    if types == {int}:
        attempts = [(keys, pa.int64()), (keys, pa.uint64())]
    elif types == {UUID}:
        attempts = [([key and key.bytes for key in keys], pa.uuid())]
    elif types == {int, float} or (len(types) == 1 and not types & {tuple, Decimal}):
        attempts = [(keys, None)]
    elif np.datetime64 in types and len(types) == 2:
        # NumPy finds the unit. Nanoseconds could not hold a far year.
        texts = [None if key is None else as_text(key).rstrip("Z") for key in keys]
        times = np.array(texts, np.array(list(filter(None, texts)), "datetime64").dtype)
        is_instant = any(getattr(key, "tzinfo", None) for key in keys)
        attempts = [(times, pa.timestamp(np.datetime_data(times.dtype)[0], "UTC") if is_instant else None)]
    elif types in ({np.timedelta64, dt.timedelta}, {np.timedelta64, dt.time}):
        kind = pa.time64("ns") if dt.time in types else pa.duration("ns")
        attempts = [([key.item() if isinstance(key, np.timedelta64) else key for key in keys], kind)]
    if types and types <= {int, float, Decimal}:
        attempts.append(([None if key is None else Decimal(key) for key in keys], None))
    for values, arrow_type in attempts:
        with contextlib.suppress(pa.ArrowException, OverflowError, ValueError, TypeError):
            return pa.array(values, arrow_type)
    return pa.array([None if key is None else as_text(key) for key in keys], pa.string())
