"""An accumulator that is still a list of values must give what the sketch's class gives."""

import datetime as dt
import functools
import json
from decimal import Decimal
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.runners.pipeline_context import PipelineContext
from hypothesis import example, given, settings
from hypothesis import strategies as st

from beamsketch.sketches import Count, DistinctCount, HeavyHitters, Majority, SecondMoment, from_bytes
from beamsketch.sketches.base import KINDS
from beamsketch.transforms import DistinctCountFn, SketchFn, combine_fns
from beamsketch.transforms.combine_fns import MOST_LISTED_CHARACTERS, SketchCoder, _listed
from tests.running import collect

GOLDEN = Path(__file__).parents[1] / "golden"
CODER = SketchCoder()
EMPTY = [
    Count(),
    DistinctCount(),
    DistinctCount(4, seed=1),
    SecondMoment(),
    SecondMoment(0.5, confidence=0.5),
    HeavyHitters(),
    HeavyHitters(2, capacity=6),
    HeavyHitters(share=0.1),
    HeavyHitters(share=0.25),
    Majority(),
    Majority(1),
]
EQUAL_ACROSS_TYPES = [0, 0.0, -0.0, False, 1, 1.0, True, 2**63, 2.0**63, 2**64, 2.0**64, 2**70 + 1, -(2**63)]
JSON_VALUES = st.sampled_from([*EQUAL_ACROSS_TYPES, None, 0.1, 1e300, "", "1", "a", "B", "é", "😀", '"\n\0'])
OTHER_VALUES = st.sampled_from(
    [float("nan"), float("inf"), b"", b"a", "\ud83d\ude00", Decimal(1), (1, "a"), dt.date(2024, 1, 1)]
)
SHARDS = st.one_of(
    [
        st.lists(st.lists(values, max_size=12), min_size=1, max_size=3)
        for values in (JSON_VALUES, JSON_VALUES | OTHER_VALUES, st.integers(-3, 9), st.text("aB", max_size=2))
    ]
)


def on_a_runner(fn):
    context = PipelineContext()
    return beam.CombineFn.from_runner_api(fn.to_runner_api(context), context)


@functools.cache
def listing(number):
    return on_a_runner(SketchFn(EMPTY[number]))


def accumulated(fn, values):
    return fn.add_inputs(fn.create_accumulator(), values)


@pytest.mark.parametrize("empty", EMPTY, ids=repr)
@settings(max_examples=100)
@given(shards=SHARDS, shuffled=st.booleans())
@example(shards=[[True, 1], [1.0, 0.0, False]], shuffled=True)
@example(shards=[[None], [float("nan")]], shuffled=False)
@example(shards=[[*"abc"] * 3, list(range(21))], shuffled=True)  # Three of 30 is a share of exactly 0.1.
@example(shards=[list(range(300)), list(range(300))], shuffled=True)  # Too long a list only together.
def test_answers_and_bytes_are_those_of_the_class(empty, shards, shuffled):
    fn, as_sketch, expected = listing(EMPTY.index(empty)), SketchFn(empty, output="sketch"), empty.copy()
    values = [value for shard in shards for value in shard]
    parts = [accumulated(fn, shard) for shard in shards]
    merged = fn.merge_accumulators(CODER.decode(CODER.encode(part)) if shuffled else part for part in parts)
    if empty.merge_grade == "identical" or len(set(values)) <= empty.capacity or isinstance(merged, str):
        expected.update(values)
    else:  # Counters that overflow depend on how the values were batched, so only their bounds are known.
        answer = fn.extract_output(merged)
        for each in answer if isinstance(answer, list) else [answer]:
            assert each.item is None or each.lower <= values.count(each.item) <= each.upper
        assert as_sketch.extract_output(merged).count == sum(v is not None and v == v for v in values)
        return
    assert repr(fn.extract_output(merged)) == repr(expected.estimate())  # A repr tells 1 from True and 1.0.
    assert as_sketch.extract_output(merged).to_bytes() == expected.to_bytes()


@pytest.mark.parametrize(
    ("values", "mark"),
    [
        ([1, "a", None, 0.5, True], b"BSV"),
        ([], b"BSV"),
        ([7] * (MOST_LISTED_CHARACTERS // 2), b"BSV"),
        ([7] * (MOST_LISTED_CHARACTERS // 2 + 1), b"BSK"),
        (["a", "\ud83d"], b"BSV"),
        (["a" * MOST_LISTED_CHARACTERS, "b"], b"BSK"),
        ([b"a"], b"BSK"),
    ],
)
def test_only_a_few_short_values_are_shuffled_as_they_are(values, mark):
    fn = on_a_runner(DistinctCountFn())
    stored = fn.get_accumulator_coder().encode(accumulated(fn, values))
    assert stored[:3] == mark
    assert fn.extract_output(CODER.decode(stored)).value == len(set(values) - {None})


TEXTS = st.text(st.characters(categories=["Cs", "Cc", "L", "S", "P"]), max_size=20)


@given(st.lists(st.floats() | st.integers() | TEXTS, max_size=12))
@example([5e-324, 1.7976931348623157e308, -0.0, 1e22, 10**400, "a" * 300])
def test_the_coder_keeps_every_listed_value(values):
    stored = CODER.encode(accumulated(listing(0), values))
    assert repr(_listed(CODER.decode(stored))) == repr(values) == repr(json.loads(stored[4:]))


def test_a_stored_list_may_hold_spaces_and_lone_surrogates():
    fn, stored = on_a_runner(SketchFn(HeavyHitters())), b'BSV\1["\xed\xa0\xbd", "a", "\xed\xa0\xbd"]'
    answer = fn.extract_output(fn.add_input(CODER.decode(stored), "b"))
    assert [(each.item, each.value) for each in answer] == [("\ud83d", 2), ("a", 1), ("b", 1)]


def test_a_subclass_that_handles_accumulators_gets_sketches():
    class AsBytes(DistinctCountFn):
        def extract_output(self, accumulator):
            return accumulator.to_bytes()

    assert from_bytes(on_a_runner(AsBytes()).apply(["a", "b", "a"])).estimate().value == 2


def test_a_wrapper_gets_sketches_that_change_in_place():
    class Wrapper(beam.CombineFn):
        inner = DistinctCountFn()

        def create_accumulator(self):
            return self.inner.create_accumulator()

        def add_input(self, accumulator, element):
            self.inner.add_input(accumulator, element)
            return accumulator

        def merge_accumulators(self, accumulators):
            return self.inner.merge_accumulators(accumulators)

        def extract_output(self, accumulator):
            return accumulator.estimate().value

    assert collect(
        lambda pipeline: pipeline | beam.Create(["a", "b", "a"]) | beam.CombineGlobally(Wrapper())
    ) == [2]


@pytest.mark.parametrize("fanout", [None, 3])
def test_only_a_runner_that_calls_the_function_itself_gets_lists(fanout, monkeypatch):
    opened = []
    monkeypatch.setattr(combine_fns, "_listed", lambda text: opened.append(text) or _listed(text))

    def build(pipeline):
        pairs = pipeline | beam.Create([0]) | beam.FlatMap(lambda _: [(1, "a"), (1, "b"), (1, "a")])
        return pairs | beam.CombinePerKey(DistinctCountFn()).with_hot_key_fanout(fanout)

    assert [answer.value for _, answer in collect(build)] == [2]
    assert bool(opened) == (fanout is None)


def test_a_value_that_the_class_refuses_is_refused():
    fn = on_a_runner(DistinctCountFn())
    for number in (10**4000, 10**5000):
        with pytest.raises(ValueError, match="more than 4000 digits"):
            fn.extract_output(CODER.decode(CODER.encode(accumulated(fn, [number]))))


def test_damaged_or_newer_bytes_are_refused():
    for values in (b"", b"7", b"[7][8]", b"[7", b'["\xff"]'):
        with pytest.raises(ValueError, match="damaged"):
            DistinctCountFn().extract_output(CODER.decode(b"BSV\1" + values))
    with pytest.raises(ValueError, match="upgrade"):
        CODER.decode(b"BSV\2[7]")


@pytest.mark.parametrize("kind", ["count", "distinct", "f2", "top", "majority"])
def test_golden_accumulators_of_both_forms_go_on(kind):
    sketches = json.loads((GOLDEN / "v1" / f"{kind}.json").read_text())
    listed = (GOLDEN / "accumulators-v1" / "values.bin").read_bytes()
    values = ["a", "é", "a", True, 1, 1.0, 0.1, None, -(2**63), 2**70 + 1, "", float("nan"), float("-inf")]
    assert repr(_listed(CODER.decode(listed))) == repr(values)
    fn = SketchFn(KINDS[kind](**sketches["parameters"]), output="sketch")
    for case in sketches["cases"]:
        stored = bytes.fromhex(case["bytes"])
        expected = from_bytes(stored)
        expected.merge(fn.apply([values]))
        merged = fn.merge_accumulators(map(CODER.decode, [stored, listed]))
        assert fn.extract_output(merged).to_bytes() == expected.to_bytes()
        assert expected.count == case["rows"] + 11
