"""Each test fails if Beam changes a part that `beam_private.py` relies on."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Optional

import apache_beam as beam
import grpc
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_fn_api_pb2_grpc as fn_api
from apache_beam.portability.api import beam_provision_api_pb2, beam_provision_api_pb2_grpc
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.worker.bundle_processor import SynchronousBagRuntimeState
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, IntervalWindow
from apache_beam.utils.windowed_value import WindowedValue

from beamsketch.transforms import beam_private
from tests.transforms.fake_runner import FakeRunner


class IntoTens(beam.DoFn):
    def process(self, number):
        start = number // 10 * 10
        yield WindowedValue(("key", number), start, [IntervalWindow(start, start + 10)])


def test_a_pardo_can_declare_the_windows_of_its_output():
    with beam.Pipeline(FnApiRunner()) as pipeline:
        into_tens = beam_private.ParDoInto(FixedWindows(10), IntoTens(), lateness_micros=5_000_000)
        pairs = pipeline | beam.Create([1, 2, 15]) | into_tens
        assert (pairs.windowing.windowfn, pairs.windowing.allowed_lateness) == (FixedWindows(10), 5)
        assert_that(pairs | beam.CombinePerKey(sum), equal_to([("key", 3), ("key", 15)]))


def test_a_schema_can_be_declared_and_read_back():
    numbers = beam.Pipeline(FnApiRunner()) | beam.Create([1])
    hint = beam_private.row_hint([("site", Optional[str]), ("ok", bool)])  # noqa: UP045
    rows = numbers | beam.Map(lambda _: beam.Row(site="a", ok=True)).with_output_types(hint)
    fields = beam_private.schema_fields(rows)
    assert {name: beam_private.without_optional(kind) for name, kind in fields.items()} == {
        "site": str,
        "ok": bool,
    }
    assert beam_private.schema_fields(numbers) == {}


def test_the_advice_on_workers_is_hidden(caplog):
    def is_advised(context):
        caplog.clear()
        with context, beam.Pipeline(FnApiRunner(), PipelineOptions(["--direct_num_workers=2"])) as pipeline:
            pipeline | beam.Impulse()
        return "direct_num_workers" in caplog.text

    assert is_advised(contextlib.nullcontext())
    assert not is_advised(beam_private.without_advice_on_workers())


def test_a_worker_connects_to_the_services_that_the_runner_names():
    server = grpc.server(ThreadPoolExecutor(4))
    endpoint = {"url": f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"}
    seen = {}

    def provision(request, context):
        info = {"control_endpoint": endpoint, "logging_endpoint": endpoint}
        return beam_provision_api_pb2.GetProvisionInfoResponse(info=info)

    def control(responses, context):
        seen["worker"] = dict(context.invocation_metadata())["worker_id"]
        return iter(())  # With no instructions to follow, the worker ends.

    def log(entries, context):
        seen["logged"] = bool(list(entries))
        return iter(())

    controller = fn_api.BeamFnControlServicer()
    controller.Control = control
    fn_api.add_BeamFnControlServicer_to_server(controller, server)
    fn_api.add_BeamFnLoggingServicer_to_server(SimpleNamespace(Logging=log), server)
    beam_provision_api_pb2_grpc.add_ProvisionServiceServicer_to_server(
        SimpleNamespace(GetProvisionInfo=provision), server
    )
    server.start()
    try:
        code = "from beamsketch.pipelines.worker import main; main()"
        arguments = ["--id='7'", f"--provision_endpoint={endpoint['url']}"]
        subprocess.run([sys.executable, "-c", code, *arguments], check=True, timeout=120)
    finally:
        server.stop(5).wait()
    assert seen == {"worker": "7", "logged": True}


def test_the_writes_to_a_bag_can_be_sent_before_the_bundle_ends_and_only_once():
    runner = FakeRunner(beam.DoFn(), {"bags": {"bag": ["00"]}, "timers": []})
    bag = SynchronousBagRuntimeState(runner, "bag", beam.coders.BytesCoder())
    bag.clear()
    bag.add(b"sent")
    beam_private.send_writes(bag)
    assert runner.bags["bag"] == [b"sent"]
    bag.add(b"held")
    assert list(bag.read()) == [b"sent", b"held"]
    bag.commit()
    assert runner.bags["bag"] == [b"sent", b"held"]
