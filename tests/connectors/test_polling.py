"""The graph of a live source, which savepoints depend on, and how `Summarize` steers its watermark."""

import apache_beam as beam
import pytest
from apache_beam.internal import pickler
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beamsketch._errors import UsageError
from beamsketch.connectors import ReadFiles, ReadKafka

POLL = "Read/Poll/ParDo(_PollFn)"


@pytest.fixture(params=["files", "kafka"])
def read(request, tmp_path):
    """Builds a pipeline that is never run, so nothing connects."""

    def read(**arguments):
        if request.param == "files":
            source = ReadFiles(tmp_path, follow=True, **arguments)
        else:
            source = ReadKafka("kafka://127.0.0.1:1/visits", **arguments)
        return beam.Pipeline(FnApiRunner()) | "Read" >> source

    return read


def steps(rows):
    graph = rows.pipeline.to_runner_api()
    transforms = graph.components.transforms.items()
    return {step.unique_name: step for key, step in transforms if key not in graph.root_transform_ids}


def time_on_workers(rows):
    payload = beam_runner_api_pb2.ParDoPayload.FromString(steps(rows)[POLL].spec.payload)
    return pickler.loads(payload.do_fn.payload)[0].feed.spec.time


@pytest.mark.parametrize("rejects", [False, True])
def test_the_steps_and_tags_are_the_released_ones(read, rejects):
    rows = read(rejects=True)["rows"] if rejects else read()
    assert set(steps(rows)) == {"Read", "Read/Begin", "Read/Poll", POLL}
    assert set(steps(rows)[POLL].outputs) == {"None", "rejects"}
    assert not rows.is_bounded


def test_a_source_with_no_time_takes_that_of_the_next_step(read):
    rows = read(select=["at", "sent"])
    rows.beamsketch_source.follow_time("at", None, "UTC")
    assert time_on_workers(rows) == "at"
    with pytest.raises(UsageError, match="cannot follow both 'at' and 'sent'"):
        rows.beamsketch_source.follow_time("sent", None, "UTC")
    with pytest.raises(UsageError, match="'when', is not among"):
        rows.beamsketch_source.follow_time("when", None, "UTC")


def test_a_source_keeps_its_own_time(read):
    rows = read(time="sent")
    rows.beamsketch_source.follow_time("at", None, "UTC")
    assert time_on_workers(rows) == "sent"


@pytest.mark.parametrize(
    ("runner", "options", "has_several"),
    [
        ("FlinkRunner", [], True),
        ("PortableRunner", ["--parallelism=2"], True),
        ("PortableRunner", [], False),
        ("PrismRunner", ["--parallelism=2"], False),
    ],
)
def test_several_readers_need_a_runner_that_takes_the_least_watermark(runner, options, has_several, caplog):
    source = ReadKafka("kafka://127.0.0.1:1/visits", readers=2)
    rows = beam.Pipeline(runner, PipelineOptions(options)) | "Read" >> source
    assert ("Read/Readers" in steps(rows)) == has_several
    assert rows.beamsketch_source.stamps_watermark == ("one reader reads all" in caplog.text) != has_several
