"""Sorts a batch of rows into groups, one for each key and piece of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from beamsketch._engine.summary import Summary
from beamsketch._engine.windows import Given, Periodic, Sessions, Windows, merges
from beamsketch._kernels.jit import I64, kernel, u64
from beamsketch._rows.encoded import EncodedRows
from beamsketch._values.arrow import numbers
from beamsketch._values.column import Values

PieceId: TypeAlias = tuple[bytes, int, int]
"""A key, as the payload of the tuple of its values, and the start and end of a time.

Both 0 without windows.
"""


@dataclass(frozen=True)
class Grouping:
    """Once the rows are put in `order`, those of `pieces[i]` run from `bounds[i]` to `bounds[i + 1]`."""

    pieces: list[PieceId]
    bounds: I64
    order: I64 | None
    """None where the rows are in order as they are."""

    def arrange(self, values: Values) -> Values:
        return values if self.order is None else values.take(self.order)

    def arrange_weights(self, weights: I64) -> I64:
        return weights if self.order is None or not len(weights) else weights[self.order]


def group_rows(batch: EncodedRows, summary: Summary) -> Grouping:
    keys = [batch.columns[name] for name in summary.by]
    labels = [_label_values(key) for key in keys]
    order, bounds, starts, ends = _split(batch, summary.windows, labels)
    firsts = bounds[:-1] if order is None else order[bounds[:-1]]
    return Grouping(
        list(zip(encode_keys([key.take(firsts) for key in keys], len(firsts)), starts, ends, strict=True)),
        bounds,
        order,
    )


def encode_keys(keys: Sequence[Values], size: int) -> list[bytes]:
    """Bytes that are equal where the keys are, which is more than Beam's key coders promise."""
    return Values.zip(keys, keep_missing=True).entries.payloads() if keys else [b""] * size


def _split(
    batch: EncodedRows, windows: Windows, labels: list[I64]
) -> tuple[I64 | None, I64, list[int], list[int]]:
    times, ends = batch.times, batch.ends
    if merges(windows):
        assert times is not None
        ends = times + windows.gap if isinstance(windows, Sessions) else ends
        assert ends is not None
        combined = _combine(labels, batch.size)
        chronological = np.lexsort((times, combined))
        times, ends = times[chronological], ends[chronological]
        bounds = _chain(combined[chronological], times, ends)
        return (
            chronological,
            bounds,
            times[bounds[:-1]].tolist(),
            np.maximum.reduceat(ends, bounds[:-1]).tolist(),
        )
    if isinstance(windows, Periodic):
        assert times is not None
        pieces = windows.pieces_at(times)
        order, bounds, firsts = _sort([pieces, *labels], batch.size)
        held = pieces[firsts].tolist()
        edges = {piece: (windows.piece_start(piece), windows.piece_start(piece + 1)) for piece in set(held)}
        return order, bounds, [edges[piece][0] for piece in held], [edges[piece][1] for piece in held]
    if isinstance(windows, Given):
        assert times is not None
        assert ends is not None
        order, bounds, firsts = _sort([times, ends, *labels], batch.size)
        return order, bounds, times[firsts].tolist(), ends[firsts].tolist()
    order, bounds, firsts = _sort(labels, batch.size)
    return order, bounds, [0] * len(firsts), [0] * len(firsts)


def _sort(labels: list[I64], size: int) -> tuple[I64 | None, I64, I64]:
    """The order that brings equal labels together, the bounds of the groups, and their first rows."""
    if not labels:
        return None, np.array([0, size]), np.array([0])
    combined = labels[0] if len(labels) == 1 else _combine(labels, size)
    if len(bounds := _runs_if_ascending(combined)):
        return None, bounds, bounds[:-1]
    order, bounds = _counting_sort(*_narrow(combined))
    return order, bounds, order[bounds[:-1]]


def _combine(labels: list[I64], size: int) -> I64:
    """One label for each row, equal where all of its labels are."""
    combined = np.zeros(size, np.int64)
    for position, column in enumerate(labels):
        column, span = _narrow(column)
        combined = column if position == 0 else _narrow(combined)[0] * span + column
    return combined


def _narrow(labels: I64) -> tuple[I64, int]:
    """Labels from zero up to a span not much greater than their number, and that span."""
    least, most = int(labels.min()), int(labels.max())
    if most - least < 2 * len(labels):
        return labels - least if least else labels, most - least + 1
    ranks = _label_array(pa.Array.from_buffers(pa.int64(), len(labels), [None, pa.py_buffer(labels)]))
    return ranks, int(ranks.max()) + 1


def _label_values(values: Values) -> I64:
    """A number for each row, equal where the values are. Unlike a hash, it cannot join two keys."""
    entries = values.entries
    if entries.is_words and entries.tags.min() == entries.tags.max() > 0:
        labels = entries.data.view(np.int64)
    else:
        if entries.tags.min() != entries.tags.max() or not entries.tags[0]:
            entries = Values.zip(
                [Values(entries, 0)], keep_missing=True
            ).entries  # Puts the tag in the payload.
        buffers = [None, pa.py_buffer(entries.offsets), pa.py_buffer(entries.data)]
        labels = _label_array(pa.Array.from_buffers(pa.large_binary(), len(entries), buffers))
    return labels if values.picks is None else labels[values.picks]


def _label_array(array: pa.Array) -> I64:
    return numbers(array.dictionary_encode().indices).astype(np.int64)


@kernel
def _runs_if_ascending(labels: I64) -> I64:
    """The bounds of the runs of equal labels, or nothing if the labels ever fall."""
    rises = falls = 0
    for i in range(len(labels) - 1):
        rises += labels[i + 1] > labels[i]
        falls += labels[i + 1] < labels[i]
    bounds = np.zeros(0 if falls else rises + 2, np.int64)
    if not falls:
        run = 1
        for i in range(len(labels) - 1):
            if labels[i + 1] != labels[i]:
                bounds[run] = i + 1
                run += 1
        bounds[run] = len(labels)
    return bounds


@kernel
def _counting_sort(labels: I64, span: int) -> tuple[I64, I64]:
    cursors = np.zeros(span, np.int64)
    for label in labels:
        cursors[u64(label)] += 1
    bounds = np.zeros(min(span, len(labels)) + 1, np.int64)
    groups = 0
    for label in range(span):
        if cursors[label]:
            bounds[groups + 1] = bounds[groups] + cursors[label]
            cursors[label] = bounds[groups]
            groups += 1
    order = np.empty(len(labels), np.int64)
    for row in range(len(labels)):
        label = u64(labels[row])
        order[u64(cursors[label])] = row
        cursors[label] += 1
    return order, bounds[: groups + 1]


@kernel
def _chain(labels: I64, starts: I64, ends: I64) -> I64:
    """The bounds of the runs of overlapping times, in rows sorted by label and then by start."""
    bounds = np.zeros(len(labels) + 1, np.int64)
    runs, reach = 1, ends[0]
    for i in range(1, len(labels)):
        if labels[i] != labels[i - 1] or starts[i] >= reach:
            bounds[runs] = i
            runs, reach = runs + 1, ends[i]
        reach = max(reach, ends[i])
    bounds[runs] = len(labels)
    return bounds[: runs + 1]
