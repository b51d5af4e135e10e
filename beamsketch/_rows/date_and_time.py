"""Joins a column of dates and a column of times of day into texts that `read_times` can read."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._rows.casts import cast
from beamsketch._rows.cells import decoded
from beamsketch._rows.rows import Column

_MIDNIGHT = r"[T ]0?0:00(:00(\.0+)?)?Z?$"
"""Spreadsheets and pandas write a date with this after it."""


def join_date_and_time(dates: Column, times: Column) -> pa.Array:
    """The two with a space between them, and null where either is missing."""
    days = _texts(dates)
    if ord(":") in np.frombuffer(days.buffers()[2] or b"", np.uint8):
        days = pc.replace_substring_regex(days, _MIDNIGHT, "")
    return pc.binary_join_element_wise(days, _texts(times), " ")


def _texts(column: Column) -> pa.Array:
    array = decoded(column)
    if not isinstance(array, list):
        if pa.types.is_duration(array.type):  # MySQL's TIME, and a pandas Timedelta.
            array = array.cast(pa.duration("us"), safe=False).view(pa.time64("us"))
        if pa.types.is_date(array.type) or pa.types.is_time(array.type):
            return array.cast(pa.string())
    texts, _ = cast(array, "text", None)
    if isinstance(texts, list):  # Some of it is not Unicode.
        texts = pa.array([text and text.encode(errors="replace").decode() for text in texts], pa.string())
    return texts.cast(pa.string())
