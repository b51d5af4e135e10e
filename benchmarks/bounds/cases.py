"""For each kind of sketch, the shapes at which its state changes, and the true answers."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pyarrow as pa
from scipy import stats

from beamsketch import sketches
from benchmarks.bounds.shapes import (
    ARRIVALS,
    Shards,
    fed,
    frequencies,
    levels,
    sharded,
    shuffled,
    thinly_spread,
    zipf,
)

POWERS = 0.5, 1.5, 3


class Case(NamedTuple):
    shape: str
    truths: dict[str, float]
    answers: Callable[[int], list[Any]]
    """From a seed, an estimate for each of the truths."""
    confidence: float = 0.95


def _of_one_answer(name: str, shape: str, truth: float, make: Callable[..., Any], shards: Shards) -> Case:
    return Case(shape, {name: truth}, lambda seed: [fed(make(seed=seed), shards).estimate()])


def _split(shards: int) -> str:
    return "one pass" if shards == 1 else f"{shards} shards"


def _with_arrivals(shapes: dict[str, Any], each: int) -> Iterator[tuple[str, Any, Shards]]:
    """Every shape in `each` of the ways to arrive, which take turns."""
    names = list(ARRIVALS)
    for number, (shape, counts) in enumerate(shapes.items()):
        for turn in range(each):
            name = names[(number + 2 * turn) % len(names)]
            yield f"{shape}, {name}", counts, ARRIVALS[name](counts)


def _distinct_cases(name: str, kind: Callable[..., Any], precision: int, sizes: list[int]) -> Iterator[Case]:
    for number, size in enumerate(sizes):
        parts = np.array_split(np.arange(size), 1 + 7 * (number % 2))
        shape = f"precision {precision}, {size:,} values, {_split(len(parts))}"
        yield _of_one_answer(
            name, shape, size, functools.partial(kind, precision), [[(p, None)] for p in parts]
        )


def distinct() -> Iterator[Case]:
    for precision in (4, 8, 14):
        size, exact = 2**precision, max(2**precision // 16, 8)
        sizes = [exact + 1, 2 * exact, size // 2 + 3, size + 1, 3 * size, min(100 * size, 200_000)]
        yield from _distinct_cases("distinct", sketches.DistinctCount, precision, sizes)


def hll_count() -> Iterator[Case]:
    """It starts in a sparse form of higher precision, and changes to registers among these sizes."""
    for precision in (10, 15):
        size = 2**precision
        sizes = [3, size // 32, size // 5, size // 3, size // 2, size, 5 * size // 2, 5 * size]
        yield from _distinct_cases("hll_count", sketches.HllCount, precision, sizes)


def rough_distinct() -> Iterator[Case]:
    for size in (2, 3, 40, 1023, 1025, 30_000):
        shards = shuffled(levels((size, 100)))
        yield _of_one_answer("rough_distinct", f"{size:,} values", size, sketches.RoughDistinctCount, shards)


def approx_count() -> Iterator[Case]:
    for error, weight in ((0.5, 1), (0.5, 3), (0.5, 1000), (0.05, 33), (0.05, 65), (0.05, 10**12)):
        batches = [([at], [weight]) for at in range(32)] * 2
        make = functools.partial(sketches.MorrisCounter, error)
        for name, shards in (("one pass", [batches]), ("8 equal shards", [batches[:8]] * 8)):
            shape = f"error {error}, 64 weights of {weight:,}, {name}"
            yield _of_one_answer("approx_count", shape, 64 * weight, make, shards)


def level_case(shape: str, counts: Any, shards: Shards, capacity: int, confidence: float = 0.95) -> Case:
    def answers(seed: int) -> list[Any]:
        parameters: dict[str, Any] = {"capacity": capacity, "confidence": confidence, "seed": seed}
        entropy = fed(sketches.Entropy(**parameters), shards)
        moments = [sketches.FrequencyMoment(p, **parameters) for p in POWERS]
        for moment in moments:  # They would all build the same state.
            moment.__dict__.update(entropy.__dict__)
        return [sketch.estimate() for sketch in (*moments, entropy)]

    truths = {f"moment, p = {p}": math.fsum(counts.astype(np.float64) ** p) for p in POWERS}
    truths["entropy"] = stats.entropy(counts, base=2)
    return Case(f"capacity {capacity:,}, {shape}", truths, answers, confidence)


def moment() -> Iterator[Case]:
    """And entropy, which has the same state. Most shapes use an eighth of the default capacity, for speed."""
    for shape, counts, shards in _with_arrivals(frequencies(1536, 256), 2):
        yield level_case(shape, counts, shards, 1536)
    smallest = dict(list(frequencies(192, 32).items())[::3])
    for shape, counts, shards in _with_arrivals(smallest, 1):
        yield level_case(shape, counts, shards, 192)
    for spread in (1, 8, 60):
        yield level_case(f"{spread} values lightest in all 32 shards", *thinly_spread(32, 300, spread), 1536)
    for heavy in (2150, 2200):
        counts = levels((60_000, 1), (heavy, 1000))
        yield level_case(f"60,000 once, {heavy:,} 1,000 times", counts, shuffled(counts), 12_288)


def f2_case(shape: str, counts: Any, error: float, confidence: float = 0.95) -> Case:
    """The other side of the join has the same frequencies, half of them on the same values."""
    values, heaviest = np.arange(len(counts)), int(np.abs(counts).argmax())
    others = np.where(values % 2, values, -1 - values)

    def answers(seed: int) -> list[Any]:
        empty = sketches.SecondMoment(error, confidence=confidence, seed=seed)
        ours, theirs = (fed(empty, [[(each, counts)]]) for each in (values, others))
        return [
            ours.estimate(),
            ours.frequency(heaviest),
            ours.frequency("absent"),
            ours.inner_product(theirs),
        ]

    squares = [count * count for count in counts.tolist()]
    truths = {
        "f2": sum(squares),
        "frequency of the heaviest": int(counts[heaviest]),
        "frequency of an absent value": 0,
        "inner_product": sum(squares[1::2]),
    }
    return Case(f"error {error}, {shape}", truths, answers, confidence)


def f2() -> Iterator[Case]:
    """Its state does not depend on order or shards. With sqrt(width / 2) heavy values, two often collide."""
    for error, exact, width in ((0.05, 4433, 5911), (0.2, 277, 370), (0.5, 45, 60)):
        shapes = frequencies(exact, math.isqrt(width // 2))
        shapes["signed"] = np.random.default_rng(0).integers(-50, 50, 2 * exact)
        for share in (0.2, 0.7):  # Of the counters, about so many hold anything but ones.
            middle = (int(share * width), 100)
            shapes[f"one giant and {middle[0]:,} of 100"] = levels((exact, 1), middle, (2, 100 * width))
        for shape, counts in list(shapes.items())[:: 2 if error == 0.05 else 1]:
            yield f2_case(shape, counts, error)


def rare() -> Iterator[Case]:
    for capacity in (16, 1024):
        make = functools.partial(sketches.RareValues, capacity=capacity)
        for size in (capacity + 1, capacity + capacity // 4, 4 * capacity, 20 * capacity):
            for share in (0.01, 0.1, 0.5, 1):
                once = math.ceil(share * size)
                counts = levels((once, 1), (size - once, 5))
                shards = sharded(counts) if share == 0.1 else shuffled(counts)
                shape = f"capacity {capacity:,}, {once:,} of {size:,} once, {_split(len(shards))}"
                yield _of_one_answer("rare", shape, once, make, shards)


def set_case(capacity: int, here: int, there: int, both: int, confidence: float = 0.95) -> Case:
    sides = np.arange(here), np.arange(here - both, here - both + there)

    def answers(seed: int) -> list[Any]:
        empty = sketches.ThetaSketch(capacity, confidence=confidence, seed=seed)
        a, b = (fed(empty, [[(values, None)]]) for values in sides)
        results = b, a.union(b), a.intersection(b), a.difference(b), b.difference(a)
        return [*(result.estimate() for result in results), a.jaccard(b)]

    truths = {
        "set": there,
        "set union": here + there - both,
        "set intersection": both,
        "set difference, smaller less larger": here - both,
        "set difference, larger less smaller": there - both,
        "set jaccard": both / (here + there - both),
    }
    return Case(f"capacity {capacity:,}, {here:,} and {there:,} share {both:,}", truths, answers, confidence)


def theta() -> Iterator[Case]:
    sizes = [(10, 20_000), (250, 20_000), (200, 300), (257, 260), (400, 1000), (600, 20_000), (8000, 8000)]
    for here, there in sizes:
        for share in (0.02, 0.5, 0.98, 1):
            yield set_case(256, here, there, math.ceil(share * here))
    for here, there in ((10, 500), (40, 500), (500, 500)):
        yield set_case(16, here, there, here // 2)
    yield set_case(16_384, 10_000, 100_000, 3000)


def top() -> Iterator[Case]:
    """And majority. Their bounds are certain, so every listed item must lie within its own."""
    for shape, counts, shards in _with_arrivals(dict(list(frequencies(64, 64).items())[::2]), 1):

        def answers(seed: int, counts: Any = counts, shards: Shards = shards) -> list[Any]:
            listed = fed(sketches.HeavyHitters(10, capacity=64, seed=seed), shards).estimate()
            best = fed(sketches.Majority(64, seed=seed), shards).estimate()
            return [
                _nearest_miss(items, [int(counts[each.item]) for each in items]) for items in (listed, [best])
            ]

        yield Case(shape, {"top": 0, "majority": 0}, answers, 1)


def top_with_deletions() -> Iterator[Case]:
    """A third of each count is taken back, and all of every fifth: before the rows come, or after them."""
    for shape, counts in list(frequencies(64, 64).items())[::2]:
        values = np.arange(len(counts))
        removed = np.where(values % 5, counts // 3, counts)
        added, taken, net = (values, counts), (values[::-1], -removed[::-1]), counts - removed
        orders = {"first": [[taken, added]], "last": [[added, taken]], "in another shard": [[added], [taken]]}
        for order, shards in orders.items():

            def answers(seed: int, net: Any = net, shards: Shards = shards) -> list[Any]:
                top = sketches.HeavyHitters(10, capacity=64, deletions=True, seed=seed)
                majority = sketches.Majority(64, deletions=True, seed=seed)
                lists = fed(top, shards).estimate(), [fed(majority, shards).estimate()]
                return [_nearest_miss(items, [int(net[each.item]) for each in items]) for items in lists]

            yield Case(
                f"{shape}, deletions {order}", {"top, deletions": 0, "majority, deletions": 0}, answers, 1
            )


def _nearest_miss(answers: list[Any], truths: list[float]) -> Any:
    """Of several estimates, the one that comes nearest to missing its truth, less that truth."""
    shifted = [
        [number - truth for number in (each.value, each.lower, each.upper)]
        for each, truth in zip(answers, truths, strict=True)
    ]
    value, lower, upper = min(shifted, key=lambda numbers: min(-numbers[1], numbers[2]))
    return sketches.Estimate(value, lower, upper, False)


def quantiles() -> Iterator[Case]:
    """A state is exact while its different values fit in `max_bytes`, and then has ever coarser buckets."""
    rng, asked = np.random.default_rng(0), [0, 0.001, 0.25, 0.5, 0.9, 0.99, 1]
    for max_bytes, size in (
        (500, 5),
        (500, 12),
        (500, 3000),
        (20_000, 1100),
        (20_000, 2500),
        (20_000, 30_000),
    ):
        numbers = {
            "whole": np.arange(size, dtype=np.float64),
            "signed, over many decades": rng.lognormal(0, 20, size) * rng.choice([-1, 1], size),
            "close together": 1e9 + rng.random(size),
        }
        weights = {"Zipf": zipf(size) * 10**6, "two levels": levels((size - 2, 1), (2, size))}
        for name, values in numbers.items():
            for shape, counts, shards in _with_arrivals(weights, 2):
                parts = [[(values[at], each) for at, each in batches] for batches in shards]
                truths = np.quantile(values, asked, weights=counts, method="inverted_cdf")
                answers = fed(sketches.Quantiles(asked, max_bytes=max_bytes), parts).estimate()
                worst = _nearest_miss(answers, truths.tolist())
                described = f"{max_bytes:,} bytes, {size:,} {name}, {shape}"
                yield Case(described, {"quantiles": 0}, lambda _, worst=worst: [worst], 1)  # type: ignore[misc]


def missing() -> Iterator[Case]:
    for capacity in (16, 200):
        make = functools.partial(sketches.MissingElements, 0, 999, capacity=capacity)
        for lost, repeated in ((capacity, 0), (capacity + 1, 0), (capacity, capacity), (4 * capacity, 1)):
            shards = shuffled(levels((repeated, 2), (1000 - lost - repeated, 1)))
            shape = f"capacity {capacity}, {lost} lost and {repeated} repeated"
            yield _of_one_answer("missing", shape, lost, make, shards)._replace(confidence=1)


def components() -> Iterator[Case]:
    for name, graph in (
        ("a path", nx.path_graph(64)),
        ("a sparse graph", nx.gnm_random_graph(64, 50, seed=0)),
    ):
        graph.remove_nodes_from(list(nx.isolates(graph)))
        edges = pa.StructArray.from_arrays(list(np.array(graph.edges).T.copy()), names=["a", "b"])
        for rounds in (1, 3, 10):
            make = functools.partial(
                sketches.GraphConnectivity, deletions=True, edges_per_vertex=0, rounds=rounds
            )
            truth, shape = nx.number_connected_components(graph), f"{name}, {rounds} rounds"
            yield _of_one_answer("components", shape, truth, make, [[(edges, None)]])._replace(confidence=1)


CASES: dict[str, Callable[[], Iterator[Case]]] = {
    "distinct": distinct,
    "hll_count": hll_count,
    "rough_distinct": rough_distinct,
    "approx_count": approx_count,
    "f2": f2,
    "moment": moment,
    "rare": rare,
    "set": theta,
    "top": top,
    "deletions": top_with_deletions,
    "quantiles": quantiles,
    "missing": missing,
    "components": components,
}
