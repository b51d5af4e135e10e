"""The least and the greatest value of a column in each row group, from the footer of a Parquet file."""

import json
from collections.abc import Iterator, Mapping

import pyarrow as pa
import pyarrow.parquet as pq

from beamsketch.connectors.files.parquet.columns import Path
from beamsketch.connectors.files.wanted_rows import Moment, Range, range_of

_TICKS_PER_SECOND = {"milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}


def row_group_ranges(
    metadata: pq.FileMetaData, paths: Mapping[str, Path]
) -> Iterator[dict[str, Range | None]]:
    """For each row group, by the columns' names in the job. `check_footer` must have passed the paths."""
    stored = {
        column.path: at
        for at, column in enumerate(map(metadata.schema.column, range(metadata.num_columns)))
        if not column.max_repetition_level
    }
    leaves = {name: stored[dotted] for name, path in paths.items() if (dotted := ".".join(path)) in stored}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        yield {name: _range(group.column(leaf).statistics) for name, leaf in leaves.items()}


def _range(statistics: pq.Statistics | None) -> Range | None:
    if statistics is None or not statistics.has_min_max:
        return None
    try:
        if statistics.logical_type.type != "TIMESTAMP":
            return range_of(statistics.min, statistics.max)
        # As Python objects, nanoseconds would need pandas.
        kind = json.loads(statistics.logical_type.to_json())
        ticks, has_zone = _TICKS_PER_SECOND[kind["timeUnit"]], kind["isAdjustedToUTC"]
        least, greatest = statistics.min_raw * 10**6 // ticks, -(-statistics.max_raw * 10**6 // ticks)
        return Range(Moment(least, has_zone), Moment(greatest, has_zone))
    except (ValueError, OverflowError, pa.ArrowException):  # Such as text that was cut inside a character.
        return None
