"""Follows the advice that is given to a program, or that the command gives before it starts an engine."""

import socket
import sys
from datetime import UTC, datetime
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beamsketch.cli.flags import kafka_settings
from beamsketch.connectors import ReadFiles, ReadKafka, WriteResults
from beamsketch.connectors.files.follow import followed_path
from beamsketch.connectors.sql import databases
from beamsketch.pipelines import run_job
from beamsketch.pipelines.job.model import Job, OutputSettings
from beamsketch.pipelines.launch.readiness import require_ready
from beamsketch.pipelines.launch.runner_options import runner_for
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.stream import _refuse_reading_back
from beamsketch.sketches import DistinctCount, GraphConnectivity, from_bytes
from beamsketch.transforms import BuildSketches, DistinctCountFn, MergeSketches, Summarize
from tests.cli.advice.case import pattern, write
from tests.connectors.test_follow import Follower, csv, users
from tests.running import collect

METRIC = [{"kind": "distinct", "column": "v"}]
NOON = datetime(2024, 1, 1, 12, tzinfo=UTC)
TOPIC = "kafka://localhost:1/t"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(
        {
            "d/in.csv": "at,v\n2024-01-01 12:00,a\n",
            "bad.csv": "at,v\n2024-01-01 12:00,a\nb\n",
            "maps.jsonl": "".join(f'{{"v": 1, "k{index}": 1}}\n' for index in range(1001)),
        }
    )


def applied(pipeline, steps):
    for step in steps:
        pipeline |= step
    return pipeline


def built(*steps):
    """The pipeline is not run, so nothing is connected to."""
    return applied(beam.Pipeline("FnApiRunner", PipelineOptions([])), steps)


def estimates(*steps):
    return collect(lambda pipeline: applied(pipeline, steps) | beam.Map(lambda row: row.estimate))


def rows(**columns):
    return beam.Create([pa.record_batch(columns)])


def written(**arguments):
    steps = [rows(v=["a"]), Summarize(METRIC, **arguments), WriteResults("r.csv")]
    collect(lambda pipeline: (applied(pipeline, steps), pipeline | "Nothing" >> beam.Create([]))[1])
    return "distinct" in Path("r.csv").read_text()


def distinct(values):
    sketch = DistinctCount()
    sketch.update(values)
    return sketch.estimate().value


def weighted(element):
    combine = DistinctCountFn(weighted=True)
    return combine.extract_output(combine.add_input(combine.create_accumulator(), element)).value


def ready(runner, *options):
    require_ready(runner, PipelineOptions(options))
    return True


def worker(config):
    return ready("PrismRunner", "--environment_type=PROCESS", f"--environment_config={config}")


def kafka_flags(setting, secret):
    return kafka_settings({"kafka_setting": [setting], "kafka_secret": [secret]})


def stream(*steps):
    return built(ReadKafka(TOPIC, select=["at", "v"]), *steps)


def job(path):
    return run_job({"source": {"path": path}, "metrics": METRIC})


def following(sink):
    source = {"path": "d", "follow": True}
    _refuse_reading_back(Job.model_validate({"source": source, "metrics": METRIC, "sinks": [{"path": sink}]}))
    return True


def on_other_workers(*sinks):
    options = ["--job_endpoint=localhost:1", "--environment_type=DOCKER"]
    settings = {"runner": "FlinkRunner", "beam_options": options, "sinks": [{"path": path} for path in sinks]}
    Engine(OutputSettings.model_validate(settings), "kafka").require_reach([])
    return True


def by_two_times(**arguments):
    read = built(ReadKafka(TOPIC, select=["at", "sent", "v"], **arguments))
    return [read | name >> Summarize(METRIC, time=name, window="1h") for name in ("at", "sent")]


def merged(**changes):
    """Merges a stored sketch whose row has these changes."""
    change = beam.Map(lambda row: beam.Row(**row._asdict() | changes))
    steps = [rows(v=["a"]), BuildSketches(METRIC), change, MergeSketches(), beam.Map(lambda row: row.sketch)]
    return [
        from_bytes(sketch).estimate().value for sketch in collect(lambda pipeline: applied(pipeline, steps))
    ]


def components(rounds):
    """Of two cycles, with several seeds, since one round is enough for some."""
    edges = [(start + at, start + (at + 1) % 12) for start in (0, 12) for at in range(12)]
    counts = set()
    for seed in range(10):
        sketch = GraphConnectivity(deletions=True, edges_per_vertex=0, rounds=rounds, seed=seed)
        sketch.update(edges)
        counts.add(len(sketch.components()))
    return counts


CALLS = [
    # What the message says, a call that raises it, and a check that follows the advice.
    (
        "select names the columns to read",
        lambda: ReadFiles("d", select=[1]),
        lambda: estimates(ReadFiles("d", select=["at", "v"]), Summarize(METRIC)) == [1],
    ),
    (
        "Give time to Summarize instead",
        lambda: ReadFiles("d", time="at"),
        lambda: estimates(ReadFiles("d"), Summarize(METRIC, time="at", window="1h")) == [1],
    ),
    (
        "name it with time",
        lambda: ReadKafka(TOPIC, time_format="%F"),
        lambda: built(ReadKafka(TOPIC, time="at", time_format="%F")),
    ),
    (
        "name the ones to read with select",
        lambda: collect(lambda pipeline: pipeline | ReadFiles("maps.jsonl")),
        lambda: estimates(ReadFiles("maps.jsonl", select=["v"]), Summarize(METRIC)) == [1],
    ),
    (
        "give rejects=True",
        lambda: estimates(ReadFiles("bad.csv"), Summarize(METRIC)),
        lambda: (
            len(collect(lambda pipeline: (pipeline | ReadFiles("bad.csv", rejects=True))["rejects"])) == 1
        ),
    ),
    (
        "give skip_bad_rows=True",
        lambda: estimates(rows(v=["1", "x"]), Summarize(METRIC, weight="v")),
        lambda: estimates(rows(v=["1", "x"]), Summarize(METRIC, weight="v", skip_bad_rows=True)) == [1],
    ),
    (
        "name a column with `time=`",
        lambda: estimates(rows(v=["a"], at=[NOON]), Summarize(METRIC, window="1h")),
        lambda: estimates(rows(v=["a"], at=[NOON]), Summarize(METRIC, window="1h", time="at")) == [1],
    ),
    ('give Summarize or BuildSketches output="arrow"', written, lambda: written(output="arrow")),
    (
        "with True, not",
        lambda: Summarize(METRIC, rejects="bad.csv"),
        lambda: built(rows(v=["a"]), Summarize(METRIC, rejects=True)),
    ),
    (
        "leaves sketches as they are: use Summarize",
        lambda: BuildSketches(METRIC, verify=True),
        lambda: estimates(rows(v=["a"]), Summarize(METRIC, verify=True)) == [1],
    ),
    (
        "with beam.WindowInto first",
        lambda: built(rows(v=["a"]), Summarize(METRIC, window=Hours(3600))),
        lambda: estimates(rows(v=["a"]), at_noon(), beam.WindowInto(Hours(3600)), Summarize(METRIC)) == [1],
    ),
    (
        "use BuildSketches with the coarser window",
        lambda: stream(BuildSketches(METRIC, time="at", window="1h"), MergeSketches(window="1d")),
        lambda: stream(BuildSketches(METRIC, time="at", window="1d")),
    ),
    (
        "printed as Parquet: name a file",
        lambda: stream(Summarize(METRIC, output="arrow"), WriteResults("-", format="parquet")),
        lambda: stream(Summarize(METRIC, output="arrow"), WriteResults("r.parquet")),
    ),
    (
        "run it with the command, or use Summarize",
        lambda: job(TOPIC),
        lambda: stream(Summarize(METRIC)),
    ),
    (
        "Messages are json, csv or tsv",
        lambda: built(ReadKafka(TOPIC, format="avro")),
        lambda: built(ReadKafka(TOPIC, format="json")),
    ),
    (
        "name their columns with --columns",
        lambda: built(ReadKafka(TOPIC, format="csv")),
        lambda: built(ReadKafka(TOPIC, format="csv", columns=["at", "v"])),
    ),
    (
        "use text, bytes, numbers or times",
        lambda: distinct(pa.array([[1]])),
        lambda: distinct(pa.array(["[1]"])) == 1,
    ),
    ("UUIDs or tuples of them", lambda: distinct([{1}]), lambda: distinct([(1, "a")]) == 1),
    ("an element is a (value, weight) pair", lambda: weighted("a"), lambda: weighted(("a", 2)) == 1),
    ("--follow watches a folder or a glob, not", lambda: followed_path("-"), lambda: followed_path("d")),
    (
        "--follow watches a folder or a glob for",
        lambda: followed_path("d/in.csv"),
        lambda: followed_path("d/*.csv"),
    ),
    ("write elsewhere", lambda: following("d/r.csv"), lambda: following("r.csv")),
    ("cannot print here: name a sink", on_other_workers, lambda: on_other_workers("r.csv")),
    ("give the source its own time", by_two_times, lambda: by_two_times(time="at")),
    ("keep only each window's last", lambda: merged(pane=1), lambda: merged(pane=None) == [1]),
    ("give it more rounds", lambda: components(1), lambda: components(20) == {2}),
    (
        "gets Parquet files. For",
        lambda: built(rows(v=["a"]), Summarize(METRIC, output="arrow"), WriteResults("d/", format="csv")),
        lambda: built(
            rows(v=["a"]), Summarize(METRIC, output="arrow"), WriteResults("d/r.csv", format="csv")
        ),
    ),
    (
        "--kafka-setting takes NAME=VALUE",
        lambda: kafka_flags("a", "b"),
        lambda: kafka_flags("a=1", "b=B") == {"settings": {"a": "1"}, "secrets": {"b": "B"}},
    ),
    (
        "Give a password in PGPASSWORD",
        lambda: databases.Postgres("postgresql://ann:a@/b@localhost:1/d"),
        lambda: databases.Postgres("postgresql://ann:a%40%2Fb@localhost:1/d"),
    ),
    (
        "use --runner DataflowRunner",
        lambda: runner_for("PrismRunner", "pubsub"),
        lambda: runner_for("DataflowRunner", "pubsub") == "DataflowRunner",
    ),
    (
        "closes no window while a source is open",
        lambda: runner_for("DirectRunner", "kafka"),
        lambda: all(runner_for(f"{name}Runner", "kafka") for name in ("Prism", "Flink", "Dataflow")),
    ),
    (
        "--environment_config must be JSON",
        lambda: worker(sys.executable),
        lambda: worker(f'{{"command": "{sys.executable}"}}'),
    ),
    (
        "correct --prism_location",
        lambda: ready("PrismRunner", "--prism_location=absent"),
        lambda: ready("PrismRunner", f"--prism_location={sys.executable}"),
    ),
]


class Hours(beam.window.FixedWindows):
    """A window function of the user's own."""


def at_noon():
    return beam.Map(lambda batch: beam.window.TimestampedValue(batch, NOON.timestamp()))


@pytest.mark.parametrize(("says", "wrong", "mended"), CALLS, ids=[says for says, *_ in CALLS])
def test_following_the_advice_gets_further(says, wrong, mended):
    with pytest.raises(Exception, match=pattern(says)):
        wrong()
    assert mended()


def test_a_job_server_is_started():
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        endpoint = f"--job_endpoint=127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(Exception, match="start it, or correct --job_endpoint"):
            ready("PortableRunner", endpoint)
        server.listen()
        assert ready("PortableRunner", endpoint)


def test_a_followed_file_is_written_under_a_hidden_name(tmp_path):
    (folder := tmp_path / "followed").mkdir()
    follower = Follower(folder)
    for name in ("a.csv", ".b.csv"):
        (folder / name).write_text(csv(1))
    assert users(follower.poll()) == ["u1"]
    for name in ("a.csv", ".b.csv"):
        (folder / name).write_text(csv(1, 2))
    (reject,) = follower.poll()
    assert "write under a hidden name, then rename" in reject.reason
    (folder / ".b.csv").rename(folder / "b.csv")
    assert users(follower.poll()) == ["u1", "u2"]
