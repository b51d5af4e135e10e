"""How should a stake be spread over n experts, to do nearly as well as the best one in hindsight?

After each round an expert's weight is multiplied by 1 - rate * cost. With a rate of at most 1/2 and any costs
from -1 to 1, the total cost exceeds that of any one expert by at most ln(n) / rate plus `rate` times the sum
of that expert's absolute costs. It holds two numbers for each expert.

See Arora, Hazan and Kale, "The Multiplicative Weights Update Method" (2012).
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from beamsketch._kernels.jit import F64
from beamsketch.sequential._items import number_rows
from beamsketch.sketches import parameter_checks

_CELLS_AT_ONCE = 1 << 16  # Rounds times experts, which bounds each temporary array to 512 KiB.


def checked_experts(experts: int, rate: float) -> tuple[int, float]:
    return parameter_checks.whole("experts", experts, 1, 2**26), parameter_checks.real(
        "rate", rate, 1e-12, 0.5
    )


def shares(logarithms: F64) -> F64:
    """Weights that sum to 1 along the last axis.

    Weights are kept as logarithms: as products they would reach zero within a few thousand rounds, and an
    expert that fell far behind could never come back.
    """
    weights = np.exp(logarithms - logarithms.max(-1, keepdims=True))
    return np.asarray(weights / weights.sum(-1, keepdims=True))


def blocks_of_rounds(rounds: int, experts: int) -> Iterator[slice]:
    """Cuts the rounds into blocks. Weights depend only on running totals, so a block is computed at once."""
    step = max(_CELLS_AT_ONCE // experts, 1)
    return (slice(start, start + step) for start in range(0, rounds, step))


class MultiplicativeWeights:
    """Each round gives one cost for each expert, or with `gains` one gain.

    `total` sums what `weights` paid or gained in each of the `rounds`, and `expert_totals` what each
    expert did. `seed` decides only what `draw` gives.
    """

    _seed = 9001  # For objects that were pickled before there was a seed.

    def __init__(self, experts: int, *, rate: float = 0.1, gains: bool = False, seed: int = 9001) -> None:
        self._seed = parameter_checks.seed(seed)
        self._experts, self._rate = checked_experts(experts, rate)
        self._gains = bool(gains)
        self.rounds = 0
        self.total = 0.0
        self.expert_totals = np.zeros(self._experts)
        self._logarithms = np.zeros(self._experts)

    @property
    def weights(self) -> F64:
        """Each expert's share of the stake in the next round. They sum to 1."""
        return shares(self._logarithms)

    @property
    def regret(self) -> float:
        """How much better the best expert has done."""
        best = self.expert_totals.max() if self._gains else self.expert_totals.min()
        return float(best - self.total if self._gains else self.total - best)

    def draw(self) -> int:
        """A random expert, counted from 0, with the chances in `weights`. Each call is a new draw."""
        return int(self._random.choice(self._experts, p=self.weights))

    @functools.cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def add(self, costs: Any) -> float:
        """Plays one round, and gives what the weights from before it paid or gained."""
        return float(self.update([costs])[0])

    def update(self, rounds: Any) -> F64:
        """`add` for each row of a table."""
        table = number_rows(rounds, self._experts, "gains" if self._gains else "costs", 1)
        results = np.empty(len(table))
        for part in blocks_of_rounds(len(table), self._experts):
            steps = np.log1p((self._rate if self._gains else -self._rate) * table[part])
            running = np.cumsum(np.vstack([self._logarithms, steps]), 0)
            results[part] = (shares(running[:-1]) * table[part]).sum(1)
            self._logarithms = running[-1] - running[-1].max()
        self.rounds += len(table)
        self.total += float(results.sum())
        self.expert_totals = self.expert_totals + table.sum(0)
        return results
