import random
from collections import Counter, defaultdict

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms import window

from beamsketch.sketches import DistinctCount, Estimate
from beamsketch.transforms import DistinctCountFn, HeavyHittersFn, MajorityFn, SecondMomentFn, SketchFn
from tests import exact
from tests.running import collect


def all_four():
    return beam.combiners.SingleInputTupleCombineFn(
        DistinctCountFn(), SecondMomentFn(), HeavyHittersFn(k=1), MajorityFn()
    )


def test_globally():
    ((distinct, f2, (top,), majority),) = collect(
        lambda p: p | beam.Create([*"aaaabbc", None]) | beam.CombineGlobally(all_four()), workers=2
    )
    assert (distinct, f2) == (Estimate(3, 3, 3, True), Estimate(21, 21, 21, True))
    assert (top.item, top.value, majority.item, majority.verdict) == ("a", 4, "a", "yes")


def test_an_empty_input_has_an_answer():
    assert collect(lambda p: p | beam.Create([]) | beam.CombineGlobally(DistinctCountFn())) == [
        Estimate(0, 0, 0, True)
    ]


@pytest.mark.parametrize(
    ("window_fn", "assign"),
    [
        (window.FixedWindows(600), exact.periodic(600)),
        (window.SlidingWindows(900, 300), exact.periodic(900, 300)),
        (window.Sessions(60), exact.sessions(60)),
    ],
)
def test_per_key_in_windows(window_fn, assign):
    rows = [row for row in exact.visits(random.Random(1), 300) if row["site"]]
    found = collect(
        lambda p: (
            p
            | beam.Create(rows)
            | beam.Map(lambda row: window.TimestampedValue((row["site"], row["user"]), row["at"].timestamp()))
            | beam.WindowInto(window_fn)
            | beam.CombinePerKey(all_four())
            | beam.Map(lambda pair, w=beam.DoFn.WindowParam: ((pair[0], int(w.start), int(w.end)), pair[1]))
        ),
        workers=2,
    )
    expected = defaultdict(Counter)
    for site in "ab":
        for times, held in assign([row for row in rows if row["site"] == site]).items():
            expected[site, *times].update(row["user"] for row in held if row["user"] is not None)
    assert {group: (d.value, f2.value, m.value) for group, (d, f2, _, m) in found} == {
        group: (len(counts), sum(n * n for n in counts.values()), max(counts.values(), default=0))
        for group, counts in expected.items()
    }


def test_a_large_input_with_fanout_equals_one_sketch():
    direct = DistinctCount(10)
    direct.update(range(20_000))
    combine = beam.CombineGlobally(DistinctCountFn(10, output="sketch")).with_fanout(3)
    (sketch,) = collect(
        lambda p: p | beam.Create([20_000]) | beam.FlatMap(lambda size: list(range(size))) | combine
    )
    assert sketch.to_bytes() == direct.to_bytes()


def test_two_uses_with_other_parameters_need_no_labels():
    def build(pipeline):
        values = pipeline | beam.Create(list("aab"))
        tops = [values | beam.CombineGlobally(HeavyHittersFn(k=k)) for k in (1, 2)]
        return tops | beam.Flatten() | beam.Map(len)

    assert sorted(collect(build)) == [1, 2]


def test_elements_may_be_columns_sketches_or_weighted():
    fn, other = SketchFn(DistinctCount()), DistinctCount()
    other.add("s")
    accumulator = fn.add_inputs(
        fn.create_accumulator(), [1, [2, 3], np.array([4]), pa.array(["x"]), ("a", 1), other]
    )
    assert fn.extract_output(accumulator).value == 7
    weighted = SecondMomentFn(weighted=True)
    accumulator = weighted.add_inputs(weighted.create_accumulator(), [("a", 5), (["a", "b"], [-2, 4])])
    assert weighted.extract_output(accumulator).value == 25
    with pytest.raises(TypeError, match="pair"):
        weighted.add_input(accumulator, "ab")


def test_merging_takes_none_or_an_iterator_and_changes_only_the_first():
    fn = DistinctCountFn()
    assert fn.extract_output(fn.merge_accumulators(iter([]))).value == 0
    first, second = (fn.add_input(fn.create_accumulator(), value) for value in "ab")
    assert fn.extract_output(fn.merge_accumulators(iter([first, second]))).value == 2
    assert fn.extract_output(second).value == 1


def test_a_wrong_parameter_fails_before_the_pipeline_runs():
    with pytest.raises(ValueError, match="precision"):
        DistinctCountFn(precision=99)
