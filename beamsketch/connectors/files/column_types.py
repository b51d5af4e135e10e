"""The types that a file's columns will have, where its format tells without a row being read."""

import pyarrow as pa

from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.formats import UNTYPED_READERS
from beamsketch.connectors.files.parquet.columns import fields_of
from beamsketch.connectors.files.parquet.reader import Parquet, stored_schema
from beamsketch.connectors.files.split import Split


def column_types(split: Split, spec: RowSpec) -> dict[str, pa.DataType]:
    """`spec` is the reader's. A column that it casts, or that only a folder's name gives, is left out."""
    types = {}
    if isinstance(split.reader, Parquet):
        stored = dict(fields_of(stored_schema(split.file)))
        types = {name: stored[path] for name, path in split.reader.paths.items()}
    elif isinstance(split.reader, UNTYPED_READERS):
        types = dict.fromkeys(spec.values, pa.string())
    return {name: kind for name, kind in types.items() if name not in spec.types}
