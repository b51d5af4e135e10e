"""Answers for weights with decimal places, such as prices.

A sketch counts such weights in whole units of their last place: cents, for two places. Its answers are in
those units too, until they are scaled here.
"""

import copy
from dataclasses import replace
from decimal import Context, Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from beamsketch._kernels.jit import F64
from beamsketch.sketches.estimate import Estimate

if TYPE_CHECKING:
    from beamsketch.sketches.table_interface import Answers, StateTable

MOST_DECIMALS = 9
"""The weights of one group must add up to less than 2^63 units, which is then still 9 billion."""

_SPELT_EXACTLY = 1e15
"""A decimal of up to 15 digits is how its nearest float is spelt."""
_WIDE = Context(prec=10_000)


def scaled_estimate(answer: Any, places: float) -> Any:
    """An estimate or a list of them, divided by 10 to the power `places`."""
    if isinstance(answer, list):
        return [scaled_estimate(each, places) for each in answer]
    scaled = copy.copy(answer)
    for name in ("value", "lower", "upper") if places else ():
        object.__setattr__(scaled, name, _scaled(getattr(answer, name), places))
    return scaled


def answers_of(table: "StateTable") -> "Answers":
    """A table's answers in the units of the user's weights. `counts` are rounded to whole ones."""
    answers, decimals = table.answers(), table.empty._weight_decimals
    if not decimals:
        return answers
    whole, rest = np.divmod(answers.counts, 10**decimals)
    answers = replace(answers, counts=whole + (2 * rest >= 10**decimals))
    if not (places := decimals * (table.empty._weight_power or 0)):
        return answers
    value, lower, upper = (
        _scaled_floats(each, places) for each in (answers.value, answers.lower, answers.upper)
    )
    scaled = replace(answers, value=value, lower=lower, upper=upper, exact=answers.exact.copy(), digits={})
    long_rows = np.flatnonzero(answers.exact & (np.abs(answers.value) >= _SPELT_EXACTLY)).tolist()
    for row in {*long_rows, *answers.digits}:
        numbers = answers.digits.get(row) or (*[_as_spelt(answers.value[row])] * 3, True)
        scaled.set_numbers(row, scaled_estimate(Estimate(*numbers), places), keeps_infinity=True)
    return scaled


def _as_spelt(number: float) -> Any:
    return int(number) if abs(number) <= 2**53 and number == int(number) else float(number)


def _scaled(number: Any, places: float) -> Any:
    if number is None:
        return None
    if isinstance(number, float) or places != int(places):
        return float(_scaled_floats(np.array([float(number)]), places)[0])
    return Decimal(number).scaleb(-int(places), _WIDE)


def _scaled_floats(numbers: F64, places: float) -> F64:
    """Division would round a second time, so a fraction has its point moved in its shortest spelling."""
    with np.errstate(over="ignore", invalid="ignore"):  # For a high moment, even the divisor overflows.
        scaled: F64 = numbers / np.float64(10) ** places
    rows = np.flatnonzero((numbers != np.floor(numbers)) & (np.abs(numbers) >= 1e-4))
    if len(rows) and places == int(places):
        scaled[rows] = np.char.add(numbers[rows].astype("S32"), b"e-%d" % places).astype(np.float64)
    return scaled
