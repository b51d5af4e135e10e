"""The job graph for Dataflow, built in a process that has no network. No live service is involved."""

import json
import subprocess
import sys
import zipfile

import pytest

from beamsketch.pipelines.launch.wheel import build_wheel
from tests.streaming.commands import INSTALLED

DRY_RUN = """
import json, sys, zipfile

def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        seen["sockets"].append(repr(arguments))
        raise OSError("no network in a dry run")

seen = {"sockets": []}
sys.addaudithook(refuse)

from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner
from beamsketch.cli import main

def run_pipeline(runner, pipeline, options, *more, real=DataflowRunner.run_pipeline):
    result = real(runner, pipeline, options, *more)
    given = options.get_all_options()
    (wheel,) = given["extra_packages"]
    with zipfile.ZipFile(wheel) as files:
        (metadata,) = (name for name in files.namelist() if name.endswith("METADATA"))
        seen["wheel"] = files.read(metadata).decode()
    seen["options"] = [given["streaming"], given["save_main_session"]]
    seen["steps"] = [step.unique_name for step in runner.proto_pipeline.components.transforms.values()]
    return result

DataflowRunner.run_pipeline = run_pipeline
seen["status"] = main(sys.argv[1:])
print(json.dumps(seen))
"""
CLOUD = "--runner DataflowRunner -- --dry_run --project=example --region=europe-west1 --temp_location=gs://example/tmp"


def dry_run(line, folder):
    arguments = f"run --distinct user --window 1m {line} {CLOUD}".split()
    # A network namespace of its own also stops what Python's audit hook cannot see.
    command = ["unshare", "--map-root-user", "--net", INSTALLED / "python", "-c", DRY_RUN, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True, timeout=300)
    return json.loads(done.stdout), done.stderr


@pytest.mark.parametrize(
    ("line", "steps", "needs_kafka"),
    [
        (
            "pubsub://example/subscriptions/visits -o bigquery://example/web/users",
            ["ReadFromPubSub", "WriteToBigQuery"],
            False,
        ),
        ("kafka://127.0.0.1:1/visits -o gs://example/users.jsonl", ["Poll", "WritePanes"], True),
    ],
)
def test_the_job_graph_and_the_package_for_the_workers(tmp_path, line, steps, needs_kafka):
    seen, said = dry_run(line, tmp_path)
    assert (seen["status"], seen["sockets"]) == (0, []), said
    assert "Nothing was run" in said
    assert seen["options"] == [True, False]
    for step in (*steps, "KeepWindows"):
        assert any(step in name for name in seen["steps"])
    assert "Requires-Dist: numba" in seen["wheel"]
    assert ("confluent-kafka" in seen["wheel"]) == needs_kafka


def test_a_local_output_is_refused(tmp_path):
    seen, said = dry_run("pubsub://example/topics/visits -o here.csv", tmp_path)
    assert seen["status"] == 2
    assert "cannot reach here.csv" in said


def test_the_shipped_wheel_installs_and_has_every_module(tmp_path):
    wheel = build_wheel(str(tmp_path), set())
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-index",
        "--no-deps",
        "--no-compile",
        "--target",
        tmp_path / "site",
        wheel,
    ]
    subprocess.run(install, check=True)
    with zipfile.ZipFile(next(INSTALLED.parent.glob("wheel/*.whl"))) as built:
        modules = {name for name in built.namelist() if name.endswith(".py")}
    assert {
        path.relative_to(tmp_path / "site").as_posix() for path in (tmp_path / "site").rglob("*.py")
    } == modules


TO_BIGQUERY = """
import json
import apache_beam as beam
from apache_beam.io.gcp.bigquery_tools import RowAsDictJsonCoder
from apache_beam.typehints.schemas import schema_from_element_type
from beamsketch.transforms import Summarize

def encodes(row):
    try:
        return bool(RowAsDictJsonCoder().encode(row))
    except TypeError:
        return False

with beam.Pipeline("FnApiRunner") as pipeline:
    visits = pipeline | beam.Create([{"at": 0, "site": "shop", "user": "ann"}])
    results = visits | Summarize(
        [{"kind": "distinct", "column": "user"}], by="site", time="at", window="1m", types={"site": "text"}
    )
    # As WriteToBigQuery does for the Storage Write API, before it hands the rows to Java.
    fields = schema_from_element_type(results.element_type).fields
    coder = beam.coders.registry.get_coder(results.element_type)
    logical = {field.name: field.type.logical_type.urn for field in fields if not field.type.atomic_type}

    def show(row):
        sent = coder.decode(coder.encode(row))
        seen = [type(coder).__name__, sent.site, sent.estimate, float(sent.window_end), encodes(row)]
        print(json.dumps([logical, seen]))

    results | beam.Map(show)
"""


def test_results_fit_bigquerys_storage_write_api_and_not_its_json(tmp_path):
    command = ["unshare", "--map-root-user", "--net", INSTALLED / "python", "-c", TO_BIGQUERY]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=300)
    logical, seen = json.loads(done.stdout)
    assert logical == dict.fromkeys(["window_start", "window_end"], "beam:logical_type:micros_instant:v1")
    assert seen == ["RowCoder", "shop", 1, 60, False]
