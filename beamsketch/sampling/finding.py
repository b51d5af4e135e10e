"""What a check answers, and the three settings that every check takes."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from beamsketch.sketches import Estimate, parameter_checks


@dataclass(frozen=True)
class Finding:
    """The answer of a check."""

    verdict: Literal["pass", "reject", "undecided"]
    meaning: str
    """What the verdict does and does not say, in a sentence or two."""
    probes: int
    """How many rows, or entries of neighbour lists, were read. A place read twice counts twice."""
    witness: dict[str, list[Any]] | None = None
    """The proof of a rejection: some `rows` and their `values`, an odd `cycle` or a `component`."""
    estimates: dict[str, Estimate] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return self.verdict == "pass"


class Settings:
    """Savepoints hold this class pickled, inside a `VertexSample`, so its path and attributes must stay."""

    def __init__(self, error: float, confidence: float, seed: int) -> None:
        self.error = parameter_checks.real("error", error, 1e-6, 1)
        self.confidence = parameter_checks.confidence(confidence)
        self.risk = 1 - self.confidence
        self.seed = parameter_checks.seed(seed)
        self.random = np.random.default_rng(self.seed)

    @property
    def at_confidence(self) -> str:
        return f"At {percent(self.confidence)} confidence"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"
