"""Checks on the parameters of a sketch, with messages that name the parameter and its range."""

import functools
import numbers
from statistics import NormalDist
from typing import Any


def whole(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}")
    return int(value)


def real(name: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value < least or not value <= most:
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def boolean(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return value


def confidence(value: Any) -> float:
    return real("confidence", value, 0.5, 0.999999)


@functools.cache
def z_score(confidence: float) -> float:
    """The z for which a normal variable is within z standard deviations of its mean at this confidence."""
    return NormalDist().inv_cdf((1 + confidence) / 2)


def seed(value: Any) -> int:
    return whole("seed", value, 0, 2**32 - 1)


def within(error: float, confidence: float) -> str:
    """A guarantee in words."""
    return f"within {100 * error:.2g}%, {100 * confidence:g}% of the time"
