"""Runs each case under many seeds, and measures how often its bounds hold and how wide they are."""

import statistics
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.bounds.cases import Case

_NO_ERROR = 1e-9
"""An error below this share of the truth, or of 1, is only rounding."""
_CLOSER_LOOK = 5
"""A case that falls short of its confidence is run again, on this many times as many new seeds."""
_SEEDS_IF_CERTAIN = 10
FALSE_ALARM = 0.01
"""The chance that a search fails although every bound holds as often as it claims."""


class Outcome(NamedTuple):
    """Of one answer on one shape."""

    shape: str
    held: int
    seeds: int
    confidence: float
    width: float | None
    """The median half-width over the 95th percentile of the error. None if that is no error."""
    relative: float | None
    """The median half-width over the truth. None if that is zero."""

    @property
    def coverage(self) -> float:
        return self.held / self.seeds

    @property
    def chance(self) -> float:
        """That bounds which hold exactly as often as they claim would do as badly."""
        return float(stats.binom.cdf(self.held, self.seeds, self.confidence))


def measure(case: Case, seeds: range) -> dict[str, Outcome]:
    runs, outcomes = [case.answers(seed) for seed in seeds], {}
    for (name, truth), answers in zip(case.truths.items(), zip(*runs, strict=True), strict=True):
        # An exact answer that is no whole number may differ in its last digits from the truth as summed here.
        held = sum(
            a.lower <= truth <= a.upper or (a.exact and abs(a.value - truth) < 1e-12 * truth) for a in answers
        )
        error = float(np.quantile([float(abs(answer.value - truth)) for answer in answers], 0.95))
        half = statistics.median((answer.upper - answer.lower) / 2 for answer in answers)
        width = half / error if error > _NO_ERROR * max(abs(truth), 1) and case.confidence < 1 else None
        outcomes[name] = Outcome(
            case.shape, held, len(seeds), case.confidence, width, half / abs(truth) if truth else None
        )
    return outcomes


def search(cases: Iterable[Case], seeds: int) -> dict[str, list[Outcome]]:
    found = defaultdict(list)
    for case in cases:
        outcomes = measure(case, range(seeds if case.confidence < 1 else min(seeds, _SEEDS_IF_CERTAIN)))
        if case.confidence < 1 and any(each.coverage < case.confidence for each in outcomes.values()):
            outcomes = measure(case, range(seeds, (1 + _CLOSER_LOOK) * seeds))
        for name, outcome in outcomes.items():
            found[name].append(outcome)
    return found
