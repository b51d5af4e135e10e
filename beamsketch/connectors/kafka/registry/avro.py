"""Decodes Avro messages: a batch at a time with pyruhvro, or one at a time with fastavro.

pyruhvro knows neither bytes, most logical types nor names that refer to other types. So it is given a
simpler schema with the same encoding, and its arrays then get their true types. No simpler schema exists
for a fixed, a recursive type or a union of several types besides null, and those go to fastavro.
"""

import io
import itertools
import json
from collections.abc import Collection, Iterator
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa
import pyruhvro

from beamsketch._rows.rows import Column
from beamsketch.connectors.kafka.registry.client import Schema

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "string", "bytes")
_LOGICAL_TYPES = {
    ("int", "date"): pa.date32(),
    ("int", "time-millis"): pa.time32("ms"),
    ("long", "time-micros"): pa.time64("us"),
    ("long", "timestamp-millis"): pa.timestamp("ms", "UTC"),
    ("long", "timestamp-micros"): pa.timestamp("us", "UTC"),
    ("long", "timestamp-nanos"): pa.timestamp("ns", "UTC"),
    ("long", "local-timestamp-millis"): pa.timestamp("ms"),
    ("long", "local-timestamp-micros"): pa.timestamp("us"),
    ("long", "local-timestamp-nanos"): pa.timestamp("ns"),
}
_DECIMAL_DIGITS, _DECIMAL_BYTES = 38, 16


class _NeedsFastavro(Exception):
    pass


class AvroDecoder:
    """A message that is not a record is read as a record whose one field is called `value`."""

    def __init__(self, schema: Schema) -> None:
        self._named: dict[str, Any] = {}
        for text in schema.references.values():
            fastavro.parse_schema(_loaded(text), self._named, _ignore_default_error=True)
        root = fastavro.parse_schema(_loaded(schema.text), self._named, _ignore_default_error=True)
        if not isinstance(root, dict) or root["type"] != "record":
            root = {"type": "record", "name": "beamsketch.Value", "fields": [{"name": "value", "type": root}]}
            self._is_wrapped = True
        else:
            self._is_wrapped = False
        self._root = {**root, "__fastavro_parsed": True, "__named_schemas": self._named}
        try:
            self._simpler: str | None = json.dumps(self._simplified(root, (), itertools.count()))
        except _NeedsFastavro:
            self._simpler = None

    def decode(self, bodies: list[bytes], fields: Collection[str] | None) -> Column:
        """A record for each, with at least the top-level `fields`, or all. Raises if any is damaged."""
        if self._simpler is None:
            return [self._decode_one(body) for body in bodies]
        batch = pyruhvro.deserialize_array(bodies, self._simpler)
        names, arrays = [], []
        for each, array in zip(self._root["fields"], batch.columns, strict=True):
            names.append(each["name"])
            is_read = fields is None or each["name"] in fields
            arrays.append(self._typed(array, each["type"]) if is_read else pa.nulls(len(bodies)))
        records = pa.StructArray.from_arrays(arrays, names)
        records.validate(full=True)  # pyruhvro does not check that text is UTF-8.
        return records

    def _decode_one(self, body: bytes) -> Any:
        record: Any = fastavro.schemaless_reader(io.BytesIO(body), self._root, None)
        # A topic with several kinds of event has a union of records as its schema.
        return record["value"] if self._is_wrapped and isinstance(record["value"], dict) else record

    def _definition(self, schema: Any) -> Any:
        """A union as a list, and any other type as a dict."""
        if isinstance(schema, str):
            return {"type": schema} if schema in _PRIMITIVES else self._named[schema]
        return schema

    def _simplified(self, schema: Any, enclosing: tuple[str, ...], numbers: Iterator[int]) -> Any:
        schema = self._definition(schema)
        if isinstance(schema, list):
            branches = [self._simplified(branch, enclosing, numbers) for branch in schema]
            if len(branches) != 2 or "null" not in branches or (self._is_wrapped and len(enclosing) == 1):
                raise _NeedsFastavro
            return branches
        kind = schema["type"]
        if kind == "record" and schema["fields"] and schema["name"] not in enclosing:
            inside = (*enclosing, schema["name"])
            fields = [
                {"name": f"f{at}", "type": self._simplified(each["type"], inside, numbers)}
                for at, each in enumerate(schema["fields"])
            ]
            if enclosing and any(each["type"] == "null" for each in fields):
                raise _NeedsFastavro  # pyruhvro refuses a field of the type null in a nested record.
            return {"type": kind, "name": f"T{next(numbers)}", "fields": fields}
        if kind == "enum":
            return {"type": kind, "name": f"T{next(numbers)}", "symbols": schema["symbols"]}
        if kind == "array":
            return {"type": kind, "items": self._simplified(schema["items"], enclosing, numbers)}
        if kind == "map":  # pyruhvro's maps refuse null values. An array of pairs has the same encoding.
            values = self._simplified(schema["values"], enclosing, numbers)
            pair = [{"name": "key", "type": "string"}, {"name": "value", "type": values}]
            return {"type": "array", "items": {"type": "record", "name": f"T{next(numbers)}", "fields": pair}}
        if kind not in _PRIMITIVES or schema.get("precision", 0) > _DECIMAL_DIGITS:
            raise _NeedsFastavro
        return "string" if kind == "bytes" else kind

    def _typed(self, array: pa.Array, schema: Any) -> pa.Array:
        """An array that was read with the simpler schema, with the names and types of the true one."""
        schema = self._definition(schema)
        if isinstance(schema, list):
            branches = map(self._definition, schema)
            return self._typed(array, next(branch for branch in branches if branch["type"] != "null"))
        kind, logical = schema["type"], schema.get("logicalType")
        if kind == "record":
            fields = schema["fields"]
            children = [self._typed(array.field(at), each["type"]) for at, each in enumerate(fields)]
            names = [each["name"] for each in fields]
            return pa.StructArray.from_arrays(children, names, mask=array.is_null())
        if kind == "array":
            items = self._typed(array.values, schema["items"])
            return pa.ListArray.from_arrays(array.offsets, items, mask=array.is_null())
        if kind == "map":
            keys, values = array.values.field(0), self._typed(array.values.field(1), schema["values"])
            return pa.MapArray.from_arrays(array.offsets, keys, values, mask=array.is_null())
        if kind == "bytes":
            array = array.view(pa.binary())
            return _decimals(array, schema.get("scale", 0)) if logical == "decimal" else array
        return array.view(_LOGICAL_TYPES[kind, logical]) if (kind, logical) in _LOGICAL_TYPES else array


def _loaded(text: str) -> Any:
    """Some clients register a primitive type by its bare name, which is not JSON."""
    return text if text in _PRIMITIVES else json.loads(text)


def _decimals(array: pa.Array, scale: int) -> pa.Array:
    """Avro writes the unscaled integer big-endian in as few bytes as it takes, and Arrow little-endian."""
    validity, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(array) + 1)
    starts, sizes = bounds[:-1], np.diff(bounds)
    if sizes.max(initial=0) > _DECIMAL_BYTES:
        raise ValueError("a decimal has more digits than its type allows")
    source = np.append(np.frombuffer(data or b"", np.uint8, bounds[-1]), np.uint8(0))
    is_negative = (sizes > 0) & (source[starts] >= 0x80)
    digits = np.zeros((len(array), _DECIMAL_BYTES), np.uint8)
    digits[is_negative] = 0xFF
    for byte in range(sizes.max(initial=0)):
        rows = np.flatnonzero(sizes > byte)
        digits[rows, byte] = source[bounds[rows + 1] - 1 - byte]
    kind = pa.decimal128(_DECIMAL_DIGITS, scale)
    return pa.Array.from_buffers(kind, len(array), [validity, pa.py_buffer(digits)])
