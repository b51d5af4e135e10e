"""Batches as a Parquet file, with a row group for each."""

import base64
import contextlib
from collections.abc import Mapping
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from beamsketch.connectors.files.output.columns import is_wide
from beamsketch.connectors.files.output.order import LABEL_NAMES, LABEL_TYPE

_DICTIONARY_BYTES = 64 << 10
"""Beyond this a column of a row group is written plain.

Hashing distinct keys or times would cost the most.
"""


class ParquetWriter:
    """Takes `metric` and `column` as dictionaries, which cost a third as much to encode as strings do.

    Arrow's readers take types and metadata from the footer's `ARROW:schema`. That is written here, at the
    end, so that they see plain strings, and so that the metadata can depend on the rows.
    """

    def __init__(self, out: BinaryIO, schema: pa.Schema, metadata: Mapping[bytes, bytes]) -> None:
        """`metadata` is read on closing."""
        self._schema = pa.schema(field.remove_metadata() for field in schema)
        self._metadata = metadata
        labels = () if is_wide(schema) else LABEL_NAMES
        given = [field.with_type(LABEL_TYPE) if field.name in labels else field for field in self._schema]
        small = [name for name in schema.names if name not in ("sketch", "hll")]
        self._writer = pq.ParquetWriter(
            out,
            pa.schema(given),
            use_dictionary=small,
            dictionary_pagesize_limit=_DICTIONARY_BYTES,
            write_statistics=[name for name in small if name not in labels],
            write_page_checksum=True,
            store_schema=False,
        )

    def write(self, batch: pa.RecordBatch) -> None:
        self._writer.write_batch(batch)

    def close(self) -> None:
        stored = self._schema.with_metadata(self._metadata) if self._metadata else self._schema
        footer = {**self._metadata, b"ARROW:schema": base64.b64encode(stored.serialize())}
        self._writer.add_key_value_metadata(footer)
        self._writer.close()

    def abandon(self) -> None:
        """After a failure.

        Otherwise Arrow would write a footer to the closed file, when it frees the writer.
        """
        with contextlib.suppress(OSError, ValueError):
            self._writer.close()
        self._writer.is_open = False
