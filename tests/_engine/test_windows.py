import datetime as dt
import zoneinfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamsketch._engine.clock import format_time
from beamsketch._engine.windows import parse_windows


def micros(moment):
    return (moment - dt.datetime(1970, 1, 1, tzinfo=dt.UTC)) // dt.timedelta(microseconds=1)


def windows_at(time, *arguments, **keywords):
    windows = parse_windows(*arguments, **keywords)
    (first,), (last,) = windows.windows_over(
        windows.pieces_at(np.array([micros(dt.datetime.fromisoformat(time))]))
    )
    edges = (map(format_time, times.tolist()) for times in windows.window_edges(np.arange(first, last + 1)))
    return list(zip(*edges, strict=True))


@pytest.mark.parametrize(
    ("time", "size", "zone", "start", "end"),
    [
        ("1969-12-31T23:59:59.999999Z", "1h", "UTC", "1969-12-31T23:00:00Z", "1970-01-01T00:00:00Z"),
        ("1970-01-01T00:00:00.7Z", "250ms", "UTC", "1970-01-01T00:00:00.500Z", "1970-01-01T00:00:00.750Z"),
        ("2024-01-07T23:59Z", "1w", "UTC", "2024-01-01T00:00:00Z", "2024-01-08T00:00:00Z"),
        ("2024-02-29T10:00Z", "1mo", "UTC", "2024-02-01T00:00:00Z", "2024-03-01T00:00:00Z"),
        ("2024-05-29T10:00Z", "3mo", "UTC", "2024-04-01T00:00:00Z", "2024-07-01T00:00:00Z"),
        ("2013-03-10T12:00Z", "1d", "America/New_York", "2013-03-10T05:00:00Z", "2013-03-11T04:00:00Z"),
        ("2013-11-04T04:30Z", "1d", "America/New_York", "2013-11-03T04:00:00Z", "2013-11-04T05:00:00Z"),
        ("2013-11-04T04:30Z", "1w", "America/New_York", "2013-10-28T04:00:00Z", "2013-11-04T05:00:00Z"),
        ("2013-11-04T04:30Z", "24h", "America/New_York", "2013-11-04T00:00:00Z", "2013-11-05T00:00:00Z"),
        ("2018-11-04T03:00Z", "1d", "America/Sao_Paulo", "2018-11-04T03:00:00Z", "2018-11-05T02:00:00Z"),
        ("2011-12-30T10:00Z", "1d", "Pacific/Apia", "2011-12-30T10:00:00Z", "2011-12-31T10:00:00Z"),
        ("9999-12-31T12:00Z", "1y", "Asia/Tokyo", "9998-12-31T15:00:00Z", "9999-12-31T15:00:00Z"),
    ],
)
def test_the_window_of_a_time(time, size, zone, start, end):
    assert windows_at(time, size, timezone=zone) == [(start, end)]


def test_local_days_slide_through_a_clock_change():
    assert windows_at("2013-03-10T12:00Z", "2d", "1d", timezone="America/New_York") == [
        ("2013-03-09T05:00:00Z", "2013-03-11T04:00:00Z"),
        ("2013-03-10T05:00:00Z", "2013-03-12T04:00:00Z"),
    ]


@given(
    st.lists(
        st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1), timezones=st.just(dt.UTC)), min_size=1
    ),
    st.sampled_from(
        ["Europe/Paris", "Asia/Kathmandu", "Australia/Lord_Howe", "Pacific/Kiritimati", "America/Adak"]
    ),
)
def test_days_and_months_agree_with_the_standard_library(moments, zone):
    times = np.array(list(map(micros, moments)))
    local = [moment.astimezone(zoneinfo.ZoneInfo(zone)).date() for moment in moments]
    assert parse_windows("1d", timezone=zone).pieces_at(times).tolist() == [
        (d - dt.date(1970, 1, 1)).days for d in local
    ]
    assert parse_windows("1mo", timezone=zone).pieces_at(times).tolist() == [
        12 * (d.year - 1970) + d.month - 1 for d in local
    ]


@pytest.mark.parametrize("size", ["1d", "1w", "1mo"])
def test_calendar_windows_in_a_fixed_offset_are_those_of_a_zone_that_keeps_it(size):
    fixed, named = (parse_windows(size, timezone=zone) for zone in ("+05:30", "Asia/Kolkata"))
    times = np.random.default_rng(0).integers(10**15, 17 * 10**14, 200)
    pieces = fixed.pieces_at(times).tolist()
    assert pieces == named.pieces_at(times).tolist()
    assert np.array_equal(fixed.piece_starts(np.array(pieces)), named.piece_starts(np.array(pieces)))
    assert parse_windows(size, timezone="+0530") == fixed
    assert parse_windows(size, timezone="+00:00") == parse_windows(size)
