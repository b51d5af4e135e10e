"""Where a batch of rows came from, so that a later step can say which line of which file is bad.

`SourceInfo` travels in the batch's schema metadata. `Origin` holds the text of the rows and cannot travel, so
it waits in a table of this process, where a step finds it if the runner has fused that step with the reader.
"""

import json
import weakref
from collections.abc import Callable
from dataclasses import asdict, dataclass

import pyarrow as pa

from beamsketch._rows.rows import Reject
from beamsketch._rows.spec import RowSpec

EVENT_TIME = "_event_time"
"""The column that live sources add: a timestamp in microseconds, UTC."""

_METADATA_KEY = b"beamsketch.source"


@dataclass(frozen=True)
class SourceInfo:
    """Marks a batch as coming from one of our readers."""

    name: str
    """The file or topic, as messages call it."""
    decimal_mark: str | None = None
    may_lack_columns: bool = False
    """True for JSON that is read without `select`, where a batch has only the fields that its rows have."""
    is_command: bool = False
    """Whether advice should name the command's flags, rather than the arguments of a transform."""
    infers_types: bool = False
    """True for JSON, where the type of a column follows from the cells of each batch."""

    def to_metadata(self) -> dict[bytes, str]:
        return {_METADATA_KEY: json.dumps(asdict(self))}

    @classmethod
    def of(cls, schema: pa.Schema) -> "SourceInfo | None":
        stored = (schema.metadata or {}).get(_METADATA_KEY)
        return None if stored is None else cls(**json.loads(stored))


@dataclass(frozen=True)
class Origin:
    reject: Callable[[int, str], Reject]
    """From the index of a row in the batch and a reason, a reject with the row's place and text."""
    spec: RowSpec
    """What the reader has already applied to the rows."""
    date_order: Callable[[str], str | None] = lambda column: None
    """`day_first` or `month_first`, if the file's own dates in that column prove one."""
    report_failure: Callable[[BaseException], None] = lambda error: None
    """Stops the other readers in this process."""


_ORIGINS: dict[int, Origin] = {}
"""By the `id` of the batch, since a batch cannot be hashed."""


def note_origin(batch: pa.RecordBatch, origin: Origin) -> None:
    """The origin is kept for as long as the batch lives, so it must not refer to the batch."""
    _ORIGINS[id(batch)] = origin
    weakref.finalize(batch, _ORIGINS.pop, id(batch), None)


def origin_of(batch: object) -> Origin | None:
    return _ORIGINS.get(id(batch))
