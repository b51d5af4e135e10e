"""Chooses which answers a page holds, where the results have too many."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beamsketch._kernels.jit import F64, I64
from beamsketch.connectors.files.report.answer_index import AnswerIndex

MOST_KEYS = 1000
MOST_ROWS = 750_000
"""Result rows. They take about 20 bytes each."""
MOST_ITEMS, FEWER_ITEMS = 101, 25
"""Rows of one answer: enough for every percentile, or the smaller number if that saves keys or windows."""
_MOST_MEASURES = 10
"""Of a metric's quantiles, so many have their leading keys kept."""


class PageShare(NamedTuple):
    answers: I64
    keys: I64
    """Those with the most rows come first."""
    most_items: int
    notes: list[str]
    """What is left out."""


def choose(index: AnswerIndex, key_rows: F64, measures: list[F64], quantiles: I64) -> PageShare:
    """Whole keys are left out first, and windows only if a single key has too many.

    The keys that are kept lead by `key_rows`, or by one of the `measures`, which have an entry for each key.
    `quantiles` is the number of them for each metric.
    """
    places = np.full(len(key_rows), MOST_KEYS)
    for measure in (key_rows, *measures):
        leaders = np.argsort(-measure, kind="stable")[:MOST_KEYS]
        leaders = leaders[measure[leaders] > -np.inf]
        places[leaders] = np.minimum(places[leaders], np.arange(len(leaders)))
    keys = np.lexsort((-key_rows, places))[:MOST_KEYS]
    for most_items in (MOST_ITEMS, FEWER_ITEMS):
        limits = np.where(quantiles[index.metric] > 0, MOST_ITEMS, most_items)
        sizes = np.cumsum(np.bincount(index.key, np.minimum(index.sizes, limits))[keys])
        if sizes[-1] <= MOST_ROWS:
            break
    keys = keys[: max(int(np.searchsorted(sizes, MOST_ROWS, "right")), 1)]
    answers, notes = np.flatnonzero(np.isin(index.key, keys)), []
    if len(keys) < len(key_rows):
        notes.append(
            f"Of {len(key_rows):,} keys, this page holds {len(keys):,}: those with the most rows and the "
            "largest answers. It ranks only those."
        )
    if (step := -(-int(sizes[0]) // MOST_ROWS)) > 1:
        windows = np.unique(index.window[answers])
        answers = answers[np.isin(index.window[answers], windows[::-step])]
        notes.append(f"Of {len(windows):,} windows, this page holds one in {step:,}.")
    if (index.sizes > limits)[answers].any():
        notes.append(f"Only the first {most_items} items of each list are shown.")
    return PageShare(answers, keys[np.argsort(-key_rows[keys], kind="stable")], most_items, notes)


def largest_answers(index: AnswerIndex, estimates: F64, quantiles: I64) -> Iterator[F64]:
    """For each metric, or each of its quantiles, every key's largest estimate in any window."""
    for metric, count in enumerate(quantiles.tolist()):
        answers = np.flatnonzero(index.metric == metric)
        for place in np.linspace(0, max(count - 1, 0), min(max(count, 1), _MOST_MEASURES)).astype(int):
            some = answers[index.sizes[answers] > place]
            largest = np.full(int(index.key.max()) + 1, -np.inf)
            np.fmax.at(largest, index.key[some], estimates[index.rows[index.offsets[some] + place]])
            yield largest
