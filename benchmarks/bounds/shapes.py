"""The data of the search: how often each value occurs, and in what order and split its rows arrive."""

from collections.abc import Callable
from typing import Any

import numpy as np

Batch = tuple[Any, Any]
"""Values and their weights."""
Shards = list[list[Batch]]
"""Each shard is a sketch of its own, which takes its batches in order."""


def levels(*groups: tuple[int, int]) -> Any:
    """Frequencies from pairs: so many values, each so often."""
    return np.concatenate([np.full(size, frequency) for size, frequency in groups])


def zipf(size: int, exponent: float = 1.1) -> Any:
    return np.maximum(size / np.arange(1, size + 1) ** exponent, 1).astype(np.int64)


def poisson(size: int) -> Any:
    return np.random.default_rng(0).poisson(5, size) + 1


def log_normal(size: int) -> Any:
    return np.ceil(np.random.default_rng(0).lognormal(0, 1.5, size)).astype(np.int64)


def frequencies(capacity: int, counters: int) -> dict[str, Any]:
    """For a sketch that is exact up to `capacity` values, and has room for `counters` heavy ones."""
    bulk = 5 * capacity
    sizes = (
        capacity + 1,
        capacity + capacity // 10,
        4 * capacity - capacity // 20,
        4 * capacity + capacity // 20,
    )
    heavy = counters - 1, counters + 3, counters + counters // 20, 2 * counters, 4 * counters + counters // 5
    return {
        **{f"{size:,} Poisson": poisson(size) for size in sizes},
        **{f"{size:,} Zipf": zipf(size) for size in (*sizes[1:3], 16 * capacity)},
        f"{bulk:,} log-normal": log_normal(bulk),
        f"{bulk:,} once": levels((bulk, 1)),
        f"{bulk:,} once, one 10^12 times": levels((bulk, 1), (1, 10**12)),
        f"{bulk:,} 3 times, 10 25 times": levels((bulk, 3), (10, 25)),
        f"{bulk:,} once, 40 10,000 times": levels((bulk, 1), (40, 10_000)),
        **{f"{bulk:,} once, {size:,} 1,000 times": levels((bulk, 1), (size, 1000)) for size in heavy},
        f"{bulk:,} once, {capacity:,} 10 times": levels((bulk, 1), (capacity, 10)),
        f"three levels, {heavy[2]:,} at the top": levels((bulk, 1), (capacity, 30), (heavy[2], 1000)),
        "three levels, 5 at the top": levels((bulk, 1), (heavy[3], 100), (5, 10_000)),
        f"{bulk:,} Zipf, times 10^9": zipf(bulk) * 10**9,
    }


def shuffled(counts: Any) -> Shards:
    order = np.random.default_rng(1).permutation(len(counts))
    return [[(order, counts[order])]]


def ascending(counts: Any) -> Shards:
    order = np.argsort(counts, kind="stable")
    return [[(part, counts[part]) for part in np.array_split(order, 4)]]


def descending(counts: Any) -> Shards:
    order = np.argsort(-counts, kind="stable")
    return [[(part, counts[part]) for part in np.array_split(order, 4)]]


def periodic(counts: Any) -> Shards:
    return [[batch for (batch,) in _dealt(counts, 4)]]


def sharded(counts: Any) -> Shards:
    return _dealt(counts, 16)


def _dealt(counts: Any, parts: int) -> Shards:
    """Each row goes to a part at random. Every part lists its values in the same order."""
    order = np.random.default_rng(1).permutation(len(counts))
    weights = np.random.default_rng(2).multinomial(counts[order], [1 / parts] * parts).T
    return [[(order[each > 0], each[each > 0])] for each in weights]


ARRIVALS: dict[str, Callable[[Any], Shards]] = {
    "one pass": shuffled,
    "lightest first": ascending,
    "heaviest first": descending,
    "periodic": periodic,
    "16 shards": sharded,
}


def thinly_spread(shards: int, own: int, spread: int) -> tuple[Any, Shards]:
    """Each shard has `own` values 10 times, and 9 times each of `spread` values that all shards share."""
    weights, shared = levels((spread, 9), (own, 10)), np.arange(spread)
    parts = [[(np.r_[shared, spread + own * shard + np.arange(own)], weights)] for shard in range(shards)]
    return levels((spread, 9 * shards), (own * shards, 10)), parts


def fed(empty: Any, shards: Shards) -> Any:
    total = None
    for batches in shards:
        part = empty.copy()
        for batch in batches:
            part.update(*batch)
        if total is None:
            total = part
        else:
            total.merge(part)
    return total
