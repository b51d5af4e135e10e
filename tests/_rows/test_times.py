import random
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from beamsketch._errors import UsageError
from beamsketch._rows.cells import as_column
from beamsketch._rows.dates import proven_order
from beamsketch._rows.times import checked_format, read_times
from beamsketch._rows.zones import find_zone


def micros(*parts, zone=UTC):
    return (datetime(*parts, tzinfo=zone) - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)


def read(cells, form=None, zone="UTC"):
    """Each cell's time, or the reason why it has none."""
    times, faults = read_times(as_column(cells), form, zone)
    return [faults.get(row, time) for row, time in enumerate(times.tolist())]


MOMENT = micros(2024, 1, 31, 15, 4, 5)


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T15:04:05Z",
        "2024-01-31 15:04:05",
        " 2024-01-31t15:04:05z ",
        "2024-01-31T17:04:05+02:00",
        "2024-01-31 09:34:05 -0530",
        "2024-01-31 16:04:05+01",
        "2024-01-31 15:04:05 UTC",
        "2024-01-31 15:04:05.000000999",
        "2024-01-31 15:04:05,000",
        "2024-01-31 10:04:05 -0500 EST",
        "2024-01-31T16:04:05+01:00[Europe/Paris]",
        "20240131T150405Z",
        "2024-W05-3T15:04:05",
        "2024/1/31 15:04:05",
        "2024年1月31日 15:04:05",
        "31.01.2024 15:04:05",
        "1/31/2024 3:04:05 PM",
        "31/Jan/2024:08:04:05 -0700",
        "31-JAN-2024 15:04:05",
        "January 31st, 2024 at 3:04:05 p.m.",
        "Wed, 31 Jan 2024 15:04:05 GMT",
        "Wed Jan 31 15:04:05 2024",
        "Wed Jan 31 07:04:05 PST 2024",
        "Wed Jan 31 2024 16:04:05 GMT+0100 (Central European Standard Time)",
        "20240131150405",
        1706713445,
        1706713445.0,
        "1706713445",
        "1706713445.000",
        "1706713445,0",
        1706713445_000,
        "1706713445000000",
        1706713445_000_000_999,
        Decimal(1706713445),
        np.int32(1706713445),
        np.datetime64("2024-01-31T15:04:05", "ns"),
        datetime(2024, 1, 31, 15, 4, 5),
        datetime(2024, 1, 31, 18, 4, 5, tzinfo=timezone(timedelta(hours=3))),
        SimpleNamespace(micros=MOMENT),
    ],
    ids=repr,
)
def test_one_moment_in_many_spellings(cell):
    assert read([cell]) == [MOMENT]


@pytest.mark.parametrize(
    ("cell", "form", "expected"),
    [
        ("1969-12-31T23:59:59.999999999Z", None, -1),
        ("0001-01-01", None, micros(1, 1, 1)),
        ("9999-12-31 23:59:59.999999", None, micros(9999, 12, 31, 23, 59, 59, 999999)),
        ("2016-12-31T23:59:60Z", None, micros(2017, 1, 1) - 1),
        ("2024-01-31 24:00:00", None, micros(2024, 2, 1)),
        ("Jan 5, 2024 12:30 AM", None, micros(2024, 1, 5, 0, 30)),
        ("5 Sept 2024 12pm", None, micros(2024, 9, 5, 12)),
        ("05/05/2024", None, micros(2024, 5, 5)),
        (date(1900, 3, 1), None, micros(1900, 3, 1)),
        (20240131, None, micros(2024, 1, 31)),
        (-315619200, None, micros(1960, 1, 1)),
        ("-315619200000", None, micros(1960, 1, 1)),
        (1706713445.123, None, MOMENT + 123_000),
        ("1706713445.1234569", None, MOMENT + 123_456),
        (0, None, 0),
        (-1, "epoch_s", -1_000_000),
        ("1500", "epoch_ms", 1_500_000),
        (-1, "epoch_ns", -1),
        (20240131, "epoch_s", 20240131_000_000),
        ("45322.6278356481", "excel", MOMENT),
        ("01/02/2024", "day_first", micros(2024, 2, 1)),
        ("01/02/2024", "month_first", micros(2024, 1, 2)),
        ("1/2/24 03:04", "%-d/%-m/%y %R", micros(2024, 2, 1, 3, 4)),
        ("2024-01-02", "%Y-%d-%m", micros(2024, 2, 1)),
        (2024013115, "%Y%m%d%H", micros(2024, 1, 31, 15)),
    ],
)
def test_edges_and_stated_formats(cell, form, expected):
    assert read([cell], form) == [expected]


@pytest.mark.parametrize(
    ("cell", "form", "reason"),
    [
        ("01/02/2024", None, "day_first or month_first"),
        ("1.2.2024 10:00", None, "day_first or month_first"),
        ("01/13/2024", "day_first", "month must be"),
        ("31/01/24", None, "--time-format"),
        ("Jan 2024", None, "--time-format"),
        ("12:30", None, "--time date,time"),
        ("2023-02-29", None, "day is out of range"),
        ("2024-01-31 13:00 PM", None, "1..12"),
        ("2024-01-31 10:00 IST", None, "--timezone"),
        ("0000-01-01", None, "year 0"),
        ("0001-01-01T00:00:00+01:00", None, "years 1 to 9999"),
        (45322, None, "epoch_s"),
        (50_000_000_000, None, "epoch_ms"),
        (202401311504, None, "%Y%m%d%H%M"),
        (1706713445000, "epoch_s", "years 1 to 9999"),
        (float("inf"), None, "not a time"),
        (True, None, "not a time"),
        ("0x65BA6165", None, "not a time"),
        ("2024-01-31", "%d/%m/%Y", "does not fit"),
        (None, None, "missing"),
        (float("nan"), None, "missing"),
        (np.datetime64("NaT", "s"), None, "missing"),
        ("", None, "missing"),
    ],
)
def test_refusals_name_their_cause(cell, form, reason):
    assert reason in read([cell], form)[0]


@pytest.mark.parametrize("form", [None, "epoch_s", "epoch_ns", "day_first"])
@pytest.mark.parametrize("zone", ["UTC", "Australia/Lord_Howe"])
def test_a_cell_reads_the_same_in_any_batch(form, zone):
    rng = random.Random(1)

    def mutated(text):
        at = rng.randrange(len(text))
        return rng.choice([text[:at], text[:at] + rng.choice("0123569 :.-+TZe") + text[at + 1 :], text])

    numbers = [rng.choice([1, 1, -1]) * int(10 ** rng.uniform(0, 18.9)) for _ in range(150)]
    numbers += [10**8 - 1, 10**8, 10**10 - 1, 10**10, 2024013110, 2024013199, 20240131]
    texts = ["2024-04-07T01:45:05.123456789+01:00", "2024-04-07 01:45:05.25", "1706713445.125"]
    for cells in (numbers, [n + 0.3 for n in numbers], [*map(str, numbers), *map(mutated, texts * 150)]):
        times, faults = read_times(cells, form, zone)
        one_by_one = [faults.get(row, time) for row, time in enumerate(times.tolist())]
        assert [read([cell], form, zone)[0] for cell in cells] == one_by_one
        assert read([None, *cells], form, zone)[1:] == one_by_one
    assert read([1_800_000_000, 2024013110, 2_200_000_000])[1] == read([2024013110])[0]


@pytest.mark.parametrize("name", ["America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu"])
@pytest.mark.parametrize("year", [1883, 2024, 2090])
def test_wall_clock_times_follow_the_zone(name, year):
    moments = [datetime(year, 1, 1) + timedelta(minutes=97 * step) for step in range(5400)]
    expected = [micros(*moment.timetuple()[:6], zone=ZoneInfo(name)) for moment in moments]
    assert read(pa.array(moments), zone=name) == expected
    assert read([str(moment) for moment in moments], zone=name) == expected


def test_the_zone_leaves_instants_alone():
    for column in (
        ["2024-01-31T15:04:05Z"],
        [1706713445],
        pa.array([MOMENT], pa.timestamp("us", "Asia/Tokyo")),
    ):
        assert read(column, zone="America/New_York") == [MOMENT]
    assert read(["2024-01-31 20:34:05"], zone="+05:30") == [MOMENT]


def test_arrow_types():
    assert read(pa.array([-1, 1999], pa.timestamp("ns"))) == [-1, 1]
    for kind in (pa.date32(), pa.date64()):
        assert read(pa.array([date(1, 1, 1), date(1969, 12, 31)], kind).slice(1)) == [micros(1969, 12, 31)]
    far, missing, near = read(pa.array([2**62, None, 5], pa.timestamp("s")))
    assert ("9999" in far, "missing" in missing, near) == (True, True, 5_000_000)
    assert "not a time" in read(pa.array([5], pa.duration("s")))[0]


def test_only_agreeing_dates_prove_an_order():
    assert proven_order(["01/02/2024", "13/02/2024 10:00"]) == "day_first"
    assert proven_order(["2/13/2024"]) == "month_first"
    assert proven_order(["01/02/2024", "2024-02-13"]) is None
    assert proven_order(["13/02/2024", "02/13/2024"]) is None


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("epoch_sec", "'epoch_s'"),
        ("%Y %Q", "strptime"),
        ("%d %b", "no year"),
        ("%F %Z", "%z"),
        ("%F %I", "%p"),
    ],
)
def test_formats_that_would_misread_are_refused(form, message):
    with pytest.raises(UsageError, match=message):
        checked_format(form)


def test_a_mistyped_zone_gets_the_nearest():
    with pytest.raises(UsageError, match="Europe/Paris"):
        find_zone("Europe/Pari")


@pytest.mark.parametrize(
    ("spelling", "form"),
    [
        ("%d/%b/%Y:%H:%M:%S +0100", None),
        ("%Y-%m-%d %H:%M:%S.%f123 UTC", None),
        ("%B %d, %Y %I:%M:%S %p", None),
        ("%Y-%m-%d %H:%M:%S+01:00:00", "%Y-%m-%d %H:%M:%S%z"),
        *((form, form) for form in ("%d.%m.%y %H:%M:%S,%f", "%F %H:%S:%M", "%d/%m %H:%M:%S,%y", "%F %H:%M")),
    ],
)
def test_long_columns_of_spelled_times_equal_single_cells(spelling, form):
    # The clocks of Lord Howe Island change by half an hour, on this night at 02:00.
    moments = [datetime(2024, 4, 7) + timedelta(seconds=17.37 * step) for step in range(700)]
    cells = [moment.strftime(spelling) for moment in moments]
    cells += ["2024-04-07 24:00:00", "2024-04-07 24:00:01", "2024-04-07 23:59:60", ":00:00", "", "é"]
    times, faults = read_times(cells, form, "Australia/Lord_Howe")
    assert len(faults) < 7
    expected = [faults.get(row, time) for row, time in enumerate(times.tolist())]
    assert read(pa.array(["", *cells, ""])[1:-1], form, "Australia/Lord_Howe") == expected


def test_datetimes_keep_their_own_offset_and_fold():
    zone = ZoneInfo("Europe/Paris")
    twice = [datetime(2024, 10, 27, 2, 30, fold=fold) for fold in (0, 1)]
    expected = [micros(2024, 10, 27, 0, 30), micros(2024, 10, 27, 1, 30)]
    assert read([moment.replace(tzinfo=zone) for moment in twice]) == expected
    assert read(twice, zone="Europe/Paris") == expected
    assert read([twice[0], twice[0].replace(tzinfo=zone)]) == [micros(2024, 10, 27, 2, 30), expected[0]]
