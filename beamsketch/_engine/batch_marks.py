"""What a batch of ranked or filtered results tells its sinks beyond its rows, in its schema's metadata."""

import json
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import I64

RANKED_KEY = b"beamsketch.ranked"
"""Its presence says that the batch has all the rows of its windows, in the order of the ranking."""
_WINDOWS_KEY, _PANE_KEY, _WITHDRAWN_KEY = b"beamsketch.windows", b"beamsketch.pane", b"beamsketch.withdrawn"
REPLACEMENT_KEYS = (_WINDOWS_KEY, _PANE_KEY, _WITHDRAWN_KEY)


def no_windows() -> I64:
    return np.zeros((0, 2), np.int64)


def distinct_windows(windows: I64) -> I64:
    """Sorted by start and then by end."""
    windows = windows[np.lexsort((windows[:, 1], windows[:, 0]))]
    is_new = np.ones(len(windows), np.bool_)
    is_new[1:] = (windows[1:] != windows[:-1]).any(axis=1)
    return windows[is_new]


@dataclass(frozen=True)
class Replacement:
    """The earlier results that a batch takes back, although it may have no row for their keys."""

    windows: I64 = field(default_factory=no_windows)
    """A start and an end in each row, both 0 in a job without windows. All their earlier rows are void."""
    pane: int | None = None
    timing: str | None = None
    """The pane number and timing of a stream's ranking. They are kept here because it may have no rows."""
    withdrawn: pa.RecordBatch | None = None
    """The rows of a stream's pane that fail `having`. They replace earlier panes, and are not stored."""

    @classmethod
    def of(cls, schema: pa.Schema) -> "Replacement":
        metadata = schema.metadata or {}
        pane, timing = json.loads(metadata.get(_PANE_KEY, "[null, null]"))
        stream = metadata.get(_WITHDRAWN_KEY)
        withdrawn = None if stream is None else pa.ipc.open_stream(stream).read_next_batch()
        return cls(
            np.frombuffer(metadata.get(_WINDOWS_KEY, b""), "<i8").reshape(-1, 2), pane, timing, withdrawn
        )

    def __bool__(self) -> bool:
        return bool(len(self.windows)) or self.withdrawn is not None

    def to_metadata(self) -> dict[bytes, bytes]:
        metadata = {}
        if len(self.windows):
            metadata[_WINDOWS_KEY] = self.windows.astype("<i8").tobytes()
            metadata[_PANE_KEY] = json.dumps([self.pane, self.timing]).encode()
        if self.withdrawn is not None:
            out = pa.BufferOutputStream()
            with pa.ipc.new_stream(out, self.withdrawn.schema) as writer:
                writer.write_batch(self.withdrawn)
            metadata[_WITHDRAWN_KEY] = out.getvalue().to_pybytes()
        return metadata

    def marking(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The batch, with this in its metadata."""
        if not self:
            return batch
        return batch.replace_schema_metadata({**(batch.schema.metadata or {}), **self.to_metadata()})
