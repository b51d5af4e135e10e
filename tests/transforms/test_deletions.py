"""Top lists and majorities with deletions, in a CombineFn and on a stream."""

import apache_beam as beam
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import window

from beamsketch.transforms import HeavyHittersFn, MajorityFn, Summarize
from tests.running import collect
from tests.transforms.test_live import stream

SALES = [("pen", -9), ("cup", 4), ("pen", 10)]


def test_combine_fns_take_returns_and_their_verdicts_cross_a_shuffle():
    def combined(fn):
        return collect(lambda p: p | beam.Create(SALES) | beam.CombineGlobally(fn) | beam.Reshuffle())

    (top,) = combined(HeavyHittersFn(deletions=True, weighted=True))
    assert [(each.item, each.value, each.verdict) for each in top] == [("cup", 4, "yes"), ("pen", 1, "yes")]
    (majority,) = combined(MajorityFn(deletions=True, weighted=True))
    assert (majority.item, majority.value, majority.verdict) == ("cup", 4, "yes")


def test_a_late_return_corrects_the_list_of_its_window():
    def rows(*sales):
        return [window.TimestampedValue({"item": item, "qty": qty}, 30) for item, qty in sales]

    source = TestStream().add_elements(rows(*SALES[1:])).advance_watermark_to(70)
    source = source.add_elements(rows(SALES[0])).advance_watermark_to_infinity()
    metric = {"kind": "top", "column": "item", "deletions": True}
    summarize = Summarize([metric], weight="qty", window="1m", lateness="1m", shards=1)
    results = stream(lambda p: p | source | summarize)
    assert sorted((row["pane"], row["item"], row["estimate"], row["verdict"]) for row in results) == [
        (0, "cup", 4, "yes"),
        (0, "pen", 10, "yes"),
        (1, "cup", 4, "yes"),
        (1, "pen", 1, "yes"),
    ]
