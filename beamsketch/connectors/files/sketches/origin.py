"""The origin of a sketch file: a digest by which a roll-up knows that two files hold the same rows."""

import hashlib
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._engine.description import Description
from beamsketch.connectors.files.output.cells import (
    bytes_of,
    format_distinct,
    is_uuid,
    to_cells,
    with_rare_cells,
)
from beamsketch.connectors.files.output.columns import WINDOW_NAMES
from beamsketch.connectors.files.output.text import join_cells, special_characters

PART_KEY = b"beamsketch.part"
"""In a part of a folder, JSON that names the `folder` and the `part`.

Parts of one folder share their origins.
"""


class RowDigest:
    """The same for a copy of a file, and for the same job run again on the same inputs.

    Stored files hold it, so it cannot change. It is BLAKE2b of the inputs' names and then, for each row in
    order, of Python's `ascii` of the tuple of its other columns and of the checksum that ends its sketch.
    """

    def __init__(self, inputs: str) -> None:
        self._digest = hashlib.blake2b(inputs.encode("utf-8", "surrogatepass"), digest_size=12)

    @classmethod
    def of(cls, schema: pa.Schema) -> "RowDigest":
        description = Description.of(schema)
        return cls((description and description.inputs) or "")

    def update(self, batch: pa.RecordBatch) -> None:
        self.update_lines(digest_lines(batch))

    def update_lines(self, lines: pa.Array) -> None:
        self._digest.update(bytes_of(lines))

    def hexdigest(self) -> str:
        return self._digest.hexdigest()


def sketch_file_metadata(schema: pa.Schema, digest: str) -> dict[bytes, bytes]:
    """A run over raw rows gets the digest as its origin, and a roll-up keeps the origins of its inputs."""
    description = Description.of(schema)
    if description is None:
        return {}
    if description.inputs is not None or not description.origins:
        description = replace(description, origins=(digest,))
    return description.to_file_metadata()


def digest_lines(batch: pa.RecordBatch) -> pa.Array:
    """What the digest takes from each row."""
    parts: list[str | pa.Array] = []
    for name in batch.schema.names:
        if name != "sketch":
            column = batch[name].cast(pa.int64()) if name in WINDOW_NAMES else batch[name]
            parts += [", " if parts else "(", _ascii(column)]
    tuples = join_cells([*parts, ")"], batch.num_rows).cast(pa.binary())
    checksums = pc.binary_slice(batch["sketch"], -4, np.iinfo(np.int32).max)
    return pc.binary_join_element_wise(tuples, checksums.fill_null(b""), b"")


def _ascii(column: pa.Array) -> str | pa.Array:
    kind = column.type
    if column.null_count == len(column):
        return "None"
    if pa.types.is_dictionary(kind):
        text = format_distinct(column.dictionary, ascii).take(column.indices)
    elif pa.types.is_integer(kind):
        text = column.cast(pa.string())
    elif is_uuid(kind):
        text = pc.binary_join_element_wise("UUID('", to_cells(column).text, "')", "")
    elif pa.types.is_string(kind):
        text = pc.binary_join_element_wise("'", column, "'", "")
        if any(ascii(character) != f"'{character}'" for character in special_characters(column)):
            text = with_rare_cells(text, pc.match_substring_regex(column, r"[^ -~]|['\\]"), column, ascii)
    else:
        text = format_distinct(column, ascii)
    return text.fill_null("None")
