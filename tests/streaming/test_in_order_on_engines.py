import json
import random

import apache_beam as beam
from apache_beam.transforms import window

from beamsketch.connectors import ReadFiles
from beamsketch.sequential import GreedyMatching
from beamsketch.transforms import InOrder
from tests.streaming.counting import FIRST_HOUR, HOUR, Counts, _append

START = FIRST_HOUR * HOUR


def edges_of(hour, key):
    """Two a minute, with the times that order them."""
    draw = random.Random(f"{hour}{key}")
    times = range(START + hour * HOUR, START + (hour + 1) * HOUR, 30)
    return [{"at": at, "key": key, "a": draw.randrange(30), "b": draw.randrange(30)} for at in times]


def matching_of(hour, key):
    matching = GreedyMatching()
    matching.update((row["a"], row["b"]) for row in edges_of(hour, key))
    return [key, hour, [list(edge) for edge in matching.edges]]


def test_windows_close_in_order_while_the_stream_is_open(engine, tmp_path):
    inbox, written = tmp_path / "inbox", Counts(tmp_path).written
    inbox.mkdir()

    def deliver(name, rows):
        shuffled = random.Random(0).sample(rows, len(rows))
        (inbox / ".partial").write_text("".join(json.dumps(row) + "\n" for row in shuffled))
        (inbox / ".partial").rename(inbox / name)

    def keyed(rows):
        columns = (rows[name].to_pylist() for name in ("key", "a", "b"))
        for time, key, *edge in zip(rows["_event_time"].cast("int64").to_pylist(), *columns, strict=True):
            yield window.TimestampedValue((key, tuple(edge)), time // 10**6)

    def placed(key, value, held=beam.DoFn.WindowParam):
        return key, (int(held.start) - START) // HOUR, getattr(value, "edges", value)

    def build(pipeline):
        rows = pipeline | ReadFiles(inbox, select=["key", "a", "b"], follow=True, time="at", max_delay="10m")
        pairs = rows | beam.FlatMap(keyed) | beam.WindowInto(window.FixedWindows(HOUR))
        results, steps, late = pairs | InOrder(GreedyMatching())
        # Grouping shows that no step comes out behind the end of its window.
        counted = steps | beam.combiners.Count.PerKey()
        for name, output in {"results": results, "counted": counted, "late": late}.items():
            (
                output
                | name >> beam.MapTuple(placed)
                | f"Write {name}" >> beam.Map(_append, str(tmp_path / name))
            )

    def hours(*numbers):
        return [(hour, key) for key in "xy" for hour in numbers]

    deliver("a.jsonl", [row for group in hours(0, 1, 2) for row in edges_of(*group)])
    engine.submit(build)
    engine.wait_for(lambda: len(written("results")) >= 4)
    assert sorted(written("results")) == [matching_of(*group) for group in hours(0, 1)]

    too_late = {"at": START + 5, "key": "x", "a": 98, "b": 99}
    deliver("b.jsonl", [too_late, *(row for group in hours(3) for row in edges_of(*group))])
    engine.wait_for(lambda: len(written("results")) >= 6 and len(written("counted")) >= 6 and written("late"))
    assert sorted(written("results")) == [matching_of(*group) for group in hours(0, 1, 2)]
    assert sorted(written("counted")) == [[key, hour, 120] for hour, key in hours(0, 1, 2)]
    assert written("late") == [["x", 0, [98, 99]]]
