"""The element type of a PCollection of Arrow batches, with a coder that measures a batch without encoding it.

Beam samples the size of the elements between any two steps, even fused ones, and by default pickles them to
do so.
"""

from typing import Any

import apache_beam as beam
import pyarrow as pa


class ArrowBatch(pa.RecordBatch):
    """Only a type hint: the elements are plain batches.

    Registering a coder for `pa.RecordBatch` itself would change the coders in the rest of a user's pipeline.
    """


class ArrowBatchCoder(beam.coders.Coder):
    """Arrow's IPC stream format. Unlike a pickle, it holds only the rows of a slice."""

    def encode(self, value: pa.RecordBatch) -> bytes:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, value.schema) as writer:
            writer.write_batch(value)
        return bytes(sink.getvalue())

    def decode(self, encoded: bytes) -> pa.RecordBatch:
        return pa.ipc.open_stream(encoded).read_next_batch()

    def estimate_size(self, value: pa.RecordBatch) -> int:
        return int(value.get_total_buffer_size())

    def to_type_hint(self) -> type:
        return ArrowBatch


beam.coders.registry.register_coder(ArrowBatch, ArrowBatchCoder)


def of_arrow_batches(pcollection: Any) -> Any:
    """Gives the PCollection that coder, and returns it."""
    pcollection.element_type = ArrowBatch
    return pcollection
