"""Finds the rows that would stop a batch run once they met the others. A stream must go on without them."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from beamsketch._engine.metrics import Metric
from beamsketch._engine.results import as_text
from beamsketch._engine.summary import Summary
from beamsketch._kernels.jit import I64
from beamsketch._rows.encoded import EncodedRows
from beamsketch._values import encoding
from beamsketch._values.column import Values
from beamsketch._values.encoding import BINARIES, FAMILY_NAMES, NUMBERS, OTHERS, TEXTS
from beamsketch.sketches import Sketch
from beamsketch.sketches.base import drop_uncounted

MOST_WEIGHT = 2**40
"""So that a few messages cannot fill a 64-bit counter, which would fail every later merge."""

_FAMILY_OF_TAG = np.full(256, OTHERS, np.uint8)
_FAMILY_OF_TAG[[encoding.NULL, encoding.TEXT, encoding.BYTES]] = 0, TEXTS, BINARIES
_FAMILY_OF_TAG[
    [encoding.BOOL, encoding.INT, encoding.UINT, encoding.FLOAT, encoding.BIG_INT, encoding.DECIMAL]
] = NUMBERS


class Screen:
    """A column is held to the sort of value, numbers or text, that was commonest in its first batch.

    That batch may be one odd message, so another sort takes over once it has been twice as common.
    """

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self._families: dict[str, int] = {}
        self._seen: defaultdict[str, Counter[int]] = defaultdict(Counter)

    def sift(self, batch: EncodedRows) -> tuple[EncodedRows, list[tuple[str, str]]]:
        """The good rows, which may be none; and the reason and values of each other one."""
        faults: dict[int, str] = {}
        for name, values in batch.columns.items():
            faults |= self._of_another_sort(name, values)
        heavy = np.flatnonzero((batch.weights > MOST_WEIGHT) | (batch.weights < -MOST_WEIGHT))
        faults |= dict.fromkeys(heavy.tolist(), "the weight is beyond 2^40, the most that a stream takes")
        columns = {
            name: Values(values.entries, values.families and self._families.get(name, 0), values.picks)
            for name, values in batch.columns.items()
        }
        batch = replace(batch, columns=columns)
        for metric in self._summary.metrics:
            rows = np.delete(np.arange(batch.size), list(faults))
            faults |= dict(_refused(metric, batch, rows))
        if not faults:
            return batch, []
        bad = batch.take(np.array(sorted(faults)))
        cells = zip(*(values.compact().decode() for values in bad.columns.values()), strict=True)
        shown = (json.dumps(dict(zip(bad.columns, row, strict=True)), default=as_text) for row in cells)
        reasons = (faults[row] for row in sorted(faults))
        return batch.take(np.delete(np.arange(batch.size), list(faults))), list(
            zip(reasons, shown, strict=True)
        )

    def _of_another_sort(self, name: str, values: Values) -> dict[int, str]:
        if not values.families:
            return {}
        seen = self._seen[name]
        if values.families == self._families.get(name):
            present = values.present()
            seen[values.families] += len(values) if present is None else int(np.count_nonzero(present))
            return {}
        families = _FAMILY_OF_TAG[
            values.entries.tags if values.picks is None else values.entries.tags[values.picks]
        ]
        if not families.any():
            return {}
        seen.update({family: rows for family, rows in enumerate(np.bincount(families).tolist()) if family})
        ((commonest, rows),) = seen.most_common(1)
        if rows > 2 * seen[self._families.get(name, 0)]:
            self._families[name] = commonest
        usual = self._families[name]
        reason = (
            f"column {name!r} has held {FAMILY_NAMES[usual]}, and this is not: --type {name}=text takes both"
        )
        return dict.fromkeys(np.flatnonzero((families != usual) & (families > 0)).tolist(), reason)


def _refused(metric: Metric, batch: EncodedRows, rows: I64) -> Iterator[tuple[int, str]]:
    """The rows that a sketch will not take, found by halving."""
    if not len(rows) or type(metric.empty)._check is Sketch._check:
        return
    some = batch.take(rows)
    values = some.values_for(metric.columns)
    values, weights, _ = drop_uncounted(values, some.weights, values.present())
    try:
        if len(values):
            metric.empty._check(values, weights)
    except (ValueError, TypeError, OverflowError) as error:
        if len(rows) == 1:
            yield int(rows[0]), f"the {metric.name} metric of {metric.column!r}: {error}"
        else:
            for half in np.array_split(rows, 2):
                yield from _refused(metric, batch, half)
