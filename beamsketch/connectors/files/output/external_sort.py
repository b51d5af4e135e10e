"""Sorts any number of rows in bounded memory: many workers make sorted runs, and one merges them.

A run is cut into blocks, which wait in a `LocalStore`. The merge reads the blocks of all runs in the order of
their first rows ("forecasting": Knuth, The Art of Computer Programming, volume 3, section 5.4.6). Every row
that sorts before the next unread block can then be written, and at most one block of each run is left over.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch.connectors.files.output.order import (
    CompactForm,
    Pieces,
    concatenate,
    reach,
    text_bytes,
    unite,
)
from beamsketch.transforms.local_shuffle import LocalStore

RUN_BYTES = 32 << 20
"""A worker sorts about this much at once."""
BLOCK_ROWS, BLOCK_BYTES = 8192, 512 << 10
MOST_RUNS = 64
"""Merged at once. More runs are first merged into longer ones, so that the leftover blocks stay few."""
STEP_BYTES = 8 << 20
"""The least that one step of the merge reads."""


@dataclass(frozen=True)
class SortedRun:
    form: CompactForm
    blocks: list[Any]
    """Compact tables, or references to them in a store."""
    first_rows: pa.Table
    """The sort columns of each block's first row."""

    def stored(self, store: LocalStore) -> "SortedRun":
        return replace(self, blocks=[_put(block, store) for block in self.blocks])


def sort_run(parts: Sequence[tuple[CompactForm, pa.Table]], store: LocalStore | None) -> SortedRun:
    form, table = unite(parts)
    return _cut_into_blocks(form, table, form.sort_order(table), store)


def merge_runs(runs: Sequence[SortedRun], store: LocalStore) -> tuple[CompactForm, Pieces]:
    """The rows of one run or more, whose blocks are in `store`, in order and in pieces for writers."""
    form = CompactForm.union([run.form for run in runs])
    waiting = [run for run in runs if run.blocks]
    while len(waiting) > MOST_RUNS:
        count = min(MOST_RUNS, len(waiting) - MOST_RUNS + 1)
        merged = _merged(form, waiting[:count], store)
        parts = [_cut_into_blocks(form, table, np.arange(table.num_rows), store) for table in merged]
        blocks = [block for part in parts for block in part.blocks]
        longer = SortedRun(form, blocks, concatenate([part.first_rows for part in parts]))
        waiting = [*waiting[count:], longer]
    return form, _prepared_ahead(form.pieces(_merged(form, waiting, store)))


def _cut_into_blocks(form: CompactForm, table: pa.Table, order: Any, store: LocalStore | None) -> SortedRun:
    ends, edges = np.cumsum(text_bytes(table)[order]), [0]
    while edges[-1] < len(order):
        edges.append(reach(ends, edges[-1], BLOCK_ROWS, BLOCK_BYTES))
    # Each block gets buffers of its own, so that it can be pickled and freed apart from the others. Taking
    # one column at a time keeps that column in the processor's cache.
    positions = [pa.array(order[start:stop]) for start, stop in pairwise(edges)]
    columns = [[column.take(rows) for rows in positions] for column in table.columns]
    blocks = [
        _put(pa.table(block, schema=table.schema), store) for block in map(list, zip(*columns, strict=True))
    ]
    return SortedRun(form, blocks, form.sort_columns(table, order[edges[:-1]]))


def _put(block: Any, store: LocalStore | None) -> Any:
    if store is None or isinstance(block, bytes):
        return block
    return store.put(block, block.get_total_buffer_size())


def _merged(form: CompactForm, runs: Sequence[SortedRun], store: LocalStore) -> Iterator[pa.Table]:
    blocks = [(run.form, block) for run in runs for block in run.blocks]
    if len(runs) <= 1:
        yield from (form.adopt(store.take(block), own) for own, block in blocks)
        return
    first_rows = concatenate([form.renumber(run.first_rows, run.form) for run in runs])
    held: list[pa.Table] = []
    room = STEP_BYTES
    for number in form.sort_order(first_rows).tolist():
        own, reference = blocks[number]
        block = form.adopt(store.take(reference), own)
        if room <= 0:
            # The block's first row is sorted with the held rows, to find those that go before it.
            table = concatenate([*held, block[:1]]).combine_chunks()
            order = form.sort_order(table)
            limit = int(np.argmax(order == table.num_rows - 1))
            held = [table.take(order[limit + 1 :])]
            yield table.take(order[:limit])
            # Leftover rows are sorted again, so each step reads enough to outweigh them.
            room = max(STEP_BYTES, 2 * held[0].get_total_buffer_size())
        held.append(block)
        room -= block.get_total_buffer_size()
    table = concatenate(held).combine_chunks()
    yield table.take(form.sort_order(table))


def _prepared_ahead(pieces: Pieces, ahead: int = 4) -> Pieces:
    """Makes the next pieces in a thread while the caller works on this one.

    Arrow releases the GIL for both.
    """
    with ThreadPoolExecutor(1) as thread:
        coming = [thread.submit(next, pieces, None) for _ in range(ahead)]
        while (piece := coming.pop(0).result()) is not None:
            coming.append(thread.submit(next, pieces, None))
            yield piece
