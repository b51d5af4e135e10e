"""Makes results for a report, and reads what a report holds without a browser."""

import json
import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from beamsketch._engine.description import FIELDS_AFTER_KEYS

RESULT_COLUMNS = {field.name: field.type for field in FIELDS_AFTER_KEYS["results"]}
HOUR = 3600 * 10**6


def content_of(path="report.html"):
    return json.loads(re.search('type="application/json">(.*?)</script>', Path(path).read_text())[1])


def results(starts, size=HOUR, keys=None, **given):
    """A table as a run writes it, with no footer. Each of the `given` columns is a constant or an array."""
    rows = len(starts if keys is None else keys)
    estimate = given.get("estimate", 1)
    given = {"metric": "distinct", "column": "user", "exact": True, "count": 1, "nulls": 0} | given
    given = {"estimate": estimate, "lower": estimate, "upper": estimate} | given

    def column(values, kind):
        is_constant = np.ndim(values) == 0
        return pa.repeat(pa.scalar(values, kind), rows) if is_constant else pa.array(values).cast(kind)

    edges = {"window_start": starts, "window_end": None if starts is None else np.add(starts, size)}
    return pa.table(
        {name: column(times, pa.timestamp("us", "UTC")) for name, times in edges.items()}
        | ({} if keys is None else {"site": keys})
        | {name: column(given.get(name), kind) for name, kind in RESULT_COLUMNS.items()}
    )
