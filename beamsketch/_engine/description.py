"""What a batch of results or sketches holds, and which job made it. Sinks read this from its schema."""

import base64
import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, cast

import pyarrow as pa

from beamsketch._engine.provenance import Provenance
from beamsketch._engine.results import COLUMNS_AFTER_KEYS, WINDOW_COLUMNS
from beamsketch._errors import DataError
from beamsketch.sketches import Sketch, from_bytes

Content: TypeAlias = Literal["results", "sketches", "datasketches", "bigquery", "rejects"]

DESCRIPTION_KEY = b"beamsketch.description"
CONTENT_KEY = b"beamsketch.content"
DIGITS_KEY = b"beamsketch.digits"
"""JSON {row index: [value, lower, upper, exact]}, for the rows whose answers a float cannot hold."""
FILE_KEY = b"beamsketch"
"""Where a sketch file keeps its description."""
FILE_VERSION = 1

TIME_TYPE = pa.timestamp("us", "UTC")
WINDOW_FIELDS = tuple(pa.field(name, TIME_TYPE) for name in WINDOW_COLUMNS)
_ARROW_TYPES = {str: pa.string(), bytes: pa.binary(), float: pa.float64(), int: pa.int64(), bool: pa.bool_()}
FIELDS_AFTER_KEYS = {
    content: tuple(pa.field(name, _ARROW_TYPES[kind]) for name, kind in columns.items())
    for content, columns in COLUMNS_AFTER_KEYS.items()
}
"""A batch has the window's two columns, then the keys, then these."""


@dataclass(frozen=True)
class Description:
    by: tuple[str, ...]
    metrics: dict[tuple[str, str], Sketch[Any]]
    """An empty sketch for each name and column, in the job's order."""
    weight: str | None
    sliding: tuple[Any, ...] | None
    """Where windows overlap: their size, step and offset, and the unit and time zone of those."""
    origins: tuple[str, ...] = ()
    """Names the runs over raw rows that went into a sketch file. Files that share one count rows twice."""
    stream: str | None = None
    """Names the stream that the panes come from. Of its files, only each window's last pane counts."""
    sessions: bool = False
    """Whether a window replaces the earlier windows of its key that lie within it."""
    inputs: str | None = None
    """Names the raw files of a run, from which its sketch file takes an origin. A roll-up has none."""
    types: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For each column, its types among `value_types.NAMES`, which the sketches themselves do not record."""
    definitions: Mapping[tuple[str, str], Mapping[str, Any]] = field(default_factory=dict)
    """How each metric's rows were chosen and derived, as JSON. A metric of plain columns has none."""
    provenance: Provenance = field(default=Provenance(), compare=False)
    """It passes from one PCollection to the next, and is in no batch's metadata."""

    def to_schema_metadata(self, content: Content) -> dict[bytes, bytes]:
        """For the batches that pass from one transform to the next. Serializes sketches, so call it once."""
        fields = {**self._stored_fields(), "sessions": self.sessions, "inputs": self.inputs}
        return {CONTENT_KEY: content.encode(), DESCRIPTION_KEY: json.dumps(fields).encode()}

    def to_file_metadata(self) -> dict[bytes, bytes]:
        """For a sketch file, which stores neither `sessions` nor `inputs`."""
        return {FILE_KEY: json.dumps(self._stored_fields()).encode()}

    @staticmethod
    def of(schema: pa.Schema) -> "Description | None":
        """From the schema of a batch or of a sketch file. None if it has no such metadata.

        Equal metadata give the same object, so its sketches must not be changed.
        """
        encoded = encoded_description(schema)
        return None if encoded is None else _decode(encoded)

    def _stored_fields(self) -> dict[str, Any]:
        return {
            "version": FILE_VERSION,
            "by": self.by,
            "metrics": [
                {"name": name, "column": column, "empty": base64.b64encode(empty.to_bytes()).decode()}
                | ({"definition": given} if (given := self.definitions.get((name, column))) else {})
                for (name, column), empty in self.metrics.items()
            ],
            "weight": self.weight,
            "sliding": self.sliding,
            "origins": self.origins,
            "stream": self.stream,
            **({"types": self.types} if self.types else {}),
        }


def encoded_description(schema: pa.Schema) -> bytes | None:
    metadata: Mapping[bytes, bytes] = schema.metadata or {}
    return metadata.get(DESCRIPTION_KEY, metadata.get(FILE_KEY))


def content_of(schema: pa.Schema) -> Content | None:
    """What the metadata says that a batch holds."""
    return cast(Content | None, (schema.metadata or {}).get(CONTENT_KEY, b"").decode() or None)


@functools.lru_cache(maxsize=16)
def _decode(encoded: bytes) -> Description:
    stored: Mapping[str, Any] = json.loads(encoded)
    if stored["version"] > FILE_VERSION:
        raise DataError(
            f"it has format version {stored['version']} and this release reads up to {FILE_VERSION}: upgrade "
            "beamsketch"
        )
    try:
        metrics = {
            (metric["name"], metric["column"]): from_bytes(base64.b64decode(metric["empty"]))
            for metric in stored["metrics"]
        }
    except ValueError as error:
        raise DataError(str(error)) from error
    return Description(
        tuple(stored["by"]),
        metrics,
        stored["weight"],
        stored["sliding"] and tuple(stored["sliding"]),
        tuple(stored["origins"]),
        stored["stream"],
        stored.get("sessions", False),
        stored.get("inputs"),
        stored.get("types", {}),
        {
            (metric["name"], metric["column"]): metric["definition"]
            for metric in stored["metrics"]
            if "definition" in metric
        },
    )
