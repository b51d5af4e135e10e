"""One-pass algorithms that depend on the order of their input, and do not merge. Nothing here imports Beam.

Each takes one item at a time with `add`, which is all that `beamsketch.transforms.InOrder` needs. Savepoints
hold them pickled, so the paths of these classes and the names of their attributes must stay.
"""

from beamsketch.sequential.majority import RandomizedWeightedMajority, WeightedMajority
from beamsketch.sequential.matching import GreedyMatching
from beamsketch.sequential.moment import SampledMoment
from beamsketch.sequential.spanner import Spanner
from beamsketch.sequential.weights import MultiplicativeWeights
from beamsketch.sequential.winnow import Winnow

__all__ = [
    "GreedyMatching",
    "MultiplicativeWeights",
    "RandomizedWeightedMajority",
    "SampledMoment",
    "Spanner",
    "WeightedMajority",
    "Winnow",
]
