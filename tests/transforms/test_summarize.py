import datetime as dt
import random
from typing import NamedTuple

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.transforms import window
from apache_beam.typehints.schemas import named_fields_from_element_type

from beamsketch.transforms import BuildSketches, ExtractEstimates, MergeSketches, Summarize
from tests import exact
from tests.exact import ALL_FOUR
from tests.running import as_dicts, collect

ROWS = exact.visits(random.Random(0), 400)
USERS = [{"kind": "distinct", "column": "user"}]
FORMS = {
    "dicts": lambda rows: rows,
    "Beam Rows": lambda rows: [beam.Row(**row) for row in rows],
    "Arrow": lambda rows: [pa.RecordBatch.from_pylist(rows[:7]), pa.Table.from_pylist(rows[7:])],
    "pandas": lambda rows: [pd.DataFrame(rows)],
}
WINDOWS = {
    "none": ({}, exact.whole, window.GlobalWindows()),
    "fixed": ({"window": "10m"}, exact.periodic(600), window.FixedWindows(600)),
    "sliding": ({"window": "15m", "every": "6m"}, exact.periodic(900, 360), window.SlidingWindows(900, 360)),
    "sessions": ({"session_gap": dt.timedelta(seconds=70)}, exact.sessions(70), window.Sessions(70)),
}


def create(pipeline, elements):
    return pipeline | beam.Create(elements).with_output_types(object)


def summarize(elements, metrics, **arguments):
    return collect(lambda p: as_dicts(create(p, elements) | Summarize(metrics, **arguments)), workers=2)


def stamped(pipeline):
    return create(pipeline, ROWS) | beam.Map(lambda row: window.TimestampedValue(row, row["at"].timestamp()))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", WINDOWS)
def test_every_form_of_row_in_every_kind_of_window(form, kind):
    arguments, assign, _ = WINDOWS[kind]
    results = summarize(FORMS[form](ROWS), ALL_FOUR, by=["site"], time="at", **arguments)
    exact.check(results, ROWS, ALL_FOUR, ["site"], assign)


@pytest.mark.parametrize("kind", WINDOWS)
@pytest.mark.parametrize("upstream", [False, True])
def test_beams_own_timestamps_and_windows(kind, upstream):
    _, assign, window_fn = WINDOWS[kind]

    def build(pipeline):
        if upstream:
            results = (
                stamped(pipeline) | beam.WindowInto(window_fn) | Summarize(ALL_FOUR, by="site", weight="n")
            )
        else:
            results = stamped(pipeline) | Summarize(ALL_FOUR, by="site", weight="n", window=window_fn)
        assert results.windowing.windowfn == window_fn
        return as_dicts(results)

    exact.check(collect(build), ROWS, ALL_FOUR, ["site"], assign, "n")


@pytest.mark.parametrize("kind", ["fixed", "sliding", "sessions"])
def test_results_join_with_other_data_in_the_same_windows(kind):
    arguments, _, window_fn = WINDOWS[kind]

    def build(pipeline):
        ours = create(pipeline, ROWS) | Summarize(USERS, by="site", time="at", **arguments)
        ours |= beam.Map(
            lambda row: (str(row.site), (row.window_start, row.window_end, row.count + row.nulls))
        )
        theirs = pipeline | "Again" >> beam.Create(
            [(str(row["site"]), row["at"].timestamp()) for row in ROWS]
        )
        theirs = (
            theirs
            | beam.MapTuple(lambda site, at: window.TimestampedValue((site, 1), at))
            | beam.WindowInto(window_fn)
        )
        joined = {"ours": ours, "theirs": theirs} | beam.CoGroupByKey() | beam.Values()
        return joined | beam.Map(
            lambda both, w=beam.DoFn.WindowParam: (
                list(both["ours"]),
                [(w.start, w.end, sum(both["theirs"]))],
            )
        )

    pairs = collect(build)
    assert len(pairs) > 20
    assert all(ours == theirs for ours, theirs in pairs)


def test_small_numbers_are_seconds_as_in_beam():
    results = summarize([{"user": at, "at": at} for at in (-1, 0, 59.5, 60)], USERS, time="at", window="1m")
    assert {float(row["window_start"]): row["estimate"] for row in results} == {-60: 1, 0: 2, 60: 1}


def test_calendar_windows_are_real_beam_windows():
    rows = [{"user": 1, "at": "2024-03-31T12:00"}, {"user": 2, "at": "2024-04-01T00:00"}]
    found = collect(
        lambda p: (
            create(p, rows)
            | Summarize(USERS, time="at", window="1d", timezone="Europe/Paris")
            | beam.Map(lambda row: (0, row.estimate))
            | beam.CombinePerKey(sum)
            | beam.Map(lambda pair, w=beam.DoFn.WindowParam: (float(w.end - w.start) / 3600, pair[1]))
        )
    )
    assert sorted(found) == [(23, 1), (24, 1)]


def test_keys_equal_in_python_are_one_group_and_others_are_not():
    keys = [1, 1.0, True, "1", None, float("nan"), dt.date(2020, 1, 1)]
    results = summarize([{"k": key, "user": at} for at, key in enumerate(keys)], USERS, by="k")
    assert {row["k"]: row["estimate"] for row in results} == {1: 3, "1": 1, None: 2, dt.date(2020, 1, 1): 1}


def test_several_keys_and_columns_with_awkward_names():
    rows = [{"count": True, "from": "x", "a": {"b": 1}, "c": c} for c in ("p", "p", "q", None)]
    (result,) = summarize(
        rows, [{"kind": "top", "column": ["a.b", "c"], "k": 1, "name": "pair"}], by=["count", "from", "a.b"]
    )
    assert (result["key_count"], result["key_from"], result["a_b"]) == (True, "x", 1)
    assert result["key_count"] is True
    assert [result[name] for name in ("metric", "column", "item", "estimate", "count", "nulls")] == [
        "pair",
        "a.b,c",
        '[1, "p"]',
        2,
        3,
        1,
    ]


def test_no_rows_give_one_answer_unless_there_are_keys():
    assert [(row["estimate"], row["exact"]) for row in summarize([], USERS)] == [(0, True)]
    assert summarize([], USERS, by="site") == []


def test_an_answer_that_a_float_cannot_hold_is_not_called_exact():
    (row,) = summarize([{"user": 1, "n": 2**40 + 1}], [{"kind": "f2", "column": "user"}], weight="n")
    assert row["lower"] < (2**40 + 1) ** 2 < row["upper"]
    assert not row["exact"]


class Visit(NamedTuple):
    site: str
    user: int


def test_results_have_a_schema_that_survives_a_shuffle():
    def build(pipeline):
        results = (
            pipeline | beam.Create([Visit("a", 1)]).with_output_types(Visit) | Summarize(USERS, by="site")
        )
        assert "str" in str(dict(named_fields_from_element_type(results.element_type))["site"])
        return as_dicts(results | beam.Reshuffle())

    (row,) = collect(build)
    assert (row["site"], row["estimate"], row["window_start"], row["item"]) == ("a", 1, None, None)


@pytest.mark.parametrize("form", FORMS)
def test_a_mistyped_column_gets_the_nearest_name(form):
    with pytest.raises(Exception, match="Did you mean 'user'"):
        summarize(FORMS[form](ROWS), [{"kind": "distinct", "column": "usr"}])


@pytest.mark.parametrize(
    ("elements", "arguments", "cause"),
    [
        ([5], {}, "must be a dict"),
        ([{"user": 1}], {"window": "1h"}, "no Beam timestamps"),
        ([{"user": 1, "at": "soon"}], {"window": "1h", "time": "at"}, "column 'at'.*soon"),
        ([{"user": 1, "n": -1}], {"weight": "n"}, "distinct.* cannot take .* negative weight"),
    ],
)
def test_bad_rows_name_their_cause(elements, arguments, cause):
    with pytest.raises(Exception, match=cause):
        summarize(elements, USERS, **arguments)


@pytest.mark.parametrize(
    ("metrics", "arguments", "cause"),
    [
        ([{"kind": "distinc", "column": "a"}], {}, "Did you mean 'distinct'"),
        ([{"kind": "top", "column": "a", "capcity": 5}], {}, "Did you mean 'capacity'"),
        ([{"kind": "top", "colum": "a"}], {}, "no `column`.*'colum'"),
        (USERS * 2, {}, "own `name`"),
        ([], {}, "nothing to compute"),
        (USERS, {"window": 60}, "such as 10m"),
        (USERS, {"window": "1h", "every": "2h"}, "more than its size"),
        (USERS, {"window": "1d", "every": "1s"}, "limit is 10,000"),
        (USERS, {"window": "1mo", "every": "1d"}, "no fixed length"),
        (USERS, {"window": "1h", "session_gap": "1h"}, "not both"),
        (USERS, {"timezone": "Europe/Pari"}, "Europe/Paris"),
    ],
)
def test_a_wrong_call_fails_before_the_pipeline_runs(metrics, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Summarize(metrics, **arguments)


@pytest.mark.parametrize(
    ("arguments", "by", "assign"),
    [
        ({}, [], exact.whole),
        ({"window": "30m"}, ["site"], exact.periodic(1800)),
        ({"window": "15m", "every": "5m"}, [], exact.periodic(900, 300)),
    ],
)
def test_build_merge_and_extract_equal_a_direct_summary(arguments, by, assign):
    results = collect(
        lambda p: as_dicts(
            create(p, ROWS)
            | BuildSketches(ALL_FOUR, by=["site", "n"], time="at", window="5m")
            | beam.Reshuffle()
            | MergeSketches(by=by, **arguments)
            | ExtractEstimates()
        )
    )
    exact.check(results, ROWS, ALL_FOUR, by, assign)


def test_sliding_sketches_merge_only_within_their_own_windows():
    def build(pipeline, **arguments):
        sketches = create(pipeline, ROWS) | BuildSketches(
            USERS, by="site", time="at", window="20m", every="10m"
        )
        return as_dicts(sketches | MergeSketches(**arguments) | ExtractEstimates())

    with pytest.raises(ValueError, match="overlap"):
        collect(build)
    exact.check(
        collect(lambda p: build(p, window="20m", every="10m")), ROWS, USERS, [], exact.periodic(1200, 600)
    )
