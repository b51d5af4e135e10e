"""Who publishes a job's files, and how its end is reported. tests/streaming has this on a real runner."""

from pathlib import Path
from types import SimpleNamespace

import pytest
from apache_beam.runners.dataflow.dataflow_runner import DataflowRuntimeException

from beamsketch.connectors.files.output import publishing
from beamsketch.connectors.files.output.folder import StagedFolder
from beamsketch.connectors.files.output.staging import StagedFile
from beamsketch.pipelines.job.model import OutputSettings
from beamsketch.pipelines.launch.runners import Engine
from beamsketch.pipelines.launch.wheel import extras_for

LINE = "run in.csv --distinct id -o a.csv -o folder/ --save-sketches kept.parquet"


@pytest.fixture
def seen_by_workers(monkeypatch):
    """Takes the local runner for a cluster. Holds the names that exist when a pipeline has ended."""
    seen, start, run = [], Engine.__init__, Engine.run

    def started(engine, *arguments):
        start(engine, *arguments)
        engine.outlives_command = True

    def ran(engine, pipeline):
        try:
            return run(engine, pipeline)
        finally:
            seen[:] = sorted(str(path) for path in Path().rglob("[!.]*") if "/." not in f"/{path}")

    monkeypatch.setattr(Engine, "__init__", started)
    monkeypatch.setattr(Engine, "run", ran)
    return seen


def test_workers_publish_every_output_or_none(cli, seen_by_workers):
    Path("in.csv").write_text("id,n\na,1\nb,2\nc\n")
    assert cli(LINE).status == 1
    assert seen_by_workers == ["folder", "in.csv"]
    assert cli(f"{LINE} --rejects bad.jsonl -o page.html").status == 0
    part = "folder/beamsketch-00000-of-00001.parquet"
    assert seen_by_workers == ["a.csv", "bad.jsonl", "folder", part, "in.csv", "kept.parquet"]
    assert Path("page.html").exists()
    assert not list(Path().rglob(".*"))
    assert cli("rollup kept.parquet -o b.csv").status == 0
    assert "b.csv" in seen_by_workers
    assert Path("b.csv").read_text() == Path("a.csv").read_text()


def test_the_step_that_publishes_may_be_repeated(tmp_path):
    file, folder = StagedFile.begin(f"{tmp_path}/a.csv", "csv"), StagedFolder.begin(f"{tmp_path}/")
    folder.number_parts([folder.begin_part(make_folder=False).path for _ in range(2)])
    parts = [f"beamsketch-0000{number}-of-00002.parquet" for number in range(2)]
    # The first attempt died after one rename.
    Path(folder.hidden, parts[0]).rename(tmp_path / parts[0])
    for _ in range(2):
        publishing._publish(b"", [file], [folder])
        assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", *parts]


def ending_in(state):
    """A pipeline whose result behaves as Dataflow's does."""

    def wait_until_finish():
        raise DataflowRuntimeException(f"Dataflow pipeline failed. State: {state}, Error:\nNone", result)

    metrics = SimpleNamespace(query=lambda: {"counters": []})
    result = SimpleNamespace(state=state, wait_until_finish=wait_until_finish, metrics=lambda: metrics)
    return SimpleNamespace(run=lambda: result, options=None)


def test_a_drain_is_a_good_end_and_a_cancellation_is_not():
    options = ("--job_endpoint=127.0.0.1:1", "--environment_type=PROCESS")
    engine = Engine(OutputSettings(runner="PortableRunner", beam_options=options), "kafka")
    assert engine.run(ending_in("DRAINED")) == {}
    with pytest.raises(DataflowRuntimeException, match="CANCELLED"):
        engine.run(ending_in("CANCELLED"))


def test_workers_get_the_client_for_s3():
    assert extras_for(["s3://bucket/in.csv", "gs://bucket/out.csv"]) == {"aws"}
