"""Runs a job from Python.

Light to import, since the command imports this package before it checks anything.
"""

import logging
import os
import tempfile
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from beamsketch._errors import UsageError

if TYPE_CHECKING:
    import pyarrow as pa


def run_job(job: str | os.PathLike[str] | Mapping[str, Any]) -> "pa.Table":
    """Runs a job file, or a mapping with the same keys, and gives its result rows. Its own sinks are written
    too.

    Raises ValueError for a wrong job or bad data, with the message that the command would print. Warnings are
    logged.
    """
    import pyarrow.parquet as pq

    from beamsketch._rows.run_counters import warnings_in
    from beamsketch.connectors.progress import ProgressReporter
    from beamsketch.pipelines.batch import run_batch
    from beamsketch.pipelines.job.file import read_job_file, validate
    from beamsketch.pipelines.job.model import Job, Sink

    file = None if isinstance(job, Mapping) else os.fspath(job)
    checked = validate(Job, job if isinstance(job, Mapping) else read_job_file(os.fspath(job)), file)
    if checked.source.kind != "files":
        raise UsageError(
            "run_job gives a table, and a stream never ends: run it with the command, or use Summarize"
        )
    with tempfile.TemporaryDirectory(prefix="beamsketch-") as folder:
        results = Sink(path=os.path.join(folder, "results.parquet"))
        counters = run_batch(
            checked.model_copy(update={"sinks": (*checked.sinks, results)}),
            ProgressReporter(),
            [file] if file else [],
        )
        for warning in warnings_in(counters, checked.rejects):
            logging.getLogger(__name__).warning("%s", warning)
        return pq.read_table(results.path)
