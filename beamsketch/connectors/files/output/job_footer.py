"""What a Parquet file of results says about its job, in its footer. A report reads it."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from beamsketch._engine.answer_names import quantiles_of
from beamsketch._engine.description import Description

JOB_KEY = b"beamsketch.job"
"""Holds a JSON object. A reader must do without any of its fields, and ignore those that it does not know."""


def job_footer(description: Description) -> dict[bytes, bytes]:
    provenance = description.provenance
    job: dict[str, Any] = dataclasses.asdict(dataclasses.replace(provenance, metric_where={}))
    del job["metric_where"]
    job["weight"] = description.weight
    job["is_ranked"] = provenance.choice is not None and provenance.choice.ranks
    job["metrics"] = [
        {
            "name": name,
            "column": column,
            "kind": empty.kind,
            "title": empty._title,
            "where": provenance.metric_where.get((name, column), ()),
            "q": quantiles_of(empty),
            "confidence": empty._settings().get("confidence"),
            "counts_bound_values": not (
                description.weight and (empty._takes_deletions or empty._weight_decimals)
            ),
        }
        for (name, column), empty in description.metrics.items()
    ]
    return {JOB_KEY: json.dumps(job).encode()}


def job_in(metadata: Mapping[bytes, bytes] | None) -> dict[str, Any]:
    """Empty for a file that says nothing of its job."""
    job = json.loads((metadata or {}).get(JOB_KEY, b"{}"))
    return job if isinstance(job, dict) else {}
