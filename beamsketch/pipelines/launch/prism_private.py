"""What only the private parts of Beam's `PipelineResult` can tell about a job on Prism."""

import re
from typing import Any

import grpc  # type: ignore[import-untyped]
from apache_beam.portability.api import beam_job_api_pb2


def has_heard_from_worker(result: Any) -> bool | None:
    """Whether any worker of the job has reported progress. None if the job server is not Prism.

    `result.metrics()` would keep its first answer for good.
    """
    # Only the ids of its jobs tell Prism from other job servers.
    if not re.fullmatch(r"job-\d+", result._job_id):
        return None
    try:
        answer = result._job_service.GetJobMetrics(
            beam_job_api_pb2.GetJobMetricsRequest(job_id=result._job_id), timeout=10
        )
    except grpc.RpcError:
        return False
    return bool(answer.metrics.attempted)
