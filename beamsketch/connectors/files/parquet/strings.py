"""Has Arrow decode Parquet text with 64-bit offsets, which is a sixth faster and is what our kernels read."""

import pyarrow as pa
import pyarrow.parquet as pq


def with_large_strings(metadata: pq.FileMetaData) -> pq.FileMetaData:
    """The same footer, with `large_string` in place of `string` for the top-level columns, where possible.

    The reader's `binary_type` option does this for most writers. But PyArrow stores an Arrow schema in the
    footer, which overrides the option, so such a footer is rebuilt round a new schema.
    """
    try:
        # Arrow allows for the bugs of other and older writers by name, and a rebuilt footer loses the name.
        is_from_arrow = (metadata.created_by or "").startswith("parquet-cpp-arrow")
        if not is_from_arrow or b"ARROW:schema" not in (metadata.metadata or {}):
            return metadata
        schema = pa.schema(
            field.with_type(pa.large_string()) if field.type == pa.string() else field
            for field in metadata.schema.to_arrow_schema()
        )
        footer = pa.BufferOutputStream()
        pq.write_metadata(schema, footer)
        rebuilt = pq.read_metadata(pa.BufferReader(footer.getvalue()))
        rebuilt.append_row_groups(metadata)
    except (RuntimeError, OSError, UnicodeDecodeError, pa.ArrowException):
        # The file was written with options that give other Parquet types, such as INT96 timestamps,
        # or its footer is odd. The reader is left to judge it as it is.
        return metadata
    return rebuilt if rebuilt.schema.to_arrow_schema().equals(schema) else metadata
