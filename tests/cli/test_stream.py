"""All of a streaming job but its source and engine, and the calls that are refused before those start."""

import json
import socket
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue

from beamsketch.connectors.files.output.columns import schema_of
from beamsketch.connectors.gcp.bigquery import bigquery_rows, bigquery_schema
from beamsketch.connectors.gcp.pubsub import parse_published
from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.job_source import pubsub_parser
from beamsketch.pipelines.launch.runner_options import choose_runner
from beamsketch.pipelines.stream import summarize_stream
from tests.batches import batch_of
from tests.running import read_jsonl


def messages(at, *payloads):
    return [
        TimestampedValue(each if isinstance(each, bytes) else json.dumps({"user": each}).encode(), at)
        for each in payloads
    ]


def run_story(window):
    job = Job(
        source={"path": "pubsub://project/topics/visits"},
        time={"max_delay": "0s"},
        window={**window, "early": "1s", "lateness": "100s"},
        metrics=[{"kind": "f2", "column": "user"}],
        sinks=[{"path": "out/f2.jsonl"}, {"path": "-", "format": "csv"}],
        save_sketches="kept/f2.parquet",
        rejects="bad/rows.jsonl",
        shards=1,
    )
    story = (
        TestStream()
        .add_elements(messages(70, "a", "a", b"{broken", 7, "b"))
        .advance_processing_time(4e9)
        .advance_watermark_to(130)
        .add_elements(messages(75, "a"))
        .add_elements(messages(130, "c"))
        .advance_watermark_to_infinity()
    )
    with beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions(["--streaming"])) as pipeline:
        summarize_stream(parse_published(pipeline | story, pubsub_parser(job)), job)


def test_a_file_for_each_window_and_pane_and_the_rejects(cli, capfd):
    run_story({"size": "1m"})
    files = sorted(Path("out").iterdir())
    assert [path.name.rsplit("-", 1)[0] for path in files] == [
        *(f"f2-19700101T000100Z-19700101T000200Z-pane0000{pane}" for pane in range(3)),
        *(f"f2-19700101T000200Z-19700101T000300Z-pane0000{pane}" for pane in range(2)),
    ]
    rows = [row for path in files for row in read_jsonl(path)]
    assert [(row["timing"], row["estimate"]) for row in rows] == [
        ("early", 5),
        ("on_time", 5),
        ("late", 10),
        ("early", 1),
        ("on_time", 1),
    ]
    printed = capfd.readouterr().out.splitlines()
    assert (len(printed), printed[0][:12]) == (6, "window_start")
    assert sorted(row["row"] for path in Path("bad").iterdir() for row in read_jsonl(path)) == [
        '{"user": 7}',
        "{broken",
    ]


@pytest.mark.parametrize("window", [{"size": "1m"}, {"session_gap": "20s"}, {}])
def test_a_rollup_counts_only_the_last_pane_of_each_window(cli, window):
    run_story(window)
    assert len(list(Path("kept").iterdir())) >= 2
    assert [
        (row["estimate"], row["count"]) for row in cli.rows("rollup kept --save-sketches all.parquet")
    ] == [(11, 5)]
    cli("rollup kept all.parquet").assert_refused(2, "hold the same rows")


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("kafka://127.0.0.1:1/t --runner DirectRunner", "Use --runner PrismRunner"),
        ("in --follow -- --runner=FnApiRunner", "Use --runner PrismRunner"),
        ("pubsub://p/topics/t --runner FlinkRunner", "use --runner DataflowRunner"),
        ("pubsub://p/topics/t", "--project, --region, --temp_location"),
        ("kafka://127.0.0.1:1/t --runner FlinkRunner -- --flink_master=127.0.0.1:1", "name a sink with -o"),
        ("kafka://127.0.0.1:1/t in", "read alone"),
        ("kafka://127.0.0.1:1/t --verify", "a stream does not allow"),
        ("kafka://127.0.0.1:1/t --early soon", "--early must be"),
        ("kafka://127.0.0.1:1/t --shards 0", "shards must be"),
        ("kafka://127.0.0.1:1/t --kafka-setting sasl.password=x", "environment variable"),
        ("kafka://127.0.0.1:1/t --format csv", "--columns"),
        ("in --follow -o in/results.csv", "would be read back"),
        ("'in/*.csv' --follow --rejects in/bad.csv", "would be read back"),
    ],
)
def test_what_cannot_run_correctly_is_refused_at_once(cli, flags, phrase):
    Path("in").mkdir()
    cli(f"run --distinct user {flags}").assert_refused(2, phrase)


@pytest.mark.parametrize(
    ("source", "sink", "phrase"),
    [
        ({"path": "pubsub://p/t"}, "-", "a Pub/Sub URL is"),
        ({"path": "pubsub://p/topics/t", "stop_after_idle": "1s"}, "-", "Drain"),
        ({"path": "kafka://127.0.0.1:1/t", "encoding": "cp1252"}, "-", "UTF-8"),
        ({"path": "in.csv"}, "bigquery://table", "a BigQuery URL is"),
        ({"path": "in.csv"}, "sqlite://results.db", "a SQLite URL is"),
    ],
)
def test_validate_refuses_the_sources_and_sinks_that_run_would(cli, source, sink, phrase):
    job = {"source": source, "metrics": [{"kind": "top", "column": "v"}], "sinks": [{"path": sink}]}
    Path("job.yaml").write_text(json.dumps(job))
    cli("validate job.yaml").assert_refused(2, phrase)


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("-- --prism_location=absent", "no Prism at absent"),
        (
            """-- --environment_type=PROCESS --environment_config='{"command": "absent"}'""",
            "worker command absent",
        ),
        (
            "-- --environment_type=PROCESS --environment_option=process_command=absent",
            "worker command absent",
        ),
        ("-- --environment_type=PROCESS --environment_config=absent", "must be JSON"),
        ("--runner flink -- --job_server_java_launcher=absent", "needs Java"),
        ("--runner flink -- --flink_master=http://127.0.0.1:PORT", "Flink does not answer at 127.0.0.1:"),
        ("--runner portable -- --job_endpoint=127.0.0.1:PORT", "job server does not answer at 127.0.0.1:"),
    ],
)
def test_an_engine_that_cannot_start_is_found_before_beam_waits_for_it(cli, monkeypatch, flags, phrase):
    Path("in").mkdir()
    # So that nothing is started or downloaded if a check is ever lost.
    monkeypatch.setattr(beam.Pipeline, "run", lambda _: pytest.fail("the job was submitted"))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        flags = flags.replace("PORT", str(deaf.getsockname()[1]))
        cli(f"run in --follow --distinct user -o out.csv {flags}").assert_refused(2, phrase)


def test_a_streaming_job_also_runs_on_a_file(cli):
    Path("in.csv").write_text("user,at\na,2020-01-01\n")
    (row,) = cli.rows(
        "run in.csv --distinct user --time at --window 1d --early 1s --lateness 1h --max-delay 1m"
    )
    assert (row["estimate"], row["pane"], row["timing"]) == (1, None, None)


def test_flink_checkpoints_unless_told_otherwise_or_the_job_is_to_end():
    def options(*arguments, is_endless=True):
        return choose_runner("flink", arguments, "kafka", is_endless)[1].get_all_options(
            retain_unknown_options=True
        )

    assert options()["checkpointing_interval"] == "10000"
    assert options("--checkpointing_interval=5")["checkpointing_interval"] == "5"
    assert "shutdown_sources_after_idle_ms" not in options()
    assert "checkpointing_interval" not in options(is_endless=False)


def test_rows_for_bigquery_fit_their_schema():
    columns = schema_of("results", ["user.id"])
    schema = {field["name"]: field["type"] for field in bigquery_schema(columns)["fields"]}
    batch = batch_of(
        [(0, 60_000_000, 7, "top", "page", "x", 2, 2, 2, True, None, 2, 0, 0, "on_time")], ["user.id"]
    )
    (row,) = bigquery_rows(batch, list(schema))
    types = {"TIMESTAMP": str, "STRING": str, "FLOAT": float, "INTEGER": int, "BOOLEAN": bool}
    assert all(type(value) is types[schema[name]] for name, value in row.items())
    assert (row["window_end"], row["user_id"], set(schema) - set(row)) == (
        "1970-01-01T00:01:00Z",
        "7",
        {"verdict"},
    )
