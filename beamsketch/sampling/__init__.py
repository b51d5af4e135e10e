"""Property tests: answers about a huge input from a few places in it. Nothing here imports Beam.

Reading one row, or one entry of a list of neighbours, is called a probe.
"""

from beamsketch.sampling.bipartite import check_bipartite
from beamsketch.sampling.clusters import check_clusterable
from beamsketch.sampling.connected import check_connected
from beamsketch.sampling.finding import Finding
from beamsketch.sampling.graph import Graph
from beamsketch.sampling.independent_set import MaximalIndependentSet, estimate_independent_set
from beamsketch.sampling.matching import MaximalMatching
from beamsketch.sampling.sortedness import check_sorted
from beamsketch.sampling.vertex_cover import estimate_vertex_cover

__all__ = [
    "Finding",
    "Graph",
    "MaximalIndependentSet",
    "MaximalMatching",
    "check_bipartite",
    "check_clusterable",
    "check_connected",
    "check_sorted",
    "estimate_independent_set",
    "estimate_vertex_cover",
]
