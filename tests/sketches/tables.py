"""Builds tables of states from rows, and the sketches that they must agree with."""

import math
from decimal import Decimal
from itertools import pairwise

import numpy as np

from beamsketch._values import encoding
from beamsketch._values.column import offsets_of
from beamsketch._values.convert import to_values
from beamsketch.sketches.base import UNWEIGHTED
from beamsketch.sketches.table import state_builder


def integers(numbers):
    return np.array(list(numbers), np.int64)


def table_of(empty, groups, weights=None, rng=None):
    """One state for each list of values. With `rng`, the groups' rows are interleaved and come in batches."""
    values = [value for group in groups for value in group]
    flat_weights = None if weights is None else integers(w for group in weights for w in group)
    bounds = offsets_of(integers(map(len, groups)))
    order, cuts = None, [0, len(values)]
    if rng is not None:
        order = np.argsort(rng.permutation(np.repeat(np.arange(len(groups)), np.diff(bounds))), kind="stable")
        arrival = np.argsort(order)
        values = [values[row] for row in arrival]
        flat_weights = None if weights is None else flat_weights[arrival]
        cuts = [0, *sorted(rng.integers(0, len(values) + 1, 3)), len(values)]
    builder = state_builder(empty)
    for start, stop in pairwise(cuts):
        builder.add(
            to_values(values[start:stop]), UNWEIGHTED if weights is None else flat_weights[start:stop]
        )
    table = builder.build(order, bounds)
    assert builder.nbytes == 0
    return table


def sketches_of(empty, groups, weights=None):
    sketches = [empty.copy() for _ in groups]
    for position, sketch in enumerate(sketches):
        sketch.update(groups[position], None if weights is None else weights[position])
    return sketches


def rows_of_table(table):
    """The answers as tuples, with the digits that floats lose put back."""
    answers = table.answers()
    size = len(answers.states)
    items = [None] * size if answers.items is None else answers.items.decode()
    verdicts = [None] * size if answers.verdicts is None else answers.verdicts.to_pylist()
    rows = []
    for row in range(size):
        floats = [float(column[row]) for column in (answers.value, answers.lower, answers.upper)]
        totals = answers.counts[row], answers.nulls[row]
        head = answers.states[row], encoding.encode(items[row])
        if all(map(math.isnan, floats)) and row not in answers.digits:
            rows.append((*head, None, None, None, answers.exact[row], verdicts[row], *totals))
            continue
        rounded = (*(math.inf if math.isnan(number) else number for number in floats), answers.exact[row])
        numbers = answers.digits.get(row, rounded)
        assert rounded[0] == float(numbers[0])
        assert rounded[1] <= numbers[1] <= numbers[2] <= rounded[2]
        assert rounded[3] == (numbers[3] and row not in answers.digits)
        rows.append((*head, *numbers, verdicts[row], *totals))
    return rows


def _as_in_a_table(number):
    """NaN is null, and a decimal is the float that is spelt like it, if there is one."""
    if isinstance(number, Decimal) and Decimal(repr(float(number))) == number:
        return float(number)
    return None if number != number else number


def rows_of_sketches(sketches):
    return [
        (
            state,
            encoding.encode(getattr(row, "item", None)),
            *map(_as_in_a_table, (row.value, row.lower, row.upper)),
            row.exact,
            getattr(row, "verdict", None),
            *(sketch.count, sketch.nulls),
        )
        for state, sketch in enumerate(sketches)
        for row in sketch._rows()
    ]


def assert_same(table, sketches):
    """The same answers, and the same bytes where the merge grade promises them."""
    assert len(table) == len(table.sizes()) == len(sketches)
    assert rows_of_table(table) == rows_of_sketches(sketches) == rows_of_sketches(table.sketches())
    stored = table.to_stored().to_pylist()
    assert stored == [sketch.to_bytes() for sketch in table.sketches()]
    if table.empty.merge_grade == "identical":
        assert stored == [sketch.to_bytes() for sketch in sketches]
