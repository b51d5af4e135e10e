"""Confluent's wire format: how a message names its schema.

A message begins with the byte 0 and an id in 4 big-endian bytes, or with the byte 1 and a GUID in 16 bytes.
Or a header holds that prefix, and the message has none. For Protobuf, the prefix goes on with message
indexes, which say which of the schema's message types it is.
"""

from collections.abc import Sequence
from uuid import UUID

VALUE_HEADER, KEY_HEADER = "__value_schema_id", "__key_schema_id"

_PREFIX_BYTES = {b"\0": 5, b"\1": 17}


def split_prefixes(messages: Sequence[bytes]) -> dict[bytes, tuple[list[int], list[bytes]]]:
    """By prefix, the indices of its messages and what follows it in each. Those with none are under b""."""
    prefixes = [message[: _PREFIX_BYTES.get(message[:1], 0)] for message in messages]
    return grouped(prefixes, messages)


def grouped(prefixes: list[bytes], messages: Sequence[bytes]) -> dict[bytes, tuple[list[int], list[bytes]]]:
    """Like `split_prefixes`, given each message's prefix."""
    rows: dict[bytes, list[int]] = {prefix: [] for prefix in dict.fromkeys(prefixes)}
    if len(rows) == 1:
        size = len(prefixes[0])
        return {prefixes[0]: (list(range(len(messages))), [message[size:] for message in messages])}
    for row, prefix in enumerate(prefixes):
        rows[prefix].append(row)
    return {prefix: (own, [messages[row][len(prefix) :] for row in own]) for prefix, own in rows.items()}


def schema_key(message: bytes) -> int | UUID | None:
    """The id or the GUID with which a message begins, if it has a whole one."""
    size = _PREFIX_BYTES.get(message[:1])
    if size is None or len(message) < size:
        return None
    return UUID(bytes=message[1:size]) if message[0] else int.from_bytes(message[1:size], signed=True)


def message_indexes(body: bytes) -> tuple[list[int], int]:
    """The path to a Protobuf message type, and how many bytes it takes. The path is empty if it is cut off.

    It is written as zigzag varints: a count, then the indexes. A count of 0 stands for the path [0].
    """
    numbers: list[int] = []
    value = shift = 0
    for at, byte in enumerate(body[:1000]):
        value |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            numbers.append((value >> 1) ^ -(value & 1))
            value = shift = 0
            if len(numbers) > numbers[0]:
                return ([0] if numbers == [0] else numbers[1:]), at + 1
    return [], 0
