"""Assembles the states of windows from those of their pieces. Bounded jobs, streams and roll-ups all use it.

A fixed window or a session is one piece, once equal and overlapping pieces are merged. A sliding window is
a run of pieces. Sketches cannot subtract the piece that a window leaves behind, so runs are merged as in
the two-stacks algorithm (Tangwongsan, Hirzel and Schneider, 2017): each run is cut at a pivot that it shares
with its neighbours, into a suffix of the pieces before the pivot and a prefix of those after it. A window
then costs a few merges, however long it is.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from beamsketch._engine.groups import Groups, SortedSpans, regroup, sort_by_key_and_start, zeros
from beamsketch._engine.states import GroupStates, naming
from beamsketch._engine.windows import Windows, slides
from beamsketch._kernels.jit import I64, kernel
from beamsketch._values.column import offsets_of
from beamsketch.sketches.table import StateTable, concat_tables

CHUNK_BYTES = 32 << 20
"""Sliding windows can be far larger than their pieces, so they are made about this much at a time."""
_SHORT_RUN = 5
"""Runs of up to this many pieces are merged directly, which takes no more merges than the pivots do."""


def windows_over(pieces: Groups, windows: Windows) -> Groups:
    """Every window that holds one of the pieces, which all differ. Sliding ones come by key and time."""
    if not slides(windows) or not len(pieces):
        return pieces
    order, key_bounds = sort_by_key_and_start(pieces.key_labels(), pieces.starts)
    first, last = windows.windows_over(windows.pieces_at(pieces.starts.take(order)))
    # Each piece adds the windows that the piece before it, of the same key, is not in.
    new_from = np.maximum(first, np.roll(last, 1) + 1)
    new_from[key_bounds[:-1]] = first[key_bounds[:-1]]
    numbers, _ = ranges(new_from, last + 1)
    keys = pieces.take(np.repeat(order, last + 1 - new_from)).keys
    return Groups(keys, *windows.window_edges(numbers))


def assemble(pieces: GroupStates, wanted: Groups, windows: Windows) -> Iterator[GroupStates]:
    """The states of the `wanted` windows in their order, in one or more parts.

    The pieces are all different, and the windows of one key come in order of time.
    """
    if not slides(windows) or not len(wanted):
        yield pieces if wanted is pieces.groups else pieces.take(positions_in(pieces.groups, wanted, windows))
        return
    spans = SortedSpans(pieces.groups, wanted)
    firsts, stops = spans.first_starting_from(wanted.starts), spans.first_starting_from(wanted.ends)
    for start, stop in pairwise(_chunks(pieces, spans.order, firsts, stops)):
        tables = {}
        for name, table in pieces.tables.items():
            with naming(name):
                tables[name] = _merge_runs(table, spans.order, firsts[start:stop], stops[start:stop])
        yield GroupStates(wanted.slice(start, stop), tables, zeros(stop - start))


def positions_in(held: Groups, wanted: Groups, windows: Windows) -> I64:
    """Where each of the `wanted` groups is among the `held` ones, which all differ.

    One that is not among them gets a position of `len(held)` or more.
    """
    if not len(wanted):
        return np.empty(0, np.int64)
    grouping = regroup(Groups.concat([held, wanted]), windows)
    positions = np.empty(len(held) + len(wanted), np.int64)
    positions[grouping.members] = np.repeat(
        grouping.reduce(np.minimum, np.arange(len(positions))), np.diff(grouping.bounds)
    )
    return positions[len(held) :]


def ranges(firsts: I64, stops: I64) -> tuple[I64, I64]:
    """The numbers from each first up to its stop, end to end, and the bounds of each range among them."""
    bounds = offsets_of(stops - firsts)
    return np.arange(bounds[-1]) + np.repeat(firsts - bounds[:-1], stops - firsts), bounds


def _chunks(pieces: GroupStates, order: I64, firsts: I64, stops: I64) -> list[int]:
    """Where to cut the windows so that each part takes about `CHUNK_BYTES`, and shares no pivot."""
    sizes = np.full(len(firsts), 100)
    for table in pieces.tables.values():
        piece_sizes = table.sizes().take(order)
        before = offsets_of(piece_sizes)
        sizes += np.minimum(
            before[stops] - before[firsts], max(table.empty._promise().size, int(piece_sizes.max()))
        )
    pivots = _pivots(firsts, stops)
    may_cut = np.flatnonzero(np.diff(pivots, prepend=-1))
    parts = offsets_of(sizes)[may_cut] // CHUNK_BYTES
    return [*may_cut[np.diff(parts, prepend=-1) > 0].tolist(), len(firsts)]


def _merge_runs(table: StateTable, order: I64, firsts: I64, stops: I64) -> StateTable:
    """State i is the merge of those at `order[firsts[i]:stops[i]]`."""
    # A window that no piece enters or leaves has the state of the one before it.
    is_new = (np.diff(firsts, prepend=-1) != 0) | (np.diff(stops, prepend=-1) != 0)
    if not is_new.all():
        return _merge_runs(table, order, firsts[is_new], stops[is_new]).take(np.cumsum(is_new) - 1)
    if (stops - firsts).max() <= _SHORT_RUN:
        members, bounds = ranges(firsts, stops)
        return table.combine(order.take(members), bounds)
    pivots = _pivots(firsts, stops)
    is_opening = np.diff(pivots, prepend=-1) != 0
    block = np.cumsum(is_opening) - 1
    opening = np.flatnonzero(is_opening)
    closing = np.append(opening[1:], len(firsts)) - 1
    # Suffixes are prefixes read backwards, so both sides of every pivot are scanned together.
    backwards, left_bounds = ranges(1 - pivots[opening], 1 - firsts[opening])
    forwards, right_bounds = ranges(pivots[opening], stops[closing])
    bounds = np.concatenate((left_bounds[:-1], left_bounds[-1] + right_bounds))
    scanned = _prefixes(table.take(order.take(np.concatenate((-backwards, forwards)))), np.diff(bounds))
    suffixes = left_bounds[block] + pivots - firsts - 1
    prefixes = left_bounds[-1] + right_bounds[block] + stops - pivots - 1
    return _merge_pairs(scanned, suffixes, prefixes, stops > pivots)


def _prefixes(table: StateTable, lengths: I64) -> StateTable:
    """The states lie in runs of these lengths. Each becomes the merge of its run up to and with itself.

    This is the scan of Ladner and Fischer (1980): two merges a state, in rounds that halve the runs.
    """
    if lengths.max() <= 1:
        return table
    places, _ = ranges(np.zeros_like(lengths), lengths)
    is_second = places % 2 == 1
    seconds = np.flatnonzero(is_second)
    pairs = _prefixes(_merge_pairs(table, seconds - 1, seconds, is_second[seconds]), lengths // 2)
    # The second of a pair has its answer there. Any other state is merged onto the pair before it.
    latest_pair, own = len(table) + np.cumsum(is_second) - 1, np.arange(len(table))
    lefts = np.where(places == 0, own, latest_pair)
    return _merge_pairs(concat_tables([table, pairs]), lefts, own, ~is_second & (places > 0))


def _merge_pairs(table: StateTable, lefts: I64, rights: I64, has_right: np.ndarray) -> StateTable:
    bounds = offsets_of(1 + has_right)
    sources = np.empty(bounds[-1], np.int64)
    sources[bounds[1:] - 1] = rights
    sources[bounds[:-1]] = lefts
    return table.combine(sources, bounds)


@kernel
def _pivots(firsts: I64, stops: I64) -> I64:
    """A place in each run, after its first piece and at most its stop. Neighbours share one if they can."""
    pivots = stops.copy()
    for i in range(1, len(firsts)):
        if firsts[i - 1] <= firsts[i] < pivots[i - 1] <= stops[i - 1] <= stops[i]:
            pivots[i] = pivots[i - 1]
    return pivots
