"""For each kind of sketch: how to make small ones, data for them, and what an answer must satisfy."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import networkx as nx
import numpy as np

from beamsketch.sketches.base import KINDS


def skewed_text(rng, size):
    return [f"v{number}" for number in rng.zipf(1.3, size) % 5000]


def mostly_different_text(rng, size):
    return [f"v{number}" for number in rng.integers(0, 5000, size)]


def nearly_all_ids(rng, size):
    """A run of ids of which a few are replaced by their neighbours."""
    return rng.permutation(np.arange(size) - 5 + (rng.random(size) < 0.005)).tolist()


def clustered_edges(rng, size):
    """Among six groups of ten vertices."""
    return [(f"v{a}", f"v{a // 10 * 10 + b % 10}") for a, b in rng.integers(0, 60, (size, 2))]


def amounts(rng, size):
    """Floats of both signs and many magnitudes, among small integers."""
    floats = (rng.lognormal(0, 4, size) * rng.choice([-1, 1, 1], size)).tolist()
    return [round(number) if rng.random() < 0.3 else number for number in floats]


@dataclass(frozen=True)
class Specimen:
    small: dict
    """Parameters under which 3,000 rows outgrow the exact form."""
    holds: Callable
    """Whether an answer fits the exact counts. With a confidence, a wide margin makes it all but certain."""
    data: Callable = skewed_text


def near(answer, truth):
    if answer.exact:
        return answer.value == answer.lower == answer.upper == truth
    return (
        answer.value - 3 * (answer.value - answer.lower)
        <= truth
        <= answer.value + 3 * (answer.upper - answer.value)
    )


def items_hold(answer, counts):
    return all(each.lower <= counts[each.item] <= each.upper for each in answer) and bool(answer) == bool(
        counts
    )


def majority_holds(answer, counts):
    has_majority = 2 * max(counts.values(), default=0) > counts.total()
    return answer.lower <= counts[answer.item] <= answer.upper and answer.verdict != (
        "no" if has_majority else "yes"
    )


def moment_holds(answer, counts):
    return near(answer, sum(n**3 for n in counts.values()))


def entropy_holds(answer, counts):
    total = counts.total()
    truth = math.fsum(n / total * math.log2(total / n) for n in counts.values())
    return near(answer, truth)


def rare_holds(answer, counts):
    examples_hold = all(counts[item] == n <= 2 for item, n in answer.examples.items())
    return examples_hold and near(answer, sum(n <= 2 for n in counts.values()))


def missing_holds(capacity):
    def holds(answer, counts):
        ids = range(min(counts, default=0), max(counts, default=-1) + 1)
        missing, duplicates = [i for i in ids if not counts[i]], {i: n for i, n in counts.items() if n > 1}
        if len(missing) + len(duplicates) > capacity:
            return answer.verdict == "overflow" and answer.lower <= len(missing) <= answer.upper
        return answer.exact and (answer.missing, answer.duplicates) == (missing, duplicates)

    return holds


def components_hold(answer, counts):
    graph = nx.Graph(list(+counts))
    graph.add_nodes_from(vertex for edge in counts for vertex in edge)
    return answer.exact and answer.value == nx.number_connected_components(graph)


def total_holds(divisor):
    def holds(answer, counts):
        total = sum(Fraction(value) * count for value, count in counts.items())
        return answer.exact and answer.value == (float(total / divisor(counts)) if counts else None)

    return holds


def quantiles_hold(answer, counts):
    if not counts:
        return all(each.value is None for each in answer)
    truths = np.quantile(list(counts.elements()), [each.item for each in answer], method="inverted_cdf")
    return all(
        each.lower <= truth <= each.upper and each.exact == (each.lower == each.upper)
        for each, truth in zip(answer, truths, strict=True)
    )


# After a hyphen comes the name of a form that other parameters give the same kind.
SPECIMENS = {
    "distinct": Specimen({"precision": 8}, lambda answer, counts: near(answer, len(counts))),
    "hll_count": Specimen(
        {"precision": 10}, lambda answer, counts: near(answer, len(counts)), mostly_different_text
    ),
    "f2": Specimen({"error": 0.3}, lambda answer, counts: near(answer, sum(n * n for n in counts.values()))),
    "top": Specimen({"k": 3, "capacity": 20}, items_hold),
    "majority": Specimen({"capacity": 3}, majority_holds),
    "top-deletions": Specimen({"k": 3, "capacity": 20, "deletions": True}, items_hold),
    "majority-deletions": Specimen({"capacity": 3, "deletions": True}, majority_holds),
    "count": Specimen({}, lambda answer, counts: answer.exact and near(answer, counts.total())),
    "sum": Specimen({}, total_holds(lambda counts: 1), amounts),
    "mean": Specimen({}, total_holds(Counter.total), amounts),
    "min": Specimen({}, lambda answer, counts: answer.value == min(counts, default=None), amounts),
    "max": Specimen({}, lambda answer, counts: answer.item == max(counts, default=None)),
    "quantiles": Specimen({"q": [0, 0.1, 0.5, 0.99, 1], "max_bytes": 700}, quantiles_hold, amounts),
    "approx_count": Specimen({"error": 0.2}, lambda answer, counts: near(answer, counts.total())),
    "rough_distinct": Specimen({"confidence": 0.99}, lambda answer, counts: near(answer, len(counts))),
    "moment": Specimen({"p": 3, "capacity": 192}, moment_holds),
    "entropy": Specimen({"capacity": 192}, entropy_holds),
    "rare": Specimen({"at_most": 2, "capacity": 64}, rare_holds),
    "set": Specimen({"capacity": 64}, lambda answer, counts: near(answer, len(counts))),
    "missing": Specimen({"capacity": 32}, missing_holds(32), nearly_all_ids),
    "missing-table": Specimen({"capacity": 150}, missing_holds(150), nearly_all_ids),
    "components": Specimen({}, components_hold, clustered_edges),
    "components-deletions": Specimen(
        {"deletions": True, "edges_per_vertex": 1}, components_hold, clustered_edges
    ),
}


def class_of(kind):
    return KINDS[kind.partition("-")[0]]


def default(kind):
    return class_of(kind)(**class_of(kind)._required)


def empty(kind):
    return class_of(kind)(**SPECIMENS[kind].small)


def sample(kind, size, seed=0):
    return SPECIMENS[kind].data(np.random.default_rng(seed), size)


def filled(kind, values, weights=None):
    sketch = empty(kind)
    sketch.update(values, weights)
    return sketch


def answers(kind, sketch, values, deleted=()):
    """Values that were `deleted` have a count of zero."""
    return SPECIMENS[kind].holds(sketch.estimate(), Counter({**dict.fromkeys(deleted, 0), **Counter(values)}))
