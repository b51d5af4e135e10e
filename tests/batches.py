"""Makes the batches that sinks take from rows that are written out by hand."""

import pyarrow as pa

from beamsketch._engine.description import Description
from beamsketch.connectors.files.output.columns import schema_of
from beamsketch.sketches import Count


def batch_of(rows, by, content="results", metrics=(), key_types=None, **described):
    """Window times are in microseconds. `metrics` are pairs of a name and a column, in the job's order."""
    schema = schema_of(content, by)
    types = [field.type for field in schema]
    types[2 : 2 + len(by)] = key_types or [None] * len(by)
    columns = list(zip(*rows, strict=True)) or [[]] * len(schema)
    description = Description(tuple(by), {label: Count() for label in metrics}, None, None, **described)
    arrays = [pa.array(column, kind) for column, kind in zip(columns, types, strict=True)]
    return pa.record_batch(arrays, schema.names, metadata=description.to_schema_metadata(content))
