"""Flink finds a step's state by the name of its input, and its timers by its id. Neither may change."""

import json
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream

from beamsketch.pipelines.job.model import Job
from beamsketch.pipelines.job_source import read_live
from beamsketch.pipelines.stream import summarize_stream
from beamsketch.transforms import Summarize

GOLDEN = json.loads((Path(__file__).parents[1] / "golden" / "savepoint-v1" / "steps.json").read_text())
USERS = [{"kind": "distinct", "column": "user"}]


def steps_with_state(pipeline):
    parts = pipeline.to_runner_api().components
    return {
        name: {"inputs": [parts.pcollections[each].unique_name for each in step.inputs.values()]}
        for name, step in parts.transforms.items()
        if not step.subtransforms and step.unique_name.endswith(("KeepWindows", "_PollFn)"))
    }


@pytest.fixture
def pipeline():
    return beam.Pipeline("FnApiRunner", PipelineOptions(["--streaming"]))


@pytest.mark.parametrize("options", [{}, {"skip_bad_rows": True}, {"output": "arrow"}])
def test_summarize_in_a_users_pipeline(pipeline, options):
    pipeline | TestStream() | Summarize(USERS, window="1m", **options)
    assert steps_with_state(pipeline) == GOLDEN["Summarize"]


@pytest.mark.parametrize("kind", ["kafka", "follow"])
def test_the_command(pipeline, kind, tmp_path):
    (tmp_path / "in").mkdir()
    source = {
        "kafka": {"path": "kafka://localhost:9/t"},
        "follow": {"path": f"{tmp_path}/in", "follow": True},
    }
    job = Job.model_validate(
        {
            "source": source[kind],
            "time": {"column": "at"},
            "window": {"size": "1m"},
            "metrics": USERS,
            "sinks": [{"path": f"{tmp_path}/out.jsonl"}],
            "save_sketches": f"{tmp_path}/sketches.parquet",
        }
    )
    summarize_stream(pipeline | "Read" >> read_live(job, connect=False), job)
    assert steps_with_state(pipeline) == GOLDEN[kind]
