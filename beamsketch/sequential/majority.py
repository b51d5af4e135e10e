"""Which of n predictors of yes or no should be believed, when nothing is known of them in advance?

Every mistake multiplies an expert's weight by 1 - rate. Suppose a rate of at most 1/2, and that the best
expert errs m times. Going with the weighted majority makes at most 2 ln(n) / rate + 2(1 + rate) m mistakes,
on any sequence. Following one expert drawn by weight makes at most ln(n) / rate + (1 + rate) m on average, if
the outcomes do not depend on the draws. Each holds one count for each expert.

See Littlestone and Warmuth, "The Weighted Majority Algorithm" (1994).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.jit import F64, I64
from beamsketch.sequential._items import pair, truth_rows, truths
from beamsketch.sequential.weights import blocks_of_rounds, checked_experts, shares
from beamsketch.sketches import parameter_checks


class WeightedMajority:
    """A round is the experts' `advice`, one boolean each, and the `outcome`. A tied vote predicts False.

    Of its `rounds`, `mistakes` counts those that it got wrong, and `expert_mistakes` those of each expert.
    """

    def __init__(self, experts: int, *, rate: float = 0.1) -> None:
        self._experts, self._rate = checked_experts(experts, rate)
        self.rounds = 0
        self.mistakes = 0
        self.expert_mistakes: I64 = np.zeros(self._experts, np.int64)

    @property
    def weights(self) -> F64:
        """They sum to 1."""
        return self._weights(self.expert_mistakes)

    def predict(self, advice: Any) -> bool:
        """What the next round will predict from this advice."""
        votes = truth_rows([advice], self._experts, "predictions")
        return bool(_support(self.weights, votes)[0] > self._next_threshold())

    def add(self, item: Any) -> bool:
        """Plays one round of `(advice, outcome)`, and gives what was predicted from the advice."""
        advice, outcome = pair(item, "advice and an outcome")
        return bool(self.update([advice], [outcome])[0])

    def update(self, advice: Any, outcomes: Any) -> NDArray[np.bool_]:
        """`add` for each row of advice and its outcome."""
        votes = truth_rows(advice, self._experts, "predictions")
        happened = truths(outcomes, len(votes), "outcomes")
        support = np.empty(len(votes))
        for part in blocks_of_rounds(len(votes), self._experts):
            running = np.cumsum(np.vstack([self.expert_mistakes, votes[part] != happened[part, None]]), 0)
            support[part] = _support(self._weights(running[:-1]), votes[part])
            self.expert_mistakes = running[-1].copy()
        predictions = self._decide(support, happened)
        self.rounds += len(votes)
        self.mistakes += int(np.count_nonzero(predictions != happened))
        return predictions

    def _weights(self, mistakes: I64) -> F64:
        return shares((mistakes - mistakes.min(-1, keepdims=True)) * math.log1p(-self._rate))

    def _next_threshold(self) -> float:
        return 0.5

    def _decide(self, support: F64, outcomes: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return support > 0.5


class RandomizedWeightedMajority(WeightedMajority):
    """Predicts True with the chance that an expert drawn by weight does. `expected_mistakes` is the mean of
    `mistakes` over all seeds."""

    def __init__(self, experts: int, *, rate: float = 0.1, seed: int = 9001) -> None:
        super().__init__(experts, rate=rate)
        self.expected_mistakes = 0.0
        self._random = np.random.default_rng(parameter_checks.seed(seed))
        # Drawn one round ahead, so that `predict` and the next `add` make the same prediction.
        self._draw = self._random.random()

    def _next_threshold(self) -> float:
        return self._draw

    def _decide(self, support: F64, outcomes: NDArray[np.bool_]) -> NDArray[np.bool_]:
        draws = np.append(self._draw, self._random.random(len(support)))
        self._draw = float(draws[-1])
        self.expected_mistakes += float(np.abs(outcomes - support).sum())
        return support > draws[:-1]


def _support(weights: F64, votes: NDArray[np.bool_]) -> F64:
    """The share of the weight that says True. Both sides are summed alike, so a tie gives exactly 0.5."""
    yes, no = (weights * votes).sum(1), (weights * ~votes).sum(1)
    return np.asarray(yes / (yes + no))
