"""Keeps Flink's watermark from overtaking rows during a checkpoint.

By default Beam's Flink runner ends the open bundle after it has sent the checkpoint's barrier. It holds that
bundle's last output back until the next bundle begins, but sends the new watermark at once. So a window can
close before those rows arrive. With the option below, it ends the bundle before the barrier instead.
"""

import argparse
import contextlib
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions


class _FlinkCheckpointOptions(PipelineOptions):
    """Python learns of this option only from the job server, which is too late to set it."""

    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        with contextlib.suppress(argparse.ArgumentError):  # A later Beam may declare it too.
            parser.add_argument("--finish_bundle_before_checkpointing", action="store_true", default=None)


def finish_bundles_before_checkpoints(pipeline: Any) -> None:
    """For the `expand` of a transform that relies on the watermark. Other job servers ignore the option."""
    if type(pipeline.runner).__name__ in ("FlinkRunner", "PortableRunner"):
        pipeline.options.view_as(_FlinkCheckpointOptions).finish_bundle_before_checkpointing = True
