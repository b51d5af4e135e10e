"""The last step of a job that may outlive the command: a worker gives the staged outputs their names."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beamsketch.connectors.files.output.folder import StagedFolder
from beamsketch.connectors.files.output.staging import StagedFile
from beamsketch.connectors.files.storage import is_remote


class PublishOutputs(beam.PTransform):
    """Takes a tuple of bounded PCollections, and publishes the outputs once all of those are complete."""

    def __init__(self, files: Sequence[StagedFile], folders: Sequence[StagedFolder]) -> None:
        super().__init__()
        # Workers may start in another folder.
        self._files = [
            file if is_remote(file.target) else replace(file, target=os.path.abspath(file.target))
            for file in files
        ]
        self._folders = folders

    def expand(self, written: Any) -> Any:
        # A step does not start until its side inputs are complete, even if they are empty.
        waits = [
            beam.pvalue.AsIter(each | f"Await{number}" >> beam.FlatMap(lambda _: ()).with_output_types(int))
            for number, each in enumerate(written, 1)
        ]
        once = written[0].pipeline | beam.Impulse()
        return once | "Rename" >> beam.Map(_publish, self._files, self._folders, *waits)


def _publish(
    _: bytes, files: Sequence[StagedFile], folders: Sequence[StagedFolder], *waits: Iterable[int]
) -> None:
    """A runner may repeat this step, which then does only what is left."""
    for folder in folders:
        if folder.is_pending():
            folder.publish()
        folder.discard()
    for file in files:
        if file.is_pending():
            file.publish()
