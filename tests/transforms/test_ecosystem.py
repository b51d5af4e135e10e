"""What the rest of Beam sees of our transforms."""

from typing import NamedTuple

import apache_beam as beam
from apache_beam.dataframe import convert
from apache_beam.transforms.display import DisplayData

from beamsketch.sketches import DistinctCount, Estimate, HeavyHitters
from beamsketch.transforms import DistinctCountFn, Summarize
from tests.running import collect

USERS = [{"kind": "distinct", "column": "user"}]


class Visit(NamedTuple):
    site: str
    user: int


def test_the_dataframe_api_takes_results():
    def build(pipeline):
        visits = pipeline | beam.Create([Visit("a", 1), Visit("a", 2), Visit("b", 1)]).with_output_types(
            Visit
        )
        frame = convert.to_dataframe(visits | Summarize(USERS, by="site"))
        return convert.to_pcollection(frame[frame.estimate > 1][["site", "estimate"]]) | beam.Map(tuple)

    assert collect(build) == [("a", 2)]


def test_the_schema_encodes_an_answer_beyond_the_range_of_floats():
    def build(pipeline):
        visits = pipeline | beam.Create([Visit("a", 1)] * 10).with_output_types(Visit)
        results = visits | Summarize([{"kind": "moment", "column": "user", "p": 400}], by="site")
        coder = beam.coders.registry.get_coder(results.element_type)
        assert isinstance(coder, beam.coders.RowCoder)
        return results | beam.Map(lambda row: coder.decode(coder.encode(row)).estimate)

    assert collect(build) == [None]


def test_type_hints_and_display_data():
    counted = beam.Pipeline("FnApiRunner") | beam.Create([("k", 1)]) | beam.CombinePerKey(DistinctCountFn(12))
    assert counted.element_type == beam.typehints.Tuple[str, Estimate]
    for transform in (DistinctCountFn(12), Summarize([{**USERS[0], "precision": 12}])):
        assert any("precision=12" in str(item.value) for item in DisplayData.create_from(transform).items)


def test_rows_read_used_and_rejected_are_beam_metrics():
    pipeline = beam.Pipeline("FnApiRunner")
    rows = [{"user": 1, "n": 1}, {"user": 2, "n": "many"}, {"user": 3, "n": 2}]
    stamped = pipeline | beam.Create(rows) | beam.Map(lambda row: beam.window.TimestampedValue(row, 0))
    stamped | Summarize(USERS, weight="n", window="1h", skip_bad_rows=True)
    counters = {each.key.metric.name: each.result for each in pipeline.run().metrics().query()["counters"]}
    assert [counters[f"rows_{name}"] for name in ("read", "used", "rejected")] == [3, 2, 1]


def test_a_sketch_prints_its_answer():
    top, distinct = HeavyHitters(k=2), DistinctCount(4)
    top.update(["<b>", "<b>", "\x1b", None])
    assert str(top).splitlines() == [
        f"{top!r} of 3 values and 1 missing",
        "  '<b>' 2 (exact) yes",
        "  '\\x1b' 1 (exact) yes",
    ]
    assert "<td>&#x27;&lt;b&gt;&#x27;</td><td>2</td>" in top._repr_html_()
    distinct.update(range(100))
    assert f"({distinct.estimate().lower} to {distinct.estimate().upper})" in str(distinct)
