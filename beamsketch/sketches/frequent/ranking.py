"""The kernels that choose, from each state in a table, the counters to report and those to recount.

Both write the same columns. `chosen_bounds` says which counters belong to which state; each counter has its
lower and upper bound, and its item as a tag and a range of `item_data`.
"""

from typing import Any

import numpy as np

from beamsketch._kernels.jit import I64, U8, MutI64, MutU8, inline, kernel, signed, u64
from beamsketch._values.encoding import NULL
from beamsketch.sketches.body_steps import copy_bytes
from beamsketch.sketches.frequent.counter_bodies import read_counters, read_head
from beamsketch.sketches.frequent.item_order import AFTER, UNDECIDED, compare_items
from beamsketch.sketches.frequent.misra_gries import next_largest


@kernel
def rank_counters(
    data: U8,
    offsets: I64,
    capacity: int,
    most: int,
    thresholds: I64,
    or_any: bool,
    floors: MutI64,
    rivals: MutI64,
    chosen_bounds: MutI64,
    lowers: MutI64,
    uppers: MutI64,
    item_tags: MutU8,
    item_offsets: MutI64,
    item_data: MutU8,
) -> bool:
    """Up to `most` counters whose upper bound reaches the state's threshold: largest first, ties by item.

    The threshold is 1 where none is given, and with `or_any` also where no counter reaches it. A row with no
    item follows if there is room for a value that has no counter and may reach the threshold. A state that
    has no other row gets one of zero.

    For each state, `floors` gets the most that a value without a counter can have, and `rivals` the most that
    any value can have that was not chosen. Returns False if `compare_items` could not decide a tie.
    """
    seen, unseen = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    starts, heap = np.empty(capacity + 1, np.int64), np.empty(capacity, np.int64)
    is_undecided = np.zeros(1, np.bool_)
    columns = lowers, uppers, item_tags, item_offsets, item_data
    row = 0
    for state in range(len(offsets) - 1):
        floor, size, at = read_head(data, offsets[state])
        tags = read_counters(data, at, size, seen, unseen, starts)
        counters = data, tags, seen, unseen, starts
        threshold = thresholds[state] if len(thresholds) else 1
        if or_any and _highest_upper(seen, unseen, size) < threshold:
            threshold = 1
        chosen = _select(counters, size, threshold, most, heap, is_undecided)
        for i in range(chosen):
            _write_row(counters, heap[i], columns, row + i)
            seen[heap[i]] = unseen[heap[i]] = 0
        row += chosen
        floors[state], rivals[state] = floor, max(floor, _highest_upper(seen, unseen, size))
        if not chosen or (chosen < most and floor >= threshold):
            lowers[row], uppers[row] = 0, floor if floor >= threshold else 0
            item_tags[row], item_offsets[row + 1] = NULL, item_offsets[row]
            row += 1
        chosen_bounds[state + 1] = row
    return not is_undecided[0]


@kernel
def find_contenders(
    data: U8,
    offsets: I64,
    capacity: int,
    most: int,
    thresholds: I64,
    chosen_bounds: MutI64,
    lowers: MutI64,
    uppers: MutI64,
    item_tags: MutU8,
    item_offsets: MutI64,
    item_data: MutU8,
) -> None:
    """The counters that could reach the state's threshold, or without one could be among the `most` largest.

    A state gets none if the counts of all those are known exactly.
    """
    seen, unseen = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    starts = np.empty(capacity + 1, np.int64)
    columns = lowers, uppers, item_tags, item_offsets, item_data
    row = 0
    for state in range(len(offsets) - 1):
        _, size, at = read_head(data, offsets[state])
        tags = read_counters(data, at, size, seen, unseen, starts)
        if unseen[:size].any():
            threshold = thresholds[state] if len(thresholds) else max(next_largest(seen, size, most - 1), 1)
            inexact = 0
            for i in range(size):
                inexact += (seen[i] + unseen[i] >= threshold) & (unseen[i] > 0)
            for i in range(size if inexact else 0):
                if seen[i] + unseen[i] >= threshold:
                    _write_row((data, tags, seen, unseen, starts), i, columns, row)
                    row += 1
        chosen_bounds[state + 1] = row


@inline
def _write_row(counters: Any, i: int, columns: Any, row: int) -> None:
    data, tags, seen, unseen, starts = counters
    lowers, uppers, item_tags, item_offsets, item_data = columns
    lowers[row], uppers[row], item_tags[row] = seen[i], seen[i] + unseen[i], data[tags + i]
    item_offsets[row + 1] = copy_bytes(
        data, starts[i], starts[i + 1] - starts[i], item_data, item_offsets[row]
    )


@inline
def _highest_upper(seen: I64, unseen: I64, size: int) -> int:
    highest = 0
    for i in range(size):
        highest = max(highest, seen[i] + unseen[i])
    return highest


@inline
def _select(counters: Any, size: int, threshold: int, most: int, heap: MutI64, is_undecided: Any) -> int:
    """Puts the best counters into `heap`, in order, and returns their number.

    While the counters are scanned, the root of the heap is the worst of the best so far.
    """
    seen, unseen = counters[2], counters[3]
    chosen = scanned = 0
    while scanned < size and chosen < most:
        heap[chosen] = scanned
        chosen += seen[scanned] + unseen[scanned] >= threshold
        scanned += 1
    for root in range(chosen // 2 - 1, -1, -1):
        _sift_down(counters, heap, root, chosen, is_undecided)
    for i in range(scanned, size):
        may_enter = seen[u64(i)] >= seen[u64(heap[0])] and seen[i] + unseen[i] >= threshold
        if may_enter and _goes_after(counters, heap[0], i, is_undecided):
            heap[0] = i
            _sift_down(counters, heap, signed(0), chosen, is_undecided)
    for last in range(chosen - 1, 0, -1):
        heap[0], heap[last] = heap[last], heap[0]
        _sift_down(counters, heap, signed(0), last, is_undecided)
    return chosen


@inline
def _sift_down(counters: Any, heap: MutI64, root: int, size: int, is_undecided: Any) -> None:
    while 2 * root + 1 < size:
        child = 2 * root + 1
        if child + 1 < size and _goes_after(counters, heap[child + 1], heap[child], is_undecided):
            child += 1
        if not _goes_after(counters, heap[child], heap[root], is_undecided):
            return
        heap[root], heap[child] = heap[child], heap[root]
        root = child


@inline
def _goes_after(counters: Any, a: int, b: int, is_undecided: Any) -> bool:
    data, tags, seen, _, starts = counters
    if seen[a] != seen[b]:
        return bool(seen[a] < seen[b])
    tag_a, tag_b = signed(data[tags + a]), signed(data[tags + b])
    order = compare_items(data, tag_a, starts[a], starts[a + 1], tag_b, starts[b], starts[b + 1])
    is_undecided[0] |= order == UNDECIDED
    return order == AFTER
