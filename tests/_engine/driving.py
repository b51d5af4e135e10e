"""Drives the engine without Beam: rows in, result rows as dicts out."""

import pickle
from collections import defaultdict

import numpy as np

from beamsketch._engine.description import Description
from beamsketch._engine.key_types import KeyTraits
from beamsketch._engine.partials import Partials
from beamsketch._engine.result_batches import WindowStates
from beamsketch._engine.shards import HashedPlan, MeasuredPlan, SizeReport
from beamsketch._engine.windows import Whole
from beamsketch._rows.encoded import EncodedRows
from beamsketch._rows.rows import Rows


def encoded(columns, times=None, weights=None):
    return EncodedRows.of(Rows(len(next(iter(columns.values()))), columns, times, weights))


def visits(rows, encode=list, weighted=False):
    """The rows of `exact.visits`."""
    columns = {name: encode([row[name] for row in rows]) for name in ("site", "user", "page", "n")}
    times = np.array([int(row["at"].timestamp()) * 10**6 for row in rows])
    return encoded(columns, times, np.array([row["n"] for row in rows]) if weighted else None)


def partial_states(summary, batches, workers=1, **options):
    builders = [Partials(summary, **options) for _ in range(workers)]
    sent = [states for at, rows in enumerate(batches) for states in builders[at % workers].add(rows)]
    return sent + [states for builder in builders for states in builder.finish()]


def shuffled(partials, windows, hashed=False):
    """The plan, and the complete states that its shards give."""
    plan = HashedPlan(windows, 7) if hashed else MeasuredPlan.of(list(map(SizeReport.of, partials)), windows)
    shards = defaultdict(list)
    for partial in partials:
        for shard, states in plan.cut(partial):
            shards[shard].append(pickle.loads(pickle.dumps(states)))
    return plan, [states for shard, parts in shards.items() for states in plan.merge(shard, parts)]


def result_rows(summary, states, panes=None, timing=None):
    description = Description(
        summary.by, {metric.label: metric.empty for metric in summary.metrics}, None, None
    )
    traits, not_boolean = tuple(map(KeyTraits.of, states.groups.keys)), frozenset(range(len(summary.by)))
    windows = WindowStates(
        states, description, traits, not_boolean, summary.windows != Whole(), panes, timing
    )
    return [
        row
        for part in windows.parts()
        for batch in part.to_batches("results", {})
        for row in batch.to_pylist()
    ]
