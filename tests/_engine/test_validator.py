import gc
import pickle

import apache_beam as beam
import pyarrow as pa
import pytest

from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import RowValidator
from beamsketch._engine.windows import parse_windows
from beamsketch._errors import DataError
from beamsketch._rows import origin
from beamsketch._rows.spec import RowSpec
from beamsketch._values.encoding import NUMBERS
from beamsketch.connectors.messages import MessageParser


def validator(kind="f2", *, window=None, is_stream=False, bad_rows="keep", **spec):
    summary = Summary(parse_metrics({"kind": kind, "column": "user"}), (), parse_windows(window))
    made = RowValidator(summary, RowSpec(("user",), **spec), is_stream=is_stream, bad_rows=bad_rows)
    return pickle.loads(pickle.dumps(made))


def from_topic(*payloads, **spec):
    parser = MessageParser("topic", RowSpec((), reads_all_columns=True, keeps_nested=True, **spec))
    return parser.parse([payload.encode() for payload in payloads], "offset {}".format).to_arrow()


def of_users(*users):
    return from_topic(*(f'{{"user": {user}}}' for user in users))


def users(checked):
    return checked.rows.columns["user"].compact().decode()


def test_a_stream_holds_a_column_to_its_commonest_family():
    check = validator(is_stream=True, weight="n")
    cells = [('"7"', 1), (1, 1), ("null", 1), (2.5, 1), (3, 2**41)]
    checked = check.split(from_topic(*(f'{{"user": {user}, "n": {n}}}' for user, n in cells)))
    assert (users(checked), checked.kept.tolist()) == ([1, None, 2.5], [1, 2, 3])
    assert checked.rows.columns["user"].families == NUMBERS
    text, heavy = checked.rejects
    assert (text.place, text.row, heavy.place) == ("offset 0", '{"user": "7", "n": 1}', "offset 4")
    assert "--type user=text" in text.reason
    assert "2^40" in heavy.reason
    checked = check.split(from_topic('{"user": "a", "n": 1}', '{"user": "b", "n": 1}'))
    assert (checked.rows.size, len(checked.rejects)) == (0, 2)


def test_one_odd_first_message_does_not_fix_a_columns_family_for_good():
    check = validator(is_stream=True)
    batches = [[7, "null", "null", "null"], ['"a"'], ['"b"', '"c"'], [8], ['"d"'] * 10, [9] * 5]
    assert [check.split(of_users(*batch)).rows.size for batch in batches] == [4, 0, 2, 0, 10, 0]


def test_the_rules_of_a_stream_spare_a_users_own_rows_and_bounded_input():
    records = [{"user": "7", "n": 1}, beam.Row(user=7, n=2**41)]
    checked = validator(is_stream=True, weight="n").split(records)
    assert (users(checked), checked.kept, checked.is_strict) == (["7", 7], None, False)
    checked = validator().split(of_users('"7"', 7))
    assert (users(checked), checked.is_strict) == (["7", 7], True)


def test_refused_values_are_found_among_many_and_leave_no_trace():
    odd = {0, 15, 16, 255, 256, 4999}
    records = [{"user": "x" if at in odd else None if at % 7 == 3 else at} for at in range(5000)]
    checked = validator("missing").split(records)
    assert [reject.position for reject in checked.rejects] == sorted(odd)
    assert checked.rejects[0].row == '{"user": "x"}'
    assert users(checked) == [record["user"] for record in records if record["user"] != "x"]
    assert checked.rows.columns["user"].families == NUMBERS


def test_the_first_bad_row_is_reported_whichever_rule_it_breaks():
    check = validator("missing", time="at", bad_rows="fail")
    batch = from_topic("{", '{"user": "x", "at": "2024-01-01"}', '{"user": 1, "at": "never"}')
    with pytest.raises(DataError, match=r"^topic, offset 1: the missing metric .*skip_bad_rows=True$"):
        check.split(batch)
    with pytest.raises(DataError, match=r"^topic: the missing metric"):
        check.split(batch.slice(0))


def test_event_times_serve_only_where_windows_have_no_column():
    batch = from_topic('{"user": 1, "at": "1970-01-02", "sent": "1970-01-03"}', time="at")
    day = 86_400_000_000
    assert validator(window="1h").split(batch).rows.times.tolist() == [day]
    assert validator(window="1h", time="at").split(batch).rows.times.tolist() == [day]
    assert validator(window="1h", time="sent").split(batch).rows.times.tolist() == [2 * day]
    in_india = validator(window="1h", time="at", timezone="+05:30")
    assert in_india.split(batch).rows.times.tolist() == [day - 19_800_000_000]
    assert validator().split(batch).rows.times is None


def test_json_may_lack_a_column_and_other_batches_may_not():
    check = validator()
    assert (users(check.split(from_topic('{"usr": 1}'))), check.fields) == ([None], {"usr"})
    assert users(check.split(from_topic("{}", "{}"))) == [None, None]
    with pytest.raises(DataError, match=r"no column 'user'. Did you mean 'usr'"):
        check.split(pa.record_batch({"usr": [1]}))


def test_an_origin_is_forgotten_with_its_batch():
    gc.collect()
    before = len(origin._ORIGINS)
    batch = of_users(1)
    assert len(origin._ORIGINS) == before + 1
    del batch
    assert len(origin._ORIGINS) == before


@pytest.mark.parametrize("by_reader", [{}, {"time": "day"}, {"time": "day", "time_of_day": "clock"}])
def test_a_stream_joins_a_date_and_a_time_whatever_its_source_has_read(by_reader):
    check = validator(window="1h", is_stream=True, time="day", time_of_day="clock")
    checked = check.split(from_topic('{"user": 1, "day": "1970-01-02", "clock": "01:00"}', **by_reader))
    assert checked.rows.times.tolist() == [25 * 3600 * 10**6]
