"""The windows of a report: their times on the job's clock, their length in words, and where the bulk is."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._engine.clock import format_time
from beamsketch._kernels.jit import F64, I64
from beamsketch._rows.zones import DAY, FIRST, LAST, SECOND, find_zone
from beamsketch.connectors.files.report.answer_index import AnswerIndex, starts_of_runs, whole_numbers

_UNITS = {"week": 7 * DAY, "day": DAY, "hour": 3600 * SECOND, "minute": 60 * SECOND, "second": SECOND}
_QUARTER_HOUR = 900 * SECOND
"""Clocks change only at multiples of this."""
_MOST_STRAYS_NAMED = 5


@dataclass(frozen=True)
class Timeline:
    """Times are in microseconds since 1970 UTC."""

    starts: I64
    ends: I64
    rows: F64
    """How many rows, or how much weight, each window holds."""
    timezone: str
    slides: bool
    """Whether the windows of one key overlap."""
    runs: I64
    """A number for each answer. It stays the same along a key's windows until one without rows."""

    @classmethod
    def of(cls, table: pa.Table, index: AnswerIndex, rows: F64, timezone: str) -> "Timeline":
        """`rows` has an entry for each answer."""
        examples = index.row_for_each(index.window)
        starts, ends = (whole_numbers(table[name])[examples] for name in ("window_start", "window_end"))
        is_new = starts_of_runs(index.metric, index.key)
        follows, before, after = ~is_new[1:], index.window[:-1], index.window[1:]
        slides = bool((follows & (starts[after] < ends[before])).any())
        if slides:  # Days and months differ in length, but never by half.
            steps = starts[after] - starts[before]
            is_new[1:] |= steps > 1.5 * steps[follows].min()
        else:
            is_new[1:] |= starts[after] > ends[before]
        by_metric = np.bincount(
            index.metric * len(starts) + index.window, rows, (int(index.metric.max()) + 1) * len(starts)
        )
        return cls(
            starts, ends, by_metric.reshape(-1, len(starts)).max(axis=0), timezone, slides, np.cumsum(is_new)
        )

    def bulk(self) -> tuple[int, int]:
        """The first and the last window that charts open on.

        The middle of the data grows until it meets a gap longer than itself and than ten windows. Windows
        weigh the root of their rows, so that neither one busy window nor many lone rows decide the middle.
        """
        starts, ends = self.starts.tolist(), np.maximum.accumulate(self.ends).tolist()
        weight = np.cumsum(np.sqrt(np.maximum(self.rows, 1)))
        first, last = np.searchsorted(weight, weight[-1] * np.array([0.15, 0.85])).tolist()
        least_gap = 10 * float(np.median(self.ends - self.starts))
        while True:
            reach = max(ends[last] - starts[first], least_gap)
            if first and starts[first] - ends[first - 1] <= reach:
                first -= 1
            elif last + 1 < len(starts) and starts[last + 1] - ends[last] <= reach:
                last += 1
            else:
                return first, last

    def in_words(self) -> str:
        """Such as "1 hour each, starting every 10 minutes". Empty for sessions, which have no one length."""
        starts, ends = (on_wall_clock(times, self.timezone) for times in (self.starts, self.ends))
        size = _length_in_words(self.ends - self.starts, starts, ends)
        if not self.slides:
            is_apart = (self.starts[1:] >= self.ends[:-1]).all()
            return f"{size} each" if size and is_apart else ""
        if not size:
            return ""
        at = np.argmin(np.diff(self.starts)) + np.arange(2)
        step = _length_in_words(np.diff(self.starts[at]), starts[at[:1]], starts[at[1:]])
        return f"{size} each, starting every {step.removeprefix('1 ')}"

    def for_page(self, kept: I64) -> dict[str, Any]:
        """Of the windows in `kept`. Times are milliseconds on the wall clock, and offsets are minutes."""
        first, last = self.bulk()
        starts, ends = (on_wall_clock(times, self.timezone) for times in (self.starts, self.ends))
        outside = np.r_[:first, last + 1 : len(starts)]
        named = np.sort(outside[np.argsort(-self.rows[outside], kind="stable")[:_MOST_STRAYS_NAMED]])
        return {
            "start": (starts[kept] // 1000).tolist(),
            "end": (ends[kept] // 1000).tolist(),
            "offset": ((starts - self.starts)[kept] // (60 * SECOND)).tolist(),
            "slides": self.slides,
            "areSessions": not self.in_words(),
            "bulk": np.searchsorted(kept, [first, last + 1]).tolist(),
            "outside": {
                "windows": len(outside),
                "span": [int(starts[first]) // 1000, int(ends[first : last + 1].max()) // 1000],
                "named": [[int(starts[at]) // 1000, int(self.rows[at])] for at in named],
            },
        }


def on_wall_clock(times: I64, timezone: str) -> I64:
    """What a clock in that zone shows, as microseconds since 1970 on that clock."""
    zone, epoch = find_zone(timezone), dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
    if zone is dt.UTC:
        return times
    in_range = np.clip(times, FIRST + 2 * DAY, LAST - 2 * DAY)
    quarters, which = np.unique(in_range // _QUARTER_HOUR * _QUARTER_HOUR, return_inverse=True)
    offsets = [
        (epoch + dt.timedelta(microseconds=time)).astimezone(zone).utcoffset() for time in quarters.tolist()
    ]
    return times + np.array(offsets, "m8[us]").astype(np.int64)[which]


def wall_clock_texts(times: I64, timezone: str) -> list[str]:
    """Such as 2013-01-01 05:00, with seconds only where there are any."""
    texts = (format_time(time)[:-1].replace("T", " ") for time in on_wall_clock(times, timezone).tolist())
    return [text.removesuffix(":00") for text in texts]


def _length_in_words(elapsed: I64, starts: I64, ends: I64) -> str:
    """Empty unless all spans have one length, by the wall clock's `starts` and `ends` or in elapsed time."""
    edges = np.array([starts, ends]).astype("M8[us]")
    months = edges.astype("M8[M]")
    if (edges == months).all() and len(counts := np.unique(months[1] - months[0]).astype(int)) == 1:
        return _amount(counts[0] // 12, "year") if counts[0] % 12 == 0 else _amount(counts[0], "month")
    # Where clocks skip midnight, a day starts an hour late.
    is_daily = bool((np.array([starts, ends]) % DAY <= 3600 * SECOND).all()) and elapsed.min() > DAY // 2
    lengths = np.unique((ends // DAY - starts // DAY) * DAY if is_daily else elapsed).tolist()
    if len(lengths) > 1:
        return ""
    unit = next((unit for unit, size in _UNITS.items() if lengths[0] % size == 0), None)
    return _amount(lengths[0] // _UNITS[unit], unit) if unit else _amount(lengths[0] // 1000, "millisecond")


def _amount(number: int, unit: str) -> str:
    return f"{number:,} {unit}{'s' * int(number != 1)}"
