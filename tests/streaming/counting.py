"""The least that can follow a source: rows per hour, with every write kept for the test to read."""

import copy
import json
from collections import Counter

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

COLUMNS = {"select": "user", "time": "at", "max_delay": "0s", "rejects": True}
HOUR = 3600
FIRST_HOUR = 376_944  # 2013-01-01T00:00Z


def events(hour, count=60):
    """Rows spread evenly over an hour, which is counted from FIRST_HOUR."""
    start = (FIRST_HOUR + hour) * HOUR
    return [{"at": start + index * HOUR // count, "user": f"u{index}"} for index in range(count)]


def _per_hour(rows, stamp=beam.DoFn.TimestampParam):
    times = rows["_event_time"].cast("int64").to_numpy()
    for hour, count in Counter((times // (HOUR * 10**6)).tolist()).items():
        if (hour + 1) * HOUR <= stamp:
            yield beam.pvalue.TaggedOutput("late", (hour - FIRST_HOUR, count))
        else:
            yield hour % 2, (hour, count)


class _CloseHours(beam.DoFn):
    OPEN = userstate.ReadModifyWriteStateSpec("open", beam.coders.PickleCoder())
    CLOSE = userstate.TimerSpec("close", TimeDomain.WATERMARK)

    def process(self, element, state=beam.DoFn.StateParam(OPEN), timer=beam.DoFn.TimerParam(CLOSE)):
        _, (hour, count) = element
        state.write(Counter({hour: count}) + (state.read() or Counter()))
        timer.set((hour + 1) * HOUR, dynamic_timer_tag=str(hour))

    @userstate.on_timer(CLOSE)
    def close(self, tag=beam.DoFn.DynamicTimerTagParam, state=beam.DoFn.StateParam(OPEN)):
        counts = Counter(state.read())
        yield int(tag) - FIRST_HOUR, counts.pop(int(tag), 0)
        state.write(counts)


def _places_and_rows(rejects):
    return [(bad["place"], bad["row"]) for bad in rejects.to_pylist()]


def _append(element, path):
    with open(path, "a") as file:
        file.write(json.dumps(element) + "\n")


class Counts:
    def __init__(self, folder):
        self.folder = folder

    def of(self, source):
        """A function that builds the pipeline."""

        def build(pipeline):
            # A transform remembers its pipeline, and a resumed job builds another.
            read = pipeline | "Read" >> copy.copy(source)
            split = read["rows"] | beam.FlatMap(_per_hour).with_outputs("late", main="counted")
            keyed = split.counted | beam.Map(tuple).with_output_types(tuple[int, tuple[int, int]])
            outputs = {
                "closed": keyed | beam.ParDo(_CloseHours()),
                "read": read["rows"] | "Size" >> beam.Map(len),
                "late": split.late,
                "rejects": read["rejects"] | "Fields" >> beam.FlatMap(_places_and_rows),
            }
            for name, output in outputs.items():
                output | name >> beam.Map(_append, str(self.folder / name))

        return build

    def written(self, name):
        path = self.folder / name
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in lines]

    def closed(self):
        return sorted(map(tuple, self.written("closed")))
