"""What a sketch answers: a value with its bounds."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Estimate:
    """The truth lies from `lower` to `upper`: for certain, or at the sketch's `confidence` if it has one."""

    value: float
    lower: float
    upper: float
    exact: bool


@dataclass(frozen=True)
class ItemEstimate(Estimate):
    """How often `item` occurred."""

    item: Any


@dataclass(frozen=True)
class MajorityEstimate(ItemEstimate):
    """How often the best candidate occurred, and whether any value had more than half."""

    verdict: Literal["yes", "no", "unknown"]


@dataclass(frozen=True)
class LabelledEstimate(ItemEstimate):
    """One result row of an answer with several parts. `verdict` says which part, such as "missing"."""

    verdict: str


def exactly(value: float) -> Estimate:
    return Estimate(value, value, value, True)


class _Unfrozen:
    value: float
    lower: float
    upper: float
    exact: bool
    item: Any


def exact_items(items: list[Any], counts: dict[Any, int]) -> list[ItemEstimate]:
    """An exact `ItemEstimate` of each item, in a third of the time that its frozen constructor takes."""
    estimates: list[Any] = []
    for item in items:
        estimate = _Unfrozen()
        estimate.value = estimate.lower = estimate.upper = counts[item]
        estimate.exact, estimate.item = True, item
        estimate.__class__ = ItemEstimate  # type: ignore[assignment]
        estimates.append(estimate)
    return estimates
