"""Filters, derived columns and lists on a user's own elements, and on streams."""

import json
import logging
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue
from apache_beam.yaml import yaml_transform

from beamsketch._engine.metrics import parse_metrics
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import RowValidator
from beamsketch._engine.windows import Whole
from beamsketch._rows.selection import parse_selection
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.messages import MessageParser
from beamsketch.connectors.watermark import WatermarkTracker
from beamsketch.transforms import BuildSketches, ExtractEstimates, Summarize
from beamsketch.transforms.live import fingerprint
from tests.running import as_dicts, collect
from tests.transforms.test_live import stream

COUNT = [{"kind": "count", "column": "*"}]
VISITS = [
    {"status": "404", "ms": 1500, "tags": ["a", "b"]},
    {"status": "99", "ms": 2500, "tags": ["a"]},
    {"status": "500", "ms": 2000, "tags": ["a"]},
]


@pytest.mark.parametrize(
    "elements",
    [VISITS, [beam.Row(**visit) for visit in VISITS], [pa.RecordBatch.from_pylist(VISITS)]],
    ids=["dicts", "rows", "arrow"],
)
def test_any_kind_of_element(elements):
    summarize = Summarize(
        [{"kind": "sum", "column": "s"}],
        by="tags",
        where="status > 100",
        derive={"s": "ms / 1000"},
        explode="tags",
    )
    rows = collect(lambda p: as_dicts(p | beam.Create([0]) | beam.FlatMap(lambda _: elements) | summarize))
    assert {row["tags"]: row["estimate"] for row in rows} == {"a": 3.5, "b": 1.5}


def test_a_mistyped_field_is_no_silent_null():
    with pytest.raises(Exception, match=r"--where, at character 1.*Did you mean 'status'"):
        collect(lambda p: p | beam.Create(VISITS) | Summarize(COUNT, where="stauts > 100"))


@pytest.mark.parametrize("metric", ["distinct", "sum"])
def test_a_field_inside_a_list_makes_only_its_own_row_bad(metric):
    summary = Summary(parse_metrics({"kind": metric, "column": "a.b"}), (), Whole())
    unset = dict.fromkeys(("time", "time_format", "weight", "decimal_mark"))
    spec = summary.row_spec(**unset, timezone="UTC", types={}, null_values=())
    validator = RowValidator(summary, spec, is_stream=True, bad_rows="keep")
    every_field = MessageParser("topic", RowSpec((), reads_all_columns=True, keeps_nested=True))
    messages = every_field.parse([b'{"a": [{"b": 1}]}', b"{}"], str).to_arrow()
    for element in ([{"a": [{"b": 1}]}, {"a": {"b": 2}}], messages):
        checked = validator.split(element)
        assert checked.rows.size == 1
        assert [reject.reason.rpartition("add ")[2] for reject in checked.rejects] == ["--explode a"]


def test_a_range_of_time_judges_beam_timestamps_and_the_counters_add_up():
    pipeline = beam.Pipeline("FnApiRunner")
    stamped = (
        pipeline | beam.Create(range(5)) | beam.Map(lambda n: TimestampedValue({"v": "1x"[n == 2]}, 60 * n))
    )
    span = {"since": "1970-01-01T00:01:00Z", "until": "1970-01-01T00:04:00Z"}
    stamped | Summarize(COUNT, where="v > 0", skip_bad_rows=True, **span)
    found = {each.key.metric.name: each.committed for each in pipeline.run().metrics().query()["counters"]}
    assert [found[f"rows_{name}"] for name in ("read", "used", "filtered", "rejected")] == [5, 2, 2, 1]


def test_beam_yaml(caplog):
    path = Path(__file__).parents[2] / "configs" / "beam-yaml" / "pipeline.yaml"
    choice = "window: 1h\n        where: \"first <> 'b'\"\n        derive: {first: 'user[1]'}"
    with caplog.at_level(logging.INFO), beam.Pipeline("FnApiRunner") as pipeline:
        text = path.read_text().replace("window: 1h", choice.replace("first", "initial"))
        yaml_transform.expand_pipeline(pipeline, text, pipeline_path=str(path))
    logged = [json.loads(message) for message in caplog.messages if message.startswith('{"site"')]
    assert {row["site"]: row["users"] for row in logged} == {"shop": 1, "blog": 1}


@pytest.mark.parametrize("time", [None, "t"])
def test_a_filtered_row_tells_the_shards_how_far_time_has_come(time):
    def row(t, is_kept):
        return [TimestampedValue({"t": t, "kept": is_kept}, t)]

    source = (
        TestStream()
        .add_elements(row(30, False))
        .advance_watermark_to(100)
        .add_elements(row(40, True))
        .add_elements(row(110, True))
        .advance_watermark_to_infinity()
    )
    rows = stream(lambda p: p | source | Summarize(COUNT, time=time, window="1m", where="kept", shards=2))
    assert [(row["window_start"].micros, row["estimate"]) for row in rows] == [(60_000_000, 1)]


def test_a_live_source_takes_its_watermark_from_a_derived_time():
    selection = parse_selection(derive={"t": "items.ms // 1000"}, explode="items", where="false")
    job = RowSpec((), time="t", time_format="epoch_s", selection=selection)
    spec = RowSpec(job.needed, time="t", time_from=job.for_times(), keeps_nested=True)
    lists = [[{"ms": 9000}, {"ms": 5000}], [], [{"ms": "soon"}], [{"ms": 8000}]]
    batch = MessageParser("topic", spec).parse([json.dumps({"items": each}).encode() for each in lists], str)
    clock = WatermarkTracker()
    clock.observe("0", batch.rows.times, now=10**9)
    assert (batch.rows.size, clock.partitions["0"].progress) == (4, 8_000_000)


def test_a_filter_changes_the_fingerprint_of_a_stream():
    def of(**choice):
        return fingerprint(Summary(parse_metrics(COUNT), (), Whole(), parse_selection(**choice)), 1)

    assert len(json.loads(of())) == 4
    assert len({of(), of(where="a > 1"), of(where="a>1"), of(where="a > 2")}) == 3


def through_a_shuffle(elements, transform):
    """Beam encodes Rows by their declared types only where they leave a step."""
    return collect(lambda p: as_dicts(p | beam.Create(elements) | transform | beam.Reshuffle()))


@pytest.mark.parametrize(
    ("sql", "keys"), [("ms / 1000", {1.5, 2.5}), ("'at ' || ms", {"at 1500", "at 2500"})]
)
def test_a_derived_key_does_not_take_the_type_of_the_column_that_it_hides(sql, keys):
    rows = through_a_shuffle(
        [beam.Row(ms=1500), beam.Row(ms=2500)], Summarize(COUNT, by="ms", derive={"ms": sql})
    )
    assert {row["ms"] for row in rows} == keys


@pytest.mark.parametrize("stored", [False, True])
def test_beam_rows_hold_answers_that_have_no_bounds(stored):
    metrics = [{"kind": "max", "column": "name"}, {"kind": "mean", "column": "ms", "where": "ms < 0"}]
    transform = BuildSketches(metrics) | ExtractEstimates() if stored else Summarize(metrics)
    rows = through_a_shuffle([beam.Row(name="ann", ms=1), beam.Row(name="bob", ms=2)], transform)
    found = {row["metric"]: (row["item"], row["estimate"], row["lower"], row["upper"]) for row in rows}
    assert found == {"max": ("bob", None, None, None), "mean": (None, None, None, None)}
