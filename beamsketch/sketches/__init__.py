"""Mergeable summaries of a stream of values. Nothing here imports Beam."""

from beamsketch.sketches import _released_paths  # noqa: F401
from beamsketch.sketches.base import Sketch, from_bytes
from beamsketch.sketches.distinct.distinct_count import DistinctCount
from beamsketch.sketches.distinct.rough_distinct import RoughDistinctCount
from beamsketch.sketches.estimate import Estimate, ItemEstimate, MajorityEstimate
from beamsketch.sketches.frequent.heavy_hitters import HeavyHitters
from beamsketch.sketches.frequent.majority import Majority
from beamsketch.sketches.frequent.rare import RareEstimate, RareValues
from beamsketch.sketches.graph.connectivity import GraphConnectivity
from beamsketch.sketches.hll_count.hll_count import HllCount
from beamsketch.sketches.missing.missing_elements import MissingElements, MissingEstimate
from beamsketch.sketches.moments.entropy import Entropy
from beamsketch.sketches.moments.frequency_moment import FrequencyMoment
from beamsketch.sketches.moments.projection import RandomProjection
from beamsketch.sketches.moments.second_moment import SecondMoment
from beamsketch.sketches.numeric.count import Count
from beamsketch.sketches.numeric.extremes import Max, Min
from beamsketch.sketches.numeric.morris import MorrisCounter
from beamsketch.sketches.numeric.quantiles import Quantiles
from beamsketch.sketches.numeric.sums import Mean, Sum
from beamsketch.sketches.sets.theta import ThetaSketch

__all__ = [
    "Count",
    "DistinctCount",
    "Entropy",
    "Estimate",
    "FrequencyMoment",
    "GraphConnectivity",
    "HeavyHitters",
    "HllCount",
    "ItemEstimate",
    "Majority",
    "MajorityEstimate",
    "Max",
    "Mean",
    "Min",
    "MissingElements",
    "MissingEstimate",
    "MorrisCounter",
    "Quantiles",
    "RandomProjection",
    "RareEstimate",
    "RareValues",
    "RoughDistinctCount",
    "SecondMoment",
    "Sketch",
    "Sum",
    "ThetaSketch",
    "from_bytes",
]
