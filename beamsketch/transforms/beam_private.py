"""All that beamsketch takes from Beam beyond its documented interface.

`tests/transforms/test_beam_private.py` fails when a release of Beam changes any of it.
"""

import contextlib
import logging
import os
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.core import Windowing
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.typehints.typehints import get_concrete_type_from_nullable, is_nullable, normalize
from apache_beam.utils.timestamp import Duration


class ParDoInto(beam.ParDo):
    """A ParDo whose DoFn yields each value in a window of `window_fn`.

    `WindowInto` can only compute a window from a timestamp, and ours are known already. So this declares the
    windowing of its output in the way that `WindowInto` itself does, by overriding `get_windowing`.
    """

    def __init__(
        self,
        window_fn: Any,
        fn: Any,
        *side_inputs: Any,
        lateness_micros: int = 0,
        combiner: str | None = None,
    ) -> None:
        super().__init__(fn, *side_inputs)
        self._windowing = Windowing(
            window_fn, timestamp_combiner=combiner, allowed_lateness=Duration(micros=lateness_micros)
        )

    def get_windowing(self, inputs: Any) -> Any:
        return self._windowing


def send_writes(bag: Any) -> None:
    """Hands the runner what was written to a bag state, which the worker would hold until the bundle ends.

    The writes are still undone if the bundle fails. The direct runner needs none of this.
    """
    if hasattr(bag, "_added_elements"):
        bag.commit()
        bag._cleared, bag._added_elements = False, []


def schema_fields(pcollection: Any) -> dict[str, Any]:
    """The type hint of each field of a PCollection's schema, or nothing if it has no schema."""
    try:
        return dict(named_fields_from_element_type(pcollection.element_type))
    except (TypeError, ValueError):
        return {}


def without_optional(hint: Any) -> Any:
    """`X` for the type hint `Optional[X]`."""
    hint = normalize(hint)
    return get_concrete_type_from_nullable(hint) if is_nullable(hint) else hint


def row_hint(fields: Sequence[tuple[str, Any]]) -> Any:
    """The type hint of Beam Rows whose fields are known only when the pipeline is built."""
    return RowTypeConstraint.from_fields(fields)


@contextlib.contextmanager
def without_advice_on_workers() -> Iterator[None]:
    """Hides the warning that threads gain nothing in FnApiRunner. Ours do, since kernels release the GIL."""

    def keep(record: logging.LogRecord) -> bool:
        return "direct_running_mode" not in str(record.msg)

    logger = logging.getLogger(FnApiRunner.__module__)
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)


def run_sdk_worker(worker_id: str, provision_endpoint: str) -> None:
    """Asks the runner where to connect, and runs Beam's worker, as its containers' boot program does."""
    import grpc  # type: ignore[import-untyped]
    from apache_beam.portability.api import beam_provision_api_pb2, beam_provision_api_pb2_grpc
    from apache_beam.runners.worker import sdk_worker_main
    from google.protobuf import json_format

    with grpc.insecure_channel(provision_endpoint) as channel:
        service = beam_provision_api_pb2_grpc.ProvisionServiceStub(channel)
        request = beam_provision_api_pb2.GetProvisionInfoRequest()
        info = service.GetProvisionInfo(request, metadata=[("worker_id", worker_id)]).info
    os.environ.update(
        WORKER_ID=worker_id,
        PIPELINE_OPTIONS=json_format.MessageToJson(info.pipeline_options),
        CONTROL_API_SERVICE_DESCRIPTOR=f'url: "{info.control_endpoint.url}"',
        LOGGING_API_SERVICE_DESCRIPTOR=f'url: "{info.logging_endpoint.url}"',
        RUNNER_CAPABILITIES=" ".join(info.runner_capabilities),
    )
    sdk_worker_main.main([])
