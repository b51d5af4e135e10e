"""Sorts a batch of messages by schema, and decodes each sort with the schema that it was written with."""

import logging
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol
from uuid import UUID

from beamsketch._errors import suggest
from beamsketch._rows.cells import Faults
from beamsketch._rows.rows import Column
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.kafka.registry import columns
from beamsketch.connectors.kafka.registry.avro import AvroDecoder
from beamsketch.connectors.kafka.registry.client import RegistryClient, Schema
from beamsketch.connectors.kafka.registry.errors import UnknownSchema
from beamsketch.connectors.kafka.registry.framing import grouped, message_indexes, schema_key, split_prefixes
from beamsketch.connectors.kafka.registry.protobuf import ProtobufFile

_LOG = logging.getLogger(__name__)

_UNKNOWN_SECONDS = 5.0
"""For how long an id that the registry did not know is not asked for again."""


class Decoder(Protocol):
    def decode(self, bodies: list[bytes], fields: Collection[str] | None) -> Column: ...


@dataclass(frozen=True)
class _Unreadable:
    reason: str


@dataclass
class Decoded:
    parts: list[columns.DecodedRows] = field(default_factory=list)
    faults: Faults = field(default_factory=dict)
    texts: dict[int, bytes] = field(default_factory=dict)
    """By index, the messages that are left to the caller: JSON, and whatever names no schema."""


class RegistryDecoder:
    """It is pickled before its first use, so it connects, and reads its secrets, only on the worker."""

    def __init__(self, url: str, topic: KafkaTopic) -> None:
        self._url = url
        self._topic = topic
        self._schemas: dict[int | UUID, AvroDecoder | ProtobufFile | _Unreadable | None] = {}
        """A registry never changes the schema of an id. None stands for a JSON Schema."""
        self._unknown: dict[int | UUID, _Unreadable] = {}
        self._unknown_since = 0.0
        self._reported: set[tuple[int | UUID, str]] = set()

    def check(self) -> None:
        """Raises unless the registry can be used now. Keeps no connection and no secret."""
        RegistryClient(self._url, self._topic).check()

    def decode(self, messages: Sequence[bytes], needed: Sequence[str], *, reads_all: bool) -> Decoded:
        """Raises RegistryUnavailable if a message has a new schema, and the registry does not answer."""
        if time.monotonic() - self._unknown_since > _UNKNOWN_SECONDS:
            self._unknown, self._unknown_since = {}, time.monotonic()
        found = Decoded()
        fields = None if reads_all else {name.partition(".")[0] for name in needed}
        for key, decoder, rows, bodies in self._sorted(messages):
            if decoder is None:
                found.texts.update(zip(rows, bodies, strict=True))
            elif isinstance(decoder, _Unreadable):
                found.faults.update(dict.fromkeys(rows, decoder.reason))
            else:
                assert key is not None
                for own, records in _sound_runs(key, decoder, fields, rows, bodies, found.faults):
                    names = [*columns.field_names(records), *needed] if reads_all else needed
                    found.parts.append(columns.DecodedRows(own, self._columns(key, records, names)))
        return found

    @cached_property
    def _client(self) -> RegistryClient:
        return RegistryClient(self._url, self._topic)

    def _sorted(
        self, messages: Sequence[bytes]
    ) -> Iterator[tuple[int | UUID | None, Decoder | _Unreadable | None, list[int], list[bytes]]]:
        for prefix, (rows, bodies) in split_prefixes(messages).items():
            if (key := schema_key(prefix)) is None:
                cut_off = _Unreadable("the message ends inside the id of its schema")
                yield key, cut_off if prefix else None, rows, bodies
            elif isinstance(schema := self._schema(key), ProtobufFile):
                paths = [b"\0" if body[:1] == b"\0" else body[: message_indexes(body)[1]] for body in bodies]
                for path, (own, rest) in grouped(paths, bodies).items():
                    no_type = _Unreadable(f"the message names no type that the Protobuf schema {key} has")
                    decoder = schema.decoder(message_indexes(path)[0])
                    yield key, decoder or no_type, [rows[at] for at in own], rest
            else:
                yield key, schema, rows, bodies

    def _schema(self, key: int | UUID) -> AvroDecoder | ProtobufFile | _Unreadable | None:
        if key not in self._schemas and key not in self._unknown:
            try:
                self._schemas[key] = _compiled(key, self._client.schema(key))
            except UnknownSchema as error:
                self._unknown[key] = _Unreadable(str(error))
        return self._unknown.get(key) or self._schemas[key]

    def _columns(self, key: int | UUID, records: Column, names: Sequence[str]) -> dict[str, Column]:
        found = {}
        for name in dict.fromkeys(names):
            if (column := columns.field(records, name)) is not None:
                found[name] = column
            elif (key, name) not in self._reported:
                self._reported.add((key, name))
                hint = suggest(name, columns.field_names(records))
                _LOG.warning(
                    "warning: the schema %s has no field %r, so it is null there. %s", key, name, hint
                )
        return found


def _compiled(key: int | UUID, schema: Schema) -> AvroDecoder | ProtobufFile | _Unreadable | None:
    if schema.type == "JSON":
        return None
    if schema.type not in ("AVRO", "PROTOBUF"):
        return _Unreadable(f"the schema {key} is of the type {schema.type}, not Avro, Protobuf or JSON")
    try:
        return AvroDecoder(schema) if schema.type == "AVRO" else ProtobufFile(schema)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # Each library has its own classes for a schema that it refuses.
        return _Unreadable(f"the schema {key} cannot be read: {error}")


def _sound_runs(
    key: int | UUID,
    decoder: Decoder,
    fields: Collection[str] | None,
    rows: list[int],
    bodies: list[bytes],
    faults: Faults,
) -> Iterator[tuple[list[int], Column]]:
    """One damaged message fails a whole call, so a call that fails is halved until the message is found."""
    try:
        records = decoder.decode(bodies, fields)
    except Exception as error:  # Damage surfaces as whatever the decoder happens to raise.
        if len(rows) == 1:
            faults[rows[0]] = f"the message does not fit its schema {key}: {str(error) or 'it is cut off'}"
            return
    else:
        yield rows, records
        return
    for half in (slice(len(rows) // 2), slice(len(rows) // 2, None)):
        yield from _sound_runs(key, decoder, fields, rows[half], bodies[half], faults)
