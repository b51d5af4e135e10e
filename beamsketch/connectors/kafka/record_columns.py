"""The columns that come from a Kafka record's key, partition, offset and headers, not from its value."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

KEY_FIELDS = "_kafka.key."
"""Begins the name of a field of a key that is itself JSON, Avro or Protobuf."""

_KEY, _PARTITION, _OFFSET, _HEADERS = "_kafka.key", "_kafka.partition", "_kafka.offset", "_kafka.headers."


def is_kafka_column(name: str) -> bool:
    return name in (_KEY, _PARTITION, _OFFSET) or name.startswith((_HEADERS, KEY_FIELDS))


def kafka_column(name: str, records: Sequence[Any]) -> pa.Array:
    """Any of these columns but a field of the key. `records` are the client's messages."""
    if name == _PARTITION:
        return pa.array([record.partition() for record in records], pa.int64())
    if name == _OFFSET:
        return pa.array([record.offset() for record in records], pa.int64())
    if name == _KEY:
        return _as_text([record.key() for record in records])
    return _as_text(header_values(records, name.removeprefix(_HEADERS)))


def header_values(records: Sequence[Any], name: str) -> list[bytes | None]:
    """Of several headers with one name, the last counts, as in Kafka's own `lastHeader`."""
    return [dict(headers).get(name) if (headers := _headers(record)) else None for record in records]


def _headers(record: Any) -> Any:
    try:
        return record.headers()
    except (UnicodeDecodeError, SystemError):  # The client fails on a header's name that is not UTF-8.
        return None


def _as_text(cells: list[bytes | None]) -> pa.Array:
    try:
        return pa.array(cells, pa.binary()).cast(pa.string())
    except pa.ArrowInvalid:
        texts = [None if cell is None else cell.decode(errors="backslashreplace") for cell in cells]
        return pa.array(texts, pa.string())
