"""How few vertices touch every edge, and how many edges can be paired off?

The ends of a maximal matching are a vertex cover at most twice the smallest, and `MaximalMatching` tells from
a vertex's surroundings whether it is matched. By Hoeffding's bound, 2 ln(2 / (1 - confidence)) / error^2
random vertices give the matched share to within error / 2, whatever the size of the graph. See Nguyen and
Onak, "Constant-Time Approximation Algorithms via Local Improvements" (2008).
"""

import math

from beamsketch.sampling.finding import Finding, Settings
from beamsketch.sampling.graph import Graph
from beamsketch.sampling.matching import MaximalMatching
from beamsketch.sketches import Estimate


def estimate_vertex_cover(
    graph: Graph, *, error: float = 0.01, confidence: float = 0.95, seed: int = 9001
) -> Finding:
    """Always a pass, with two estimates.

    `cover` has a value from the size of the smallest vertex cover to twice that plus `error` times the number
    of vertices, and bounds that hold the smallest. `matching` is the size of this seed's `MaximalMatching`.
    """
    settings = Settings(error, confidence, seed)
    size = graph.vertex_count
    samples = math.ceil(2 * math.log(2 / settings.risk) / settings.error**2)
    oracle = MaximalMatching(graph, seed=seed)
    if whole := samples >= size:
        matched = least = most = 2 * len(oracle._greedy()[0])
    else:
        drawn = settings.random.integers(size, size=samples).tolist()
        share = sum(map(oracle._is_matched, drawn)) / samples
        matched = round(share * size)
        least = max(math.ceil((share - settings.error / 2) * size), 0)
        most = min(math.floor((share + settings.error / 2) * size), size)
    # A cover needs an end of every matched edge.
    pairs = math.ceil(least / 2)
    estimates = {
        "cover": Estimate(most, pairs, most, most == 0),
        "matching": Estimate(min(max(matched // 2, pairs), most // 2), pairs, most // 2, whole),
    }
    sure = "For certain" if whole else settings.at_confidence
    meaning = f"{sure}, the smallest vertex cover has from {pairs:,} to {most:,} of the {size:,} vertices."
    return Finding("pass", meaning, oracle.probes, estimates=estimates)
