"""Bad rows as an Arrow batch, which is how they travel to a sink."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from beamsketch._rows.rows import Reject

TEXT_COLUMNS = ("file", "place", "reason", "row")
POSITION = "_position"
"""The order of the rejects in the input. A sink sorts by this column and leaves it out."""

REJECT_SCHEMA = pa.schema([*((name, pa.string()) for name in TEXT_COLUMNS), (POSITION, pa.int64())])


def rejects_batch(rejects: Sequence[Reject]) -> pa.RecordBatch:
    texts = [_text_array([getattr(reject, name) for reject in rejects]) for name in TEXT_COLUMNS]
    positions = np.array([reject.position for reject in rejects], np.int64)
    numbers = pa.Array.from_buffers(pa.int64(), len(positions), [None, pa.py_buffer(positions)])
    return pa.RecordBatch.from_arrays([*texts, numbers], schema=REJECT_SCHEMA)


def _text_array(texts: list[str | None]) -> pa.Array:
    """Built from buffers, since `pa.array` imports pandas. What is not Unicode is written as an escape."""
    encoded = [(text or "").encode("utf-8", "backslashreplace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    validity = np.packbits(np.array([text is not None for text in texts], np.bool_), bitorder="little")
    buffers = [pa.py_buffer(part) for part in (validity, offsets, b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers).cast(pa.string())
