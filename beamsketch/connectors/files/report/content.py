"""All that a report shows, as the JSON that the page's script reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._kernels.jit import F64, I64
from beamsketch.connectors.files.report.answer_index import AnswerIndex, starts_of_runs, whole_numbers
from beamsketch.connectors.files.report.heading import heading
from beamsketch.connectors.files.report.metric_layout import (
    answer_columns,
    clipped,
    describe_metric,
    floats,
    missing_ids,
)
from beamsketch.connectors.files.report.profile_layout import is_profile, profile_layout
from beamsketch.connectors.files.report.reading import ResultFiles
from beamsketch.connectors.files.report.selection import MOST_ITEMS, choose, largest_answers
from beamsketch.connectors.files.report.timeline import Timeline


def page_content(
    files: ResultFiles, counters: Mapping[str, int], timezone: str | None, *, names_files: bool
) -> dict[str, Any]:
    """Without a `timezone`, times are in the job's, or in UTC where the files do not say."""
    timezone = timezone or files.job.get("timezone", "UTC")
    content: dict[str, Any] = {
        "timezone": timezone,
        "keyNames": files.key_names,
        "keys": [],
        "metrics": [],
        "notes": [],
    }
    timeline = None
    if not files.table.num_rows:
        content["notes"] = ["There are no results."]
    elif is_profile(files):
        content["profile"] = profile_layout(files.table, timezone)
    else:
        index = AnswerIndex.of(files)
        count, nulls = (whole_numbers(files.table[name])[index.firsts] for name in ("count", "nulls"))
        # Missing values are counted in rows, which cannot be added to a weight.
        rows = np.abs(count).astype(float) + (0 if files.job.get("weight") else nulls)
        if files.table["window_start"].null_count < files.table.num_rows:
            timeline = Timeline.of(files.table, index, rows, timezone)
        content |= _answers(files, index, rows, timeline, timezone, counters)
    return content | heading(files, counters, timeline, timezone, names_files=names_files)


def _answers(
    files: ResultFiles,
    index: AnswerIndex,
    rows: F64,
    timeline: Timeline | None,
    timezone: str,
    counters: Mapping[str, int],
) -> dict[str, Any]:
    """`rows` says how many each answer counted."""
    table, job = files.table, files.job
    metrics = [
        describe_metric(table, index.take(np.flatnonzero(index.metric == number)), job, counters)
        for number in range(int(index.metric.max()) + 1)
    ]
    quantiles = np.array([len(metric["quantiles"]) for metric in metrics])
    key_rows = _rows_of_keys(index, rows, overlap=timeline is not None and timeline.slides)
    ranks = _ranks_in_windows(index) if job.get("is_ranked") else None
    if ranks is None:
        measures = list(largest_answers(index, floats(table["estimate"]), quantiles))
    else:
        measures = [np.full(len(key_rows), -np.inf)]
        np.maximum.at(measures[0], index.key, -ranks)
    share = choose(index, key_rows, measures, quantiles)
    windows = np.unique(index.window[share.answers])
    key_numbers = np.zeros(len(key_rows), np.int64)
    key_numbers[share.keys] = np.arange(len(share.keys))

    for number, metric in enumerate(metrics):
        some = share.answers[index.metric[share.answers] == number]
        some = some[np.argsort(key_numbers[index.key[some]], kind="stable")]
        held = index.take(some, MOST_ITEMS if metric["quantiles"] else share.most_items)
        metric |= answer_columns(table, held, metric["shape"], timezone)
        metric["keyOffsets"] = np.searchsorted(key_numbers[held.key], np.arange(len(share.keys) + 1)).tolist()
        metric["window"] = np.searchsorted(windows, held.window).tolist()
        if timeline is not None and len(some):
            metric["breaks"] = np.flatnonzero(starts_of_runs(timeline.runs[some])).tolist()
        if ranks is not None:
            metric["rank"] = ranks[some].tolist()
        if metric["shape"] == "total" and len(some):
            metric["missing"] = missing_ids(table, index.take(some))
    first_rows = index.row_for_each(index.metric)
    in_order = sorted(range(len(metrics)), key=lambda at: (metrics[at].pop("place"), first_rows[at]))
    return {
        "keys": _cells(table, files.key_names, index.row_for_each(index.key)[share.keys]),
        "keyRows": [int(each) for each in key_rows[share.keys]],
        "choosesKeys": any((job.get("choice") or {}).get(name) for name in ("limit", "having")),
        "unit": "weight" if job.get("weight") else "rows" if "weight" in job else "count",
        "windows": None if timeline is None else timeline.for_page(windows),
        "metrics": [metrics[at] for at in in_order],
        "notes": share.notes,
    }


def _rows_of_keys(index: AnswerIndex, rows: F64, *, overlap: bool) -> F64:
    """By the metric that counted the most. Of windows that `overlap`, only a key's busiest counts."""
    starts = np.flatnonzero(starts_of_runs(index.metric, index.key))
    totals = np.zeros(int(index.key.max()) + 1)
    np.maximum.at(totals, index.key[starts], (np.maximum if overlap else np.add).reduceat(rows, starts))
    return totals


def _ranks_in_windows(index: AnswerIndex) -> I64:
    """For each answer, the place of its key in its window, from 1. Ranked results come in that order."""
    order = np.lexsort((index.firsts, index.window))
    places = np.cumsum(starts_of_runs(index.window[order], index.key[order]))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = places - np.maximum.accumulate(places * starts_of_runs(index.window[order])) + 1
    return ranks


def _cells(table: pa.Table, names: list[str], rows: I64) -> list[list[str | None]]:
    columns = [table[name].take(rows).to_pylist() for name in names]
    return [[clipped(column[at]) for column in columns] for at in range(len(rows))]
