"""Reads a column of spelled-out times with one slow parse for each hour, and not for each second.

The minutes and seconds in each text are replaced by placeholders. That leaves one template for a whole hour.
Nothing is assumed about the spelling: a template is trusted only if reading it with 00:00 and with 59:58
gives times that lie that far apart.
"""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel
from beamsketch._rows.cells import BadCell, read_distinct
from beamsketch._rows.zones import SECOND

# In a template, the bytes 1 to 4 stand for the digits of minutes and seconds, and 5 for those of a fraction.
_FRACTION = 5
_EARLY = str.maketrans("\1\2\3\4\5", "00000")
_LATE = str.maketrans("\1\2\3\4\5", "59589")
_COLON, _POINT, _COMMA, _ZERO = b":.,0"


def read_by_hour(texts: pa.Array, read: Callable[[str], int]) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """What `read` gives for each of `texts`, none null; and the rows that are still to be read singly."""
    texts = texts.cast(pa.large_string())
    _, offsets_buffer, data_buffer = texts.buffers()
    offsets = np.frombuffer(offsets_buffer, np.int64, len(texts) + 1, 8 * texts.offset)
    data = np.frombuffer(data_buffer or b"", np.uint8)[offsets[0] : offsets[-1]].copy()
    within_hour = np.zeros(len(texts), np.int64)
    if data.min(initial=255) <= _FRACTION:
        return within_hour, np.ones(len(texts), np.bool_)
    offsets = offsets - offsets[0]
    _extract_minutes_and_seconds(data, offsets, within_hour)

    def read_template(template: str) -> int | None:
        if "\1" not in template:
            return None
        places = min(template.count("\5"), 6)
        try:
            early, late = read(template.translate(_EARLY)), read(template.translate(_LATE))
        except BadCell:
            return None
        return early if late - early == 3599 * SECOND - 10 ** (6 - places) else None

    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    hours, indices, _ = read_distinct(
        pa.Array.from_buffers(pa.large_string(), len(texts), buffers), read_template
    )
    times = np.array([hour or 0 for hour in hours], np.int64)[indices] + within_hour
    return times, np.array([hour is None for hour in hours])[indices]


@inline
def _sexagesimal(data: U8, at: int) -> int:
    """The value of `:00` to `:59`, or -1."""
    tens, ones = np.int64(data[at + 1]) - _ZERO, np.int64(data[at + 2]) - _ZERO
    fits = data[at] == _COLON and 0 <= tens <= 5 and 0 <= ones <= 9
    return int(tens * 10 + ones) if fits else -1


@kernel
def _extract_minutes_and_seconds(data: MutU8, offsets: I64, micros: MutI64) -> None:
    """Replaces the last `:MM:SS.fff` of each text with placeholders, and notes its value."""
    for row in range(len(micros)):
        stop = offsets[row + 1]
        for at in range(stop - 6, offsets[row], -1):
            minutes, seconds = _sexagesimal(data, at), _sexagesimal(data, at + 3)
            if minutes < 0 or seconds < 0:
                continue
            micros[row] = (minutes * 60 + seconds) * SECOND
            data[at + 1], data[at + 2], data[at + 4], data[at + 5] = 1, 2, 3, 4
            if at + 6 < stop and (data[at + 6] == _POINT or data[at + 6] == _COMMA):
                digit, worth = at + 7, SECOND // 10
                while digit < stop and _ZERO <= data[digit] <= _ZERO + 9:
                    micros[row] += (np.int64(data[digit]) - _ZERO) * worth
                    data[digit], digit, worth = _FRACTION, digit + 1, worth // 10
            break
