"""The rows of `beamsketch profile`, column by column, as the page's script takes them."""

import datetime as dt
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._rows.selection import ALL_ROWS
from beamsketch._rows.zones import find_zone, to_utc
from beamsketch.connectors.files.report.metric_layout import clipped, json_numbers
from beamsketch.connectors.files.report.reading import ResultFiles
from beamsketch.connectors.files.report.timeline import on_wall_clock, wall_clock_texts

_NUMBERS = ("estimate", "lower", "upper")


def is_profile(files: ResultFiles) -> bool:
    """A profile ends with a command, which is text without a number."""
    last = files.table.slice(files.table.num_rows - 1).to_pylist()[0]
    is_command = (last["metric"], last["column"], last["estimate"]) == ("command", ALL_ROWS, None)
    return is_command and not files.key_names and last["window_start"] is None


def profile_layout(table: pa.Table, timezone: str) -> dict[str, Any]:
    """Each column has its rows by metric. The quantiles of instants are seconds on the zone's wall clock."""
    numbers = zip(*(json_numbers(table[name]) for name in _NUMBERS), strict=True)
    others = table.select(["metric", "column", "item", "exact", "verdict", "count", "nulls"]).to_pylist()
    columns: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for row, answer in zip(others, numbers, strict=True):
        metric, column = row.pop("metric"), columns.setdefault(row.pop("column"), {})
        row |= dict(zip(_NUMBERS, answer, strict=True))
        if metric not in ("warning", "command"):
            row["item"] = clipped(row["item"])
        is_instant = "type" in column and column["type"][0]["item"] == "time"
        if is_instant and metric in ("min", "max") and row["item"]:
            instant = to_utc(dt.datetime.fromisoformat(row["item"]), find_zone(timezone))
            (row["item"],) = wall_clock_texts(np.array([instant]), timezone)
        if is_instant and metric == "time_quantiles" and None not in answer:
            micros = (np.array(answer, float) * 1e6).astype(np.int64)
            row |= dict(zip(_NUMBERS, (on_wall_clock(micros, timezone) / 1e6).tolist(), strict=True))
        column.setdefault(metric, []).append(row)
    return {
        "command": columns[ALL_ROWS]["command"][-1]["item"],
        "warnings": [
            [name, row["item"]] for name, column in columns.items() for row in column.get("warning", ())
        ],
        "columns": [
            {"name": clipped(name), **column} for name, column in columns.items() if "type" in column
        ],
    }
