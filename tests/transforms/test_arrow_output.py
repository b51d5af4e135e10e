"""`Summarize` and the transforms on stored sketches, with Arrow batches and further outputs."""

import random

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms import window

from beamsketch._engine import partials, shards
from beamsketch.sketches import DistinctCount, from_bytes
from beamsketch.transforms import BuildSketches, ExtractEstimates, MergeSketches, Summarize, shuffle
from tests import exact
from tests.exact import ALL_FOUR
from tests.running import collect

ROWS = exact.visits(random.Random(1), 600)
USERS = ALL_FOUR[:1]


@pytest.fixture(autouse=True, params=["by reference", "as on a cluster"])
def many_shards(request, monkeypatch):
    monkeypatch.setattr(partials, "LEAST_ROWS", 1)
    monkeypatch.setattr(shards, "LEAST_SHARED_BYTES", 1)
    if request.param == "as on a cluster":
        monkeypatch.setattr(shuffle, "HASHED_SHARDS", 5)
        monkeypatch.setattr(
            shuffle.Carrier, "__init__", lambda self, _: object.__setattr__(self, "store", None)
        )


def batches_of(pipeline, rows=ROWS):
    batches = [pa.RecordBatch.from_pylist(rows[at : at + 100]) for at in range(0, len(rows), 100)]
    return pipeline | beam.Create(batches).with_output_types(object)


def rows_in(batches):
    assert len(batches) > 1
    return pa.Table.from_batches(batches).to_pylist()


@pytest.mark.parametrize(
    ("arguments", "assign"),
    [
        ({}, exact.whole),
        ({"window": "10m"}, exact.periodic(600)),
        ({"window": "14m", "every": "2m"}, exact.periodic(840, 120)),
        ({"session_gap": "70s"}, exact.sessions(70)),
    ],
)
def test_verify_makes_every_count_exact(arguments, assign):
    metrics = [{"kind": "top", "column": "user", "k": 2, "capacity": 4}, {**ALL_FOUR[3], "capacity": 1}]

    def results(verify):
        summarize = Summarize(
            metrics, by="site", time="at", weight="n", verify=verify, output="arrow", **arguments
        )
        return rows_in(collect(lambda p: batches_of(p) | summarize, workers=2))

    assert not all(row["exact"] for row in results(verify=False))
    verified = results(verify=True)
    assert all(row["exact"] for row in verified)
    exact.check(verified, ROWS, metrics, ["site"], assign, "n")


def test_verify_counts_a_row_once_in_each_sliding_window_that_it_came_in():
    metrics = [{"kind": "top", "column": "user", "k": 2, "capacity": 4}]
    results = collect(
        lambda p: (
            p
            | beam.Create(ROWS).with_output_types(object)
            | beam.Map(lambda row: window.TimestampedValue(row, row["at"].timestamp()))
            | beam.WindowInto(window.SlidingWindows(900, 300))
            | Summarize(metrics, verify=True, output="arrow")
        )
    )
    assert all(row["exact"] for row in rows_in(results))
    exact.check(rows_in(results), ROWS, metrics, [], exact.periodic(900, 300))


def test_every_batch_has_the_type_that_holds_all_the_keys():
    rows = [{"key": key, "user": 1} for key in [*range(200), 2.5]]
    summarize = Summarize(USERS, by="key", output="arrow")
    batches = collect(lambda p: p | beam.Create(rows).with_output_types(object) | summarize, workers=2)
    assert {batch.schema.field("key").type for batch in batches} == {pa.float64()}
    assert sorted(row["key"] for row in rows_in(batches)) == sorted(row["key"] for row in rows)


def test_one_pass_gives_results_sketches_exports_and_rejects():
    rows = [{"user": number % 7, "n": "many" if number == 5 else "1"} for number in range(50)]

    def build(pipeline):
        summarize = Summarize(
            USERS, weight="n", output="arrow", rejects=True, save_sketches=True, export_datasketches=True
        )
        named = [
            batches
            | name >> beam.FlatMap(lambda batch, name=name: [(name, row) for row in batch.to_pylist()])
            for name, batches in (batches_of(pipeline, rows) | summarize).items()
        ]
        return named | beam.Flatten()

    found = collect(build)
    assert sorted(name for name, _ in found) == ["datasketches", "rejects", "results", "sketches"]
    found = dict(found)
    assert (found["results"]["estimate"], found["results"]["count"]) == (7, 49)
    assert from_bytes(found["sketches"]["sketch"]).estimate().value == 7
    assert DistinctCount.from_datasketches(found["datasketches"]["hll"]).estimate().value == 7
    assert "'many'" in found["rejects"]["reason"]


def test_batches_of_sketches_roll_up_to_a_direct_summary():
    results = collect(
        lambda p: (
            batches_of(p)
            | BuildSketches(ALL_FOUR, by=["site", "n"], time="at", window="5m", output="arrow")
            | MergeSketches(by="site", window="30m", every="5m", output="arrow")
            | ExtractEstimates()
        ),
        workers=2,
    )
    exact.check(rows_in(results), ROWS, ALL_FOUR, ["site"], exact.periodic(1800, 300))


def test_batches_know_that_their_windows_slide():
    sliding = batches_of(beam.Pipeline("FnApiRunner")) | BuildSketches(
        USERS, time="at", window="10m", every="5m", output="arrow"
    )
    with pytest.raises(ValueError, match="overlap"):
        sliding | MergeSketches(window="1h")


def test_no_rows_give_a_batch_with_the_columns():
    (batch,) = collect(lambda p: batches_of(p, []) | Summarize(USERS, by="site", output="arrow"))
    assert (batch.num_rows, batch.schema.names[:4]) == (0, ["window_start", "window_end", "site", "metric"])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Summarize(USERS, output="pandas"), "'rows' or 'arrow'"),
        (lambda: Summarize(USERS, save_sketches="kept.parquet"), "WriteResults"),
        (lambda: Summarize(ALL_FOUR[1:], export_datasketches=True), "needs a distinct metric"),
        (lambda: Summarize(USERS, decimal_mark="coma"), "'comma'"),
        (lambda: BuildSketches(USERS, verify=True), "use Summarize"),
    ],
)
def test_a_wrong_option_is_refused_at_once(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
