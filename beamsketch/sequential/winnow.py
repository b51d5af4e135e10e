"""Which weighted vote of n features tells two classes apart?

The features are the experts of `MultiplicativeWeights`. On each mistake they gain their entries, signed by
the label and divided by the largest entry r, at the rate d / 2r. Suppose that some weights, none negative and
summing to 1, put every example at least the margin d on its own side of zero. They gain d / r at each mistake
while Winnow gains nothing, so its bound on regret allows at most 4 r^2 ln(n) / d^2 updates. One more mistake
proves that there are no such weights.

Winnow is from Littlestone, "Learning Quickly When Irrelevant Attributes Abound" (1988). This form of it is
from Arora, Hazan and Kale, "The Multiplicative Weights Update Method" (2012).
"""

import math
from typing import Any

import numpy as np

from beamsketch._kernels.jit import F64
from beamsketch.sequential._items import number_rows, pair, truths
from beamsketch.sequential.weights import MultiplicativeWeights
from beamsketch.sketches import parameter_checks


class Winnow:
    """Predicts True where the weighted sum of an example's entries is above zero.

    For weights of either sign, give each feature twice, once negated; for a threshold, add a constant one.
    `updates` never passes `most_updates`. On data that no weights separate by `margin`, `gave_up` becomes
    true and the weights change no more.
    """

    def __init__(self, features: int, *, margin: float, largest: float = 1.0) -> None:
        self._features = parameter_checks.whole("features", features, 1, 2**26)
        self._largest = parameter_checks.real("largest", largest, 1e-100, 1e100)
        margin = parameter_checks.real("margin", margin, self._largest * 1e-9, self._largest)
        self.most_updates = math.ceil(4 * (self._largest / margin) ** 2 * math.log(self._features))
        self.gave_up = False
        self._experts = MultiplicativeWeights(self._features, rate=margin / self._largest / 2, gains=True)

    @property
    def weights(self) -> F64:
        return self._experts.weights

    @property
    def updates(self) -> int:
        return self._experts.rounds

    def predict(self, example: Any) -> bool:
        return bool(self._rows([example])[0] @ self.weights > 0)

    def add(self, item: Any) -> bool:
        """Learns from one `(example, label)`, and gives what was predicted before the label was seen."""
        example, label = pair(item, "an example and a label")
        (signed,) = self._signed([example], [label])
        prediction = self.predict(example)
        if signed @ self.weights <= 0:
            self._learn(signed)
        return prediction

    def fit(self, examples: Any, labels: Any) -> bool:
        """Learns from the worst example until all are on their side (True) or it gives up (False)."""
        signed = self._signed(examples, labels)
        while len(signed) and not self.gave_up:
            scores = signed @ self.weights
            if scores.min() > 0:
                break
            self._learn(signed[scores.argmin()])
        return not self.gave_up

    def _rows(self, examples: Any) -> F64:
        return number_rows(examples, self._features, "entries", self._largest)

    def _signed(self, examples: Any, labels: Any) -> F64:
        rows = self._rows(examples)
        return np.where(truths(labels, len(rows), "labels")[:, None], rows, -rows)

    def _learn(self, signed: F64) -> None:
        if self.updates == self.most_updates:
            self.gave_up = True
        else:
            self._experts.add(signed / self._largest)
