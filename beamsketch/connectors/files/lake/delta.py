"""Lists the live files of a Delta table, with `deltalake`. The terms are the Delta protocol's."""

import datetime as dt
import functools
import json
import os
from collections.abc import Mapping
from decimal import Decimal
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from beamsketch._errors import UsageError
from beamsketch._kernels.jit import I64
from beamsketch.connectors.files.lake.table import DataFile, LakeColumn, LakeTable, inner_fields
from beamsketch.connectors.files.parquet.columns import Path
from beamsketch.connectors.files.storage import without_file_scheme
from beamsketch.connectors.files.wanted_rows import Range, range_of

_READ_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}


def open_table(place: str, version: int | None) -> LakeTable:
    is_plain_http = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://") and place.startswith("s3://")
    delta = DeltaTable(place, storage_options={"allow_http": "true"} if is_plain_http else None)
    if version is not None:
        if version > delta.version():
            raise UsageError(f"{place} has no version {version}. Its latest is {delta.version()}")
        delta.load_as_version(version)
    features = set(delta.protocol().reader_features or ())
    if unread := sorted(features - _READ_FEATURES):
        raise UsageError(f"{place} uses the Delta feature {unread[0]}, which beamsketch cannot read")
    mode = delta.metadata().configuration.get("delta.columnMapping.mode", "none")
    declared = json.loads(delta.schema().to_json())["fields"]
    columns = tuple(
        _column(field, each, mode)
        for field, each in zip(pa.schema(delta.schema().to_arrow()), declared, strict=True)
    )
    table = LakeTable(place, columns, [])
    actions = pa.table(delta.get_add_actions(flatten=False))
    deleted = _deleted_rows(delta) if "deletionVectors" in features else {}
    partitions: dict[Path, pa.Array] = {
        (name,): _partition_values(actions, table.columns_down_to((name,))[0])
        for name in (delta.metadata().partition_columns if actions.num_rows else ())
    }
    sizes = actions["size_bytes"].to_pylist()
    statistics = functools.cache(functools.partial(_statistics, table, actions, partitions))
    for row, given in enumerate(actions["path"].to_pylist()):
        is_absolute = given.startswith(("/", "file:")) or "://" in given
        path = without_file_scheme(unquote(given)) if is_absolute else f"{place}/{unquote(given)}"
        positions = deleted.pop(path, None)
        table.files.append(
            DataFile(
                path,
                sizes[row],
                functools.partial(lambda row, column: statistics(column)[row], row),
                {column: values.take([row]) for column, values in partitions.items()},
                None if positions is None else positions.copy,
            )
        )
    if deleted:
        raise UsageError(f"{place} has a deletion vector for {next(iter(deleted))}, which cannot be applied")
    return table


def _column(field: pa.Field, declared: Mapping[str, Any], mode: str) -> LakeColumn:
    """`declared` is the field as the table's log has it."""
    notes, kind = declared.get("metadata") or {}, declared["type"]
    inner: list[Mapping[str, Any]] = []
    if isinstance(kind, dict):
        parts = (kind[part] for part in ("elementType", "keyType", "valueType") if part in kind)
        inner = kind.get("fields") or [{"type": part} for part in parts]
    stored = field.name if mode == "none" else notes.get("delta.columnMapping.physicalName", field.name)
    children = (_column(*pair, mode) for pair in zip(inner_fields(field.type), inner, strict=False))
    id = notes.get("delta.columnMapping.id") if mode == "id" else None
    return LakeColumn(field, (stored,), id, tuple(children))


def _partition_values(actions: pa.Table, column: LakeColumn) -> pa.Array:
    values = actions["partition"].combine_chunks()
    name = column.stored_names[0] if column.stored_names[0] in values.type.names else column.field.name
    return values.field(name)


def _deleted_rows(delta: DeltaTable) -> dict[str, I64]:
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(delta.deletion_vectors()):
        for url, is_kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            mask = is_kept.values.to_numpy(zero_copy_only=False)
            deleted[without_file_scheme(unquote(url))] = np.flatnonzero(~mask)
    return deleted


def _statistics(
    table: LakeTable, actions: pa.Table, partitions: Mapping[Path, pa.Array], path: Path
) -> list[Range | None]:
    """The range of one column in each file."""
    if path in partitions:
        return [range_of(value, value) for value in partitions[path].to_pylist()]
    stored = [column.stored_names[0] for column in table.columns_down_to(path)]
    ends = []
    for end in ("min", "max"):
        values = actions[end].combine_chunks() if end in actions.schema.names else pa.nulls(len(actions))
        for name in stored:
            is_there = pa.types.is_struct(values.type) and name in values.type.names
            values = values.flatten()[values.type.names.index(name)] if is_there else pa.nulls(len(actions))
        try:
            ends.append(values.to_pylist())
        except (ValueError, OverflowError):  # A time beyond the years that Python has.
            return [None] * len(actions)
    return [_widened(least, greatest) for least, greatest in zip(*ends, strict=True)]


def _widened(least: Any, greatest: Any) -> Range | None:
    """Writers cut long text short, cut times to milliseconds, and may pass decimals through floats."""
    if isinstance(greatest, Decimal):
        return None
    if isinstance(greatest, str):
        greatest += chr(0x10FFFF)
    if isinstance(least, dt.datetime) and isinstance(greatest, dt.datetime):
        if least.year == dt.MINYEAR or greatest.year == dt.MAXYEAR:
            return None
        least, greatest = least - dt.timedelta(milliseconds=1), greatest + dt.timedelta(milliseconds=1)
    return range_of(least, greatest)
