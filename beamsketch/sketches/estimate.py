"""What a sketch answers: a value with its bounds."""

import math
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Estimate:
    """The truth lies from `lower` to `upper`: for certain, or at the sketch's `confidence` if it has one."""

    value: float
    lower: float
    upper: float
    exact: bool


class _ListVerdict:
    """Like a property, except that a subclass may have a field of the same name."""

    def __get__(self, estimate: object, owner: type | None = None) -> Any:
        if estimate is None:
            raise AttributeError("verdict")  # Or `dataclass` would take this for the default of that field.
        return "yes" if getattr(estimate, "_is_proven", False) else "unknown"


@dataclass(frozen=True)
class ItemEstimate(Estimate):
    """How often `item` occurred.

    `verdict` is "yes" if the item certainly belongs in its list, and else "unknown". It is not a field, so
    equality, `repr`, `vars`, `astuple` and `asdict` leave it out, as programs from before it existed expect.
    """

    __slots__ = ("_is_proven",)

    item: Any
    verdict = _ListVerdict()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_is_proven": True} if getattr(self, "_is_proven", False) else vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class MajorityEstimate(ItemEstimate):
    """How often the best candidate occurred, and whether any value had more than half."""

    verdict: Literal["yes", "no", "unknown"]


@dataclass(frozen=True)
class LabelledEstimate(ItemEstimate):
    """One result row of an answer with several parts. `verdict` says which part, such as "missing"."""

    verdict: str


@dataclass(frozen=True)
class ValueEstimate(ItemEstimate):
    """A value of the data: the one at the quantile `item`, or the extreme that is `item` itself."""

    verdict = None


def exactly(value: Any) -> Estimate:
    """The value may be a `Decimal` too, or None where SQL would give null."""
    return Estimate(value, value, value, True)


def nearest_float(number: Any) -> float:
    """As `float`, but infinite for a number beyond the range of floats."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


class _Unfrozen(ItemEstimate):
    __slots__ = ()
    __init__, __setattr__, __delattr__ = object.__init__, object.__setattr__, object.__delattr__


def exact_items(items: list[Any], counts: dict[Any, int]) -> list[ItemEstimate]:
    """An exact and proven `ItemEstimate` of each item, in a third of the time of its frozen constructor."""
    estimates: list[Any] = []
    for item in items:
        estimate: Any = _Unfrozen()
        estimate.value = estimate.lower = estimate.upper = counts[item]
        estimate.exact, estimate.item, estimate._is_proven = True, item, True
        estimate.__class__ = ItemEstimate
        estimates.append(estimate)
    return estimates


def listed_item(item: Any, lower: int, upper: int, *, is_proven: bool) -> ItemEstimate:
    """One row of a top list."""
    estimate = ItemEstimate(lower, lower, upper, lower == upper, item)
    object.__setattr__(estimate, "_is_proven", is_proven)
    return estimate
