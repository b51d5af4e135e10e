"""Bad rows as an Arrow batch, which is how they travel to a sink."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from beamsketch._rows.rows import Reject
from beamsketch._values.arrow import string_array

TEXT_COLUMNS = ("file", "place", "reason", "row")
POSITION = "_position"
"""The order of the rejects in the input. A sink sorts by this column and leaves it out."""

REJECT_SCHEMA = pa.schema([*((name, pa.string()) for name in TEXT_COLUMNS), (POSITION, pa.int64())])


def rejects_batch(rejects: Sequence[Reject]) -> pa.RecordBatch:
    texts = [string_array([getattr(reject, name) for reject in rejects]) for name in TEXT_COLUMNS]
    positions = np.array([reject.position for reject in rejects], np.int64)
    numbers = pa.Array.from_buffers(pa.int64(), len(positions), [None, pa.py_buffer(positions)])
    return pa.RecordBatch.from_arrays([*texts, numbers], schema=REJECT_SCHEMA)
