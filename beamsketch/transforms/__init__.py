"""CombineFns and PTransforms for any Beam pipeline."""

from beamsketch.transforms.bipartite import BipartiteFn
from beamsketch.transforms.combine_fns import (
    CountFn,
    DistinctCountFn,
    EntropyFn,
    FrequencyMomentFn,
    GraphConnectivityFn,
    HeavyHittersFn,
    HllCountFn,
    MajorityFn,
    MaxFn,
    MeanFn,
    MinFn,
    MissingElementsFn,
    MorrisCounterFn,
    QuantilesFn,
    RareValuesFn,
    RoughDistinctCountFn,
    SecondMomentFn,
    SketchFn,
    SumFn,
    ThetaSketchFn,
)
from beamsketch.transforms.in_order import InOrder
from beamsketch.transforms.projection import ProjectVectors
from beamsketch.transforms.stored import ExtractEstimates, MergeSketches
from beamsketch.transforms.summarize import BuildSketches, Summarize

__all__ = [
    "BipartiteFn",
    "BuildSketches",
    "CountFn",
    "DistinctCountFn",
    "EntropyFn",
    "ExtractEstimates",
    "FrequencyMomentFn",
    "GraphConnectivityFn",
    "HeavyHittersFn",
    "HllCountFn",
    "InOrder",
    "MajorityFn",
    "MaxFn",
    "MeanFn",
    "MergeSketches",
    "MinFn",
    "MissingElementsFn",
    "MorrisCounterFn",
    "ProjectVectors",
    "QuantilesFn",
    "RareValuesFn",
    "RoughDistinctCountFn",
    "SecondMomentFn",
    "SketchFn",
    "SumFn",
    "Summarize",
    "ThetaSketchFn",
]
