"""Shares the pieces of an input among a runner's workers."""

import os
from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions

_CLUSTER_WORKERS = 64
"""How many ways to cut the input for a cluster, whose size is not known when the pipeline is built."""


def is_in_process(pipeline: beam.Pipeline) -> bool:
    return type(pipeline.runner).__name__.endswith(("DirectRunner", "FnApiRunner"))


def worker_count(pipeline: beam.Pipeline) -> int:
    if not is_in_process(pipeline):
        return _CLUSTER_WORKERS
    # To Beam, zero means one worker for each core.
    return int(pipeline.options.view_as(DirectOptions).direct_num_workers or os.cpu_count() or 1)


class DistributeSplits(beam.PTransform):
    """Hands out pieces of work. Unlike `Reshuffle` it uses no random keys, so a local run repeats exactly."""

    def __init__(self, splits: Sequence[Any]) -> None:
        super().__init__()
        self._splits = splits

    def expand(self, begin: Any) -> Any:
        numbered = beam.Create(enumerate(self._splits), reshuffle=False).with_output_types(tuple[int, Any])
        return begin | numbered | beam.GroupByKey() | "Unwrap" >> beam.FlatMapTuple(lambda _, held: held)
